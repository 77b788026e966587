"""The store, and the reading recipe, which a saved fit holds too."""

from typing import Any

from torchsan.common.errors import InputError
from torchsan.formats import VERSION
from torchsan.formats.schema import Schema

MANIFEST = "store.json"
VALUES = "values.bin"  # (N, d) of the manifest's "dtype", sorted by group
EXTRA = "extra{}.bin"  # float64 (N,), sorted by group
DESCRIBED = "described.bin"  # float64 (N, m), sorted by group
POSITIONS = "positions.bin"  # int64 (N,), in input order
ROW_NUMBERS = "row_numbers.bin"  # int64 (N,), in input order
GROUPS = "groups.parquet"
KEPT = "kept.parquet"
FACTS = "facts.parquet"
GROUP_LABEL = "group"  # the columns of GROUPS
GROUP_SIZE = "n_rows"
FACTS_LABEL = "__index_level_0__"  # the first column of FACTS; a sheet's own index is never read

# The reading options, each with the value that its absence means.
SPEC_DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(["keep", "extras", "describe", "covariates", "missing_codes"], ()),
    **dict.fromkeys(["compensate", "keep_na", "keep_codes"], False),
    **dict.fromkeys(["group", "features", "min_group_size", "max_group_size"]),
    **dict.fromkeys(["encoding", "code_page", "delimiter", "decimal", "sheet", "matrix"]),
    **dict.fromkeys(["cofactor", "components", "sample_sheet", "sample_column"]),
    **dict.fromkeys(["batch", "labels", "weights", "vectors"]),
    "layout": "long",
    "missing": "refuse",
    "transform": "none",
    "value_labels": True,
    "weight_type": "auto",
    "vector_lengths": {},
}
SPEC = Schema(*SPEC_DEFAULTS)
TRANSFORM = Schema("name", "shift", "scale", "margin")
PROJECTION = Schema("centre", "loadings", "shares", "scale")
RECIPE = Schema(
    "spec", "transforms", "levels", "folders", "projection", "described", obeyed="format_options"
)
CONTENTS = Schema("feature_names", "notes", "has_gaps")  # in the manifest
# Tags that earlier releases need in order to read a recipe.
RECIPE_TAG = {"_class": ".Recipe"}
SPEC_TAG = {"_class": "data.TableSpec"}
PROJECTION_TAG = {"_class": ".Projection"}

# The manifest's "origin": how the source was read, and a fingerprint of each of its files.
# A store up to version 3 has no source, and `ends` in place of `changed` and `checksum`.
ORIGIN = Schema("source", "files", "spec", "transforms", "levels", "takes_new_levels", "projection")
FINGERPRINT = Schema("path", "modified", "changed", "checksum", "ends", bytes="size")


def new_manifest(data: Any, recipe: Any, origin: Any, has_facts: bool) -> dict[str, Any]:
    parts = {"origin": _origin_json(origin), "recipe": recipe, "has_facts": has_facts}
    parts["dtype"] = data.values.dtype.name
    return {"format_version": VERSION, **parts, **CONTENTS.dump(data)}


def migrated_manifest(manifest: dict[str, Any], folder: object) -> dict[str, Any]:
    """A manifest of any version, with every key of the present one."""
    if manifest["format_version"] > VERSION:
        raise InputError(f"The store {folder} was made by a newer torchsan. Upgrade torchsan.")
    origin = dict.fromkeys(ORIGIN.attributes) | manifest["origin"]
    origin["files"] = [dict.fromkeys(FINGERPRINT.attributes) | file for file in origin["files"]]
    added = {"has_gaps": False, "has_facts": False, "dtype": "float64"}
    return added | manifest | {"origin": origin}


def migrated_recipe(recipe: dict[str, Any]) -> dict[str, Any]:
    """A recipe of any version, with every key of the present one."""
    empty: dict[str, Any] = {"levels": {}, "obeyed": {}, "folders": {}, "described": {}}
    projection = recipe.get("projection") and {"scale": None} | recipe["projection"]
    return empty | recipe | {"spec": SPEC_DEFAULTS | recipe["spec"], "projection": projection}


def changed_options(spec: object) -> dict[str, Any]:
    """The reading options that differ from their defaults, as an origin holds them."""
    return {key: value for key, value in SPEC.dump(spec).items() if value != SPEC_DEFAULTS[key]}


def _origin_json(origin: Any) -> dict[str, Any]:
    """An origin and its fingerprints hold only the keys that apply, and always "transforms"."""
    files = [_without_none(FINGERPRINT.dump(file)) for file in origin.files]
    return {"transforms": None} | _without_none(ORIGIN.dump(origin)) | {"files": files}


def _without_none(stored: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in stored.items() if value is not None}
