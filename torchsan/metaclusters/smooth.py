"""A smooth mixture of normals, fitted by a few steps of EM.

The ELBO rewards density, so on real data atoms go to narrow spikes and to single groups, and cut
across the populations. These cannot: none is much narrower than the others, in any direction.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.special import softmax

from torchsan.backends.interface import Request, Span, Term, Terms
from torchsan.backends.selection import choose, host_backend, small_matrices
from torchsan.backends.target import Target, out_of_memory
from torchsan.common.floors import IMPOSSIBLE
from torchsan.data.holding.rows import offsets_of

# A component's covariance is shrunk toward the pooled one, by this many rows for each dimension.
BORROWED_ROWS = 4
# It is then scaled by OWN_SHAPE, and ROUND_SHAPE × the mean variance is added to its diagonal.
OWN_SHAPE = 0.9
ROUND_SHAPE = 0.3
LEAST_VARIANCE = 1e-4  # as a share of the rows' variance
PRIOR_ROWS = 10  # a group's weights are shrunk toward the overall ones by this many rows
ROWS_A_COMPONENT = 30  # at least, at the start
POWERS = tuple(0.8**i for i in range(14))  # by which likelihoods are tempered
FEWEST_COMPONENT_ROWS = 2  # one with no more is dropped


class Points(NamedTuple):
    """Weighted rows in r dimensions, whose mean variance is about 1."""

    values: np.ndarray  # (n, r), in single precision
    groups: np.ndarray  # (n,), numbered from 0
    weights: np.ndarray  # (n,): how many rows each stands for, relative to the others
    least_variance: np.ndarray  # (r, r): added to every component's covariance

    def take(self, index: np.ndarray, weights: np.ndarray) -> Self:
        weights = (weights / weights.mean()).astype(np.float32)
        return type(self)(self.values[index], self.groups[index], weights, self.least_variance)


class GaussianComponents(NamedTuple):
    """M normals."""

    sizes: np.ndarray  # (M,): rows
    means: np.ndarray  # (M, r)
    covariances: np.ndarray  # (M, r, r)

    @property
    def shares(self) -> np.ndarray:
        return self.sizes / self.sizes.sum()

    def take(self, kept: np.ndarray) -> "GaussianComponents":
        return GaussianComponents(self.sizes[kept], self.means[kept], self.covariances[kept])

    def terms(self, weighted: bool = True) -> Terms:
        """Their log-densities, up to a constant; if `weighted`, plus the log of each one's size."""
        size = self.means.shape[1] + 1
        i, j = np.triu_indices(size)
        means = np.pad(self.means, ((0, 0), (1, 0)), constant_values=1)
        # The inverse of E xxᵀ, for x = (1, y), is the form of 1 + the squared distance.
        forms = np.pad(self.covariances, ((0, 0), (1, 0), (1, 0)))[:, i, j]
        forms = np.ascontiguousarray(forms + means[:, i] * means[:, j])
        log_volumes = small_matrices().log_determinants(forms, size, invert=True) / 2
        forms *= np.where(i == j, 0.5, 1)
        log_sizes = np.log(self.sizes) if weighted else 0
        forms[:, 0] += log_sizes - log_volumes
        return [Term(np.column_stack([i, j]), torch.from_numpy(forms))]


class Expectation(NamedTuple):
    """The sums of an E step."""

    counts: np.ndarray  # (B, M): each group's rows at each component
    statistics: np.ndarray  # (M, S): of the upper triangle of x xᵀ, for x = (1, row)
    log_likelihoods: np.ndarray  # (B,): of each group, up to a constant for each row


def e_step(
    components: GaussianComponents,
    span: Span,
    values: np.ndarray,
    counts: np.ndarray,
    allowed: np.ndarray | None = None,
    xi: np.ndarray | None = None,
    power: float = 1.0,
) -> Expectation:
    """For rows (r, n) that are sorted by group, with weights from each group's `counts` (B, M).

    A row joins only the components that are `allowed` (M, n). `xi` (M, n) is filled if given.
    The likelihoods and weights are raised to this `power`.
    """
    weights = counts + PRIOR_ROWS * components.shares
    backend = host_backend(torch.float32)
    (term,) = components.terms(weighted=False)
    assigned = backend.scorer([term._replace(coefficients=power * term.coefficients)]).assign(
        backend.prepare(span, torch.from_numpy(values)),
        torch.from_numpy(power * np.log(weights / weights.sum(1, keepdims=True))),
        Request(xi=None if xi is None else torch.from_numpy(xi)),
        None if allowed is None else torch.from_numpy(IMPOSSIBLE * ~allowed),
    )
    sums = assigned.counts, assigned.statistics, assigned.group_totals
    return Expectation(*(values.double().numpy() for values in sums))


