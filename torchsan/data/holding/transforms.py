"""Per-feature transforms. Those with no fitted parameters are applied as the rows are read."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from torchsan.common.errors import InputError
from torchsan.common.workers import ordered_map
from torchsan.data.holding.rows import GroupedRows, RowsT
from torchsan.data.holding.spec import Transform

POINTWISE = {"log": np.log, "log1p": np.log1p, "probit": ndtri}
INVERSES = {
    "log": np.exp,
    "log1p": np.expm1,
    "probit": ndtr,
    "minmax_probit": ndtr,
    "arcsinh": np.sinh,
}
MEASURED = ("standardize", "minmax_probit")
SCALED = (*MEASURED, "arcsinh")
PREFIXES = {"standardize": "standardized"}  # where a transform's own name would not read well
DIGITS = 14  # of a value that comes back from a transform; the rest are rounding error
DOMAINS = {"log": "above 0", "log1p": "above -1", "probit": "strictly between 0 and 1"}


def apply_pointwise(name: str, column: np.ndarray) -> np.ndarray:
    """NaN or infinite outside the transform's domain."""
    with np.errstate(all="ignore"):
        return POINTWISE[name](column) if name in POINTWISE else column


def with_pointwise(transforms: list[Transform], values: np.ndarray) -> np.ndarray:
    """Rows (n, d) with those of their transforms applied that have no scale, in place."""
    for feature, transform in enumerate(transforms):
        if transform.name in POINTWISE:
            values[:, feature] = apply_pointwise(transform.name, values[:, feature])
    return values


def fit(data: GroupedRows, asked: list[Transform]) -> list[Transform]:
    """The transforms, with the shift and scale of those that are MEASURED taken from the data."""
    features = [i for i, transform in enumerate(asked) if transform.name in MEASURED]

    def summarise(chunk: slice) -> np.ndarray:
        columns = np.array(data.values[chunk][:, features].T, order="C")
        counts = np.count_nonzero(~np.isnan(columns), axis=1)
        sums = np.nansum(columns, 1)
        squares = np.nansum(np.square(columns - (sums / counts.clip(1))[:, None]), 1)
        return np.array(
            [counts, sums, squares, np.fmin.reduce(columns, 1), np.fmax.reduce(columns, 1)]
        )

    fitted = list(asked)
    by_chunk = list(ordered_map(summarise, data.chunks() if features else ()))
    for feature, summaries in zip(features, np.transpose(by_chunk), strict=True):
        fitted[feature] = _measured(asked[feature], *summaries)
    return fitted


def _measured(
    asked: Transform,
    counts: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
) -> Transform:
    """From each chunk's summaries of a feature. Its `squares` are about its own mean."""
    count = int(counts.sum())
    if not count:
        return asked
    if asked.name == "standardize":
        mean = float(sums.sum()) / count
        between = counts @ np.square(sums / counts.clip(1) - mean)
        sd = math.sqrt((squares.sum() + between) / count)
        return Transform(name=asked.name, shift=mean, scale=sd or 1.0)
    low = float(np.nanmin(lows))
    high = float(np.nanmax(highs))
    # The extremes would map to ±∞, so they stay half a row's worth of probability inside.
    return Transform(name=asked.name, shift=low, scale=high - low or 1.0, margin=0.5 / count)


def scaled(data: RowsT, transforms: list[Transform]) -> RowsT:
    """With the transforms applied that have a scale. See `GroupedRows.mapped`."""
    with_scales = [(feature, x) for feature, x in enumerate(transforms) if x.name in SCALED]

    def apply(values: np.ndarray) -> np.ndarray:
        for feature, transform in with_scales:
            column = (values[:, feature] - transform.shift) / transform.scale
            if transform.name == "minmax_probit":
                column = ndtri(column.clip(transform.margin, 1 - transform.margin))
            values[:, feature] = np.arcsinh(column) if transform.name == "arcsinh" else column
        return values

    return data.mapped(apply) if with_scales else data


def apply_all(data: GroupedRows, transforms: list[Transform]) -> None:
    """Apply fitted transforms in place, to rows that did not come through the reader."""
    for name, column, transform in zip(data.feature_names, data.values.T, transforms, strict=True):
        empty = np.isnan(column)
        column[:] = apply_pointwise(transform.name, column)
        if not (np.isfinite(column) | empty).all():
            raise InputError(
                f"The fit takes the {transform.name} of {name!r}, which must therefore be "
                f"{DOMAINS[transform.name]}. Remove the other rows."
            )
    scaled(data, transforms)


def undo(transform: Transform, column: np.ndarray) -> np.ndarray:
    """Transformed values in the units that they were read in: 99, and not 98.99999999999999."""
    if transform.name == "none":
        return column
    units = INVERSES.get(transform.name, np.asarray)(column)
    if transform.name == "minmax_probit":  # it moved the extremes to the margins
        edge = transform.margin * (1 + 1e-6)
        units = np.select([units <= edge, units >= 1 - edge], [0, 1], units)
    raw = units * transform.scale + transform.shift
    with np.errstate(all="ignore"):
        size = np.maximum(np.abs(raw), abs(transform.shift))
        unit = 10.0 ** (DIGITS - np.ceil(np.log10(size)))
        tidy = np.round(raw * unit) / unit + 0.0  # adding 0 turns −0 into 0
    return np.where(np.isfinite(tidy), tidy, raw)


def fitted_name(name: str, transform: Transform) -> str:
    """What a column is called on the fitted scale, such as `log_price`."""
    if transform.name == "none":
        return name
    return f"{PREFIXES.get(transform.name, transform.name)}_{name}"


def fitted_names(names: Sequence[str], transforms: Sequence[Transform]) -> tuple[str, ...]:
    """Each one's `fitted_name`. If another column has that name, it gets a closing underscore."""
    taken = set(names)
    result = []
    for name, transform in zip(names, transforms, strict=True):
        new = fitted_name(name, transform)
        while new != name and new in taken:
            new += "_"
        taken.add(new)
        result.append(new)
    return tuple(result)


def log_jacobian(transforms: list[Transform], values: np.ndarray) -> np.ndarray:
    """log |d transformed / d raw| (n,), from transformed rows (n, d). A gap adds nothing."""
    total = np.zeros(len(values))
    for transform, column in zip(transforms, values.T, strict=True):
        term = np.full(len(column), -math.log(transform.scale))
        if transform.name in ("log", "log1p"):
            term -= column
        elif transform.name == "arcsinh":
            size = np.abs(column)
            term -= size + np.log1p(np.exp(-2 * size)) - math.log(2)  # log cosh
        elif transform.name.endswith("probit"):
            term += (column**2 + math.log(2 * math.pi)) / 2
        total += np.where(np.isnan(column), 0, term)
    return total
