"""The layout of a block for torch's operators: rows in padded segments of one group each.

A block is P parts of t segments of `width` rows, and within a part the segment varies fastest.
Adding a group's weights is then a broadcast, and its counts are a sum, both along contiguous
memory even when the segments are one row wide. Work on a block has the shape (P, L, width × t).
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from torchsan.backends.interface import Span

WIDTHS = np.array([1, 2, 3, 4, 5, 8, 10, 16, 25, 32, 64])
SEGMENT_COST = 2.0  # in rows: gathering a segment's weights and scattering its counts
LONG_BLOCK = 4096  # rows, from which a block has several parts
PARTS = 16


class Accumulator(Protocol):
    def scatter(self, index: Tensor, terms: Tensor) -> None: ...


class Block(NamedTuple):
    """Its n columns are its rows, in the order of the layout, and the padding."""

    span: Span
    features: Tensor  # (S, n)
    segment_groups: Tensor  # (P, t): each segment's group
    mask: Tensor  # (n,): 1 for a row, or its weight; 0 for padding
    rows: np.ndarray  # (n,) on the host: each column's sorted row; padding repeats a real one
    real: np.ndarray  # (n,) on the host: false for padding
    empty: Tensor | None  # (d, n): 1 at each gap, if there are any
    allocate: Callable[[tuple[int, ...]], Tensor]  # room for the logits

    def parts(self, values: Tensor) -> Tensor:
        """(..., n) viewed as (P, ..., n / P)."""
        return values.view(*values.shape[:-1], self.segment_groups.shape[0], -1).movedim(-2, 0)

    def segments(self, values: Tensor) -> Tensor:
        """(P, ..., n / P) viewed as (P, ..., width, t)."""
        return values.view(*values.shape[:-1], -1, self.segment_groups.shape[1])

    def groups_from(self, first_group: int) -> Tensor:
        """Each segment's group (P, t), counted from this one."""
        return self.segment_groups - first_group if first_group else self.segment_groups

    def fill(self, out: Tensor, by_group: Tensor, first_group: int = 0) -> Tensor:
        """Fill `out` (P, X, n / P) with each row's group's values, from `by_group` (X, groups)."""
        index = self.groups_from(first_group)[:, None].expand(-1, by_group.shape[0], -1)
        by_segment = by_group.expand(index.shape[0], -1, -1).gather(2, index)
        self.segments(out).copy_(by_segment[:, :, None])
        return out

    def by_segment(self, values: Tensor) -> Tensor:
        """Values (P, X, n / P) summed over each segment's rows: (X, P × t)."""
        return self.segments(values).sum(2).transpose(0, 1).flatten(1)

    def add_by_group(self, totals: Accumulator, by_segment: Tensor) -> None:
        """Add the segments' sums (X, P × t) to their groups' totals (X, J)."""
        totals.scatter(self.segment_groups.flatten().expand_as(by_segment), by_segment)

    def columns(self) -> np.ndarray:
        """The column of each of the span's rows."""
        columns = np.empty(self.span.n_rows, np.int64)
        columns[self.rows[self.real] - self.span.rows.start] = np.flatnonzero(self.real)
        return columns


def segment(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lay out groups that begin at `offsets` (B + 1,), at the cheapest width.

    Returns each column's row (n,), whether it is real (n,), and each segment's group (P, t).
    """
    segments_by_width = -(-np.diff(offsets) // WIDTHS[:, None])
    best = np.argmin(segments_by_width.sum(1) * (WIDTHS + SEGMENT_COST))
    width = WIDTHS[best]
    n_segments = segments_by_width[best]
    groups = np.repeat(np.arange(len(n_segments)), n_segments)
    within_group = np.arange(len(groups)) - (n_segments.cumsum() - n_segments)[groups]
    rows = offsets[groups] + within_group * width + np.arange(width)[:, None]

    n_parts = PARTS if rows.size >= LONG_BLOCK else 1
    padding = -len(groups) % n_parts  # whole segments
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=offsets[-1])
    rows = rows.reshape(width, n_parts, -1).transpose(1, 0, 2)
    by_part = np.pad(groups, (0, padding), "edge").reshape(n_parts, -1)
    last_rows = offsets[by_part[:, None] + 1] - 1
    return np.minimum(rows, last_rows).ravel(), (rows <= last_rows).ravel(), by_part
