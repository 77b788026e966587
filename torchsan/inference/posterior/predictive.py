"""Scoring rows under an average of mixtures, a run of groups at a time."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary, proxy

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.indexing import add_rows
from torchsan.backends.interface import Backend, Request, Span, Term, linear_pairs
from torchsan.backends.selection import choose, setting
from torchsan.backends.torch.sweep import TorchBackend
from torchsan.common.floors import SMALL
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import SMALL_CHUNK_ROWS, Rows
from torchsan.inference.posterior.labels import RowLabels
from torchsan.inference.posterior.mixture import Likelihoods, Mixture, Placed, shares
from torchsan.inference.runtime.devices import Downloads, Placement
from torchsan.inference.runtime.threads import parallel_map
from torchsan.kernels.family import Family
from torchsan.kernels.quadratic import batched

CHUNK_CELLS = 1 << 22  # of features, on the host
T = TypeVar("T")
NEW = -1  # in place of a fitted group's index

# Sees each run of sorted rows with its probabilities of the reported atoms, (L*, n), on any thread.
AtomObserver = Callable[[slice, Tensor], None]


@dataclass
class Chunk:
    """Some rows. They are encoded once for all mixtures, which encode rows alike."""

    span: Span
    rows: Rows
    _encoding: tuple[Tensor, Tensor] | None = None

    def encoding(self, family: Family, place: Placement) -> tuple[Tensor, Tensor]:
        """The encoded rows (c, n) and their `log_base` (n,), on the device."""
        if self._encoding is None:
            encoded = place.put(family.encode(self.rows))
            self._encoding = encoded, place.put(family.log_base(self.rows))
        return self._encoding


class Predictive:
    """One mixture's posterior predictive log-densities, as a backend takes them.

    Where they are a sum of `Term`s the backend works them out. Otherwise it is given them.
    """

    def __init__(self, mixture: Mixture, place: Placement, has_gaps: bool) -> None:
        self.mixture = proxy(mixture)  # so that `_ON_HOST` does not keep it alive
        self.place = place
        family = mixture.family
        self.n_atoms = len(mixture.statistics)
        terms = None
        if type(mixture) is Mixture and family.fuses and not has_gaps:
            terms = family.predictive_terms(mixture.statistics)
        self.has_terms = terms is not None
        self.predictor = None
        if terms is None:
            terms = [Term(linear_pairs(range(1)), mixture.statistics.new_zeros(self.n_atoms, 1))]
            if not place.on_host:
                self.predictor = family.predictor(mixture.statistics, place.put)
        longest = max((term.pairs for term in terms), key=len)
        self.backend: Backend = choose(place, longest, self.n_atoms)
        self.scorer = self.backend.scorer(terms)

    def assign(self, chunk: Chunk, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        """Under the log-weights (B, L) of the chunk's runs: log-densities (n,), and ξ (L, n)."""
        block, logits, log_base = self._arguments(chunk, chunk.span._replace(weights=None))
        xi = log_weights.new_empty(self.n_atoms, chunk.span.n_rows)
        request = Request(sums=False, by_row=True, xi=xi)
        assigned = self.scorer.assign(block, log_weights, request, logits)
        return assigned.log_normalisers + log_base, xi

    def score_groups(self, chunk: Chunk, omega: Tensor) -> Tensor:
        block, logits, _ = self._arguments(chunk, chunk.span)
        return self.scorer.score_groups(block, omega, logits)

    def _arguments(self, chunk: Chunk, span: Span) -> tuple[Any, Tensor | None, Tensor]:
        """The block, any logits (L, n) that the terms leave out, and what all atoms share (n,)."""
        if self.has_terms or self.predictor:
            encoded, log_base = chunk.encoding(self.mixture.family, self.place)
            if self.predictor is None:
                return self.backend.prepare(span, encoded), None, log_base
            logits = self.predictor(encoded)
        else:
            logits, log_base = self.mixture.log_densities(chunk.rows)
        logits = logits.detach().double()
        return self.backend.prepare(span, logits[:0]), logits, log_base


_ON_HOST: WeakKeyDictionary[Mixture, dict[tuple, Predictive]] = WeakKeyDictionary()


def predictive_of(mixture: Mixture, place: Placement, has_gaps: bool) -> Predictive:
    """On the host it is kept, since making one takes longer than scoring a small group."""
    if not place.on_host:
        return Predictive(mixture, place, has_gaps)
    made = _ON_HOST.setdefault(mixture, {})
    key = place.backend, setting.get(), has_gaps
    if key not in made:
        made[key] = Predictive(mixture, place, has_gaps)
    return made[key]


