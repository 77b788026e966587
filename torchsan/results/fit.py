"""A fitted model, and the questions it answers."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from torch import Tensor

from torchsan.data.spec import Recipe
from torchsan.errors import InputError
from torchsan.inference.settings import Method
from torchsan.models.settings import Model
from torchsan.results import tables
from torchsan.results.clustering import TABLE_BLOCK_ROWS, Clustering
from torchsan.results.posterior import Posterior
from torchsan.results.sample import Sample

if TYPE_CHECKING:
    from torchsan.models.program import Program


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(Clustering):
    """What `torchsan.fit` returns. Clusters are numbered from 0 by falling size."""

    model: Model
    method: Method
    seed: int
    feature_names: tuple[str, ...]
    recipe: Recipe | None
    posterior: Posterior
    elbo: float | None  # of the whole data, with all constants; None for a sampled fit
    converged: bool
    fit_seconds: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]  # from reading the data
    history: pl.DataFrame
    sample: Sample
    # What only some methods have: a sampler's traces, or parameters trained by Pyro.
    extras: dict[str, Tensor] = field(default_factory=dict)

    @property
    def n_group_clusters(self) -> int | None:
        return None if self.group_clusters is None else int(self.group_clusters.max()) + 1

    @property
    def n_obs_clusters(self) -> int:
        return self.posterior.mixtures[0].atom_overlap.shape[1]

    @cached_property
    def obs_cluster_sizes(self) -> np.ndarray:
        sizes = np.zeros(self.n_obs_clusters, np.int64)
        for start in range(0, self.n_rows, TABLE_BLOCK_ROWS):
            part = self.obs_clusters[start : start + TABLE_BLOCK_ROWS]
            sizes += np.bincount(part, minlength=len(sizes))
        return sizes

    def summary(self) -> dict[str, Any]:
        """The headline figures, as `summary.json` holds them."""
        return {
            "model": self.model.name,
            "inference": self.method.name,
            "features": list(self.feature_names),
            "seed": self.seed,
            "elbo": self.elbo,
            "n_rows": self.n_rows,
            "n_groups": self.n_groups,
            "n_group_clusters": self.n_group_clusters,
            "n_obs_clusters": self.n_obs_clusters,
            "converged": self.converged,
            "fit_seconds": self.fit_seconds,
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    def atoms(self, level: float | None = None) -> pl.DataFrame:
        """Each atom's size and parameters; with `level`, such as 0.95, their credible intervals."""
        return tables.atom_table(self.posterior, self.obs_cluster_sizes, self.feature_names, level)

    def weights(self, level: float | None = None) -> pl.DataFrame:
        """The weight of each atom in each group cluster (in each group, if there are none)."""
        if self.n_group_clusters is None:
            owners = self.group_names.alias("group")
        else:
            owners = pl.Series("group_cluster", np.arange(self.n_group_clusters))
        return tables.weight_table(self.posterior, owners, level)

    def pyro(self) -> "Program":
        """The Pyro model, and its guide set to this fit's closed-form factors."""
        from torchsan.models.program import Program

        q = self.posterior.factors
        if q is None:
            raise InputError("Only a variational fit has a Pyro guide. Fit with CAVI or SVI.")
        rho = self.posterior.mixtures[0].membership[:, :-1]
        return Program(*q.priors, rho, q.pooled, q.statistics)

    def save(self, path: str | Path) -> None:
        """Write the fit to a new folder, from which `torchsan.load` reads it."""
        from torchsan.results.storage import save

        save(self, Path(path))
