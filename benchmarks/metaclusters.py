"""Metaclusters beside their peers, with the default settings throughout.

python benchmarks/metaclusters.py [case ...], with the cases named at the end of this file

`labelled` needs `pip install flowsom`, here or for the interpreter that FLOWSOM_PYTHON names. If
TORCHSAN_FITS names a folder, every case keeps its fits there and only cuts them the next time.
"""

import itertools
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from common import (
    LARGE_CASES,
    SPOTIFY_MODEL,
    agreement,
    ari,
    flowsom,
    public,
    replicates,
    run,
    show,
    spotify,
)
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import torchsan as ts
from torchsan.data.simulating.simulate import Simulation

SEEDS = range(3)
SETS = "japanese_vowels", "hipc_tcell", "bcrxl", "gvhd", "covid_pbmc", "kidney_igan"
HISTOGRAM_BINS = 35


class Labelled(NamedTuple):
    name: str
    values: np.ndarray  # (N, d)
    groups: np.ndarray  # (N,), as text
    table: pl.DataFrame

    @classmethod
    def read(cls, name: str) -> "Labelled":
        table = pl.read_parquet(public(f"labelled/{name}.parquet"))
        values = table.drop("g", "row_label", "group_label", strict=False).to_numpy()
        return cls(name, values.astype(float), table["g"].to_numpy(), table)

    def number(self, column: str) -> int:
        return self.table[column].filter(self.table[column].cast(str) != "ungated").n_unique()

    def score_groups(self, labels: np.ndarray, row_groups: np.ndarray) -> float:
        first_rows = np.unique(row_groups, return_index=True)[1]
        return ari(self.table["group_label"].to_numpy()[first_rows], labels)

    def score_rows(self, labels: np.ndarray) -> float:
        """The gates of gvhd are numbered afresh in each sample, and leave some rows out."""
        truth = self.table["row_label"].to_numpy()
        if self.name != "gvhd":
            return ari(truth, labels)
        samples = [(self.groups == name) & (truth != "ungated") for name in np.unique(self.groups)]
        return float(np.mean([ari(truth[rows], labels[rows]) for rows in samples]))


def fitted(name: str, make: Callable[[], ts.Fit]) -> tuple[ts.Fit, float]:
    """The fit with fresh automatic cuts, and their time over the fit's."""
    folder = os.environ.get("TORCHSAN_FITS")
    if folder and (Path(folder) / name).exists():
        fit = ts.load(Path(folder) / name)
    else:
        fit = make()
        if folder:
            fit.save(Path(folder) / name)
    began = time.perf_counter()
    fit = replace(fit, stored_cuts=None).cut()
    return fit, (time.perf_counter() - began) / fit.fit_seconds


