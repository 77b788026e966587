"""Arrow and pandas columns as Polars series, whatever their type."""

import json
from typing import Any

import polars as pl
import pyarrow as pa

from torchsan.common.errors import InputError
from torchsan.data.holding.labels import label_text

PERIOD = "pandas.period"
types = pa.types


def may_hold_numbers(field: pa.Field) -> bool:
    """Whether a column could be a feature. One that could not is read only if it is named."""
    kind = field.type.value_type if types.is_dictionary(field.type) else field.type
    numeric = types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)
    return _extension(field)[0] is None and (numeric or _is_text(kind))


def from_arrow(column: pa.Array | pa.ChunkedArray, field: pa.Field | None = None) -> pl.Series:
    """Polars panics on a type that it lacks, so such a column is converted, mostly to text."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    name, metadata = _extension(field or pa.field("", column.type))
    if name == PERIOD:
        return _periods(getattr(column, "storage", column), json.loads(metadata)["freq"])
    if types.is_dictionary(column.type):
        return from_arrow(column.dictionary).gather(pl.Series(column.indices))
    if _is_text(column.type):
        column.validate(full=True)
    if types.is_float16(column.type):
        return pl.Series(column.cast(pa.float32()))
    if types.is_decimal(column.type) and not types.is_decimal128(column.type):
        try:
            return pl.Series(column.cast(pa.decimal128(38, column.type.scale)))
        except ValueError:  # too many digits for Polars; as text, a long identifier keeps them all
            return pl.Series(column.cast(pa.string()))
    if _suits_polars(column.type):
        return pl.Series(column)
    if types.is_timestamp(column.type):  # few distinct values, where it is a label
        encoded = column.dictionary_encode()
        return _as_text(encoded.dictionary).gather(pl.Series(encoded.indices))
    return _as_text(column)


def from_pandas(column: Any) -> pl.Series:
    """Numbers and times keep their type; periods, intervals, categories and the like are text."""
    if hasattr(column, "sparse"):
        column = column.sparse.to_dense()
    column = column.infer_objects()
    plain = column.dtype.kind in "biufM"
    return from_arrow(pa.array(column if plain else column.astype("string"), from_pandas=True))


def _extension(field: pa.Field) -> tuple[str | None, bytes]:
    """An extension type's name and metadata, whether or not this process has registered it."""
    if isinstance(field.type, pa.BaseExtensionType):
        serialize = getattr(field.type, "__arrow_ext_serialize__", bytes)
        return field.type.extension_name, serialize()
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name")
    return name and name.decode(), metadata.get(b"ARROW:extension:metadata", b"")


def _periods(ordinals: pa.Array, frequency: str) -> pl.Series:
    try:
        import pandas
    except ModuleNotFoundError:
        raise InputError("A column of pandas periods needs pandas: pip install pandas") from None
    encoded = ordinals.dictionary_encode()
    periods = [str(pandas.Period(ordinal=n, freq=frequency)) for n in encoded.dictionary.tolist()]
    return pl.Series(periods, dtype=pl.String).gather(pl.Series(encoded.indices))


def _as_text(column: pa.Array) -> pl.Series:
    return pl.Series([label_text(value) for value in column.to_pylist()], dtype=pl.String)


def _is_text(kind: pa.DataType) -> bool:
    return types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind)


def _suits_polars(kind: pa.DataType) -> bool:
    if types.is_timestamp(kind):
        return kind.tz is None or kind.tz[0] not in "+-"
    if types.is_struct(kind) or types.is_list(kind) or types.is_large_list(kind):
        return all(_suits_polars(kind.field(i).type) for i in range(kind.num_fields))
    if types.is_fixed_size_list(kind):
        return _suits_polars(kind.value_type)
    if types.is_map(kind):
        return _suits_polars(kind.key_type) and _suits_polars(kind.item_type)
    plain = (
        types.is_null,
        types.is_boolean,
        types.is_integer,
        types.is_floating,
        types.is_decimal128,
        types.is_date,
        types.is_time,
        types.is_duration,
        types.is_binary,
        types.is_large_binary,
        types.is_binary_view,
        types.is_fixed_size_binary,
        _is_text,
    )
    return any(test(kind) for test in plain)
