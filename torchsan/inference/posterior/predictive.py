"""Scoring rows under an average of mixtures, a run of groups at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.llvm.sweep import Scorer, Span, assign, score_groups
from torchsan.common.floors import SMALL
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import SMALL_CHUNK_ROWS, offsets_of
from torchsan.inference.engine import gpu_trials
from torchsan.inference.engine.fused import groups_within
from torchsan.inference.posterior.labels import RowLabels
from torchsan.inference.posterior.mixture import ClusteredWeights, Mixture, Placed, scaled, shares
from torchsan.inference.runtime.devices import Downloads, Placement
from torchsan.inference.runtime.threads import spread
from torchsan.kernels.quadratic import Term, Terms, batched, times_one

if TYPE_CHECKING:  # Triton may be absent
    from torchsan.backends.triton.sweep import Rows

CHUNK_CELLS = 1 << 22
NEW = -1  # in place of a fitted group's index

# Sees each run of sorted rows with its probabilities of the reported atoms, (L*, n), on any thread.
AtomObserver = Callable[[slice, Tensor], None]


class Densities:
    """Row densities, computed on the CPU. `mixtures` keep their weights on the same device."""

    place = Placement()

    def __init__(self, mixtures: Sequence[Mixture], data: GroupedData) -> None:
        self.mixtures, self.data = mixtures, data
        width = mixtures[0].statistics.shape[1]
        self.chunk_rows = int(np.clip(CHUNK_CELLS // width, 64, 2 * SMALL_CHUNK_ROWS))

    @staticmethod
    def at(place: Placement, mixtures: Sequence[Mixture], data: GroupedData) -> "Densities":
        """On this device, unless the kernel, a user's program or gaps call for the host."""
        plain, family = type(mixtures[0]) is Mixture, mixtures[0].family
        if plain and family.predicts_on_device and not (place.double().on_host or data.has_gaps):
            kind = TritonDensities if _triton_scores(place, mixtures, data) else DeviceDensities
            return kind(mixtures, data, place.double())
        fuses = plain and family.fuses and place.backend != "torch"
        return (FusedDensities if fuses else Densities)(mixtures, data)

    def __call__(self, mixture: int, chunk: slice) -> tuple[Tensor, Tensor]:
        """As `Mixture.densities`."""
        return self.mixtures[mixture].densities(self.data.rows(chunk))

    def mixed(
        self, mixture: int, omega: Tensor, groups: slice, chunk: slice
    ) -> tuple[Tensor, Tensor]:
        """Under a run's weights (B, L): log-densities (n,), and the atoms' probabilities (L, n)."""
        joint, scale = self(mixture, chunk)
        joint *= omega.clamp(min=SMALL).T[:, self._owners(groups, chunk)]
        total = joint.sum(0)
        return total.log() + scale, joint.div_(total)

    def placed(self, mixture: int, groups: slice, chunks: list[slice]) -> Placed:
        """A run's groups, taken as new."""

        def passes() -> Iterable[tuple[Tensor, Tensor, Tensor | float]]:
            for chunk in chunks:
                own = self.data.weights_of(chunk)
                rows = 1.0 if own is None else self.place.put(torch.tensor(own[:, None]))
                yield self._owners(groups, chunk), self(mixture, chunk)[0], rows

        again = partial(iter, list(passes())) if len(chunks) == 1 else passes
        return self.mixtures[mixture].weights.place(groups.stop - groups.start, again)

    def _owners(self, groups: slice, chunk: slice) -> Tensor:
        """Each row's group (n,), counted from the run's first."""
        return self.place.put(torch.from_numpy(self.data.chunk_groups(chunk) - groups.start))


class FusedDensities(Densities):
    """By the compiled pass. What it has no `Term` for, the family scores and hands to it."""

    def __init__(self, mixtures: Sequence[Mixture], data: GroupedData) -> None:
        super().__init__(mixtures, data)
        terms = (
            None if data.has_gaps else x.family.predictive_terms(x.statistics) for x in mixtures
        )
        self._scorers = [own and _scorer(own) for own in terms]

    def mixed(
        self, mixture: int, omega: Tensor, groups: slice, chunk: slice
    ) -> tuple[Tensor, Tensor]:
        own, span, scorer, more = self._task(mixture, groups, chunk)
        xi, log_omega = np.empty((omega.shape[1], span.n_rows)), omega[own].clamp(min=SMALL).log()
        out = assign(
            span, scorer, log_omega.numpy(), more_logits=more, xi=xi, by_row=True, sums=False
        )
        base = self.mixtures[mixture].family.log_base(self.data.rows(chunk))
        return torch.from_numpy(out.log_normalisers) + base, torch.from_numpy(xi)

    def placed(self, mixture: int, groups: slice, chunks: list[slice]) -> Placed:
        if not isinstance(weights := self.mixtures[mixture].weights, ClusteredWeights):
            return super().placed(mixture, groups, chunks)
        scores = np.zeros((groups.stop - groups.start, len(weights.pi)))
        for chunk in chunks:
            own, span, scorer, more = self._task(mixture, groups, chunk)
            span = Span(span.encoded, span.offsets, self.data.weights_of(chunk))
            scores[own] += score_groups(span, scorer, weights.omega.numpy(), more)
        return weights.place_by(torch.from_numpy(scores))

    def _task(
        self, mixture: int, groups: slice, chunk: slice
    ) -> tuple[slice, Span, Scorer, np.ndarray | None]:
        family, statistics = self.mixtures[mixture].family, self.mixtures[mixture].statistics
        own, offsets = groups_within(self.data.offsets[groups.start : groups.stop + 1], chunk)
        encoded = family.encode(self.data.rows(chunk))
        if scorer := self._scorers[mixture]:
            return own, Span(encoded.numpy(), offsets), scorer, None
        nothing = Scorer(times_one(range(1)), np.zeros((len(statistics), 1)), np.float64)
        logs = family.log_predictive(statistics, encoded)
        return own, Span(encoded[:0].numpy(), offsets), nothing, logs.numpy()


