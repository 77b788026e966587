"""What a move or a labelling may ask of a sweep, beside its totals."""

from abc import ABC, abstractmethod

import numpy as np

from torchsan.backends.interface import Assignment, Span


class SweepObserver(ABC):
    """It sets `merges` or `by_row`, or neither, but not both."""

    merges: np.ndarray | None = None  # (M, 2): pairs of atoms, for `Assignment.entropy_lost`
    by_row = False  # whether it needs each row's log-normaliser, label or probability

    @abstractmethod
    def take(self, rows: slice, assigned: Assignment[np.ndarray]) -> None:
        """Receive the results for some of this process's sorted rows, on the sweep's thread.

        If it is `by_row`, these are the rows' own results, a block at a time and in order.
        Otherwise they are the `group_totals` and the `entropy_lost` of all those rows.
        """

    def count(self, span: Span, labels: np.ndarray, n_atoms: int) -> None:  # noqa: B027
        """Receive the labels of some of a stream's rows. `take` gets only those of its sample."""
