"""The processes that share a run, as code without torch sees them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from torchsan.common.errors import InputError

ResultT = TypeVar("ResultT")


@dataclass(frozen=True)
class Team:
    """One process's place among them. This class works alone, and `Processes` with others."""

    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def share(self, n_rows: int) -> slice:
        """This process's run of the rows."""
        return self.shares(n_rows)[self.rank]

    def shares(self, n_rows: int) -> list[slice]:
        edges = [n_rows * rank // self.size for rank in range(self.size + 1)]
        return list(map(slice, edges, edges[1:]))

    def gather(self, value: Any) -> list[Any]:
        """Every process's `value`, by rank."""
        return [value]

    def fill_in(self, array: np.ndarray, shares: Sequence[slice] | None = None) -> None:
        """Each process has filled its share of the rows (N, ...), and now gets the others'."""

    def on_every_rank(self, task: Callable[[], ResultT]) -> list[ResultT]:
        """Each process's result. If any raises an InputError, all raise the first."""
        try:
            outcome: Any = task()
        except InputError as error:
            outcome = error
        outcomes = self.gather(outcome)
        if failure := next((x for x in outcomes if isinstance(x, InputError)), None):
            raise failure
        return outcomes

    def on_rank_zero(self, task: Callable[[], ResultT]) -> ResultT:
        """Run `task` on rank 0, and give every rank its result or its InputError."""
        results: list[Any] = self.on_every_rank(task if self.leads else lambda: None)
        return results[0]


_readers: ContextVar[Team | None] = ContextVar("readers", default=None)


@contextmanager
def reading_together(team: Team) -> Iterator[None]:
    """Inside, these processes all read the same tables, in the same order."""
    token = _readers.set(team)
    try:
        yield
    finally:
        _readers.reset(token)


def readers() -> Team:
    return _readers.get() or Team()