def responsibilities(mixture: Mixture, rows: Rows, groups: np.ndarray) -> Tensor:
    """ξ (L, n) of a sample of rows from the fitted `groups` (n,), in any order."""
    predictive = Predictive(mixture, Placement(), bool(np.isnan(rows.values).any()))
    chunk = Chunk(Span.whole(np.arange(len(groups) + 1)), rows)
    return predictive.assign(chunk, safe_log(mixture.weights.of_groups(torch.tensor(groups))))[1]


def safe_log(weights: Tensor) -> Tensor:
    return weights.clamp(min=SMALL).log_()


class Densities:
    """The data's rows under some mixtures, whose weights are moved to the same device.

    That is the host if the kernel, a user's program or gaps call for it.
    """

    def __init__(
        self, mixtures: Sequence[Mixture], data: GroupedData, place: Placement | None = None
    ) -> None:
        place = (place or Placement()).double()
        first = mixtures[0]
        if type(first) is not Mixture or not first.family.predicts_on_device or data.has_gaps:
            place = Placement(backend=place.backend)
        self.place = place
        self.data = data
        self._given = mixtures  # which the predictives refer to
        self.mixtures = mixtures if place.on_host else [_moved(each, place) for each in mixtures]
        self.predictives = [predictive_of(each, place, data.has_gaps) for each in mixtures]
        n_atoms, width = first.statistics.shape
        if place.on_host:
            self.chunk_rows = int(np.clip(CHUNK_CELLS // width, 64, 2 * SMALL_CHUNK_ROWS))
        else:
            footprint = TorchBackend(place).footprint(width, width, n_atoms, resident=False)
            self.chunk_rows = place.block_rows(footprint) // 2
        self.can_share = first.thread_safe and place.on_host
        self._latest = threading.local()

    def map_chunks(self, task: Callable[[slice], T], chunks: list[slice]) -> Iterator[T]:
        """Threads take the runs of sorted rows. Unsorted ones are one run, so they take chunks."""
        return (parallel_map if self.can_share and self.data.unsorted else map)(task, chunks)

    def chunk(self, groups: slice, rows: slice) -> Chunk:
        """These rows of a run of groups, which its span counts from the run's first."""
        if getattr(self._latest, "key", None) != (groups, rows):
            weights = self.data.weights_of(rows)
            if self.data.unsorted is None:
                span = Span.within(self.data.offsets[groups.start : groups.stop + 1], rows, weights)
            else:
                span = Span.unsorted(self.data.chunk_groups(rows), rows, weights)
                assert isinstance(span.groups, Tensor)
                span = span._replace(groups=self.place.put(span.groups))
            self._latest.chunk = Chunk(span, self.data.rows(rows))
            self._latest.key = groups, rows
        return self._latest.chunk


def _moved(mixture: Mixture, place: Placement) -> Mixture:
    weights = type(mixture.weights)(*map(place.put, vars(mixture.weights).values()))
    return replace(mixture, weights=weights, atom_overlap=place.put(mixture.atom_overlap))


@dataclass
class Run:
    """Consecutive groups under one mixture, as `mixture.NewGroups`."""

    densities: Densities
    predictive: Predictive
    groups: slice
    chunks: list[slice]
    _kept: list[Likelihoods] | None = None

    @property
    def n_groups(self) -> int:
        return self.groups.stop - self.groups.start

    def log_likelihoods(self, omega: Tensor) -> Tensor:
        def score_chunk(rows: slice) -> tuple[Span, Tensor]:
            chunk = self.densities.chunk(self.groups, rows)
            return chunk.span, self.predictive.score_groups(chunk, omega)

        scores = omega.new_zeros(self.n_groups, len(omega))
        for span, of_runs in self.densities.map_chunks(score_chunk, self.chunks):
            add_rows(scores, span.groups, of_runs)
        return scores

    def likelihoods(self) -> Iterable[Likelihoods]:
        if len(self.chunks) > 1:
            return map(self._likelihoods, self.chunks)
        if self._kept is None:
            self._kept = [self._likelihoods(self.chunks[0])]
        return self._kept

    def _likelihoods(self, rows: slice) -> Likelihoods:
        place = self.densities.place
        chunk = self.densities.chunk(self.groups, rows)
        even = place.zeros(chunk.span.n_groups, self.predictive.n_atoms)
        _, xi = self.predictive.assign(chunk, even)
        groups = torch.from_numpy(self.densities.data.chunk_groups(rows) - self.groups.start)
        weights = chunk.span.weights
        row_weights = None if weights is None else place.put(torch.tensor(weights))
        return Likelihoods(xi.T.contiguous(), place.put(groups), row_weights)


class Scores(NamedTuple):
    """Rows are in sorted order."""

    rows: RowLabels
    log_density: np.ndarray  # (N,)
    group_totals: np.ndarray  # (J,): of the log-density
    clusters: np.ndarray  # (J, K*): a new group's probabilities of the reported group clusters


def score(
    mixtures: Sequence[Mixture],
    data: GroupedData,
    fitted: np.ndarray,
    n_clusters: int,
    observer: AtomObserver | None = None,
    place: Placement | None = None,
) -> Scores:
    """`fitted` (J,) is each group's index among the fitted ones, or NEW."""
    densities = Densities(mixtures, data, place)
    rows = RowLabels(data)
    log_density = data.allocate(np.float64)
    group_totals = np.zeros(data.n_groups)
    clusters = torch.zeros(data.n_groups, n_clusters, dtype=torch.float64)
    by_row = Downloads()
    by_group = Downloads()

    def store(groups: slice, chunk: slice, logs: Tensor) -> None:
        log_density[chunk] = logs.numpy()
        row_groups = data.chunk_groups(chunk) - groups.start
        weighted = data.weighted(chunk, logs.numpy())
        if data.unsorted is None:
            group_totals[groups] += np.bincount(row_groups, weighted, groups.stop - groups.start)
        else:
            np.add.at(group_totals, row_groups, weighted)

    def fill(run: tuple[slice, list[slice]]) -> None:
        groups, chunks = run
        placed = [place_groups(densities, i, *run, fitted[groups]) for i in range(len(mixtures))]
        if (fitted[groups] == NEW).any():
            by_group.later(clusters[groups].add_, reduce(torch.add, (x.clusters for x in placed)))

        log_weights = [safe_log(x.weights) for x in placed]

        def label(chunk: slice) -> Tensor:
            logs, atoms = score_rows(densities, log_weights, groups, chunk)
            if observer is not None:
                observer(chunk, atoms)
            rows.record(chunk, atoms)
            return logs

        for chunk, logs in zip(chunks, densities.map_chunks(label, chunks), strict=True):
            by_row.later(partial(store, groups, chunk), logs)

    for _ in (parallel_map if densities.can_share else map)(fill, runs(data, densities.chunk_rows)):
        pass  # each run writes to its own groups and rows
    for downloads in by_row, by_group, rows.downloads:
        downloads.finish()
    return Scores(rows, log_density, group_totals, shares(clusters).numpy())


def runs(data: GroupedData, step: int) -> Iterator[tuple[slice, list[slice]]]:
    """Runs of whole groups, each with the chunks of about `step` rows that cover it."""
    if data.unsorted is not None:  # any chunk may have rows of any group
        yield slice(0, data.n_groups), list(data.chunks(step))
        return
    cuts = np.searchsorted(data.offsets, np.arange(0, data.n_rows, step))
    for first, last in pairwise(np.unique([*cuts, data.n_groups]).tolist()):
        start = data.offsets[first]
        stop = data.offsets[last]
        edges = np.linspace(start, stop, max(1, round((stop - start) / step)) + 1).astype(int)
        yield slice(first, last), [slice(a, b) for a, b in pairwise(edges.tolist())]


def place_groups(
    densities: Densities, mixture: int, groups: slice, chunks: list[slice], fitted: np.ndarray
) -> Placed:
    """A run's weights: as fitted for the known groups, and from their rows for the new ones."""
    weights = densities.mixtures[mixture].weights
    put = densities.place.put
    known = weights.of_groups(put(torch.tensor(fitted).clamp(min=0)))
    is_new = fitted == NEW
    if not is_new.any():
        return Placed(known, torch.zeros(()))
    new = weights.place(Run(densities, densities.predictives[mixture], groups, chunks))
    return Placed(new.weights.where(put(torch.from_numpy(is_new))[:, None], known), new.clusters)


def score_rows(
    densities: Densities, log_weights: list[Tensor], groups: slice, rows: slice
) -> tuple[Tensor, Tensor]:
    """Log-densities (n,), and probabilities of the reported atoms (L*, n), over all mixtures."""
    chunk = densities.chunk(groups, rows)

    def score_one(
        mixture: Mixture, predictive: Predictive, of_groups: Tensor
    ) -> tuple[Tensor, Tensor]:
        logs, xi = predictive.assign(chunk, of_groups[chunk.span.groups])
        return logs, batched(shares(mixture.atom_overlap).T[None], xi[None])[0]

    scored = map(score_one, densities.mixtures, densities.predictives, log_weights)
    log_density, atoms = next(scored)
    for logs, more in scored:
        log_density = log_density.logaddexp(logs)
        atoms += more
    return log_density - math.log(len(log_weights)), atoms.div_(atoms.sum(0))
