"""A fitted model, and the questions it answers."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from torch import Tensor

from torchsan.data.conform import conform
from torchsan.data.holding.labels import label_text
from torchsan.data.holding.spec import Recipe
from torchsan.errors import InputError, suggest
from torchsan.files import user_path
from torchsan.inference.engine.packing import unnest
from torchsan.inference.settings import Method
from torchsan.models.settings import Model
from torchsan.results.clustering import TABLE_BLOCK_ROWS, Clustering
from torchsan.results.posterior import Posterior
from torchsan.results.prediction import NEW, Prediction, match_groups, predict
from torchsan.results.sample import RowSample
from torchsan.results.summaries import densities, diagnostics, overview, similarity, tables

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
    sample: RowSample
    group_extras: dict[str, np.ndarray]  # what the kernel worked out for each group, (J,)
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

    @cached_property
    def group_atom_counts(self) -> np.ndarray:
        """(J, atoms): how many of each group's rows carry each atom's label."""
        counts = np.zeros((self.n_groups, self.n_obs_clusters), np.int64)
        for start in range(0, self.n_rows, TABLE_BLOCK_ROWS):
            part = slice(start, start + TABLE_BLOCK_ROWS)
            np.add.at(counts, (self.row_groups[part], self.obs_clusters[part]), 1)
        return counts

    def groups(self) -> pl.DataFrame:
        """Without group clusters, also `n_obs_clusters`: how many atoms each group uses."""
        if self.group_clusters is not None:
            return super().groups()
        return super().groups().with_columns(n_obs_clusters=(self.group_atom_counts > 0).sum(1))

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

    def coefficients(self, level: float = 0.95) -> pl.DataFrame:
        """The covariates' coefficients, for each group if the kernel gives each its own."""
        if not self.model.kernel.covariate_names:
            raise InputError("This fit has no coefficients. Name columns in kernel.covariates.")
        covariates = self.model.kernel.covariate_names
        return tables.coefficient_table(self.posterior, covariates, self.group_names, level)

    def predict(self, new: Any, all_new: bool = False, **options: Any) -> Prediction:
        """Label and score new data: GroupedData, or a path or frame with the fitted columns.

        A group with the name of a fitted group keeps its fitted cluster, unless `all_new`.
        `options` are those of `read_table`, where the new table differs from the fitted one.
        """
        return predict(self, conform(new, self.feature_names, self.recipe, **options), all_new)

    def cluster_densities(
        self, feature: int | str = 0, grid: Any = None, level: float = 0.95
    ) -> pl.DataFrame:
        """Each group cluster's density of one feature, with a pointwise credible band."""
        clusters = np.arange(self.clusters_or_refuse().max() + 1)
        names = pl.Series("group_cluster", clusters)
        return self._densities(densities.cluster_weights, clusters, names, feature, grid, level)

    def group_densities(
        self, groups: Any = None, feature: int | str = 0, grid: Any = None, level: float = 0.95
    ) -> pl.DataFrame:
        """The same for the named groups, or for all."""
        index = self._group_index(groups)
        names = self.group_names.gather(index).alias("group")
        return self._densities(densities.group_weights, index, names, feature, grid, level)

    def coclustering(self, groups: Any = None) -> np.ndarray:
        """The matrix of probabilities that two groups share a cluster, for the named or for all."""
        self.clusters_or_refuse()
        index = self._group_index(groups)
        if len(index) > similarity.MOST_GROUPS:
            raise InputError(f"A matrix of {len(index):,} groups is too large. Name some of them.")
        return similarity.coclustering(self.posterior, index, index)

    def similar_groups(self, group: Any, n: int = 10) -> pl.DataFrame:
        """The groups likeliest to share this one's cluster, the nearest in their atoms first."""
        index, everyone = self._group_index([group]), np.arange(self.n_groups)
        table = self.groups().select("group", "group_cluster")
        distance = similarity.hellinger(self.group_atom_counts, index[0])
        together, rank = None, np.zeros(self.n_groups)
        if self.group_clusters is not None:
            together = similarity.coclustering(self.posterior, index, everyone)[0]
            rank = -together.round(2)
        order = np.lexsort((distance, rank))
        table = table.with_columns(same_cluster_probability=together, distance=distance)
        return table[order[order != index[0]][:n]]

    def simulate(self, n_groups: int = 10, n_rows: int = 100, seed: int = 0) -> pl.DataFrame:
        """New groups of `n_rows` each from the posterior predictive, in the fitted units."""
        from torchsan.results.simulation import simulate

        if min(n_groups, n_rows) < 1:
            raise InputError("Simulate at least one group of at least one row.")
        return simulate(self, n_groups, n_rows, seed)

    def traces(self) -> dict[str, np.ndarray]:
        """A sampler's label-free quantities, each (chains, draws)."""
        if not (traces := unnest("traces", self.extras)):
            raise InputError("Only a sampled fit has traces. Fit with inference=gibbs.")
        return {name: trace.numpy() for name, trace in sorted(traces.items())}

    def cluster_counts(self) -> pl.DataFrame:
        """A sampler's posterior of the number of occupied clusters on each level."""
        return diagnostics.cluster_count_table(self.traces())

    def diagnostics(self) -> pl.DataFrame:
        """R-hat and effective sample size of each trace, from ArviZ."""
        return diagnostics.diagnostic_table(self.traces())

    def to_arviz(self) -> Any:
        """The traces as ArviZ's InferenceData."""
        traces = self.traces()
        traces["complete_log_likelihood"] = traces.pop("log_likelihood")  # ArviZ reserves the name
        return diagnostics.import_arviz().from_dict(posterior=traces)

    def pyro(self) -> "Program":
        """The Pyro model, and its guide set to this fit's closed-form factors."""
        from torchsan.models.program import Program

        q = self.posterior.factors
        if q is None:
            raise InputError("Only a variational fit has a Pyro guide. Fit with CAVI or SVI.")
        rho = self.posterior.mixtures[0].membership[:, :-1]
        return Program(*q.bound, rho, q.counts_by_cluster, q.statistics)

    def save(self, path: str | Path) -> None:
        """Write the fit to a new folder, from which `torchsan.load` reads it."""
        from torchsan.results.storage import save

        save(self, user_path(path))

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

    def _group_index(self, groups: Any) -> np.ndarray:
        if groups is None:
            return np.arange(self.n_groups)
        names = [str(label_text(name)) for name in ([groups] if np.ndim(groups) == 0 else groups)]
        index = match_groups(pl.Series(names, dtype=pl.String), self.group_names)
        if (index == NEW).any():
            name = names[index.argmin()]
            raise InputError(
                f"The fit has no group {name!r}. {suggest(name, self.group_names[:9999])}"
            )
        return index

    def _densities(
        self,
        weights: Any,
        owners: Any,
        names: pl.Series,
        feature: int | str,
        grid: Any,
        level: float,
    ) -> pl.DataFrame:
        index = self.feature_index(feature)
        if grid is None:
            grid = densities.default_grid(
                self.sample.values[:, index], self.posterior.family.discrete
            )
        if np.ndim(grid := np.array(grid, dtype=float)) != 1:
            raise InputError("grid must be a list of points, such as numpy.linspace(0, 1, 50).")
        return densities.density_table(self.posterior, weights, owners, names, index, grid, level)

    def __repr__(self) -> str:
        return overview.as_text(self)

    def _repr_html_(self) -> str:
        return overview.as_html(self)
