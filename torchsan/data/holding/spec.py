"""How to read a table, and what was learned in reading it."""

import zlib
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field

from torchsan.common.errors import suggest
from torchsan.common.settings import Count, Names, Numbers, Positive, Settings
from torchsan.formats import store as stored

PACKAGE_PREFIX = "package:"
# Above this many rows the default method is SVI, and large columnar files are not copied.
MANY_ROWS = 2_000_000
MOST_LEVELS = 200  # of a categorical feature, or of the known labels
FILE_VECTORS = "vector"  # what the column that `data.vectors` adds is called
TRANSFORMS = ("none", "log", "log1p", "standardize", "probit", "minmax_probit", "arcsinh")

WeightType = Literal["auto", "frequency", "sampling"]


def _known_transforms(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(feature): _known_transforms(name) for feature, name in value.items()}
    name = {"standardise": "standardize", "asinh": "arcsinh"}.get(str(value), value or "none")
    if name not in TRANSFORMS:
        raise ValueError(f"{name!r} is not a transform. {suggest(str(name), TRANSFORMS)}"[:-1])
    return name


class TableSpec(Settings):
    """The options of `read_table`; docs/data.md explains each. None means: work it out."""

    section: ClassVar[str] = "data"

    group: Names | None = None
    features: Names | None = None
    keep: Names = ()
    extras: Names = ()
    layout: Literal["long", "wide", "files"] = "long"
    missing: Literal["refuse", "drop", "marginalize"] = "refuse"
    missing_codes: Numbers = ()
    transform: Annotated[str | dict[str, str], BeforeValidator(_known_transforms)] = "none"
    min_group_size: Count | None = None
    max_group_size: Count | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ",", "point", "comma"] | None = None
    sheet: str | None = None
    compensate: bool = False
    matrix: str | None = None
    value_labels: bool = True
    cofactor: Positive | dict[str, Positive] | None = None
    components: Count | None = None
    sample_sheet: str | None = None
    sample_column: Names | None = None
    code_page: str | None = None  # for a file that turns out not to be UTF-8; `predict` sets it
    batch: str | None = None
    describe: Names = ()
    labels: str | None = None
    keep_na: bool = False
    keep_codes: bool = False
    covariates: Names = ()
    weights: str | None = None
    weight_type: WeightType = "auto"
    vectors: str | None = None
    # For each of the `features` that is a column of vectors. The reader sets it.
    vector_lengths: dict[str, int] = Field(default_factory=dict)

    @property
    def feature_columns(self) -> tuple[str, ...]:
        """In a wide table, `features` names the groups, and there is one feature."""
        return ("value",) if self.layout == "wide" else self.features or ()

    @property
    def feature_names(self) -> tuple[str, ...]:
        return tuple(name for column in self.feature_columns for name in self.features_in(column))

    def features_in(self, column: str) -> list[str]:
        """A column of vectors called `x` holds the features `x_1`, `x_2` and so on."""
        if column not in self.vector_lengths:
            return [column]
        return [f"{column}_{i + 1}" for i in range(self.vector_lengths[column])]

    def with_features_renamed(self, columns: tuple[str, ...], like: "TableSpec") -> Self:
        """With these feature columns, which stand for those of `like`, in order."""
        pairs = zip(columns, like.feature_columns, strict=False)
        lengths = like.vector_lengths
        renamed = {new: lengths[old] for new, old in pairs if old in lengths}
        return self.replace(features=columns, vector_lengths=renamed)

    @property
    def other_numbers(self) -> tuple[str, ...]:
        """The columns of numbers that every row must have, besides its features."""
        weights = [self.weights] if self.weights and self.weights not in self.extras else []
        return (*self.extras, *weights)

    @property
    def transformed_by_name(self) -> list[str]:
        """The columns that have a transform or cofactor of their own, and so are meant for use."""
        options = self.transform, self.cofactor
        return [name for option in options if isinstance(option, dict) for name in option]

    @property
    def keeps_columns(self) -> bool:
        return bool(self.keep) or self.layout == "files"


