"""Scoring rows under an average of mixtures, a run of groups at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import SMALL_CHUNK_ROWS
from torchsan.floors import SMALL
from torchsan.inference.engine.threads import spread
from torchsan.inference.posterior.labels import RowLabels
from torchsan.inference.posterior.mixture import Mixture
from torchsan.inference.posterior.weights import Placed, shares

NEW = -1  # in place of a fitted group's index
CHUNK_CELLS = 1 << 22

# Sees each run of sorted rows with its probabilities of the reported atoms, (L*, n), on any thread.
AtomObserver = Callable[[slice, Tensor], None]


class Scores(NamedTuple):
    """Rows are in sorted order."""

    rows: RowLabels
    log_density: np.ndarray  # (N,)
    group_totals: np.ndarray  # (J,): of the log-density
    clusters: np.ndarray  # (J, K*): a new group's probabilities of the reported clusters


def score(
    mixtures: Sequence[Mixture],
    data: GroupedData,
    fitted: np.ndarray,
    n_clusters: int,
    observer: AtomObserver | None = None,
) -> Scores:
    """`fitted` (J,) is each group's index among the fitted ones, or NEW."""
    rows, log_density = RowLabels(data), data.allocate(np.float64)
    group_totals = np.zeros(data.n_groups)
    clusters = torch.zeros(data.n_groups, n_clusters, dtype=torch.float64)

    def fill(run: tuple[slice, list[slice]]) -> None:
        groups, chunks = run
        placed = [place(mixture, data, groups, chunks, fitted[groups]) for mixture in mixtures]
        weights = [each.weights for each in placed]
        clusters[groups] += sum(each.clusters for each in placed)
        for chunk in chunks:
            owners = data.chunk_groups(chunk) - groups.start
            log_density[chunk], atoms = score_rows(mixtures, weights, data, chunk, owners)
            if observer is not None:
                observer(chunk, atoms)
            rows.record(chunk, atoms)
            group_totals[groups] += np.bincount(owners, log_density[chunk], len(weights[0]))

    pieces = runs(data, mixtures[0])
    for _ in spread(fill, pieces) if mixtures[0].thread_safe else map(fill, pieces):
        pass  # each run writes to its own groups and rows
    return Scores(rows, log_density, group_totals, shares(clusters).numpy())


def runs(data: GroupedData, mixture: Mixture) -> Iterator[tuple[slice, list[slice]]]:
    """Runs of whole groups, each with the chunks of sorted rows that cover it."""
    step = int(np.clip(CHUNK_CELLS // mixture.statistics.shape[1], 64, 2 * SMALL_CHUNK_ROWS))
    cuts = np.searchsorted(data.offsets, np.arange(0, data.n_rows, step))
    for first, last in pairwise(np.unique([*cuts, data.n_groups]).tolist()):
        start, stop = data.offsets[first], data.offsets[last]
        edges = np.linspace(start, stop, max(1, round((stop - start) / step)) + 1).astype(int)
        yield slice(first, last), [slice(a, b) for a, b in pairwise(edges.tolist())]


def place(
    mixture: Mixture, data: GroupedData, groups: slice, chunks: list[slice], fitted: np.ndarray
) -> Placed:
    """A run's weights: as fitted for the known groups, and from their rows for the new ones."""
    known, new = mixture.weights.of_groups(torch.tensor(fitted).clamp(min=0)), fitted == NEW
    if not new.any():
        return Placed(known, torch.zeros(()))

    def passes() -> Iterable[tuple[Tensor, Tensor]]:
        for chunk in chunks:
            owners = torch.from_numpy(data.chunk_groups(chunk) - groups.start)
            yield owners, mixture.densities(data.rows(chunk))[0]

    again = partial(iter, list(passes())) if len(chunks) == 1 else passes
    weights, clusters = mixture.weights.place(len(new), again)
    return Placed(weights.where(torch.from_numpy(new)[:, None], known), clusters)


def score_rows(
    mixtures: Sequence[Mixture],
    weights: list[Tensor],
    data: GroupedData,
    chunk: slice,
    owners: np.ndarray,
) -> tuple[np.ndarray, Tensor]:
    """Log-densities (n,), and probabilities of the reported atoms (L*, n), over all mixtures."""
    log_density, atoms = torch.tensor(-torch.inf), torch.tensor(0.0)
    for mixture, omega in zip(mixtures, weights, strict=True):
        joint, scale = mixture.densities(data.rows(chunk))
        joint *= omega.clamp(min=SMALL).T[:, owners]
        total = joint.sum(0)
        log_density = torch.logaddexp(log_density, total.log() + scale)
        atoms = atoms + shares(mixture.atom_overlap).T @ joint / total
    return log_density.numpy() - np.log(len(mixtures)), atoms / atoms.sum(0)
