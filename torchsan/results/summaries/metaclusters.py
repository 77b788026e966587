"""A fit's metaclusters as tables."""

import numpy as np
import polars as pl

from torchsan.errors import InputError
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.cuts import Cut
from torchsan.results.record import FitRecord
from torchsan.results.summaries.tables import atom_table


def metacluster_table(fit: FitRecord, level: str) -> pl.DataFrame:
    if level == "groups":
        labels = fit.group_metaclusters
        sizes = {"n_groups": np.bincount(labels), "n_rows": _sums(labels, fit.group_sizes)}
        return _table("group_metacluster", fit.cuts.groups, sizes)
    if level != "obs":
        raise InputError(f"level={level!r} cannot be used: give 'groups' or 'obs'.")
    labels, rows = fit.cuts.obs.labels, fit.obs_cluster_sizes
    sizes = {"n_rows": _sums(labels, rows), "n_atoms": np.bincount(labels)}
    atoms = atom_table(fit.posterior, rows, fit.feature_names, None, fit.level_names)
    return _table("obs_metacluster", fit.cuts.obs, sizes).with_columns(
        pl.Series(name, np.bincount(labels, rows * atoms[name].to_numpy()) / sizes["n_rows"])
        for name in atoms.columns
        if name.startswith(("mean_", "share_"))
    )


def shares_by_kind(fit: FitRecord) -> np.ndarray:
    """Each group metacluster's mean share of each row metacluster, its groups counting equally."""
    counts = fit.group_atom_counts @ membership(fit.cuts.obs.labels)
    totals = membership(fit.group_metaclusters).T @ (counts / fit.group_sizes[:, None])
    return totals / totals.sum(1, keepdims=True)


def cut_summary(cut: Cut, asked: int | str) -> dict[str, object]:
    candidates = [candidate._asdict() for candidate in cut.candidates]
    return {
        "asked": asked,
        "reason": cut.reason,
        "automatic": candidates[0],
        "runners_up": candidates[1:],
    }


def _table(name: str, cut: Cut, sizes: dict[str, np.ndarray]) -> pl.DataFrame:
    separation = pl.Series(cut.separation).fill_nan(None)
    nearest = pl.Series(cut.nearest).set(separation.is_null(), None)
    columns = {name: np.arange(len(cut)), **sizes, "separation": separation, "nearest": nearest}
    return pl.DataFrame(columns)


def _sums(labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.bincount(labels, sizes).astype(np.int64)
