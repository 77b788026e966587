"""The models as a scikit-learn estimator."""

from numbers import Integral
from typing import Any, ClassVar, Self
from warnings import warn

import numpy as np
import polars as pl

from torchsan import kernels
from torchsan.api.fit import Fit
from torchsan.api.fitting import fit
from torchsan.api.prediction import Prediction
from torchsan.common.errors import FitWarning, InputError, require_module, suggest
from torchsan.data.conform import conform
from torchsan.data.grouped import GroupedData
from torchsan.inference.pairing import default_method
from torchsan.inference.settings import CAVI, SVI, Gibbs, Method, Pyro
from torchsan.metaclusters.settings import Metaclusters
from torchsan.models import catalogue
from torchsan.models.settings import Model
from torchsan.results.prediction import predict

require_module("sklearn", "torchsan.estimator")

from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["GroupedMixture"]

METHODS: dict[str, type[Method]] = {"cavi": CAVI, "svi": SVI, "gibbs": Gibbs, "pyro": Pyro}
KERNELS = {
    getattr(kernels, name).model_construct().name: getattr(kernels, name)
    for name in kernels.__all__
    if name != "Kernel"
}
NO_GROUPS = (
    "No groups were given, so all rows are fitted as one. Pass fit(X, groups=...). In a search or "
    "a Pipeline, call sklearn.set_config(enable_metadata_routing=True) first, or name a column of "
    "X with `group`."
)
ROWS_ALONE = (
    "No groups were given, so each row is taken as a new group. Pass groups=... Scorers and "
    "cross_val_predict never do, so for those name a column of X with `group`."
)


