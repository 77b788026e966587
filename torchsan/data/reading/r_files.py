"""R's data frames, in .rds and .rda files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsan.common.errors import InputError, need, suggest
from torchsan.data.reading.columns import matches
from torchsan.data.reading.formats import PandasFrame
from torchsan.data.reading.source import parsing

# The first bytes, after decompression, of a workspace or of one object in binary or as text.
R_SIGNATURE = rb"RD[ABX][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
ROW_NAMES = "row.names"
EXPORT = (
    "In R, save a data frame with saveRDS. Write a SingleCellExperiment with "
    "zellkonverter::writeH5AD, and a Seurat object likewise after as.SingleCellExperiment."
)


def read_r(path: Path, name: str | None, wanted: Sequence[str]) -> PandasFrame:
    """The named data frame, or else the only one that fits. Its factors are categories."""
    frames = _data_frames(path)
    if not frames:
        raise InputError(f"{path.name} holds no data frame. {EXPORT}")
    if name is not None and name not in frames and path.name not in frames:
        hint = suggest(name, frames)
        raise InputError(f"{path.name} has no data frame {name!r} (data.sheet). {hint}")
    hits = {
        key: sum(bool(matches(column, list(map(str, frame.columns)))) for column in wanted)
        for key, frame in frames.items()
    }
    fitting = [name] if name in frames else [x for x in frames if hits[x] == max(hits.values())]
    if len(fitting) > 1:
        raise InputError(
            f"{path.name} has several data frames. Name one with data.sheet: {fitting}."
        )
    frame = frames[fitting[0]]
    table = PandasFrame(frame.rename_axis(None if frame.index.dtype.kind in "iu" else ROW_NAMES))
    table.name, table.keys = path.name, ("sheet",)
    table.categories = frozenset(
        x for x, cells in table.stored.items() if cells.dtype == "category"
    )
    return table


def _data_frames(path: Path) -> dict[str, Any]:
    rdata = need("rdata", f"The R file {path.name}")
    classes = rdata.conversion.DEFAULT_CLASS_MAP | CLASSES
    with parsing(path.name, "a file of R"):
        parsed = rdata.parser.parse_file(path)
        try:
            found = rdata.conversion.convert(
                parsed, classes, default_encoding=parsed.extra.encoding or "utf-8"
            )
        except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
            raise InputError(
                f"{path.name} holds more than plain data frames ({error}). {EXPORT}"
            ) from None
    objects = found if isinstance(found, dict) else {path.name: found}
    return {str(name): x for name, x in objects.items() if hasattr(x, "columns")}


def _factor(codes: Any, attributes: Mapping[str, Any]) -> Any:
    import pandas

    # A level may itself be NA.
    levels = np.array([None, *attributes["levels"]], object)
    return pandas.Categorical(levels[np.ma.filled(codes, 0)])


def _time(unit: str) -> Any:
    def convert(numbers: Any, attributes: Mapping[str, Any]) -> Any:
        import pandas

        return pandas.to_datetime(_floats(numbers), unit=unit)

    return convert


def _integer64(bits: Any, attributes: Mapping[str, Any]) -> Any:
    """The package bit64 stores 64-bit integers in the bytes of doubles."""
    import pandas

    numbers = np.array(bits, np.float64).view(np.int64)
    return pandas.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)


def _declared_missing(values: Any, attributes: Mapping[str, Any]) -> Any:
    """The package haven keeps SPSS's missing values as numbers."""
    if values.dtype.kind not in "if":
        return np.where(np.isin(values, attributes.get("na_values", [])), None, values)
    values, (low, high) = _floats(values), attributes.get("na_range", (np.inf, np.inf))
    missing = np.isin(values, attributes.get("na_values", [])) | (
        (low <= values) & (values <= high)
    )
    return np.where(missing, np.nan, values)


def _floats(numbers: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(numbers).astype(float), np.nan)


# The classes whose bare numbers would be misread.
CLASSES = {
    "factor": _factor,
    "ordered": _factor,
    "Date": _time("D"),
    "POSIXct": _time("s"),
    "integer64": _integer64,
    "haven_labelled_spss": _declared_missing,
}
