"""Reading new data with the columns and the fitted transforms of an earlier table."""

from typing import Any

from torchsan.common.errors import InputError, NoSuchColumn
from torchsan.common.text import expand_patterns
from torchsan.data.holding.rows import GroupedRows
from torchsan.data.holding.spec import Recipe, TableSpec, Transform
from torchsan.data.holding.store import Store
from torchsan.data.reading.features import resolve_transforms
from torchsan.data.reading.reader import BESIDE_THE_TABLE, read

INHERITED = (
    *("group", "keep", "extras", "layout", "missing", "missing_codes", "decimal"),
    *("sheet", "compensate", "matrix", "value_labels", "components", "batch", "keep_na"),
    *("weights", "weight_type", "keep_codes"),
)


def read_by_recipe(
    recipe: Recipe, source: Any, store: Store, options: dict[str, Any]
) -> GroupedRows:
    old = recipe.spec
    inherited = {name: getattr(old, name) for name in INHERITED}
    inherited["code_page"] = old.encoding or old.code_page
    beside = {key: options.pop(key, None) for key in BESIDE_THE_TABLE}
    beside["in_place"] = options.pop("in_place", None)
    if options.get("layout") == "files":
        inherited["group"] = None
    elif options.get("group") and old.layout == "files":
        inherited["layout"] = "long"
    spec = TableSpec(**inherited | options)
    if spec.components != old.components:
        raise _differs("components")
    if spec.layout != "wide":
        spec = spec.with_features_renamed(_feature_columns(spec, old), old)
    described: list[Transform] = []
    if options.keys() & {"transform", "cofactor"}:
        given, described = resolve_transforms(spec, recipe.levels_under(spec))
        _refuse_other_transforms(given, recipe.fitted(), "cofactor" in options)
    elif spec.describe:
        described = resolve_transforms(old.replace(describe=spec.describe), ()).described
    spec = _with_transforms(spec, recipe.fitted(), described)
    data = read(source, spec, store, recipe, inherited.keys() - options.keys(), **beside)
    if spec.layout == "wide" or data.feature_names != spec.feature_names or data.recipe is None:
        return data
    # Columns under other names stand for the fit's features, and take their names.
    names = old.feature_names
    transforms = {name: x.name for name, x in zip(names, recipe.fitted(), strict=True)}
    renamed = data.recipe.spec.with_features_renamed(old.feature_columns, old)
    renamed = renamed.replace(transform=transforms)
    recipe = data.recipe.replace(spec=renamed, levels=data.recipe.levels_under(renamed))
    return data.replace(feature_names=names, recipe=recipe)


def _with_transforms(
    spec: TableSpec, of_features: list[Transform], of_described: list[Transform]
) -> TableSpec:
    described = dict(zip(dict.fromkeys(spec.describe), of_described, strict=True))
    cofactors = {name: x.scale for name, x in described.items() if x.name == "arcsinh"}
    spec = spec.replace(cofactor=cofactors or None)
    if spec.layout == "wide":
        return spec.replace(transform=of_features[0].name)
    transforms = described | dict(zip(spec.feature_names, of_features, strict=True))
    return spec.replace(transform={name: x.name for name, x in transforms.items()})


def _refuse_other_transforms(
    given: list[Transform], fitted: list[Transform], has_cofactor: bool
) -> None:
    for new, old in zip(given, fitted, strict=True):
        if new.name != old.name:
            raise _differs("transform")
        if has_cofactor and new.name == "arcsinh" and new != old:
            raise _differs("cofactor")


def _differs(key: str) -> InputError:
    return InputError(f"data.{key} differs from the earlier fit's, which is kept. Drop it.")


def _feature_columns(new: TableSpec, old: TableSpec) -> tuple[str, ...]:
    """The new table's column for each fitted one: by name, or else in the order given."""
    names = old.feature_columns
    if new.features is None or set(expand_patterns(new.features, names)) == set(names):
        return names
    pairs = zip(new.features, names, strict=False)
    is_misplaced = any(column != name and column in names for column, name in pairs)
    if len(new.features) != len(names) or is_misplaced:
        raise NoSuchColumn(
            f"The fit has the features {list(names)}. Name one column for each in data.features, "
            "in that order.",
            names,
        )
    return new.features
