"""Starting from an earlier fit, for `init_from`."""

from typing import Any, NamedTuple

import numpy as np

from torchsan.common.errors import InputError
from torchsan.common.text import first_few
from torchsan.data.conform import conform
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.labels import distinct_values
from torchsan.data.holding.spec import MOST_LEVELS, ExtensibleRecipe
from torchsan.inference.engine.layouts import convert_factors
from torchsan.inference.engine.state import BoundModel, Factors
from torchsan.inference.settings import CAVI, SVI, Method
from torchsan.kernels.columns import FittedGroups
from torchsan.kernels.family import Family
from torchsan.kernels.settings import Categorical, Regression
from torchsan.metaclusters.settings import Design
from torchsan.models.settings import Model, VariationalModel
from torchsan.results.groups import fitted_groups
from torchsan.results.result import FitResult
from torchsan.results.summaries.sheet_columns import checked_design


class Continuation(NamedTuple):
    """The model and the data of a fit, and what it takes from an earlier one."""

    model: Model
    data: GroupedData
    groups: FittedGroups | None = None
    factors: Factors | None = None  # None for fresh starts
    notes: tuple[str, ...] = ()


def continuation(
    earlier: FitResult, model: Model, data: GroupedData, method: Method
) -> Continuation:
    kernel = earlier.model.kernel
    by_columns = "kernel" not in model.model_fields_set
    kept = model.replace(kernel=kernel) if by_columns and kernel.takes_text else model
    factors = _earlier_factors(earlier, kept.variational())
    recipe = earlier.recipe and ExtensibleRecipe(**dict(earlier.recipe))
    data = conform(data, earlier.feature_names, recipe)
    groups = FittedGroups(
        fitted_groups(data, earlier.groups.names), earlier.preprocessing.group_extras
    )
    change = (
        f"The earlier fit used inference={earlier.run.method.name}, and this one {method.name}."
    )
    notes = (change,) * (earlier.run.method.name != method.name)
    if not (grown := _grown_features(factors.bound.family, data)):
        return Continuation(kept.suited_to(data, numbers_only=True), data, groups, factors, notes)
    # Start afresh: the old atoms would absorb the rows with new values, and seldom give them up.
    note = (
        f"The earlier fit has not seen some values of {first_few(list(map(repr, grown)), 6)}, so "
        "this one keeps only its settings and transforms, and starts afresh."
    )
    # A column that was a category only for having two values may no longer be one.
    model = model if by_columns and _looks_automatic(earlier) else kept
    return Continuation(model.suited_to(data), data, groups, None, (*notes, note))


def check_update(past: Factors | None, model: Model, method: Method, forget: float) -> None:
    """Refuse unless new rows can be added to the statistics of the `past`."""
    refit = "Fit all the rows with init_from and keep_numbers=true."
    if not isinstance(forget, int | float) or not 0 <= forget < 1:
        raise InputError(f"forget={forget!r} cannot be used: give a share from 0, and under 1.")
    if past is None:
        raise InputError(
            f"The new rows have a level of a category that the fit has no statistics for. {refit}"
        )
    if model.n_classes or model.n_kinds:
        raise InputError(
            f"An update may add populations, which model.classes and kinds forbid. {refit}"
        )
    law = past.bound.obs_law
    if law.per_group or not law.shares_atoms or not isinstance(method, CAVI | SVI):
        raise InputError(
            f"Only fits by CAVI or SVI whose group clusters share their atoms are updated. {refit}"
        )


def what_lasts(earlier: FitResult, data: GroupedData) -> tuple[Design, tuple[str, ...]]:
    """The earlier design of the tests, if the new sheet allows it, and notes on what lapses."""
    notes = []
    if earlier.recipe and (labels := earlier.recipe.spec.labels) and data.labels is None:
        notes.append(f"No labels were read. If these rows have some, give data.labels={labels}.")
    try:
        return checked_design(earlier.partition.design, data.facts), tuple(notes)
    except InputError as error:
        lapsed = [f"The earlier fit's design of the tests is not used: {error}"]
        return Design(), tuple(notes + lapsed * (data.facts is not None))


def _grown_features(family: Family, data: GroupedData) -> list[str]:
    return [
        name
        for feature, name in enumerate(data.feature_names)
        if (levels := family.levels_of(feature)) is not None
        and not np.isin(distinct_values(data, feature, MOST_LEVELS), levels).all()
    ]


def _looks_automatic(fit: FitResult) -> bool:
    """Whether the columns alone would have chosen the fit's categorical kernel."""
    numeric = (
        i for i, name in enumerate(fit.feature_names) if name not in fit.preprocessing.level_names
    )
    levels: Any = map(fit.posterior.family.levels_of, numeric)
    return (
        type(fit.model.kernel) is Categorical
        and (fit.model.kernel == Categorical() or bool(fit.model.n_classes))
        and all(np.shape(own) == (2,) for own in levels)
    )


def _earlier_factors(earlier: FitResult, model: VariationalModel) -> Factors:
    """An earlier fit's factors, under this model's weight laws."""
    q = earlier.posterior.starting_factors()
    if earlier.model.kernel != model.kernel:
        raise InputError(
            f"init_from keeps the earlier fit's kernel, {earlier.model.kernel!r}. Use that one."
        )
    if isinstance(model.kernel, Regression):
        raise InputError("kernel=regression has coefficients for each group. Drop init_from.")
    bound = BoundModel(*model.laws(), q.bound.family)
    n_clusters = len(q.sizes)
    n_atoms = len(q.statistics)
    for key, wanted, had in zip(
        ("kinds", "classes"), (model.n_kinds, model.n_classes), (n_clusters, n_atoms), strict=True
    ):
        if wanted and (wanted < had or (key == "classes" and wanted > had)):
            raise InputError(
                f"The earlier fit has {had} {key}, and model.{key}={wanted}. Drop init_from."
            )
    if not bound.obs_law.per_group and n_clusters > bound.group_law.size:
        raise InputError(
            f"The earlier fit needs model.max_group_clusters of at least {n_clusters}. Raise it."
        )
    if bound.obs_law.shares_atoms and n_atoms > bound.obs_law.size:
        raise InputError(
            f"The earlier fit needs model.max_obs_clusters of at least {n_atoms}. Raise it."
        )
    return convert_factors(q, bound)
