"""A fitted model, and the questions it answers."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from torchsan.data.conform import conform
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.labels import label_text
from torchsan.errors import InputError, suggest
from torchsan.files import user_path
from torchsan.inference.posterior.predictive import NEW
from torchsan.kernels.extras import FittedGroups
from torchsan.results import storage
from torchsan.results.prediction import Prediction, match_groups, predict
from torchsan.results.record import FitRecord
from torchsan.results.summaries import (
    densities,
    diagnostics,
    overview,
    similarity,
    simulation,
    tables,
)

if TYPE_CHECKING:
    from torchsan.models.program import Program


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(FitRecord):
    """What `torchsan.fit` returns. Clusters are numbered from 0 by falling size."""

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
        return tables.weight_table(self.posterior, self.owners, level)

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
        self.clusters_or_refuse()
        clusters, names = self.owners.to_numpy(), self.owners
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
        if self.posterior.clustered:
            together = similarity.coclustering(self.posterior, index, everyone)[0]
            rank = -together.round(2)
        order = np.lexsort((distance, rank))
        table = table.with_columns(same_cluster_probability=together, distance=distance)
        return table[order[order != index[0]][:n]]

    def simulate(self, n_groups: int = 10, n_rows: int = 100, seed: int = 0) -> pl.DataFrame:
        """New groups of `n_rows` each from the posterior predictive, in the fitted units."""
        if min(n_groups, n_rows) < 1:
            raise InputError("Simulate at least one group of at least one row.")
        return simulation.simulated_table(self, n_groups, n_rows, seed)

    def traces(self) -> dict[str, np.ndarray]:
        """A sampler's label-free quantities, each (chains, draws)."""
        return self.posterior.traces()

    def acceptance_rates(self) -> dict[str, float]:
        """The share of proposals accepted after the burn-in, for each kind of step that has any."""
        return self.posterior.acceptance_rates()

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

        def admit(data: GroupedData) -> GroupedData:
            known = match_groups(data.group_names, self.group_names)
            return self.model.kernel.admit(data, FittedGroups(known, self.group_extras))

        return self.posterior.program().admitting(admit)

    def save(self, path: str | Path) -> None:
        """Write the fit to a new folder, from which `torchsan.load` reads it."""
        storage.save(self, user_path(path))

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


def load(path: str | Path) -> Fit:
    """Read a fit from the folder that `Fit.save` wrote, or from a run folder."""
    return storage.read(path, Fit)
