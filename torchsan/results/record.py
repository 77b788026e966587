"""What a fit holds. `Fit` adds the questions that it answers."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl
from torch import Tensor

from torchsan.data.holding.spec import Recipe
from torchsan.errors import InputError, suggest
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.settings import Method
from torchsan.models.settings import Model
from torchsan.results.clustering import TABLE_BLOCK_ROWS, Clustering
from torchsan.results.sample import RowSample


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitRecord(Clustering):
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
    sample: RowSample
    group_extras: dict[str, np.ndarray]  # what the kernel worked out for each group, (J,)
    # For users: a sampler's traces, or the means of what Pyro trained. The posterior owns them.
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

    @cached_property
    def group_atom_counts(self) -> np.ndarray:
        """(J, atoms): how many of each group's rows carry each atom's label."""
        counts = np.zeros((self.n_groups, self.n_obs_clusters), np.int64)
        for start in range(0, self.n_rows, TABLE_BLOCK_ROWS):
            part = slice(start, start + TABLE_BLOCK_ROWS)
            np.add.at(counts, (self.row_groups[part], self.obs_clusters[part]), 1)
        return counts

    @property
    def owners(self) -> pl.Series:
        """Whatever has its own weights, named as its column: the group clusters, or the groups."""
        if self.n_group_clusters is None:
            return self.group_names.alias("group")
        return pl.Series("group_cluster", np.arange(self.n_group_clusters))

    def groups(self) -> pl.DataFrame:
        """A row for each group, with its cluster.

        A model without group clusters adds `n_obs_clusters`: how many atoms each group uses.

        Examples
        --------
        >>> fit.groups().columns[:4]
        ['group', 'n_rows', 'group_cluster', 'probability']
        """
        if self.posterior.clustered:
            return super().groups()
        return super().groups().with_columns(n_obs_clusters=(self.group_atom_counts > 0).sum(1))

    def feature_index(self, feature: int | str) -> int:
        """The position of a feature that is given by name or by position."""
        if feature in self.feature_names:
            return self.feature_names.index(feature)
        if isinstance(feature, str) or feature not in range(len(self.feature_names)):
            hint = suggest(str(feature), self.feature_names)
            raise InputError(f"The fit has no feature {feature!r}. {hint}")
        return feature

    def clusters_or_refuse(self) -> np.ndarray:
        """`group_clusters`, for what cannot do without them."""
        if self.group_clusters is None:
            raise InputError(
                f"model={self.model.name} has no group clusters. Ask about groups, or fit a "
                "nested model such as fisan."
            )
        return self.group_clusters
