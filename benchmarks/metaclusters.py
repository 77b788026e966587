"""Metaclusters beside their peers, with the default settings throughout.

python benchmarks/metaclusters.py [case ...], with the cases named at the end of this file

TORCHSAN_SETS may name some of the labelled sets.
"""

import itertools
import os
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from common import (
    LARGE_CASES,
    SPOTIFY_MODEL,
    agreement,
    ari,
    public,
    replicates,
    run,
    show,
    spotify,
)
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path as Outline
from matplotlib.textpath import TextPath
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.preprocessing import scale

import torchsan as ts
from torchsan.data.simulate import Simulation

SEEDS = range(3)
ROW_SETS = ("bcrxl_lineage", "hipc_tcell", "gvhd", "covid_pbmc")
ROW_SETS += ("kang_ifnb", "mmd_cytof", "gas_drift", "onze_vowels")
KIND_SETS = ("japanese_vowels", "hipc_tcell", "bcrxl", "kang_ifnb", "anuran_calls", "onze_vowels")
KIND_SETS += ("kidney_igan", "covid_pbmc", "mmd_cytof", "cytonorm_controls")
HISTOGRAM_BINS = 35


def sets(usual: tuple[str, ...] = ROW_SETS + KIND_SETS) -> list[str]:
    return os.environ.get("TORCHSAN_SETS", "").split() or list(dict.fromkeys(usual))


class Labelled(NamedTuple):
    name: str
    values: np.ndarray  # (N, d)
    groups: np.ndarray  # (N,)
    table: pl.DataFrame

    @classmethod
    def read(cls, name: str) -> "Labelled":
        table = pl.read_parquet(public(f"labelled/{name}.parquet"))
        features = table.drop("g", "row_label", "group_label", "batch", strict=False)
        values = (table["embedding"] if "embedding" in table.columns else features).to_numpy()
        return cls(name, values.astype(float), table["g"].to_numpy(), table)

    def take(self, rows: np.ndarray) -> "Labelled":
        return Labelled(self.name, self.values[rows], self.groups[rows], self.table[rows])

    def fit(self, seed: int) -> ts.Fit:
        return ts.fit(ts.FiSAN(), ts.GroupedData(self.values, self.groups), seed=seed)

    def truth(self, column: str = "row_label") -> np.ndarray:
        """As text, which is "ungated" for a row without a label."""
        return self.table[column].cast(str).fill_null("ungated").to_numpy()

    def number(self, column: str) -> int:
        return len({*self.truth(column)} - {"ungated"})

    def score_groups(self, labels: np.ndarray, row_groups: np.ndarray) -> float:
        return ari(self.truth("group_label")[np.unique(row_groups, return_index=True)[1]], labels)

    def score_rows(self, labels: np.ndarray) -> float:
        """The gates of gvhd are numbered afresh in each sample."""
        truth = self.truth()
        gated = truth != "ungated"
        each = self.name == "gvhd"
        parts = [gated & (self.groups == g) for g in np.unique(self.groups)] if each else [gated]
        return float(np.mean([ari(truth[rows], labels[rows]) for rows in parts]))