def group_peers(data: Labelled, index: np.ndarray, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    values, sizes = scale(data.values), np.bincount(index)[:, None]
    bins = KMeans(HISTOGRAM_BINS, random_state=seed).fit_predict(values)
    ward = AgglomerativeClustering(data.number("group_label"))
    for name, columns in ("means", values), ("histograms", np.eye(HISTOGRAM_BINS)[bins]):
        means = np.stack([np.bincount(index, column) for column in columns.T], 1) / sizes
        yield f"{name} + Ward", ward.fit_predict(means if name == "means" else np.sqrt(means))


def row_peers(data: Labelled, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    k, values = data.number("row_label"), scale(data.values)
    # FlowSOM does much worse on standardized features.
    yield "FlowSOM", flowsom(data.values, k, seed)[0]
    yield "k-means", KMeans(k, n_init=3, random_state=seed).fit_predict(values)
    yield "Gaussian mixture", GaussianMixture(k, random_state=seed).fit_predict(values)


def labelled() -> None:
    for name in os.environ.get("TORCHSAN_SETS", " ".join(SETS)).split():
        data, scores, fits = Labelled.read(name), defaultdict(list), []
        rows = ts.GroupedData(data.values, data.groups)
        for seed in SEEDS:
            fit, cost = fitted(f"{name}_{seed}", lambda: ts.fit(ts.FiSAN(), rows, seed=seed))  # noqa: B023
            fits.append(fit)
            scores["cut's time over the fit's"].append(cost)
            if "group_label" in data.table:
                told = fit.cut(groups=data.number("group_label")).group_metaclusters
                own = {"clusters": fit.group_clusters, "auto": fit.group_metaclusters, "told": told}
                for method, labels in *own.items(), *group_peers(data, fit.row_groups, seed):
                    scores[f"groups, {method}"].append(data.score_groups(labels, fit.row_groups))
            if "row_label" in data.table:
                told = fit.cut(obs=data.number("row_label")).obs_metaclusters
                own = {"atoms": fit.obs_clusters, "auto": fit.obs_metaclusters, "told": told}
                for method, labels in *own.items(), *row_peers(data, seed):
                    scores[f"rows, {method}"].append(data.score_rows(labels))
        for measure, values in scores.items():
            show(name, measure, np.mean(values), np.round(values, 2).tolist())
        show_seeds(name, fits)


def show_seeds(name: str, fits: list[ts.Fit]) -> None:
    for level in "group_clusters", "group_metaclusters", "obs_clusters", "obs_metaclusters":
        pairs = itertools.combinations((getattr(fit, level) for fit in fits), 2)
        found = [getattr(fit, f"n_{level}") for fit in fits]
        show(name, f"{level}, between seeds", np.mean([ari(*pair) for pair in pairs]), found)


def on_spotify() -> None:
    data = spotify()
    make = [lambda seed=seed: ts.fit(SPOTIFY_MODEL, data, seed=seed) for seed in SEEDS]
    fits = [fitted(f"spotify_{seed}", make[seed])[0] for seed in SEEDS]
    show_seeds("spotify", fits)
    show_seeds("spotify, cut to 5 and 5", [fit.cut(groups=5, obs=5) for fit in fits])


def simulated(name: str, truths: list[Simulation]) -> None:
    """Mean ARIs of groups and rows: of the metaclusters, and of the clusters."""
    scores = []
    for seed, truth in enumerate(truths):
        fit, cost = fitted(f"{name}_{seed}", lambda: ts.fit(ts.FiSAN(), truth.data, seed=seed))  # noqa: B023
        groups = ari(fit.group_metaclusters, truth.group_clusters)
        rows = ari(fit.obs_metaclusters, truth.obs_clusters)
        scores.append((groups, rows, *agreement(fit, truth), cost))
    show(name, *np.mean(scores, 0), np.min(scores, 0)[:2].round(2).tolist())


def show_heading() -> None:
    show("data", "metaclusters: groups", "rows", "clusters: groups", "rows", "time", "the worst")


def realistic() -> None:
    show_heading()
    cases = {f"{size} rows": {"group_size": size} for size in (100, 1000, 20_000)} | {
        "30 rows": {"group_size": 30},
        "closer": {"group_size": 300, "separation": 2.5},
        "8 kinds": {"group_size": 300, "n_group_clusters": 8, "n_obs_clusters": 10},
    }
    for name, changes in cases.items():
        options = {"n_groups": 32} | changes
        simulated(name, [ts.simulate("realistic", seed=100 + seed, **options) for seed in SEEDS])


def papers() -> None:
    show_heading()
    for name in "san_d1_n10", "san_d1_n50", "san_d1_n500", "san_d2_n50", "san_d10_n50":
        simulated(name, list(replicates(name, 5)))
    for name, setting in itertools.product(("1a", "1b", "2"), (2, 3)):
        simulated(f"cam_{name}_{setting}", list(replicates(f"cam_scenario_{name}", 5, setting)))


def large() -> None:
    show_heading()
    for name, options in LARGE_CASES.items():
        simulated(name, [ts.simulate(**options)])


if __name__ == "__main__":
    run(
        {
            "labelled": labelled,
            "spotify": on_spotify,
            "realistic": realistic,
            "papers": papers,
            "large": large,
        }
    )
