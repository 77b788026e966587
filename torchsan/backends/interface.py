"""What every backend does: score a block of rows under L atoms, take the softmax, and add up.

    block = backend.prepare(span, encoded)
    assigned = backend.scorer(terms).assign(block, log_weights, Request())

Shapes: n rows in B groups, c encoded values and S sufficient statistics (`features`) in a row,
L atoms and K group clusters.
`inference.engine.reference` has the same updates in plain form.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.target import Target
from torchsan.common.floors import EXPONENT_32, EXPONENT_64

LOG_2 = math.log(2)
LEAST_EXPONENT = {torch.float64: EXPONENT_64, torch.float32: EXPONENT_32}  # in base 2
SOFTMAX_WORK = 30  # the softmax costs as much as this many more features
SHORTEST_RUN = 4  # rows, on average. Shorter runs cost more to find than they save
NOT_ASKED_FOR = torch.empty(0, device="cpu")

# Why a sweep on a GPU used torch's operators.
NO_TRITON = "Triton is not installed"
WRONG_SUMS = "the compiled pass gave wrong sums on this GPU"
CANNOT_RUN = "the compiled pass cannot run here"
TORCH_IS_FASTER = "they are faster than the compiled pass on this GPU"

ArrayT = TypeVar("ArrayT")


class Term(NamedTuple):
    """Σₛ coefficients[l, s] × x[pairs[s, 0]] × x[pairs[s, 1]] for each atom l, with x = (1, y).

    With a `power` (L,), the term is instead power × log(1 + that sum), as in a Student-t.
    """

    pairs: np.ndarray  # (S, 2)
    coefficients: Tensor  # (L, S)
    power: Tensor | None = None


Terms = list[Term]  # their sum is each atom's log-density


def linear_pairs(coordinates: range) -> np.ndarray:
    """The `pairs` for features that are these coordinates of x themselves."""
    pairs = np.zeros((len(coordinates), 2), np.int64)
    pairs[:, 1] = coordinates
    return pairs


class Kernel(Protocol):
    """The part of `kernels.family.Family` that a sweep calls."""

    def features(self, encoded: Tensor) -> Tensor: ...

    def add_log_density(
        self, logits: Tensor, natural: Tensor, features: Tensor, factor: float
    ) -> Tensor: ...

    def statistics(self, weights: Tensor, features: Tensor, natural: Tensor) -> Tensor: ...

    def gaps(self) -> Any: ...


class Nesting(NamedTuple):
    """For the nested DP: over each group cluster's own atoms, ξ sums to the group's ρ."""

    owners: Tensor  # (L,): each atom's group cluster
    rho: Tensor  # (J, K)


class Span(NamedTuple):
    """Consecutive rows, in B runs of one group each. Unless they are sorted, a group may recur."""

    rows: slice
    groups: slice | Tensor  # (B,): each run's group. A slice, if the rows are sorted by group
    offsets: np.ndarray  # (B + 1,): where each run begins, from 0 to n
    weights: np.ndarray | None = None  # (n,): a row counts this many times in every sum

    @classmethod
    def within(cls, offsets: np.ndarray, rows: slice, weights: np.ndarray | None = None) -> Self:
        """Some rows of data whose groups begin at `offsets` (J + 1,)."""
        first = int(offsets.searchsorted(rows.start, "right")) - 1
        last = int(offsets.searchsorted(rows.stop))
        clipped = offsets[first : last + 1].clip(rows.start, rows.stop)
        return cls(rows, slice(first, last), clipped - rows.start, weights)

    @classmethod
    def unsorted(cls, groups: np.ndarray, rows: slice, weights: np.ndarray | None = None) -> Self:
        """Rows with these groups (n,). If their runs are short, each row is a run of its own."""
        changes = groups[1:] != groups[:-1]
        if SHORTEST_RUN * np.count_nonzero(changes) > len(groups):
            return cls(rows, torch.from_numpy(groups), np.arange(len(groups) + 1), weights)
        offsets = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(groups)]])
        return cls(rows, torch.from_numpy(groups[offsets[:-1]]), offsets, weights)

    @classmethod
    def whole(cls, offsets: np.ndarray, weights: np.ndarray | None = None) -> Self:
        return cls(slice(0, int(offsets[-1])), slice(0, len(offsets) - 1), offsets, weights)

    @property
    def n_rows(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def n_groups(self) -> int:
        return len(self.offsets) - 1

    def row_groups(self) -> np.ndarray:
        """(n,): each row's group."""
        if isinstance(self.groups, slice):
            return np.arange(self.groups.start, self.groups.stop).repeat(np.diff(self.offsets))
        return self.groups.cpu().numpy().repeat(np.diff(self.offsets))

    @property
    def first_group(self) -> int:
        """The number from which a backend counts the runs."""
        return self.groups.start if isinstance(self.groups, slice) else 0

    @property
    def has_runs(self) -> bool:
        """False if the rows are unsorted, and each is a run of its own."""
        return isinstance(self.groups, slice) or self.n_groups < self.n_rows


