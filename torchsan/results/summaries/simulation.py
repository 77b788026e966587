"""New groups from the posterior predictive distribution."""

import numpy as np
import polars as pl
from torch import Tensor

from torchsan.common.draws import seeded
from torchsan.inference.posterior.weights import ClusteredWeights
from torchsan.results.record import FitRecord


def simulated_table(fit: FitRecord, n_groups: int, n_rows: int, seed: int) -> pl.DataFrame:
    with seeded(seed):
        mixture, clusters, atoms, values = fit.posterior.simulate(n_groups, n_rows)
    groups = np.repeat(np.arange(n_groups), n_rows)
    labels = {"group": groups, "obs_cluster": _reported(atoms, mixture.atom_overlap)}
    if clusters is not None:
        assert isinstance(mixture.weights, ClusteredWeights)
        labels["group_cluster"] = _reported(clusters, mixture.weights.cluster_overlap).gather(
            groups
        )
    columns = [
        pl.Series(fit.level_names[name]).gather(x.astype(int)) if name in fit.level_names else x
        for name, x in zip(
            fit.feature_names, values.reshape(len(groups), -1).T.numpy(), strict=True
        )
    ]
    names = [f"input_{name}" if name in labels else name for name in fit.feature_names]
    return pl.DataFrame(labels | dict(zip(names, columns, strict=True)))


def _reported(labels: Tensor, overlap: Tensor) -> pl.Series:
    """Labels in the fit's numbering; null for a cluster that the data never showed."""
    size, match = overlap[labels.flatten().clamp(max=len(overlap) - 1)].max(1)
    return pl.Series(match.numpy()).set(pl.Series(size.numpy() == 0), None)