def links_between(components: GaussianComponents, points: Points, counts: np.ndarray) -> np.ndarray:
    """(M, M), summing to 1: how many rows each two components share, under the groups' `counts`.

    In many dimensions a row is sure of its component. So the likelihoods are tempered until the
    usual row is shared by two, which shows who borders on whom.
    """
    order = np.argsort(points.groups, kind="stable")
    values = np.array(points.values[order].T, float, order="C")
    span = Span.whole(offsets_of(np.bincount(points.groups)))
    xi = np.empty((len(components.sizes), len(order)))
    e_step(components, span, values, counts, xi=xi, power=POWERS[len(POWERS) // 2])
    logits = np.log(xi.astype(np.float32).clip(1e-30)) / np.float32(POWERS[len(POWERS) // 2])
    some = logits[:, :: 1 + len(order) // 1000]
    power = next(
        (p for p in POWERS if np.square(softmax(p * some, 0)).sum(0).mean() <= 0.5), POWERS[-1]
    )
    xi = softmax(power * logits, 0)
    links = xi * points.weights[order] @ xi.T
    return links / links.sum()


class Labeller:
    """Gives rows their likeliest components, in single precision, on the host or a device."""

    def __init__(self, terms: Terms, target: Target | None = None) -> None:
        self._terms = terms
        self._use(target or Target())

    def _use(self, target: Target) -> None:
        ((pairs, coefficients, _),) = self._terms
        self._target = replace(target, dtype=torch.float32)
        self._backend = choose(self._target, pairs, len(coefficients))
        self._scorer = self._backend.scorer(self._terms)

    def label(
        self, values: np.ndarray, xi: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For rows (n, r): their components (n,), and their log-densities (n,) up to a constant.

        `xi` (M, n) is filled with their probabilities. If a device is full, the host takes over.
        """
        if not len(values):
            return np.zeros(0, int), np.zeros(0)
        filled = None if xi is None else torch.from_numpy(xi)
        try:
            return self._label(values, filled)
        except RuntimeError as error:
            if self._target.on_host or not out_of_memory(error):
                raise
        self._use(Target())
        return self._label(values, filled)

    def _label(self, values: np.ndarray, xi: torch.Tensor | None) -> tuple[np.ndarray, np.ndarray]:
        target = self._target
        rows = target.put(torch.tensor(values, dtype=self._backend.block_dtype)).T
        on_target = xi if xi is None or target.on_host else rows.new_empty(xi.shape)
        assigned = self._scorer.assign(
            self._backend.prepare(Span.whole(np.array([0, len(values)])), rows),
            target.zeros(1, len(self._terms[0].coefficients)),
            Request(sums=False, by_row=True, xi=on_target),
        )
        if xi is not None and on_target is not None and not target.on_host:
            xi.copy_(on_target.cpu())
        return assigned.labels.cpu().numpy().astype(int), assigned.log_normalisers.cpu().numpy()


def likeliest(terms: Terms, values: np.ndarray, xi: np.ndarray | None = None) -> np.ndarray:
    """Each row's component (n,), for rows (n, r). `xi` (M, n) is filled with its probabilities."""
    return Labeller(terms).label(values, xi)[0]


def indicators(labels: np.ndarray) -> np.ndarray:
    """(k, n): 1 where a row has the label."""
    return (labels == np.arange(labels.max() + 1)[:, None]).astype(np.float32)


def fit_components(
    points: Points, labels: np.ndarray, steps: int, allowed: np.ndarray | None = None
) -> tuple[GaussianComponents, np.ndarray, np.ndarray]:
    """EM from each row's component (n,), or −1 for none, with weights for each group.

    A row joins only the components that are `allowed` (M, n). Returns those that are left, their
    places among the M, and the groups' counts (J, M) of them.
    """
    sizes = np.bincount(labels + 1)[1:]
    places = np.flatnonzero(is_occupied(sizes))
    members = [np.flatnonzero(labels == place) for place in places]
    weights = points.weights
    x = np.pad(points.values, ((0, 0), (1, 0)), constant_values=1)
    i, j = np.triu_indices(x.shape[1])
    sums = np.array([(x[rows].T * weights[rows] @ x[rows])[i, j] for rows in members], float)
    n_groups = points.groups.max() + 1
    counts = np.column_stack(
        [np.bincount(points.groups[rows], weights[rows], n_groups) for rows in members]
    )
    components = m_step(sums, points.least_variance)

    order = np.argsort(points.groups, kind="stable")
    values = np.array(points.values[order].T, float, order="C")
    span = Span.whole(offsets_of(np.bincount(points.groups)), weights[order].astype(float))
    for _ in range(steps):
        mask = None if allowed is None else allowed[places][:, order]
        counts, sums, _ = e_step(components, span, values, counts, mask)
        kept = is_occupied(sums[:, 0], weights.min())
        counts = counts[:, kept]
        places = places[kept]
        components = m_step(sums[kept], points.least_variance)
    return components, places, counts + PRIOR_ROWS * components.shares


def is_occupied(sizes: np.ndarray, least_weight: float = 1.0) -> np.ndarray:
    """(M,): which components to keep. A row stands for at least the `least_weight`."""
    return sizes > min(FEWEST_COMPONENT_ROWS * least_weight, sizes.max() / 2)


def m_step(sums: np.ndarray, least_variance: np.ndarray) -> GaussianComponents:
    """The M step, from `Expectation.statistics` (M, S)."""
    r = len(least_variance)
    i, j = np.triu_indices(r + 1)
    moments = np.empty((len(sums), r + 1, r + 1))
    moments[:, i, j] = moments[:, j, i] = sums
    sizes = moments[:, 0, 0].copy()
    means = moments[:, 0, 1:] / sizes[:, None]
    scatters = moments[:, 1:, 1:] - moments[:, 1:, :1] * means[:, None]
    pooled = scatters.sum(0) / sizes.sum()
    borrowed = BORROWED_ROWS * r
    shapes = (scatters + borrowed * pooled) / (sizes + borrowed)[:, None, None]
    floor = (ROUND_SHAPE * np.trace(pooled) / r + LEAST_VARIANCE) * np.eye(r) + least_variance
    return GaussianComponents(sizes, means, OWN_SHAPE * shapes + floor)
