"""The default for wide data, such as embeddings: a diagonal kernel on its principal components.

A full covariance of hundreds of features is slow, and takes more rows to learn than an atom has.
docs/benchmarks.md has the alternatives that were measured.
"""

from torchsan.common.text import plural
from torchsan.data.grouped import GroupedData
from torchsan.data.holding import components
from torchsan.data.holding.data_warnings import raw_count_notes
from torchsan.data.holding.spec import Projection, Recipe, TableSpec
from torchsan.inference.runtime.threads import threaded
from torchsan.kernels.columns import column_types
from torchsan.kernels.settings import Diagonal, Mixed
from torchsan.models.settings import Model

MOST_FULL = 64  # numeric features; a sweep's cost grows with their square
COMPONENTS = 30
# Components are used only if the first has this many times one feature's variance. With less, the
# features are nearly uncorrelated, and a few components would lose most of what they hold.
LEAST_LEADING_VARIANCE = 3
OTHERWISE = "To choose otherwise, name a kernel, or set data.components and any data.transform."


@threaded()
def suited_to_width(model: Model, data: GroupedData) -> tuple[Model, GroupedData, tuple[str, ...]]:
    """The model and rows to fit, and notes on the choice. The user's own choices are left alone."""
    has_components = data.recipe is not None and data.recipe.projection is not None
    if data.n_features <= MOST_FULL or not model.chooses_kernel or has_components:
        return model, data, ()
    types = zip(data.feature_names, column_types(data, {}), strict=True)
    numeric = [name for name, kind in types if kind != "categorical"]
    if len(numeric) <= MOST_FULL or model.n_classes:
        return model, data, ()

    wide = f"{data.n_features:,} features are too many for full covariances, so"
    if not (data.has_gaps or data.level_names):
        projection = components.find(data, COMPONENTS, standardize=True)
        if max(projection.shares, default=0) * data.n_features >= LEAST_LEADING_VARIANCE:
            note = (
                f"{wide} they are standardized, and kernel=diagonal fits their first "
                f"{plural(len(projection.shares), 'principal component')}, which hold "
                f"{sum(projection.shares):.0%} of the variance. The ELBO and densities are those "
                f"of the components. {OTHERWISE}"
            )
            reduced = components.projected(data, _recipe_with(projection, data))
            return model.replace(kernel=Diagonal()), reduced, (note, *raw_count_notes(data))
    note = f"{wide} they are fitted by kernel=diagonal. {OTHERWISE}"
    if len(numeric) == data.n_features:
        return model.replace(kernel=Diagonal()), data, (note,)
    return model.replace(kernel=Mixed(columns=dict.fromkeys(numeric, "diagonal"))), data, (note,)


def _recipe_with(projection: Projection, data: GroupedData) -> Recipe:
    """The data's recipe, so changed that new rows get the same components."""
    recipe = data.recipe or Recipe(
        spec=TableSpec(features=data.feature_names), transforms=[{}] * data.n_features
    )
    spec = recipe.spec.replace(components=len(projection.shares))
    return recipe.replace(spec=spec, projection=projection)