class Transform(Settings):
    """One feature's transform. `shift` and `scale` were measured on the training data.

    For arcsinh, `scale` is the cofactor.
    """

    name: str = "none"
    shift: float = 0.0
    scale: float = 1.0
    margin: float = 0.0  # minmax_probit stays this far inside (0, 1)


class Projection(Settings):
    """From D columns to k principal components: ((x − centre) / scale) @ loadings.T."""

    centre: list[float]  # (D,)
    loadings: list[list[float]]  # (k, D), orthonormal
    shares: list[float]  # (k,) of the variance
    scale: list[float] | None = None  # (D,), if the columns were standardized

    @property
    def dtype(self) -> str:
        """Of the scores. Those of standardized columns need few digits."""
        return "float32" if self.scale else "float64"

    @property
    def units(self) -> list[float]:
        return self.scale or [1.0] * len(self.centre)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"PC{i + 1}" for i in range(len(self.shares)))

    def digest(self) -> int:
        return zlib.crc32(repr((self.centre, self.loadings)).encode())


class Recipe(Settings):
    """A spec with its columns resolved, and each feature's fitted transform."""

    takes_new_levels: ClassVar[bool] = False  # when other data is read by it

    spec: TableSpec
    transforms: list[dict[str, Any]]
    # Each text feature's levels. The feature's values are indices into its list.
    levels: dict[str, list[str]] = Field(default_factory=dict)
    # The settings that affect what the numbers mean, among those that apply to the files' format.
    format_options: dict[str, Any] = Field(default_factory=dict)
    folders: dict[str, str] = Field(default_factory=dict)  # by group, if each file is a group
    projection: Projection | None = None  # applied after the transforms
    # Described columns' transforms, by name. For one that is absent, `spec` is all there is.
    described: dict[str, dict[str, Any]] = Field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        parts: dict[str, Any] = {
            "spec": stored.SPEC_TAG | stored.SPEC.dump(self.spec),
            "transforms": [stored.TRANSFORM.dump(transform) for transform in self.fitted()],
            "described": {
                name: stored.TRANSFORM.dump(Transform(**values))
                for name, values in self.described.items()
            },
        }
        if self.projection:
            parts["projection"] = stored.PROJECTION_TAG | stored.PROJECTION.dump(self.projection)
        return stored.RECIPE_TAG | stored.RECIPE.dump(self) | parts

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Self:
        fields = stored.RECIPE.load(stored.migrated_recipe(values))
        fields["spec"] = TableSpec(**stored.SPEC.load(fields["spec"]))
        fields["transforms"] = list(map(stored.TRANSFORM.load, fields["transforms"]))
        described = fields["described"]
        fields["described"] = {name: stored.TRANSFORM.load(described[name]) for name in described}
        if fields["projection"]:
            fields["projection"] = Projection(**stored.PROJECTION.load(fields["projection"]))
        return cls(**fields)

    @property
    def is_of_arrays(self) -> bool:
        """Then it has only their principal components, and cannot read a table."""
        return self.spec.layout == "long" and not self.spec.group

    def fitted(self) -> list[Transform]:
        """The transform of each column that is read."""
        return [Transform(**values) for values in self.transforms]

    def levels_under(self, spec: TableSpec) -> dict[str, list[str]]:
        """The levels, under the names that another table has for the same features."""
        pairs = zip(self.spec.feature_names, spec.feature_names, strict=False)
        return {new: self.levels[old] for old, new in pairs if old in self.levels}

    def of_features(self) -> list[Transform]:
        """The transform of each feature that the model sees. Principal components have none."""
        return [Transform()] * len(self.projection.shares) if self.projection else self.fitted()


def transforms_of(recipe: Recipe | None, n_features: int) -> list[Transform]:
    """The transform of each feature that the model sees, also for data that came as arrays."""
    return recipe.of_features() if recipe else [Transform()] * n_features


class ExtensibleRecipe(Recipe):
    """For data that continues a fit: a new level gets the next code instead of being left out."""

    takes_new_levels: ClassVar[bool] = True
