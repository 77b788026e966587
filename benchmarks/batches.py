"""Batches and designs, on the labelled sets and on simulations.

python benchmarks/batches.py [case ...], with the cases named at the end of this file

`rows` needs `pip install harmonypy`, here or for the interpreter that FLOWSOM_PYTHON names.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from common import ari, run, show
from metaclusters import SEEDS, Labelled
from sklearn.cluster import KMeans

import torchsan as ts

HARMONY = """
import sys, harmonypy, numpy as np, pandas as pd
values, batches = (np.load(name) for name in sys.argv[1:])
done = harmonypy.run_harmony(values, pd.DataFrame({"b": batches}), "b", verbose=False)
found = np.array(done.Z_corr)
np.save(sys.argv[1], found if found.shape == values.shape else found.T)
"""


def batches_of(data: Labelled) -> np.ndarray:
    if data.name == "hipc_tcell":  # the laboratory
        return data.table["g"].str.split("_").list.first().to_numpy()
    return data.table["batch"].to_numpy()


def fit_with(data: Labelled, batches: np.ndarray | None, seed: int) -> ts.Fit:
    return ts.fit(ts.FiSAN(), ts.GroupedData(data.values, data.groups, batch=batches), seed=seed)


def kinds() -> None:
    show("data", "told, with no batch", "told", "untold", "times as long")
    for name in "cytonorm_controls", "mmd_cytof", "hipc_tcell", "kang_ifnb":
        data, scores = Labelled.read(name), []
        for seed in SEEDS:
            plain, fit = (fit_with(data, batches, seed) for batches in (None, batches_of(data)))
            cuts = *(x.cut(groups=data.number("group_label")) for x in (plain, fit)), fit
            own = [data.score_groups(x.group_metaclusters, fit._result.rows.groups) for x in cuts]
            scores.append([*own, fit.fit_seconds / plain.fit_seconds])
        show(name, *np.mean(scores, 0))


def harmony(values: np.ndarray, batches: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as scratch:
        files = Path(scratch) / "values.npy", Path(scratch) / "batches.npy"
        np.save(files[0], values)
        np.save(files[1], batches.astype(str))
        python = os.environ.get("FLOWSOM_PYTHON", sys.executable)
        subprocess.run([python, "-c", HARMONY, *files], check=True, capture_output=True)
        return np.load(files[0])


def rows() -> None:
    """Told their number. Each fit has its rows in another order."""
    show("data", "batch", "torchsan", "Harmony and k-means")
    for name, column in ("gas_drift", "g"), ("kang_ifnb", "g"), ("kang_ifnb", "batch"):
        whole, scores = Labelled.read(name), []
        for seed in SEEDS:
            data = whole.take(np.random.default_rng(seed).permutation(len(whole.values)))
            batches, k = data.table[column].to_numpy(), data.number("row_label")
            peer = KMeans(k, n_init=3, random_state=seed).fit_predict(harmony(data.values, batches))
            ours = fit_with(data, batches, seed).cut(obs=k).obs_metaclusters
            scores.append([data.score_rows(ours), data.score_rows(peer)])
        show(name, column, *np.mean(scores, 0))


def simulations() -> None:
    """Untold, as ARI of kinds and of populations. Each offset is two standard deviations long."""
    show(
        "design",
        "batches",
        "no effect: unnamed",
        "",
        "named",
        "",
        "offsets: unnamed",
        "",
        "named",
        "",
        "times as long",
        "than with no effect, unnamed",
    )
    for design, n_batches in ("nested", 4), ("nested", 32), ("realistic", 4), ("realistic", 32):
        scores = []
        for seed in SEEDS:
            truth = ts.simulate(design, n_groups=32, group_size=300, n_features=4, seed=seed)
            rng, own, times = np.random.default_rng(seed), [], []
            batches = (rng.permutation(32) % n_batches)[truth.groups]
            offsets = rng.normal(size=(n_batches, 4))
            offsets *= 2 / np.linalg.norm(offsets, axis=1, keepdims=True)
            for values in truth.values, truth.values + offsets[batches]:
                data = (ts.GroupedData(values, truth.groups, batch=x) for x in (None, batches))
                fits = [ts.fit(ts.FiSAN(), each, seed=seed) for each in data]
                for fit in fits:
                    times.append(fit.fit_seconds)
                    own += (
                        ari(fit.group_metaclusters, truth.group_clusters),
                        ari(fit.obs_metaclusters, truth.obs_clusters),
                    )
            scores.append([*own, times[3] / times[2], times[3] / times[0]])
        show(design, n_batches, *np.mean(scores, 0))


def bcrxl() -> None:
    """Clustered on the ten lineage markers, with the other fourteen described."""
    table, gates = Labelled.read("bcrxl").table, Labelled.read("bcrxl_lineage").truth()
    sheet = table.select("g", "group_label", patient=pl.col("g").str.head(2)).unique()
    markers = table.columns[2:]
    data = ts.read_table(table, "g", markers[:10], describe=markers[10:], sample_sheet=sheet)
    fit = ts.fit(ts.FiSAN(), data)
    b_cells = np.bincount(fit.obs_metaclusters[gates == "B"]).argmax()
    show(
        "block",
        "populations",
        "whose share differs",
        "columns that differ",
        "pS6 in B cells: by p",
        "by size",
        "",
    )
    for block in "", "patient":
        tests = fit.associations(block=block).filter(column="group_label")
        shares, columns = (tests.filter(pl.col("feature").is_null() == x) for x in (True, False))
        by_size = columns.sort(pl.col("estimate").abs(), descending=True)
        ranked = [
            x.with_row_index(offset=1).filter(feature="pS6", obs_metacluster=b_cells)
            for x in (columns, by_size)
        ]
        found = [f"{(x['q'] < 0.05).sum()} of {len(x)}" for x in (shares, columns)]
        show(
            block,
            fit.n_obs_metaclusters,
            *found,
            *(x["index"][0] for x in ranked),
            ranked[0]["finding"][0],
        )


if __name__ == "__main__":
    run({"kinds": kinds, "rows": rows, "simulations": simulations, "bcrxl": bcrxl})