def _scorer(terms: Terms) -> Scorer:
    terms = sorted(terms, key=lambda term: term.power is None)
    powers = np.array([term.power.numpy() for term in terms if term.power is not None], ndmin=2)
    bounds = offsets_of(np.array([len(x.pairs) for x in terms if x.power is not None], int))
    natural = torch.cat([term.coefficients for term in terms], 1).numpy()
    pairs = np.vstack([term.pairs for term in terms])
    return Scorer(pairs, natural, np.float64, bounds, powers[: len(bounds) - 1])


class DeviceDensities(Densities):
    def __init__(self, mixtures: Sequence[Mixture], data: GroupedData, place: Placement) -> None:
        put, (n_atoms, width) = place.put, mixtures[0].statistics.shape
        self.place, self.data = replace(place, n_scored=n_atoms), data
        self.chunk_rows = self.place.block_rows(width) // 2
        self._predictors = [each.family.predictor(each.statistics, put) for each in mixtures]
        self.mixtures = [
            replace(
                each,
                weights=type(each.weights)(*map(put, vars(each.weights).values())),
                atom_overlap=put(each.atom_overlap),
            )
            for each in mixtures
        ]
        self._latest: tuple[slice, Tensor, Tensor] | None = None

    def __call__(self, mixture: int, chunk: slice) -> tuple[Tensor, Tensor]:
        encoded, base = self._encoded(chunk)
        return scaled(self._predictors[mixture](encoded), base)

    def _encoded(self, chunk: slice) -> tuple[Tensor, Tensor]:
        """These rows' encoding (c, n) and `log_base` (n,), on the device."""
        if self._latest is None or self._latest[0] != chunk:  # all mixtures encode rows alike
            family, rows, put = self.mixtures[0].family, self.data.rows(chunk), self.place.put
            self._latest = chunk, put(family.encode(rows)), put(family.log_base(rows))
        return self._latest[1:]


def _triton_scores(place: Placement, mixtures: Sequence[Mixture], data: GroupedData) -> bool:
    """Whether these mixtures have terms for Triton's pass, and it gets such sums right here."""
    if not (mixtures[0].family.fuses and gpu_trials.wanted(place, data.n_rows)):
        return False
    for mixture in mixtures:
        if (terms := mixture.family.predictive_terms(mixture.statistics)) is None:
            return False
        pairs = max((term.pairs for term in terms), key=len)
        if gpu_trials.choose_plan(place.double(), pairs, len(mixture.statistics)) is None:
            return False
    return True