def group_peers(data: Labelled, index: np.ndarray, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    values, sizes = scale(data.values), np.bincount(index)[:, None]
    bins = KMeans(HISTOGRAM_BINS, random_state=seed).fit_predict(values)
    ward = AgglomerativeClustering(data.number("group_label"))
    for name, columns in ("histograms", np.eye(HISTOGRAM_BINS)[bins]), ("means", values):
        means = np.stack([np.bincount(index, column) for column in columns.T], 1) / sizes
        yield name, ward.fit_predict(means if name == "means" else np.sqrt(means))


def show_means(name: str, scores: dict[str, list[float]]) -> None:
    show(name, *(f"{measure} {np.mean(x):.3f}" for measure, x in scores.items()))


def score_kinds(data: Labelled) -> None:
    scores, found = defaultdict(list), []
    for seed in SEEDS:
        fit = data.fit(seed)
        found.append(fit.group_metaclusters)
        told = fit.cut(groups=data.number("group_label")).group_metaclusters
        own = {"untold": fit.group_metaclusters, "told": told}
        for method, labels in *own.items(), *group_peers(data, fit._result.rows.groups, seed):
            scores[method].append(data.score_groups(labels, fit._result.rows.groups))
        scores["found"].append(fit.n_group_metaclusters)
    scores["between seeds"] = [ari(*pair) for pair in itertools.combinations(found, 2)]
    show_means(data.name, scores)


def kinds() -> None:
    for name in sets(KIND_SETS):
        score_kinds(Labelled.read(name))


def letters(alphabet: str, n_groups: int, size: int, distortion: float) -> Labelled:
    """Each group is a cloud of points from a letter in one of three fonts, sheared and moved."""
    rng, names = np.random.default_rng(0), np.resize(list(alphabet), n_groups)
    fonts = [FontProperties(x, weight=y) for x, y in [("sans", 400), ("sans", 700), ("serif", 400)]]
    clouds = []
    for name in names:
        glyph = TextPath((0, 0), name, 2, prop=fonts[rng.integers(len(fonts))])
        low, high = glyph.get_extents().get_points()
        points = rng.uniform(low, high, (30 * size, 2))
        inside = sum(Outline(x).contains_points(points) for x in glyph.to_polygons()) % 2 == 1
        shear = np.eye(2) + rng.normal(0, distortion, (2, 2))
        clouds.append(
            (points[inside][:size] - (low + high) / 2) @ shear + rng.normal(0, distortion, 2)
        )
    table = pl.DataFrame({"group_label": names.repeat(size)})
    return Labelled(
        f"{len(alphabet)} letters", np.vstack(clouds), np.arange(n_groups).repeat(size), table
    )


def shapes() -> None:
    score_kinds(letters("ACKSZ", 100, 300, 0.08))
    score_kinds(letters("BDGJMPRUWY", 200, 100, 0.05))
    score_kinds(letters("ABCDEFGHIJKLMNOPQRSTUVWXYZ", 520, 60, 0.05))


def show_seeds(name: str, fits: list[ts.Fit]) -> None:
    for level in "group_clusters", "group_metaclusters", "obs_clusters", "obs_metaclusters":
        pairs = itertools.combinations((getattr(fit, level) for fit in fits), 2)
        found = [getattr(fit, f"n_{level}") for fit in fits]
        show(name, f"{level}, between seeds", np.mean([ari(*pair) for pair in pairs]), found)


def on_spotify() -> None:
    show_seeds("spotify", [ts.fit(SPOTIFY_MODEL, spotify(), seed=seed) for seed in SEEDS])


def simulated(name: str, truths: list[Simulation]) -> None:
    """Mean ARIs of groups and rows: of the metaclusters, and of the clusters."""
    scores = []
    for seed, truth in enumerate(truths):
        fit = ts.fit(ts.FiSAN(), truth.data, seed=seed)
        groups = ari(fit.group_metaclusters, truth.group_clusters)
        rows = ari(fit.obs_metaclusters, truth.obs_clusters)
        scores.append((groups, rows, *agreement(fit, truth)))
    show(name, *np.mean(scores, 0), np.min(scores, 0)[:2].round(2).tolist())


def show_heading() -> None:
    show("data", "metaclusters: groups", "rows", "clusters: groups", "rows", "the worst")


def realistic() -> None:
    show_heading()
    cases = {f"{size} rows": {"group_size": size} for size in (100, 1000, 20_000)} | {
        "30 rows": {"group_size": 30},
        "closer": {"group_size": 300, "separation": 2.5},
        "8 kinds": {"group_size": 300, "n_group_clusters": 8, "n_obs_clusters": 10},
        "an instrument": {"group_size": 2000, "n_features": 8, "spike_share": 0.2}
        | {"n_noise_features": 6, "wild_share": 0.005, "rare_atom_share": 0.005},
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
            "kinds": kinds,
            "shapes": shapes,
            "spotify": on_spotify,
            "realistic": realistic,
            "papers": papers,
            "large": large,
        }
    )
