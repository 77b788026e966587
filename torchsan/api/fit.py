"""`Fit`: a fitted model, and the questions that it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from warnings import warn

import numpy as np
import polars as pl
from torch import Tensor

from torchsan import pipeline
from torchsan.api.labels import Labels
from torchsan.api.prediction import Prediction
from torchsan.common.errors import FitWarning, InputError
from torchsan.common.files import user_path
from torchsan.common.torch_state import methods_on_host, on_host
from torchsan.data.conform import conform
from torchsan.data.holding.spec import ExtensibleRecipe
from torchsan.inference.runtime.threads import threaded
from torchsan.inference.settings import Method
from torchsan.io import loading, saving
from torchsan.models.settings import Model
from torchsan.report import overview
from torchsan.results import editing, prediction, replicates
from torchsan.results.classes.tables import class_table, effect_table
from torchsan.results.export.assembly import without_rows
from torchsan.results.groups import match_groups
from torchsan.results.intervals import tables as intervals
from torchsan.results.labelled import feature_blocks, vector_table
from torchsan.results.result import FitResult
from torchsan.results.summaries import (
    associations,
    densities,
    metaclusters,
    similarity,
    tables,
    words,
)
from torchsan.results.summaries.examples import example_table
from torchsan.results.summaries.metaclusters import level_of
from torchsan.results.summaries.sheet_columns import design_of
from torchsan.serving.module import FitModule

if TYPE_CHECKING:
    from torchsan.models.program import Program


@methods_on_host
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Labels):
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
    n_groups, n_rows, feature_names, level_names
        What was fitted. `level_names` has the levels of each feature that was text.
    model, method, fit_seconds, history
        How it was fitted. `history` is a table of the objective at each step.
    extras : dict of tensors
        A sampler's traces, or the posterior means of what Pyro trained.

    Examples
    --------
    >>> data = ts.simulate("san", n_features=2).data
    >>> fit = ts.fit(ts.FiSAN(), data)
    >>> sampled = ts.fit(ts.FiSAN(), data, ts.Gibbs(burn_in=20, draws=40))
    >>> fit.obs_clusters.shape
    (300,)
    """

    _result: FitResult

    @property
    def group_metaclusters(self) -> np.ndarray:
        return self._result.group_metaclusters

    @property
    def obs_metaclusters(self) -> np.ndarray:
        return self._result.obs_metaclusters

    @property
    def n_group_clusters(self) -> int | None:
        return self._result.n_group_clusters

    @property
    def n_obs_clusters(self) -> int:
        return self._result.n_obs_clusters

    @property
    def n_group_metaclusters(self) -> int:
        return self._result.n_group_metaclusters

    @property
    def n_obs_metaclusters(self) -> int:
        return self._result.n_obs_metaclusters

    @property
    def elbo(self) -> float | None:
        return self._result.posterior.elbo

    @property
    def converged(self) -> bool:
        return self._result.posterior.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._result.run.warnings

    @property
    def warning_codes(self) -> tuple[str, ...]:
        return self._result.run.warning_codes

    @property
    def notes(self) -> tuple[str, ...]:
        return self._result.run.notes

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self._result.feature_names

    @property
    def level_names(self) -> dict[str, list[str]]:
        return self._result.preprocessing.level_names

    @property
    def model(self) -> Model:
        return self._result.run.model

    @property
    def method(self) -> Method:
        return self._result.run.method

    @property
    def fit_seconds(self) -> float:
        return self._result.run.seconds

    @property
    def history(self) -> pl.DataFrame:
        return self._result.run.history

    @property
    def extras(self) -> dict[str, Tensor]:
        return self._result.posterior.extras()

    def summary(self) -> dict[str, Any]:
        """The headline figures, as `summary.json` holds them.

        Examples
        --------
        >>> fit.summary()["n_obs_clusters"]
        5
        """
        return metaclusters.summary_of(self._result)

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
        return Fit(editing.recut(self._result, groups, obs, block, adjust, names, split))

    def names(self) -> pl.DataFrame:
        """A row for each population and each kind. Fill in `name`, and give the table to `cut`.

        Examples
        --------
        >>> fit.names().columns
        ['obs_metacluster', 'group_metacluster', 'name', 'share', 'description']
        """
        return editing.name_table(self._result)

    def metaclusters(self, of: str = "kinds", level: float | None = None) -> pl.DataFrame:
        """A row for each kind or population: its size, and how far to trust it.

        `separation` is 1 for one that stands quite apart from the `nearest` other. For a kind it
        is the mean silhouette, and for a population the depth of the density's valley between the
        two. `stability` is 1 for one that is always found again from a part of the data.

        Parameters
        ----------
        of : {"kinds", "populations"}, default "kinds"
            Which to list. Populations also have the features' means, named as in `atoms`.
        level : float, optional
            Such as 0.95, to add intervals for those means as `*_lower` and `*_upper`. Kinds then
            get their groups' mean share of each population, as `share_0` and so on.

        Examples
        --------
        >>> fit.metaclusters(of="kinds").columns
        ['group_metacluster', 'n_groups', 'n_rows', 'separation', 'nearest', 'stability']
        """
        if level is None:
            table = metaclusters.metacluster_table(self._result, level_of(of))
        else:
            table = _with_warning(intervals.metaclusters(self._result, level_of(of), level))
        return self._result.with_numbers(table)

    def composition(self, level: float | None = None) -> pl.DataFrame:
        """Each group's `count` and `share` of each population, zeros included.

        Both come from the rows' labels, unless the data has empty cells. Then `share` is
        estimated from each row's likelihoods, and is null for a group whose every cell is empty.

        Parameters
        ----------
        level : float, optional
            Such as 0.95, to add `share_lower` and `share_upper`: the interval for the chance that a
            row of the group is of the population. `share` then allows for wrong labels too.

        Examples
        --------
        >>> fit.composition(level=0.95).columns[2:]
        ['count', 'share', 'share_lower', 'share_upper']
        """
        if level is None:
            return self._result.composition()
        return _with_warning(intervals.composition(self._result, level))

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
        return self._result.with_numbers(metaclusters.median_table(self._result, by_group))

    def descriptions(self, of: str = "kinds") -> list[str]:
        """Each kind or population in words: how it differs most from the average row.

        Parameters
        ----------
        of : {"kinds", "populations"}, default "kinds"
            Kinds of group, or populations of rows.

        Examples
        --------
        >>> fit.cut(obs=1).descriptions(of="populations")
        ['all the rows']
        """
        return words.descriptions_from_texts(self._result, level_of(of))

    def examples(self, n: int = 5) -> pl.DataFrame:
        """Typical rows of each population, and then of each kind, with the kept columns.

        They lie near its centre, and differ from each other. If a kept column holds texts, `words`
        has those that set it apart.

        Parameters
        ----------
        n : int, default 5
            The most rows for each.

        Examples
        --------
        >>> fit.examples(2).columns
        ['obs_metacluster', 'group_metacluster', 'rank', 'row', 'group']
        """
        return example_table(self._result, n)

    def misfits(self, of: str = "kinds") -> pl.DataFrame:
        """The groups or rows that fit least well, the worst first.

        Parameters
        ----------
        of : {"kinds", "populations"}, default "kinds"
            The groups over 2.5 times as far from their kind's centre as is usual for their size,
            or alone in it. Or the fit's sample of rows, by how far their log-density lies
            `below_typical`; `predict` scores every row.

        Examples
        --------
        >>> fit.misfits(of="populations").columns
        ['row', 'group', 'below_typical', 'feature', 'value']
        """
        if level_of(of) == "obs":
            return similarity.outlying_rows(self._result)
        return self._result.with_numbers(similarity.odd_groups(self._result))

    def associations(
        self,
        of: str = "populations",
        *,
        block: str | None = None,
        adjust: str | Sequence[str] | None = None,
    ) -> pl.DataFrame:
        """Tests of the sample sheet's columns, with the groups as the units.

        A row tests a population's share or, where `feature` is set, that described column's median
        within it. `estimate` is an odds ratio or a difference, with a 95% interval. `q` is `p`
        adjusted by Benjamini and Hochberg's method, for the shares and for the columns in turn.

        Parameters
        ----------
        of : {"kinds", "populations"}, default "populations"
            Against each population, or against the groups' kinds.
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
        designed = self._result.with_partition(design=design_of(self._result, block, adjust))
        return designed.with_numbers(associations.association_table(designed, level_of(of)))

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
        return similarity.group_distances(self._result, groups)

    def embedding(self) -> pl.DataFrame:
        """A vector for each group, in `x0`, `x1`, ..., whose distances are `group_distances`.

        A prediction's `embedding` puts new groups in the same space. Another fit has its own.

        Examples
        --------
        >>> fit.embedding().columns
        ['group', 'x0', 'x1', 'x2', 'x3', 'x4']
        """
        return vector_table(self.group_names, similarity.group_embedding(self._result))

    def atoms(self, level: float | None = None) -> pl.DataFrame:
        """A row for each atom, with its size and its parameters.

        Those of a transformed feature are on the fitted scale, and say so: `mean_log_price`.

        Parameters
        ----------
        level : float, optional
            Such as 0.95, to add intervals as `*_lower` and `*_upper`, about their own estimates.

        Examples
        --------
        >>> fit.atoms().columns[:4]
        ['obs_cluster', 'size', 'mean_y1', 'mean_y2']
        """
        if level is None:
            return tables.atoms_with_populations(self._result)
        return _with_warning(intervals.atoms(self._result, level))

    def weights(self, level: float | None = None) -> pl.DataFrame:
        """The weight of each atom in each group cluster (in each group, if there are none).

        Parameters
        ----------
        level : float, optional
            Such as 0.95, to add intervals as `*_lower` and `*_upper`, about their own estimates.

        Examples
        --------
        >>> fit.weights().shape
        (15, 3)
        """
        if level is None:
            return tables.weight_table(self._result.posterior, self._result.weight_index)
        return _with_warning(intervals.weights(self._result, level))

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
        return tables.offset_table(self._result)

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
        data = conform(data, self.feature_names, self._result.recipe, **options)
        fitted = match_groups(data.group_names, self.group_names)
        _, corrected = prediction.without_batches(self._result, data, fitted)
        return pl.concat(feature_blocks(corrected))

    def loadings(self) -> pl.DataFrame:
        """With `components`: a row for each column read, with its centre and its loadings.

        Examples
        --------
        >>> reduced = ts.read_table(ts.simulate("san", n_features=3).table(), "group", components=2)
        >>> ts.fit(ts.FiSAN(), reduced, ts.CAVI(effort=0.1)).loadings().columns
        ['feature', 'centre', 'PC1', 'PC2']
        """
        return tables.loading_table(self._result)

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
        return tables.coefficient_table(self._result, level)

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
        if impute:
            options.setdefault("missing", "marginalize")
        data = conform(new, self.feature_names, self._result.recipe, **options)
        predicted = prediction.predict(self._result, data, all_new, impute, device=device)
        for warning in predicted.warnings:
            warn(warning, FitWarning, stacklevel=3)
        return Prediction(predicted)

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
        data = conform(data, self.feature_names, self._result.recipe, **options)
        return pl.concat(prediction.probability_blocks(self._result, data, all_new))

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
        earlier = self._result
        recipe = earlier.recipe and ExtensibleRecipe(**dict(earlier.recipe))
        data = conform(new, self.feature_names, recipe, **options)
        task = pipeline.Task(
            self.model, data, self.method, earlier.run.seed, device, earlier, forget=forget
        )
        with threaded():
            updated = Fit(pipeline.fit(task))
        for warning in updated.warnings:
            warn(warning, FitWarning, stacklevel=3)
        return updated

    def changes(self) -> pl.DataFrame:
        """After `update` or `keep_numbers`: what became of each population and kind.

        `change` is "kept", "appeared", "vanished", "split" or "merged"; or "absent" for one that an
        update remembers, and the new rows lack.

        Examples
        --------
        >>> fit.update(data).changes().columns
        ['of', 'change', 'before', 'now', 'name', 'share_before', 'share_now']
        """
        if self._result.partition.changes is None:
            raise InputError("This fit follows no earlier one. Use update, or keep_numbers=true.")
        return self._result.partition.changes

    def criteria(self) -> dict[str, float | None]:
        """With `classes`: log_likelihood, parameters, bic, elbo, entropy and smallest_class.

        Examples
        --------
        >>> ts.fit(ts.FSAN(classes=2, kinds=1), data, ts.CAVI(effort=0.1)).criteria()["parameters"]
        11
        """
        return class_table(self._result, "criteria").row(0, named=True)

    def class_sizes(self) -> pl.DataFrame:
        """With `classes`: each one's estimated share of the rows, with a 95% interval.

        Examples
        --------
        >>> ts.fit(ts.FSAN(classes=2), data, ts.CAVI(effort=0.1)).class_sizes().columns
        ['obs_metacluster', 'share', 'lower', 'upper']
        """
        return class_table(self._result, "class_sizes")

    def item_probabilities(self) -> pl.DataFrame:
        """With `classes`: the probability of each level of each item in each, with a 95% interval.

        Examples
        --------
        >>> answers = ts.read_table(ts.simulate_survey(), "region", ["q1", "q2", "q3", "q4"])
        >>> ts.fit(ts.FSAN(classes=2), answers, ts.CAVI(effort=0.1)).item_probabilities().columns
        ['obs_metacluster', 'item', 'level', 'probability', 'lower', 'upper']
        """
        return class_table(self._result, "item_probabilities")

    def item_dependence(self) -> pl.DataFrame:
        """With `classes`: each pair of items' bivariate residual, the most dependent first.

        `residual` is χ² over its degrees of freedom, and `q` is `p` adjusted for all the pairs.

        Examples
        --------
        >>> answers = ts.read_table(ts.simulate_survey(), "region", ["q1", "q2", "q3", "q4"])
        >>> ts.fit(ts.FSAN(classes=2), answers, ts.CAVI(effort=0.1)).item_dependence().shape
        (6, 5)
        """
        return class_table(self._result, "item_dependence")

    def class_effects(self, against: int | None = 0) -> pl.DataFrame:
        """With `classes`: the odds ratio of each class for each of the data's `covariates`.

        Parameters
        ----------
        against : int or None, default 0
            The class that the others are compared with. None for each in turn.

        Examples
        --------
        >>> items = ["q1", "q2", "q3", "q4"]
        >>> answers = ts.read_table(ts.simulate_survey(), "region", items, covariates="age")
        >>> ts.fit(ts.FSAN(classes=2), answers, ts.CAVI(effort=0.1)).class_effects().columns[:5]
        ['obs_metacluster', 'against', 'covariate', 'level', 'odds_ratio']
        """
        return effect_table(self._result, against)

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
        return densities.cluster_densities(self._result, feature, grid, level)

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
        return densities.group_densities(self._result, groups, feature, grid, level)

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
        return similarity.coclustering(self._result, groups)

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
        return similarity.similar_groups(self._result, group, n, by)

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
        return tables.simulated_table(self._result, n_groups, n_rows, seed)

    def replicate(self, n: int = 1, seed: int = 0) -> pl.DataFrame:
        """The fitted groups, drawn again at their own sizes and in your units.

        Parameters
        ----------
        n : int, default 1
            How many times. Each has its own draw of the weights and atoms.
        seed : int, default 0
            The same seed gives the same rows.

        Examples
        --------
        >>> fit.replicate(2).columns
        ['replicate', 'group', 'obs_cluster', 'y1', 'y2']
        """
        return replicates.replicate_table(self._result, n, seed)

    def predictive_check(self) -> pl.DataFrame:
        """The groups and features that replicates fail to reproduce, the worst first.

        `observed` and `expected` are the shares of the group's rows at or below a `decile` of all
        rows. A pair is listed if their `gap` is 0.1 or more, and `p`, which allows for all the
        comparisons, is under 0.05.

        Examples
        --------
        >>> fit.predictive_check().shape
        (0, 7)
        """
        return replicates.failures(self._result)

    def traces(self) -> dict[str, np.ndarray]:
        """A sampler's traces of what label switching does not affect, each (chains, draws).

        Examples
        --------
        >>> sampled.traces()["n_obs_clusters"].shape
        (4, 40)
        """
        return self._result.posterior.traces()

    def acceptance_rates(self) -> dict[str, float]:
        """A sampler's share of proposals accepted after the burn-in, by type of step.

        Examples
        --------
        >>> 0 <= sampled.acceptance_rates()["obs_split_merge"] <= 1
        True
        """
        return self._result.posterior.acceptance_rates()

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
        return tables.diagnostic_table(self._result.posterior)

    def to_arviz(self) -> Any:
        """A sampler's traces as ArviZ's InferenceData.

        `y` has the fit's sample of rows on the fitted scale, and up to 50 replicates of them.

        Examples
        --------
        >>> sampled.to_arviz().posterior["n_obs_clusters"].shape
        (4, 40)
        """
        traces = self.traces()
        traces["complete_log_likelihood"] = traces.pop("log_likelihood")  # ArviZ reserves the name
        return tables.import_arviz().from_dict(
            posterior=traces, **replicates.arviz_groups(self._result)
        )

    def module(self) -> FitModule:
        """This fit as a `torch.nn.Module` that is differentiable, and passes `torch.export`.

        It takes all groups as new. Training it leaves this fit as it is.

        Examples
        --------
        >>> sorted(name for name, _ in fit.module().named_parameters())
        ['atoms.mean', 'atoms.whitening', 'weights.omega_logits', 'weights.pi_logits']
        """
        return FitModule(self._result)

    def pyro(self, trainable: bool = False) -> "Program":
        """The Pyro model with this fit's guide: the closed-form one, or the one that Pyro trained.

        Parameters
        ----------
        trainable : bool, default False
            Whether the guide has parameters for Pyro's `SVI` to train, which start at this fit.
            Otherwise it is constant, and steps change nothing.

        Examples
        --------
        >>> program = fit.pyro()
        >>> program.model(program.batch(data)).shape
        torch.Size([6, 50, 2])
        """
        from torchsan.pipeline.programs import program_of_fit  # Pyro takes a second to import

        return program_of_fit(self._result, trainable, Fit)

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
        saving.save(self._result if rows else without_rows(self._result), user_path(path))

    def __repr__(self) -> str:
        return overview.as_text(self._result)

    def _repr_html_(self) -> str:
        return overview.as_html(self._result)


def result_of(fit: Fit) -> FitResult:
    """What is behind a fit that the user has passed."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"This needs a fit, and got a {type(fit).__name__}. Open a saved one with "
            "torchsan.load."
        )
    return fit._result


def _with_warning(found: intervals.Table) -> pl.DataFrame:
    if found.lacking:
        warn(found.lacking, FitWarning, stacklevel=4)
    return found.table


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
    return Fit(loading.load(path))
