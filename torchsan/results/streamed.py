"""The groups' counts and sums for a stream, of whose rows the data holds only a sample."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from torchsan.data.grouped import GroupedData
from torchsan.inference.posterior.base import Posterior
from torchsan.metaclusters.checks import OutlierBounds
from torchsan.metaclusters.consensus import Consensus
from torchsan.results.counting import in_whole_rows, row_shares
from torchsan.results.last_pass import Addition, Hardware, RowBlock, RowObserver, label_rows


def last_pass_of_stream(
    posterior: Posterior,
    bounds: OutlierBounds,
    consensus: Consensus | None,
    data: GroupedData,
    observers: Sequence[RowObserver],
    hardware: Hardware,
) -> np.ndarray | None:
    """Show the observers every row. Gives the groups' counts (J, M) of any second fit's pieces."""
    counts = np.zeros((data.n_groups, len(consensus or ())), np.int64)

    def count(block: RowBlock) -> Addition:
        return partial(np.add.at, counts, (block.span.row_groups(), block.pieces), 1)

    if consensus is not None:
        observers = [*observers, count]
    for part in data.parts():
        no_atoms = np.zeros(part.n_rows, np.int16)  # they would only fill in gaps
        label_rows(posterior, bounds, consensus, part, no_atoms, observers, hardware=hardware)
    return None if consensus is None else at_sizes(counts, data.group_sizes)


def at_sizes(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Counts (J, L) that add up to the first pass's sizes (J,). A later pass may differ."""
    totals = counts.sum(1)
    differ = totals != sizes
    if differ.any():
        shares = row_shares(np.where(totals[differ, None] > 0, counts[differ], counts.sum(0)))
        counts[differ] = in_whole_rows(shares * sizes[differ, None])
    return counts
