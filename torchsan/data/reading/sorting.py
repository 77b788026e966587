"""Sorting a stream of chunks by group, in memory or through files, in one pass over the input."""

from typing import NamedTuple

import numpy as np

from torchsan.common.files import release_pages
from torchsan.common.workers import ordered_map
from torchsan.data.holding.counting_sort import claim, stable_order
from torchsan.data.holding.rows import GroupedRows, offsets_of
from torchsan.data.reading.chunks import Chunk
from torchsan.data.reading.cleaning import Cleaner
from torchsan.data.reading.codebook import Codebook, settled_order
from torchsan.data.reading.source import report_progress
from torchsan.data.reading.spaces import MemorySpace
from torchsan.formats import store as stored

BAND_CELLS = 1 << 24  # of the sorted values, written together


class SortedChunk(NamedTuple):
    """A chunk of n rows, sorted by its groups' codes."""

    values: np.ndarray  # (n, d)
    others: np.ndarray  # (n, extras + described)
    codes: np.ndarray  # (n,), ascending
    order: np.ndarray  # (n,): each one's place in the chunk
    row_numbers: np.ndarray  # (n,), in input order

    @classmethod
    def of(cls, chunk: Chunk, codes: np.ndarray) -> "SortedChunk":
        order = stable_order(codes)
        values = np.ascontiguousarray(chunk.values).take(order, axis=0)
        others = chunk.others.take(order, axis=0)
        return cls(values, others, codes[order], order.astype(np.int32), chunk.row_numbers)


def sort_by_group(cleaner: Cleaner, space: MemorySpace) -> GroupedRows:
    """A counting sort, which keeps the rows of a group in input order."""
    book = Codebook()
    coded = ((chunk, book.encode(chunk.labels)) for chunk in cleaner.chunks() if len(chunk.labels))
    for piece, kept in ordered_map(lambda pair: (SortedChunk.of(*pair), pair[0].kept), coded):
        space.hold(piece, kept)
    spec = cleaner.plan.spec
    order = settled_order(book, cleaner)
    offsets = offsets_of(book.sizes[order])
    n_rows = int(offsets[-1])
    starts = np.full(len(book.sizes), -1)
    starts[order] = offsets[:-1]
    shape = n_rows, len(spec.feature_names)
    held, kept_columns = space.release()
    pieces = list(map(SortedChunk._make, held))
    dtype = np.result_type(*{piece.values.dtype for piece in pieces})
    if spec.components:
        values = space.scratch(dtype, shape)
    else:
        values = space.array(stored.VALUES, dtype, shape)
    extras = [
        space.array(stored.EXTRA.format(i), np.float64, (n_rows,))
        for i in range(len(spec.other_numbers))
    ]
    m = len(spec.describe)
    described = space.array(stored.DESCRIBED, np.float64, (n_rows, m)) if m else None
    positions = space.array(stored.POSITIONS, np.int64, (n_rows,))
    row_numbers = space.array(stored.ROW_NUMBERS, np.int64, (n_rows,))
    done = 0
    cursors = starts.copy()
    for piece, kept in zip(pieces, kept_columns, strict=True):
        targets = np.empty(len(piece.codes), np.int64)
        targets[piece.order] = claim(cursors, piece.codes)
        wanted = targets >= 0
        part = slice(done, done + int(wanted.sum()))
        done = part.stop
        positions[part] = targets[wanted]
        row_numbers[part] = piece.row_numbers[wanted]
        if kept is not None:
            space.add_kept(kept.filter(wanted))
    others = extras if described is None else [*extras, *described.T]
    _fill(values, others, pieces, starts, book.sizes)
    return GroupedRows.from_fields(
        values=values,
        offsets=offsets,
        group_names=book.labels.gather(order),
        feature_names=spec.feature_names,
        extras=dict(zip(spec.other_numbers, extras, strict=True)),
        described=described,
        described_names=spec.describe,
        positions=positions,
        row_numbers=row_numbers,
        kept=space.kept(),
        notes=tuple(cleaner.plan.notes),
        has_gaps=bool(cleaner.filter.gaps),
    )


def _fill(
    values: np.ndarray,
    extras: list[np.ndarray],
    pieces: list[SortedChunk],
    cursors: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Move the pieces' rows to their places, a band of groups at a time.

    Any piece may hold rows of every group, so going piece by piece would keep rewriting the file.
    """
    d = values.shape[1]
    ends = sizes.cumsum()
    band_of = (ends - 1) // max(1, BAND_CELLS // (d + len(extras)))
    edges = np.append(np.flatnonzero(np.diff(band_of, prepend=-1)), len(sizes)).astype(np.int32)
    cuts = [piece.codes.searchsorted(edges) for piece in pieces]
    whole_row = f"V{values[0].nbytes}"  # moving rows as single items is several times faster

    def fill(band: int) -> None:
        for piece, cut in zip(pieces, cuts, strict=True):
            part = slice(cut[band], cut[band + 1])
            if part.start == part.stop:
                continue
            targets = claim(cursors, piece.codes[part])
            rows = piece.values[part]
            others = piece.others[part]
            wanted = targets >= 0
            if not wanted.all():
                targets = targets[wanted]
                rows = rows[wanted]
                others = others[wanted]
            rows = np.ascontiguousarray(rows, values.dtype)
            values.view(whole_row)[:, 0][targets] = rows.view(whole_row)[:, 0]
            for extra, column in zip(extras, others.T, strict=True):
                extra[targets] = column

    bands = range(len(edges) - 1)  # each has its own rows and cursors
    for band, _ in enumerate(ordered_map(fill, bands), 1):
        report_progress("sorting by group", band / len(bands))
        release_pages(values)
        release_pages(pieces[0].values)  # all the pieces are in one file
