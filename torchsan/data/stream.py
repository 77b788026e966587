"""`Stream`: rows that a program yields in batches, and that are never held together."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData, as_array, as_labels, as_matrix
from torchsan.data.holding import extremes, sampling
from torchsan.data.holding.labels import natural_order
from torchsan.data.holding.rows import UNSORTED_CHUNK_CELLS, Counting, Unsorted
from torchsan.data.holding.sampling import Candidates
from torchsan.data.reading.codebook import Codebook

# The sample's size. Until the rows are counted, a few times as many are candidates for it.
SAMPLE_ROWS = 1 << 14, 1 << 18  # the fewest and the most
SAMPLE_CELLS = 1 << 22
GROWTH = 1.25  # the candidates are thinned each time that the rows have grown by this factor
LEAST_SHARE = 0.9  # of the first pass's rows must come in each later one


class Stream:
    """Rows in batches, such as from a `DataLoader`, to fit in place of a `GroupedData`.

    The rows may come in any order, and in another order each time. SVI goes through them four
    times, and keeps a sample of up to about 262,000. All groups are in the fit, but only that
    sample has labels there. `predict`, or the fit's `module`, labels any others.

    Parameters
    ----------
    batches : iterable
        It can be iterated again, and yields `(values, groups)`: arrays or tensors on any device,
        of shapes (n, d) and (n,). Whole groups may also come as (B, m, d) and (B,).
    feature_names : list of str, optional
        By default y1, y2, ...

    Examples
    --------
    >>> import torch
    >>> from torch.utils.data import DataLoader, TensorDataset
    >>> truth = ts.simulate("san")
    >>> rows = TensorDataset(torch.tensor(truth.values), torch.tensor(truth.groups))
    >>> ts.fit(ts.FiSAN(), ts.Stream(DataLoader(rows, 64, shuffle=True))).n_group_clusters
    3
    """

    def __init__(self, batches: Iterable[Any], feature_names: Sequence[str] | None = None) -> None:
        if isinstance(batches, Iterator) or not isinstance(batches, Iterable):
            raise InputError(
                "A Stream goes through its batches several times. Give a DataLoader, a list, or an "
                "object whose __iter__ starts afresh. A generator runs only once, and a Dataset "
                "needs a DataLoader round it."
            )
        self.batches = batches
        self.feature_names = feature_names


def collected(stream: Stream) -> GroupedData:
    """All its rows in memory, in the order of one pass."""
    values, labels = zip(*_parts(stream), strict=True)
    groups = pl.concat([part.cast(pl.String) for part in labels])
    data = GroupedData(np.concatenate(values), groups, feature_names=stream.feature_names)
    return data.replace(from_stream=True)


def surveyed(stream: Stream) -> GroupedData:
    """After one pass: its groups, and a sample that can `read_again`. Or else all of a few rows."""
    book = Codebook()
    group_draws = np.zeros(0)
    held: list[Candidates] = []
    ends: extremes.Extremes = []
    n_rows = thinned_at = 0
    for values, labels in _parts(stream):
        codes = book.encode(labels)
        group_draws = np.append(group_draws, sampling.group_draws(book.labels[len(group_draws) :]))
        draws = sampling.row_draws(values, group_draws[codes], n_rows)
        held.append(Candidates(values, codes, draws, n_rows + np.arange(len(codes))))
        ends = extremes.joined(ends, extremes.extremes_of(values))
        n_rows += len(codes)
        rate = float(np.clip(SAMPLE_CELLS // values.shape[1], *SAMPLE_ROWS) / n_rows)
        first = -1
        if n_rows > GROWTH * thinned_at:
            first = 0
            thinned_at = n_rows
        for i in range(len(held))[first:]:
            held[i] = held[i].thinned(group_draws, book.sizes, rate)

    names = book.labels.rechunk()
    # Number the groups by name, since a shuffled loader yields them in another order each run.
    order = pl.Series(natural_order(names.to_list())).replace_strict(names, range(len(names)))
    ranks = order.to_numpy().argsort()
    rows = Candidates.joined([part.drawn(group_draws, book.sizes, rate) for part in held])
    data = GroupedData(rows.values, ranks[rows.codes], feature_names=stream.feature_names)
    if len(rows.codes) == n_rows:
        return data.replace(group_names=names.gather(order), from_stream=True)
    sample, sampled_codes = sampling.as_sample(rows, group_draws, names, data.feature_names)
    unsorted = Unsorted(
        groups=ranks[rows.codes].astype(np.int32),
        sizes=book.sizes[order],
        sample=sample,
        sampled_rows=sample.positions.argsort(),
        sampled_groups=ranks[sampled_codes],
        chances=sampling.chances(book.sizes[sampled_codes], rate),
        extremes=extremes.as_rows(ends),
    )
    note = (
        f"The fit has labels for a sample of {len(rows.codes):,} of the stream's {n_rows:,} rows, "
        "numbered as they came in its first pass. `predict` labels any others."
    )
    return GroupedData.from_fields(
        values=rows.values,
        unsorted=unsorted,
        read_again=partial(_coded_parts, stream, book, ranks.astype(np.int32), n_rows),
        group_names=names.gather(order),
        feature_names=data.feature_names,
        positions=Counting(len(rows.codes)),
        row_numbers=rows.row_numbers,
        notes=(note,),
        from_stream=True,
    )


def _coded_parts(
    stream: Stream, book: Codebook, ranks: np.ndarray, n_rows: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """With `drop_last` or a random sampler the passes differ a little. New groups are left out."""
    n_known = 0
    for values, labels in _parts(stream):
        codes = book.encode(labels, sizes=0)
        is_known = codes < len(ranks)
        n_known += int(is_known.sum())
        if is_known.any():
            yield values[is_known], ranks[codes[is_known]]
    if not LEAST_SHARE * n_rows <= n_known <= n_rows / LEAST_SHARE:
        raise InputError(
            f"The stream's groups had {n_rows:,} rows in its first pass, and {n_known:,} in a "
            "later one. Each pass must yield the same groups, with about the same rows."
        )


def _parts(stream: Stream) -> Iterator[tuple[np.ndarray, pl.Series]]:
    """One pass, with the batches joined or divided into parts of a good size, and checked."""
    waiting: list[tuple[np.ndarray, np.ndarray]] = []
    n_waiting = n_rows = width = 0
    for number, batch in enumerate(stream.batches):
        values, groups = _as_rows(batch, number)
        width = width or values.shape[1]
        if values.shape[1] != width:
            raise InputError(
                f"Batch {number} has {values.shape[1]} features, and those before it {width}. Give "
                "each the same."
            )
        n_rows += len(values)
        step = UNSORTED_CHUNK_CELLS // max(width, 4) or 1
        for start in range(0, len(values), step):
            # Copies, since a loader may fill the same buffer again.
            waiting.append(
                (values[start : start + step].copy(), groups[start : start + step].copy())
            )
            n_waiting += len(waiting[-1][0])
            if n_waiting >= step:
                yield _checked(waiting, number)
                waiting = []
                n_waiting = 0
    if not n_rows:
        raise InputError("The stream yielded no rows. Each pass over it must start afresh.")
    if waiting:
        yield _checked(waiting, number)


def _as_rows(batch: Any, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Values (n, d) and groups (n,)."""
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise InputError(f"Batch {number} is not a pair. Each must be (values, groups).")
    values, groups = map(as_array, batch)
    if groups.ndim == 0:
        groups = groups.repeat(len(values))
    elif values.ndim == 3 and groups.shape == values.shape[:1]:
        groups = groups.repeat(values.shape[1])
        values = values.reshape(-1, values.shape[2])
    if values.ndim not in (1, 2) or groups.shape != values.shape[:1]:
        raise InputError(
            f"Batch {number} has values of shape {values.shape} and groups of shape "
            f"{groups.shape}. Give (n, d) and (n,)."
        )
    return values[:, None] if values.ndim == 1 else values, groups


def _checked(
    batches: list[tuple[np.ndarray, np.ndarray]], last: int
) -> tuple[np.ndarray, pl.Series]:
    values, groups = map(np.concatenate, zip(*batches, strict=True))
    values = as_matrix(values, "values", gaps=values.dtype.kind == "f")
    if np.isnan(values).any():
        raise InputError(
            f"A batch up to number {last} holds a NaN. Leave such rows out of the stream."
        )
    return values, as_labels(groups)
