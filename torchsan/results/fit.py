"""A fitted model, and the questions it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from warnings import warn

import numpy as np
import polars as pl

from torchsan.common.errors import FitWarning, InputError, suggest
from torchsan.common.files import user_path
from torchsan.common.torch_state import methods_on_host, on_host
from torchsan.data.conform import conform
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.labels import label_text
from torchsan.data.holding.spec import OpenRecipe
from torchsan.data.holding.transforms import fitted_names
from torchsan.inference.posterior.predictive import NEW
from torchsan.kernels.columns import FittedGroups
from torchsan.kernels.settings import Kernel
from torchsan.metaclusters.settings import Metaclusters
from torchsan.results import editing, storage
from torchsan.results.classes.tables import WithClasses
from torchsan.results.clustering import composition_table, feature_blocks, vector_table
from torchsan.results.export.assembly import without_rows
from torchsan.results.fcs_copies import write_copies
from torchsan.results.prediction import (
    Prediction,
    match_groups,
    predict,
    probability_blocks,
    without_batches,
)
from torchsan.results.summaries import (
    associations,
    densities,
    metaclusters,
    similarity,
    tables,
    warnings,
    words,
)
from torchsan.results.summaries.facts import design_of

if TYPE_CHECKING:
    from torchsan.models.program import Program


@methods_on_host
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(WithClasses):
    """What `fit` returns. Labels are numbered from 0 by falling size, unless you edit them.

    The examples of its methods go on from the one below.

    Attributes
    ----------
    group_names : (J,) text
        The order of every array by group.
    group_clusters, group_probabilities : (J,), or None
        Each group's group cluster, and how probable that is. None if the model has none.
    obs_clusters, obs_probabilities : (N,)
        The same for each row's atom, in input order.
    group_metaclusters : (J,)
        Each group's kind: the coarser answer, for groups that are alike but not equal.
    obs_metaclusters : (N,)
        Each row's population. Where the model holds, those are the atoms.
    strays : (N,) bool
        Whether a row is far from all the populations. It is still given the nearest one.
    n_group_clusters, n_obs_clusters, n_group_metaclusters, n_obs_metaclusters : int
        How many are occupied.
    elbo : float or None
        Of all the data, with all constants. None for a sampled fit.
    converged : bool
        Whether the method's stopping rule was met.
    warnings, notes : tuple of str
        Reasons to doubt the fit, and remarks on how the data was read and fitted.
    warning_codes : tuple of str
        A stable name for each of the warnings, such as "not_converged".

    Examples
    --------
    >>> data = ts.simulate("san", n_features=2).data
    >>> fit = ts.fit(ts.FiSAN(), data)
    >>> sampled = ts.fit(ts.FiSAN(), data, ts.Gibbs(burn_in=20, draws=40))
    >>> fit.obs_clusters.shape
    (300,)
    """

    def summary(self) -> dict[str, Any]:
        """The headline figures, as `summary.json` holds them.

        Examples
        --------
        >>> fit.summary()["n_obs_clusters"]
        5
        """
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
            "n_group_metaclusters": self.n_group_metaclusters,
            "n_obs_metaclusters": self.n_obs_metaclusters,
            "metaclusters": {
                level: metaclusters.cut_summary(getattr(self.cuts, level), asked)
                for level, asked in self.cuts.asked
            },
            "warning_codes": list(self.warning_codes),
            **({} if self.class_tables is None else {"criteria": self.criteria()}),
        }

    def cut(
        self,
        groups: int | str | None = None,
        obs: int | str | None = None,
        *,
        block: str | None = None,
        adjust: str | Sequence[str] | None = None,
        names: Any = None,
        split: int | str | Sequence[int | str] = (),
    ) -> "Fit":
        """The same fit with other kinds or populations, or names. It needs no data or refitting.

        The numbers are applied first, then `names`, and then `split`.

        Parameters
        ----------
        groups, obs : int or "auto", optional
            How many kinds of group, and populations of rows. One that is left out stays as it is.
        block, adjust : optional
            The design of its tests from now on, as for `associations`.
        names : path, data frame or dict, optional
            A table like `names()`; or populations' names by number; or two such dicts, under
            "populations" and "kinds". Those with equal names merge, and keep the lowest number.
        split : number, name or list of them, default ()
            Populations to divide in two. All the others keep their rows and numbers.

        Examples
        --------
        >>> fit.cut(names={0: "low", 1: "high", 2: "low"}).composition()["population"][:3].to_list()
        ['low', 'high', 'unnamed 3']
        >>> coarse = fit.cut(groups=2, obs=3)
        >>> coarse.n_group_metaclusters, coarse.n_obs_metaclusters, coarse.n_obs_clusters
        (2, 3, 5)
        """
        known = self.stored_cuts
        changes = {name: x for name, x in (("groups", groups), ("obs", obs)) if x is not None}
        asked = (known.asked if known else Metaclusters()).replace(**changes)
        design = design_of(self, block, adjust)
        result = self.changed(stored_cuts=self.make_cuts(asked, known), design=design)
        result = result if names is None else editing.with_names(result, names)
        for population in np.atleast_1d(np.array(split, object)):
            result = editing.with_split(result, population)
        if self.stored_changes is not None:
            result = result.changed(stored_changes=editing.changes_after(self, result))
        return result.changed(warnings=warnings.renewed(result))

    def names(self) -> pl.DataFrame:
        """A row for each population and each kind. Fill in `name`, and give the table to `cut`.

        Examples
        --------
        >>> fit.names().columns
        ['obs_metacluster', 'group_metacluster', 'name', 'share', 'description']
        """
        return editing.name_table(self)

    def metaclusters(self, level: str = "groups", *, of: str | None = None) -> pl.DataFrame:
        """A row for each kind or population: its size, and how far to trust it.

        `separation` is 1 for one that stands quite apart from the `nearest` other. For a kind it
        is the mean silhouette, and for a population the depth of the density's valley between the
        two. `stability` is 1 for one that is always found again from a part of the data.

        Parameters
        ----------
        level : {"groups", "obs"}, default "groups"
            The same as `of`, in the words of the config.
        of : {"kinds", "populations"}, optional
            Which to list. Populations also have the features' means, named as in `atoms`.

        Examples
        --------
        >>> fit.metaclusters(of="kinds").columns
        ['group_metacluster', 'n_groups', 'n_rows', 'separation', 'nearest', 'stability']
        """
        return self._shown(metaclusters.metacluster_table(self, metaclusters.checked(level, of)))

    def composition(self) -> pl.DataFrame:
        """Each group's `count` and `share` of each population, zeros included.

        Both come from the rows' labels, unless the data has empty cells. Then `share` is
        estimated from each row's likelihoods, and is null for a group whose every cell is empty.

        Examples
        --------
        >>> fit.composition().columns
        ['group', 'obs_metacluster', 'count', 'share']
        """
        counts, shares = self.group_population_counts, self.group_shares
        return self._shown(composition_table(self.group_names, counts, shares))

    def medians(self, by_group: bool = False) -> pl.DataFrame:
        """Each population's median of each numeric feature and described column, in your units.

        They are exact for up to eight million cells, and come from quantiles beyond.

        Parameters
        ----------
        by_group : bool, default False
            Whether to give a row for each group and each population that it has.

        Examples
        --------
        >>> fit.medians(by_group=True).columns
        ['group', 'obs_metacluster', 'n_rows', 'median_y1', 'median_y2']
        """
        return self._shown(metaclusters.median_table(self, by_group))

    def descriptions(self, level: str = "groups", *, of: str | None = None) -> list[str]:
        """Each kind or population in words: how it differs most from the average row.

        Parameters
        ----------
        level : {"groups", "obs"}, default "groups"
            The same as `of`, in the words of the config.
        of : {"kinds", "populations"}, optional
            Kinds of group, or populations of rows.

        Examples
        --------
        >>> fit.cut(obs=1).descriptions(of="populations")
        ['all the rows']
        """
        return words.descriptions(self, metaclusters.checked(level, of))

    def misfits(self, level: str = "groups", *, of: str | None = None) -> pl.DataFrame:
        """The groups or rows that fit least well, the worst first.

        Parameters
        ----------
        level : {"groups", "obs"}, default "groups"
            The same as `of`, in the words of the config.
        of : {"kinds", "populations"}, optional
            The groups over 2.5 times as far from their kind's centre as is usual for their size,
            or alone in it. Or the fit's sample of rows, by how far their log-density lies
            `below_typical`; `predict` scores every row.

        Examples
        --------
        >>> fit.misfits(of="populations").columns
        ['row', 'group', 'below_typical', 'feature', 'value']
        """
        of_groups = metaclusters.checked(level, of) == "groups"
        return self._shown(similarity.odd_groups(self)) if of_groups else similarity.odd_rows(self)

    def associations(
        self,
        level: str = "obs",
        *,
        of: str | None = None,
        block: str | None = None,
        adjust: str | Sequence[str] | None = None,
    ) -> pl.DataFrame:
        """Tests of the sample sheet's columns, with the groups as the units.

        A row tests a population's share or, where `feature` is set, that described column's median
        within it. `estimate` is an odds ratio or a difference, with a 95% interval. `q` is `p`
        adjusted by Benjamini and Hochberg's method, for the shares and for the columns in turn.

        Parameters
        ----------
        level : {"groups", "obs"}, default "obs"
            The same as `of`, in the words of the config.
        of : {"kinds", "populations"}, optional
            Against each population, or against the groups' kinds. The second takes no design.
        block : str, optional
            A column of the sheet, such as the patient, within which groups are compared. "" for
            none. By default as in `cut`.
        adjust : str or list of str, optional
            Columns of the sheet to allow for, such as age.

        Examples
        --------
        >>> sheet = {"id": range(6), "ill": [1, 1, 1, 0, 0, 0]}
        >>> rows = ts.read_table(ts.simulate("san").table(), "group", sample_sheet=sheet)
        >>> ts.fit(ts.FiSAN(), rows, ts.CAVI(effort=0.1)).associations().columns[:8]
        ['obs_metacluster', 'column', 'test', 'effect', 'finding', 'p', 'q', 'feature']
        """
        designed = self.changed(design=design_of(self, block, adjust))
        return self._shown(
            associations.association_table(designed, metaclusters.checked(level, of))
        )

    def group_distances(self, groups: Any = None) -> np.ndarray:
        """The (J, J) matrix of distances between the groups' distributions, from 0 to 1.

        It is Hellinger's, after each atom has been blurred into those near it.

        Parameters
        ----------
        groups : list of labels, optional
            By default all.

        Examples
        --------
        >>> fit.group_distances(["0", "1", "2"])[0].round().tolist()
        [0.0, 0.0, 1.0]
        """
        index = self._matrix_index(groups)
        return similarity.distances_between(self, index, index)

    def embedding(self) -> pl.DataFrame:
        """A vector for each group, in `x0`, `x1`, ..., whose distances are `group_distances`.

        A prediction's `embedding` puts new groups in the same space. Another fit has its own.

        Examples
        --------
        >>> fit.embedding().columns
        ['group', 'x0', 'x1', 'x2', 'x3', 'x4']
        """
        return vector_table(self.group_names, similarity.group_points(self))

    def atoms(self, level: float | None = None) -> pl.DataFrame:
        """A row for each atom, with its size and its parameters.

        Those of a transformed feature are on the fitted scale, and say so: `mean_log_price`.

        Parameters
        ----------
        level : float, optional
            Such as 0.95, to add credible intervals as `*_lower` and `*_upper`.

        Examples
        --------
        >>> fit.atoms().columns[:4]
        ['obs_cluster', 'size', 'mean_y1', 'mean_y2']
        """
        own = self.posterior, self.obs_cluster_sizes, self.fitted_names, level, self.level_names
        table = tables.atoms_of(self) if level is None else tables.atom_table(*own)
        return self._shown(table.with_columns(obs_metacluster=self.cuts.obs.labels))

    def weights(self, level: float | None = None) -> pl.DataFrame:
        """The weight of each atom in each group cluster (in each group, if there are none).

        Parameters
        ----------
        level : float, optional
            Such as 0.95, to add credible intervals as `*_lower` and `*_upper`.

        Examples
        --------
        >>> fit.weights().shape
        (15, 3)
        """
        return tables.weight_table(self.posterior, self.owners, level)

    def batch_offsets(self) -> pl.DataFrame:
        """With `batch`: each batch's offset of each continuous feature, named as in `atoms`.

        `state` says whether it was "removed", "shrunk" or "not removed".

        Examples
        --------
        >>> truth = ts.simulate("san")
        >>> days = ts.GroupedData(truth.values, truth.groups, batch=truth.groups % 2)
        >>> ts.fit(ts.FiSAN(), days, ts.CAVI(effort=0.1)).batch_offsets().columns
        ['batch', 'state', 'offset_y1']
        """
        if self.correction is None:
            raise InputError("This fit has no batches. Name their column with data.batch.")
        return self.correction.table(self.fitted_names)

    def corrected(self, data: Any, **options: Any) -> pl.DataFrame:
        """Each row's features as the fit sees them: transformed, and less its batch's offsets.

        A transformed feature's column says so: `log_price`.

        Parameters
        ----------
        data : GroupedData, path or data frame
            The fitted rows, or new ones.
        **options
            Those of `read_table`, where this table differs from the fitted one.

        Examples
        --------
        >>> fit.corrected(data).columns
        ['row', 'group', 'y1', 'y2']
        """
        data = conform(data, self.feature_names, self.recipe, **options)
        fitted = match_groups(data.group_names, self.group_names)
        return pl.concat(feature_blocks(without_batches(self, data, fitted)[1]))

    def loadings(self) -> pl.DataFrame:
        """With `components`: a row for each column read, with its centre and its loadings.

        Examples
        --------
        >>> reduced = ts.read_table(ts.simulate("san", n_features=3).table(), "group", components=2)
        >>> ts.fit(ts.FiSAN(), reduced, ts.CAVI(effort=0.1)).loadings().columns
        ['feature', 'centre', 'PC1', 'PC2']
        """
        if self.recipe is None or (found := self.recipe.projection) is None:
            raise InputError("This fit has no principal components. Ask with data.components.")
        names = fitted_names(self.recipe.spec.features or (), self.recipe.fitted())
        columns = {"feature": names, "centre": found.centre}
        return pl.DataFrame(columns | dict(zip(found.names, found.loadings, strict=True)))

    def coefficients(self, level: float = 0.95) -> pl.DataFrame:
        """The covariates' coefficients, for each group if the kernel gives each its own.

        If the response is transformed, their column says so: `coefficient_log_price`.

        Parameters
        ----------
        level : float, default 0.95
            Of the interval from `lower` to `upper`.

        Examples
        --------
        >>> rows = ts.GroupedData([1, 3, 4, 7], [0] * 4, extras={"x": [0, 1, 2, 3]})
        >>> model = ts.FSAN(kernel=ts.kernels.Regression(covariates="x"))
        >>> ts.fit(model, rows).coefficients().columns
        ['group', 'covariate', 'coefficient', 'lower', 'upper']
        """
        if not self.model.kernel.covariate_names:
            raise InputError("This fit has no coefficients. Name columns in kernel.covariates.")
        covariates = self.model.kernel.covariate_names
        table = tables.coefficient_table(self.posterior, covariates, self.group_names, level)
        if self.transforms[0].name == "none":
            return table
        return table.rename({"coefficient": f"coefficient_{self.fitted_names[0]}"})

    def predict(
        self,
        new: Any,
        all_new: bool = False,
        impute: bool = False,
        device: str = "auto",
        **options: Any,
    ) -> Prediction:
        """Label and score new data.

        Parameters
        ----------
        new : GroupedData, path or data frame
            With the fitted columns. The fit applies its own transforms.
        all_new : bool, default False
            By default a group with the name of a fitted one keeps its kind and group cluster,
            unless its new rows contradict them.
        impute : bool, default False
            Whether to take rows with empty cells, and fill those in.
        device : str, default "auto"
            As for `fit`.
        **options
            Those of `read_table`, where the new table differs from the fitted one.

        Examples
        --------
        >>> fit.predict(data, all_new=True).log_density.shape
        (300,)
        """
        options = ({"missing": "marginalize"} if impute else {}) | options
        data = conform(new, self.feature_names, self.recipe, **options)
        found = predict(self, data, all_new, impute, device=device)
        for warning in found.warnings:
            warn(warning, FitWarning, stacklevel=3)
        return found

    def probabilities(self, data: Any, all_new: bool = False, **options: Any) -> pl.DataFrame:
        """Each row's probability of every population, as `probability_0` and so on.

        Parameters
        ----------
        data : GroupedData, path or data frame
            The fitted rows, or new ones.
        all_new : bool, default False
            As for `predict`.
        **options
            Those of `read_table`, where this table differs from the fitted one.

        Examples
        --------
        >>> fit.probabilities(data).columns[:3]
        ['row', 'group', 'probability_0']
        """
        rows = conform(data, self.feature_names, self.recipe, **options)
        return pl.concat(probability_blocks(self, rows, all_new))

    def update(
        self, new: Any, forget: float = 0.0, *, device: str = "auto", **options: Any
    ) -> "Fit":
        """A fit with new rows added to this one's statistics, under the same numbers and names.

        Its tables are of the new rows. It also remembers populations and kinds that they lack.

        Parameters
        ----------
        new : GroupedData, path or data frame
            Only the rows that this fit has not seen.
        forget : float, default 0
            The share of the statistics so far that is dropped first, so that the fit can drift.
        device : str, default "auto"
            As for `fit`.
        **options
            Those of `read_table`, where the new table differs from the fitted one.

        Examples
        --------
        >>> fit.update(ts.simulate("san", n_features=2, seed=1).data).n_obs_metaclusters
        5
        """
        from torchsan.fitting import fit  # imported late, since `fitting` depends on `results`

        recipe = self.recipe and OpenRecipe(**dict(self.recipe))
        data = conform(new, self.feature_names, recipe, **options)
        same: Any = {"seed": self.seed, "device": device, "init_from": self}
        return fit(self.model, data, self.method, **same, forget=forget)

    def changes(self) -> pl.DataFrame:
        """After `update` or `keep_numbers`: what became of each population and kind.

        `change` is "kept", "appeared", "vanished", "split" or "merged"; or "absent" for one that an
        update remembers, and the new rows lack.

        Examples
        --------
        >>> fit.update(data).changes().columns
        ['of', 'change', 'before', 'now', 'name', 'share_before', 'share_now']
        """
        if self.stored_changes is None:
            raise InputError("This fit follows no earlier one. Use update, or keep_numbers=true.")
        return self.stored_changes

    def cluster_densities(
        self, feature: int | str = 0, grid: Any = None, level: float = 0.95
    ) -> pl.DataFrame:
        """Each group cluster's density of one feature: `x`, `density`, `lower` and `upper`.

        A transformed feature's grid is on the fitted scale, under a name such as `log_price`.

        Parameters
        ----------
        feature : int or str, default 0
            By position or by name.
        grid : (G,) points, optional
            By default about 200 that cover the data.
        level : float, default 0.95
            Of the pointwise credible band.

        Examples
        --------
        >>> fit.cluster_densities("y1", grid=[-5, 0]).shape
        (6, 5)
        """
        self.clusters_or_refuse()
        clusters, names = self.owners.to_numpy(), self.owners
        return self._densities(densities.cluster_weights, clusters, names, feature, grid, level)

    def group_densities(
        self, groups: Any = None, feature: int | str = 0, grid: Any = None, level: float = 0.95
    ) -> pl.DataFrame:
        """Each group's density of one feature: `x`, `density`, `lower` and `upper`.

        A transformed feature's grid is on the fitted scale, under a name such as `log_price`.

        Parameters
        ----------
        groups : label or list of labels, optional
            By default all.
        feature : int or str, default 0
            By position or by name.
        grid : (G,) points, optional
            By default about 200 that cover the data.
        level : float, default 0.95
            Of the pointwise credible band.

        Examples
        --------
        >>> fit.group_densities("0", grid=[-5, 0]).shape
        (2, 5)
        """
        index = self._group_index(groups)
        names = self.group_names.gather(index).alias("group")
        return self._densities(densities.group_weights, index, names, feature, grid, level)

    def coclustering(self, groups: Any = None) -> np.ndarray:
        """The (J, J) matrix of probabilities that two groups share a group cluster.

        Parameters
        ----------
        groups : label or list of labels, optional
            By default all.

        Examples
        --------
        >>> fit.coclustering(["0", "1", "5"])[0].round().tolist()
        [1.0, 1.0, 0.0]
        """
        self.clusters_or_refuse()
        index = self._matrix_index(groups)
        return similarity.coclustering(self.posterior, index, index)

    def similar_groups(self, group: Any, n: int = 10, by: str = "cluster") -> pl.DataFrame:
        """The groups likeliest to share this one's group cluster; in a tie, the nearest first.

        Parameters
        ----------
        group : label
            The one to compare with.
        n : int, default 10
            How many to list.
        by : {"cluster", "distribution"}, default "cluster"
            The second ranks them by `distribution_distance` alone, which is `group_distances`.

        Examples
        --------
        >>> fit.similar_groups("0", n=1)["group"].to_list()
        ['1']
        """
        index, everyone = self._group_index([group]), np.arange(self.n_groups)
        table = self.groups().select("group", "group_cluster")
        distance = similarity.hellinger(self.placing_atom_counts, index[0])
        together, rank = None, np.zeros(self.n_groups)
        if self.posterior.clustered:
            together = similarity.coclustering(self.posterior, index, everyone)[0]
            rank = -together.round(2)
        blurred = similarity.distances_between(self, index, everyone)[0]
        orders = {"cluster": (distance, rank), "distribution": (blurred,)}
        if by not in orders:
            raise InputError(f"by={by!r} cannot be used. {suggest(by, orders)}")
        order = np.lexsort(orders[by])
        table = table.with_columns(
            same_cluster_probability=together,
            distance=distance,
            group_metacluster=self.group_metaclusters,
            distribution_distance=blurred,
        )
        return self._named(table[order[order != index[0]][:n]])

    def simulate(self, n_groups: int = 10, n_rows: int = 100, seed: int = 0) -> pl.DataFrame:
        """New groups from the posterior predictive distribution, in your units.

        Parameters
        ----------
        n_groups : int, default 10
            They share one draw of the weights and atoms.
        n_rows : int, default 100
            In each group.
        seed : int, default 0
            The same seed gives the same rows.

        Examples
        --------
        >>> fit.simulate(2, 3).shape
        (6, 5)
        """
        if min(n_groups, n_rows) < 1:
            raise InputError("Simulate at least one group of at least one row.")
        return tables.simulated_table(self, n_groups, n_rows, seed)

    def traces(self) -> dict[str, np.ndarray]:
        """A sampler's traces of what label switching does not affect, each (chains, draws).

        Examples
        --------
        >>> sampled.traces()["n_obs_clusters"].shape
        (4, 40)
        """
        return self.posterior.traces()

    def acceptance_rates(self) -> dict[str, float]:
        """A sampler's share of proposals accepted after the burn-in, by type of step.

        Examples
        --------
        >>> 0 <= sampled.acceptance_rates()["obs_split_merge"] <= 1
        True
        """
        return self.posterior.acceptance_rates()

    def cluster_counts(self) -> pl.DataFrame:
        """A sampler's posterior of the numbers of occupied group clusters and atoms.

        Examples
        --------
        >>> sampled.cluster_counts().columns
        ['quantity', 'count', 'probability']
        """
        return tables.cluster_count_table(self.traces())

    def diagnostics(self) -> pl.DataFrame:
        """R-hat and effective sample size of each of a sampler's traces, from ArviZ.

        The last rows have only an R-hat: those of the kept draws, by which `converged` is judged.

        Examples
        --------
        >>> sampled.diagnostics().columns
        ['quantity', 'mean', 'sd', 'r_hat', 'ess']
        """
        return tables.diagnostic_table(self.posterior)

    def to_arviz(self) -> Any:
        """A sampler's traces as ArviZ's InferenceData.

        Examples
        --------
        >>> sampled.to_arviz().posterior["n_obs_clusters"].shape
        (4, 40)
        """
        traces = self.traces()
        traces["complete_log_likelihood"] = traces.pop("log_likelihood")  # ArviZ reserves the name
        return tables.import_arviz().from_dict(posterior=traces)

    def pyro(self) -> "Program":
        """The Pyro model with this fit's guide: the closed-form one, or the one that Pyro trained.

        Examples
        --------
        >>> program = fit.pyro()
        >>> program.model(program.batch(data)).shape
        torch.Size([6, 50, 2])
        """
        admit = partial(_admit, self.model.kernel, self.group_names, self.group_extras)
        return self.posterior.program().admitting(admit)

    def write_fcs(self, source: str | Path, folder: str | Path) -> list[Path]:
        """Copy the FCS files, with each event's population as one more channel; −1 if it has none.

        Parameters
        ----------
        source : path
            The file, folder or glob that was read.
        folder : path
            Where the copies go. No file is ever overwritten.

        Examples
        --------
        >>> fit.write_fcs("samples", "labelled")
        Traceback (most recent call last):
        torchsan.common.errors.InputError: Labels go back only into a folder of FCS files.
        """
        return write_copies(self, source, folder)

    def save(self, path: str | Path, rows: bool = True) -> None:
        """Write the fit to a folder, from which `load` reads it.

        Parameters
        ----------
        path : path
            A new or empty folder.
        rows : bool, default True
            False leaves out the rows and the sample sheet. Such a fit is small, and can `predict`
            and `update`, but not be cut or drawn.

        Examples
        --------
        >>> fit.save("my_fit")
        >>> ts.load("my_fit").elbo == fit.elbo
        True
        """
        storage.save(self if rows else without_rows(self), user_path(path))

    def _matrix_index(self, groups: Any) -> np.ndarray:
        if len(index := self._group_index(groups)) > similarity.MOST_GROUPS:
            raise InputError(f"A matrix of {len(index):,} groups is too large. Name some of them.")
        return index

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
        family = self.posterior.family
        if grid is None and (grid := family.levels_of(index)) is None:
            grid = densities.default_grid(self.sample.values[:, index], family.is_discrete(index))
        if np.ndim(grid := np.array(grid, dtype=float)) != 1:
            raise InputError("grid must be a list of points, such as numpy.linspace(0, 1, 50).")
        table = densities.density_table(self.posterior, weights, owners, names, index, grid, level)
        if self.transforms[index].name != "none":
            return table.rename({"x": self.fitted_names[index]})
        if (texts := self.level_names.get(self.feature_names[index])) is None:
            return table
        codes = np.arange(len(texts), dtype=float)
        return table.with_columns(level=pl.col("x").replace_strict(codes, texts, default=None))

    def __repr__(self) -> str:
        from torchsan.report import overview  # imported late, since `report` depends on `results`

        return overview.as_text(self)

    def _repr_html_(self) -> str:
        from torchsan.report import overview

        return overview.as_html(self)


@on_host()
def load(path: str | Path) -> Fit:
    """Read a saved fit. If it has a kernel of your own, import that first.

    Parameters
    ----------
    path : path
        The folder that `Fit.save` wrote, or a run folder.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.1))
    >>> fit.save("saved")
    >>> ts.load("saved").n_groups
    6
    """
    return storage.read(path, Fit)


def _admit(
    kernel: Kernel, names: pl.Series, extras: dict[str, np.ndarray], data: GroupedData
) -> GroupedData:
    return kernel.admit(data, FittedGroups(match_groups(data.group_names, names), extras))
