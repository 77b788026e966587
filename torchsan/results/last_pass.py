"""The last pass over the rows: each one's piece of a population, and whether it is a stray.

Whatever else needs the rows' values observes this pass, so that they are read only once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchsan.backends.interface import Span
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.loading import span_of
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.labels import in_input_order
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.runtime.processes import Processes
from torchsan.inference.runtime.threads import parallel_map
from torchsan.metaclusters.checks import OutlierBounds
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.smooth import Labeller
from torchsan.metaclusters.space import coordinates
from torchsan.results.counting import in_sorted_order

# What a thread takes at a time: few enough cells to stay in cache, and enough rows to repay Python.
BLOCK_CELLS = 1 << 19
FEWEST_BLOCK_ROWS = 2048


@dataclass
class RowBlock:
    """n consecutive rows, as the data holds them. Only a second fit gives the last four fields."""

    span: Span
    values: np.ndarray  # (n, d), as the kernel compares them, with each column in one piece
    strays: np.ndarray  # (n,)
    points: np.ndarray  # (n, r)
    pieces: np.ndarray  # (n,)
    probabilities: np.ndarray  # (M, n)
    log_densities: np.ndarray  # (n,), up to a constant


Addition = Callable[[], None]
# It sees each block on any thread. What must be done in order, such as adding to a sum, it returns.
RowObserver = Callable[[RowBlock], Addition | None]


class Hardware(NamedTuple):
    """Where the pieces are scored, and the processes that share the rows."""

    place: Placement = Placement()
    processes: Processes = Processes()


HOST_ALONE = Hardware()


class PieceLabels(NamedTuple):
    """Each (N,), in input order."""

    pieces: np.ndarray | None  # None without a second fit
    strays: np.ndarray


def label_rows(
    posterior: Posterior,
    outlier_bounds: OutlierBounds,
    consensus: Consensus | None,
    data: GroupedData,
    atoms: np.ndarray,
    observers: Sequence[RowObserver] = (),
    known: np.ndarray | None = None,
    hardware: Hardware = HOST_ALONE,
) -> PieceLabels:
    """The rows' `atoms` (N,), in input order, serve to fill in gaps.

    `known` (N,) gives some sorted rows' populations, and is −1 for the others. The observers
    see only this process's share of the rows.
    """
    data = data.original_rows
    place, processes = hardware
    strays = data.allocate(np.bool_)
    pieces = None if consensus is None else data.allocate(np.int16)
    labeller = None if consensus is None else Labeller(consensus.terms, place)
    if data.has_gaps and consensus is not None:
        atoms = in_sorted_order(data, atoms)

    def read(chunk: slice) -> RowBlock:
        rows = data.rows(chunk)
        values = np.asfortranarray(posterior.family.comparable(rows))
        strays[chunk] = is_stray = outlier_bounds.strays_among(rows, values)
        points = nothing = np.empty(0)
        if consensus is not None:
            points = consensus.space.place(coordinates(posterior, values, atoms[chunk]))
        return RowBlock(span_of(data, chunk), values, is_stray, points, nothing, nothing, nothing)

    def label(block: RowBlock) -> RowBlock:
        if consensus is None or labeller is None or pieces is None:
            return block
        block.probabilities = np.empty((len(consensus), len(block.points)), np.float32)
        block.pieces, block.log_densities = labeller.label(block.points, block.probabilities)
        if known is not None:
            _keep_within(block, known[block.span.rows], consensus.populations)
        pieces[block.span.rows] = block.pieces
        return block

    def observe(block: RowBlock) -> list[Addition]:
        return [addition for observer in observers if (addition := observer(block))]

    width = data.n_features + (0 if consensus is None else len(consensus) // 2)
    step = max(BLOCK_CELLS // width, FEWEST_BLOCK_ROWS)
    share = processes.share(data.n_rows)

    def on_host(rows: slice) -> list[Addition]:
        return [x for chunk in data.chunks(step, rows) for x in observe(label(read(chunk)))]

    if place.on_host:
        # Rows that are decoded together go to one thread.
        observed = parallel_map(on_host, data.chunks(data.n_rows if data.unsorted else step, share))
    else:  # one thread talks to the device, while the others read and observe
        observed = parallel_map(observe, map(label, parallel_map(read, data.chunks(step, share))))
    for additions in observed:
        for add in additions:
            add()
    processes.fill_in(strays)
    if pieces is not None:
        processes.fill_in(pieces)
        pieces = in_input_order(data, pieces)
    return PieceLabels(pieces, in_input_order(data, strays))


def _keep_within(block: RowBlock, known: np.ndarray, populations: np.ndarray) -> None:
    """A row whose population is `known` (n,) takes the likeliest of that population's pieces."""
    given = np.flatnonzero(known >= 0)
    allowed = populations[:, None] == known[given]
    block.pieces[given] = np.where(allowed, block.probabilities[:, given], -1).argmax(0)
    block.probabilities[:, given] = np.eye(len(populations))[:, block.pieces[given]]
