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
from torchsan.kernels.settings import Categorical, Diagonal, Regression
from torchsan.metaclusters.settings import Design
from torchsan.models.settings import LIMITS, Model, VariationalModel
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
    for key in set(LIMITS) - model.model_fields_set:  # the earlier fit's limits may have grown
        if hasattr(model, key) and getattr(earlier.model, key, 0) > getattr(model, key):
            model = model.replace(**{key: getattr(earlier.model, key)})
    # Unless the user names a kernel, the columns choose it, as they did for the earlier fit.
    is_automatic = "kernel" not in model.model_fields_set
    same_kernel = model
    if is_automatic and (earlier.model.kernel.takes_text or earlier.model.kernel == Diagonal()):
        same_kernel = model.replace(kernel=earlier.model.kernel)
    factors = _earlier_factors(earlier, same_kernel.variational())
    recipe = earlier.recipe and ExtensibleRecipe(**dict(earlier.recipe))
    data = conform(data, earlier.feature_names, recipe)
    known = fitted_groups(data, earlier.groups.names)
    groups = FittedGroups(known, earlier.preprocessing.group_extras)
    notes = []
    earlier_method = earlier.run.method.name
    if earlier_method != method.name:
        notes.append(
            f"The earlier fit used inference={earlier_method}, and this one {method.name}."
        )

    with_new_levels = _features_with_new_levels(factors.bound.family, data)
    if not with_new_levels:
        model = same_kernel.suited_to(data, numbers_only=True)
        return Continuation(model, data, groups, factors, tuple(notes))
    # Start afresh: the old atoms would absorb the rows with new values, and seldom give them up.
    names = first_few(list(map(repr, with_new_levels)), 6)
    notes.append(
        f"The earlier fit has not seen some values of {names}, so this one keeps only its "
        "settings and transforms, and starts afresh."
    )
    # A column that was a category only for having two values may no longer be one.
    if not (is_automatic and _looks_automatic(earlier)):
        model = same_kernel
    return Continuation(model.suited_to(data), data, groups, None, tuple(notes))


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


def inherited_design(earlier: FitResult, data: GroupedData) -> tuple[Design, tuple[str, ...]]:
    """The earlier design of the tests, if the new sheet allows it, and notes on what lapses."""
    notes = []
    if earlier.recipe and (labels := earlier.recipe.spec.labels) and data.labels is None:
        notes.append(f"No labels were read. If these rows have some, give data.labels={labels}.")
    try:
        return checked_design(earlier.partition.design, data.facts), tuple(notes)
    except InputError as error:
        if data.facts is not None:
            notes.append(f"The earlier fit's design of the tests is not used: {error}")
        return Design(), tuple(notes)


def _features_with_new_levels(family: Family, data: GroupedData) -> list[str]:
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
        and all(np.shape(values) == (2,) for values in levels)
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
    if model.n_kinds and model.n_kinds < n_clusters:
        raise InputError(
            f"The earlier fit has {n_clusters} kinds, and model.kinds={model.n_kinds}. Drop "
            "init_from."
        )
    if model.n_classes and model.n_classes != n_atoms:
        raise InputError(
            f"The earlier fit has {n_atoms} classes, and model.classes={model.n_classes}. Drop "
            "init_from."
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