class GroupedMixture(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator
):
    """Clusters rows into populations, and their groups into kinds, in scikit-learn's manner.

    Every method takes `groups`, a label for each row. A group that the fit has seen keeps its
    kind. Without `groups`, each new row is a new group, with a warning. A NaN is an empty cell.

    Parameters
    ----------
    n_clusters : int or "auto", default "auto"
        How many populations of rows.
    n_kinds : int or "auto", default "auto"
        How many kinds of group.
    model : str or Model, default "fisan"
        By its name on the command line, or with settings of its own.
    kernel : str or Kernel, optional
        Likewise. By default the model's, or the one that the columns choose.
    inference : str or method, optional
        Likewise. By default "cavi", but "gibbs" for fcam, hdp and hmfm.
    max_obs_clusters, max_group_clusters : int, optional
        L and K. By default the model's.
    effort : float, optional
        How long to search. By default the method's.
    group : str or int, optional
        The column of a data frame X that holds the groups, in place of `groups`.
    device : str, default "auto"
        As for `torchsan.fit`.
    random_state : int, RandomState or None, default 0
        The seed.

    Attributes
    ----------
    fit_ : Fit
        The full result, including the groups' kinds.
    labels_ : (N,)
        Each training row's population.

    Examples
    --------
    >>> from torchsan.estimator import GroupedMixture
    >>> truth = ts.simulate("san", n_features=2)
    >>> X, groups = truth.values, truth.groups
    >>> mixture = GroupedMixture(n_clusters=3, effort=0.1).fit(X, groups=groups)
    >>> mixture.transform(X, groups=groups).shape
    (300, 3)
    """

    # With metadata routing on, `groups` arrives without being asked for, as it does in GroupKFold.
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__partial_fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self,
        n_clusters: int | str = "auto",
        n_kinds: int | str = "auto",
        *,
        model: Any = "fisan",
        kernel: Any = None,
        inference: Any = None,
        max_obs_clusters: int | None = None,
        max_group_clusters: int | None = None,
        effort: float | None = None,
        group: str | int | None = None,
        device: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_kinds = n_kinds
        self.model = model
        self.kernel = kernel
        self.inference = inference
        self.max_obs_clusters = max_obs_clusters
        self.max_group_clusters = max_group_clusters
        self.effort = effort
        self.group = group
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """Fit to the rows X (N, d) in their `groups` (N,). `y` is ignored."""
        model = self._model()
        method = _as_settings(self.inference, "inference", METHODS) or default_method(model)
        method = method.replace(**_without_none(effort=self.effort))
        counts: dict[str, Any] = {"groups": self.n_kinds, "obs": self.n_clusters}
        Metaclusters(**counts)  # to refuse a bad number before the fit
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        values, groups = self._rows(X, groups, reset=True)
        self._ungrouped = groups is None
        if groups is None:
            warn(NO_GROUPS, FitWarning, stacklevel=2)
        data = self._data(values, groups)
        return self._keep(fit(model, data, method, seed=seed, device=self.device).cut(**counts))

    def partial_fit(self, X: Any, y: Any = None, groups: Any = None) -> Self:
        """`fit` at first, and then `Fit.update`: the earlier rows count, but are not needed again.

        The populations keep their numbers, and new ones may appear. `labels_` are of these rows.
        """
        if not hasattr(self, "fit_"):
            return self.fit(X, y, groups)
        values, groups = self._rows(X, groups, reset=False)
        if (groups is None) != self._ungrouped:
            raise InputError("Give groups to every call of partial_fit, or to none.")
        return self._keep(self.fit_.update(self._data(values, groups), device=self.device))

    def _keep(self, result: Fit) -> Self:
        self.fit_ = result
        self.labels_ = self.fit_.obs_metaclusters.astype(np.int64)
        self._n_features_out = self.fit_.n_obs_metaclusters
        return self

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """Each row's likeliest population (N,)."""
        return np.asarray(self._predict(X, groups)[0].obs_metaclusters, np.int64)

    def transform(self, X: Any, groups: Any = None) -> np.ndarray:
        """Each row's probability of each population (N, M)."""
        return self._predict(X, groups)[1]

    def fit_transform(self, X: Any, y: Any = None, groups: Any = None) -> np.ndarray:
        """`fit` and then `transform`, both with the groups."""
        return self.fit(X, y, groups).transform(X, groups)

    def embedding(self, X: Any, groups: Any = None) -> pl.DataFrame:
        """A row for each group: its label, and then its vector, as for `Fit.embedding`."""
        return self._predict(X, groups)[0].embedding()

    def score_samples(self, X: Any, groups: Any = None) -> np.ndarray:
        """Each row's posterior predictive log-density (N,)."""
        return self._predict(X, groups)[0].log_density

    def score(self, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None) -> float:
        """The mean of `score_samples`. The numbers of kinds and populations do not change it."""
        return float(np.average(self.score_samples(X, groups), weights=sample_weight))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns of `transform`."""
        if input_features is not None and self.group is not None:
            input_features = [name for name in input_features if name != self.group]
        return super().get_feature_names_out(input_features)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _model(self) -> Model:
        models = catalogue.MODELS
        kernel = _as_settings(None if self.kernel == "auto" else self.kernel, "kernel", KERNELS)
        changes = _without_none(
            kernel=kernel,
            max_obs_clusters=self.max_obs_clusters,
            max_group_clusters=self.max_group_clusters,
        )
        return _as_settings(self.model, "model", models).replace(**changes)

    def _rows(self, X: Any, groups: Any, reset: bool) -> tuple[np.ndarray, Any]:
        if isinstance(X, GroupedData):
            raise InputError("The estimator takes an array or a data frame. Use torchsan.fit.")
        if self.group is not None:
            if groups is not None or self.group not in getattr(X, "columns", ()):
                raise InputError(
                    f"With group={self.group!r}, give a data frame with that column, and no groups."
                )
            groups = X[self.group]
            X = X[[name for name in X.columns if name != self.group]]
        if len(getattr(X, "columns", ())) == 1 and np.ndim(next(iter(X[X.columns[0]]), 0)) == 1:
            X = np.stack(list(X[X.columns[0]]))  # a column of vectors
        values = validate_data(
            self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan"
        )
        return values, groups

    def _data(self, values: np.ndarray, groups: Any) -> GroupedData:
        groups = np.zeros(len(values), int) if groups is None else groups
        names = getattr(self, "feature_names_in_", None)
        return GroupedData(values, groups, feature_names=names, missing="marginalize")

    def _predict(self, X: Any, groups: Any) -> tuple[Prediction, np.ndarray]:
        """The prediction, and each row's probability of each population (N, M)."""
        check_is_fitted(self, "fit_")
        values, groups = self._rows(X, groups, reset=False)
        rows_alone = groups is None and not self._ungrouped
        if rows_alone:
            warn(ROWS_ALONE, FitWarning, stacklevel=3)
        # No group is known if only one of the fit and this call was given groups.
        all_new = (groups is None) != self._ungrouped
        data = self._data(values, np.arange(len(values)) if rows_alone else groups)
        data = conform(data, self.fit_.feature_names, self.fit_._result.recipe)
        memberships = np.empty((len(values), self._n_features_out))
        prediction = predict(
            self.fit_._result, data, all_new, memberships=memberships, device=self.device
        )
        for warning in prediction.warnings:
            warn(warning, FitWarning, stacklevel=3)
        return Prediction(prediction), memberships[data.positions]


def _as_settings(given: Any, key: str, choices: dict[str, Any]) -> Any:
    """Settings, from their name among `choices`, from their class, or as they are."""
    if not isinstance(given, str):
        return given() if isinstance(given, type) else given
    if given not in choices:
        raise InputError(f"{key}={given!r} cannot be used. {suggest(given, choices)}")
    return choices[given]()


def _without_none(**settings: Any) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value is not None}