class Layout(NamedTuple):
    """How a backend arranges a span's rows."""

    span: Span
    on_host: Any  # the backend's own record
    tensors: dict[str, Tensor]  # made on the host, and then sent to the device


class Footprint(NamedTuple):
    """What sets the size of a backend's blocks, and whether they are kept between sweeps."""

    most_rows: int
    kept_bytes: int  # per row, while its block is kept
    working_bytes: float = 0  # per row, on a device, while its block is swept


class Request(NamedTuple):
    """What is wanted of `Scorer.assign`. ξ and the probabilities need rows without weights."""

    sums: bool = True  # the counts and statistics
    merges: np.ndarray | None = None  # (M, 2): pairs of atoms, for `entropy_lost`
    by_row: bool = False  # the log-normalisers, labels and probabilities
    xi: Tensor | None = None  # (L, n), to be filled
    lines: Tensor | None = None  # (B,): each run's line of `log_weights`, if those are not (B, L)


class Assignment(NamedTuple, Generic[ArrayT]):
    """What `Scorer.assign` gives. What was not asked for is empty."""

    counts: ArrayT  # (B, L): Σ ξ over each group's rows
    statistics: ArrayT  # (L, S): Σ ξ × the first term's features
    group_totals: ArrayT  # (B,): of the rows' log-normalisers
    entropy_lost: ArrayT  # (M,): from ξ, by each merge
    log_normalisers: ArrayT  # (n,)
    labels: ArrayT  # (n,), int16: the likeliest atom
    probabilities: ArrayT  # (n,), float32: of that atom


class Scorer(ABC):
    """L atoms, ready to score a backend's blocks on any thread. No method waits for a device."""

    natural: Tensor  # (L, S): the coefficients after their rounding to the sweep's precision

    @abstractmethod
    def assign(
        self, block: Any, log_weights: Tensor, request: Request, extra_logits: Tensor | None = None
    ) -> Assignment[Tensor]:
        """ξ ∝ exp(log_weights (B, L) + log-densities + extra_logits (L, n))."""

    @abstractmethod
    def score_groups(self, block: Any, omega: Tensor, extra_logits: Tensor | None = None) -> Tensor:
        """Σᵢ log Σₗ omega[k, l] p(yᵢ | l), for each group and row of `omega` (K, L): (B, K)."""


class Backend(ABC):
    # Of a device's free memory, for blocks that are kept between sweeps.
    cache_share: ClassVar[float] = 1 / 16

    def __init__(self, target: Target) -> None:
        self.target = target

    @property
    def block_dtype(self) -> torch.dtype:
        """Backends of one class that agree on this can share their blocks."""
        return self.target.dtype

    @abstractmethod
    def footprint(self, n_coordinates: int, width: int, n_atoms: int, resident: bool) -> Footprint:
        """For `width` features. The encoded rows may be `resident` on the device already."""

    @abstractmethod
    def layout(self, span: Span) -> Layout:
        """The host's part of making a block."""

    @abstractmethod
    def block(
        self, layout: Layout, encoded: Tensor, empty: Tensor | None, kernel: Kernel | None
    ) -> Any:
        """The device's part, from the rows (c, n) and a mask (d, n) of any empty cells."""

    def prepare(
        self, span: Span, encoded: Tensor, empty: Tensor | None = None, kernel: Kernel | None = None
    ) -> Any:
        """Both parts at once, for rows that are on the device."""
        layout = self.layout(span)
        tensors = {name: self.target.put(values) for name, values in layout.tensors.items()}
        return self.block(layout._replace(tensors=tensors), encoded, empty, kernel)

    @abstractmethod
    def scorer(
        self, terms: Terms, kernel: Kernel | None = None, nesting: Nesting | None = None
    ) -> Scorer:
        """For blocks that were made with the same `kernel`, or without one.

        With a kernel there is one term, whose coefficients are the natural parameters. Only
        torch's backend takes a `nesting`, or a kernel whose features have no `pairs`.
        """


Trial = Callable[[Backend], Tensor]  # a sweep to time a backend by, which gives one number