class TritonDensities(DeviceDensities):
    """By the sweep's kernels, so that no features are made in the card's memory."""

    def __init__(self, mixtures: Sequence[Mixture], data: GroupedData, place: Placement) -> None:
        super().__init__(mixtures, data, place)
        self._terms = [
            [self._scorer(term) for term in each.family.predictive_terms(each.statistics) or ()]
            for each in mixtures
        ]

    def _scorer(self, term: Term) -> Callable[[Tensor], Tensor]:
        from torchsan.backends.triton import sweep as gpu

        features, put = gpu.Features(term.pairs, self.place.put), self.place.put
        tiling = features.first_plan(len(term.coefficients)).scoring
        score = features.scorer(put(term.coefficients), tiling)
        if term.power is None:
            return score
        power = put(term.power[:, None])
        return lambda x: score(x).clamp_(min=0).log1p_().mul_(power)

    def mixed(
        self, mixture: int, omega: Tensor, groups: slice, chunk: slice
    ) -> tuple[Tensor, Tensor]:
        from torchsan.backends.triton import sweep as gpu

        own, rows, xi = self._scored(mixture, groups, chunk, None)
        logs, _, _ = gpu.normalise(rows, xi, omega[own].clamp(min=SMALL).log())
        base = self._encoded(chunk)[1]
        return logs[: len(base)] + base, xi[:, : len(base)]

    def placed(self, mixture: int, groups: slice, chunks: list[slice]) -> Placed:
        from torchsan.backends.triton import sweep as gpu

        if not isinstance(weights := self.mixtures[mixture].weights, ClusteredWeights):
            return super().placed(mixture, groups, chunks)
        scores = self.place.zeros(groups.stop - groups.start, len(weights.pi))
        for chunk in chunks:
            own, rows, logits = self._scored(mixture, groups, chunk, self.data.weights_of(chunk))
            scores[own].add_(gpu.score_groups(rows, logits, weights.omega))
        return weights.place_by(scores)

    def _scored(
        self, mixture: int, groups: slice, chunk: slice, weights: np.ndarray | None
    ) -> tuple[slice, "Rows", Tensor]:
        """The chunk's groups within the run, its rows, and their log-densities (L, padded)."""
        from torchsan.backends.triton import sweep as gpu

        own, offsets = groups_within(self.data.offsets[groups.start : groups.stop + 1], chunk)
        rows = gpu.Rows.of(
            self._encoded(chunk)[0],
            self.place.put(torch.tensor(offsets, dtype=torch.int32)),
            None if weights is None else self.place.put(torch.tensor(weights)),
            int(np.diff(offsets).max()),
        )
        return own, rows, reduce(Tensor.add_, (score(rows.x) for score in self._terms[mixture]))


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
    densities = Densities.at(place or Placement(), mixtures, data)
    rows, log_density = RowLabels(data), data.allocate(np.float64)
    group_totals = np.zeros(data.n_groups)
    clusters = torch.zeros(data.n_groups, n_clusters, dtype=torch.float64)
    by_row, by_group = Downloads(), Downloads()

    def store(groups: slice, chunk: slice, logs: Tensor) -> None:
        owners, log_density[chunk] = data.chunk_groups(chunk) - groups.start, logs.numpy()
        weighted = data.weighted(chunk, logs.numpy())
        group_totals[groups] += np.bincount(owners, weighted, groups.stop - groups.start)

    def fill(run: tuple[slice, list[slice]]) -> None:
        groups, chunks = run
        placed = [place_groups(densities, i, *run, fitted[groups]) for i in range(len(mixtures))]
        if (fitted[groups] == NEW).any():
            by_group.later(clusters[groups].add_, reduce(torch.add, (x.clusters for x in placed)))
        for chunk in chunks:
            logs, atoms = score_rows(densities, [x.weights for x in placed], groups, chunk)
            if observer is not None:
                observer(chunk, atoms)
            rows.record(chunk, atoms)
            by_row.later(partial(store, groups, chunk), logs)

    pieces = runs(data, densities.chunk_rows)
    shared = mixtures[0].thread_safe and densities.place.on_host
    for _ in spread(fill, pieces) if shared else map(fill, pieces):
        pass  # each run writes to its own groups and rows
    for downloads in by_row, by_group, rows.downloads:
        downloads.finish()
    return Scores(rows, log_density, group_totals, shares(clusters).numpy())


def runs(data: GroupedData, step: int) -> Iterator[tuple[slice, list[slice]]]:
    """Runs of whole groups, each with the chunks of about `step` sorted rows that cover it."""
    cuts = np.searchsorted(data.offsets, np.arange(0, data.n_rows, step))
    for first, last in pairwise(np.unique([*cuts, data.n_groups]).tolist()):
        start, stop = data.offsets[first], data.offsets[last]
        edges = np.linspace(start, stop, max(1, round((stop - start) / step)) + 1).astype(int)
        yield slice(first, last), [slice(a, b) for a, b in pairwise(edges.tolist())]


def place_groups(
    densities: Densities, mixture: int, groups: slice, chunks: list[slice], fitted: np.ndarray
) -> Placed:
    """A run's weights: as fitted for the known groups, and from their rows for the new ones."""
    own, put, new = densities.mixtures[mixture].weights, densities.place.put, fitted == NEW
    known = own.of_groups(put(torch.tensor(fitted).clamp(min=0)))
    if not new.any():
        return Placed(known, torch.zeros(()))
    weights, clusters = densities.placed(mixture, groups, chunks)
    return Placed(weights.where(put(torch.from_numpy(new))[:, None], known), clusters)


def score_rows(
    densities: Densities, weights: list[Tensor], groups: slice, chunk: slice
) -> tuple[Tensor, Tensor]:
    """Log-densities (n,), and probabilities of the reported atoms (L*, n), over all mixtures."""
    total: tuple[Tensor, Tensor] | None = None
    for i, (mixture, omega) in enumerate(zip(densities.mixtures, weights, strict=True)):
        logs, xi = densities.mixed(i, omega, groups, chunk)
        atoms = batched(shares(mixture.atom_overlap).T[None], xi[None])[0]
        total = (logs, atoms) if total is None else (total[0].logaddexp(logs), total[1].add_(atoms))
    assert total is not None
    return total[0] - math.log(len(weights)), total[1].div_(total[1].sum(0))
