"""Adding new rows to an earlier fit's statistics, by streaming variational Bayes.

The earlier posterior is the prior. A search of the new rows alone supplies the atoms that it lacks.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.layouts import convert_factors
from torchsan.inference.engine.state import Factors, GroupSums, State
from torchsan.inference.posterior.mixture import Likelihoods, fit_group_weights
from torchsan.inference.posterior.variational import Optimum, VariationalPosterior

TESTED_ROWS = 20_000  # enough to tell which atoms are new
NEW_ATOM_MIN_GAIN = 1.0  # in nats for each of its rows
NEW_ATOM_MIN_ROWS = 5
PAST_ATOM_MIN_ROWS = 1.0  # after the discount
WEIGHT_STEPS = 20
MAX_SWEEPS = 15
TOLERANCE = 1e-4  # on the share of the rows that a sweep moves


class Update(NamedTuple):
    """A solution that joins the `past` factors, discounted by `keep`, to the new rows `alone`."""

    past: Factors
    keep: float
    alone: Optimum

    def posterior(self, blocks: Blocks) -> VariationalPosterior:
        past = _discounted(self.past, self.keep)
        new_atoms = _new_atoms(past, self.alone.state, blocks)[: past.bound.obs_law.size - 1]
        past = _with_room(past, len(new_atoms))
        state = _fit_new_rows(past, new_atoms, self.alone.state, blocks)
        rows = past.counts_by_cluster.sum(0).numpy()
        return Optimum(_joined(past, state), self.alone.converged, rows).posterior(blocks)


def _discounted(q: Factors, keep: float) -> Factors:
    rows = keep * q.counts_by_cluster.sum(0)
    kept = (rows >= PAST_ATOM_MIN_ROWS) | (rows == rows.max())
    counts = q.counts_by_cluster[:, kept]
    return Factors(q.bound, keep * q.sizes, keep * counts, keep * q.statistics[kept])


def _new_atoms(past: Factors, alone: State, blocks: Blocks) -> Tensor:
    """The statistics of those atoms whose rows the past ones fit much worse, under any weights."""
    data = blocks.data
    rows = data.rows(np.arange(0, data.n_rows, math.ceil(data.n_rows / TESTED_ROWS)))

    def log_densities(q: Factors) -> Tensor:
        return q.bound.family.log_predictive(q.statistics, q.bound.family.encode(rows))

    under_past = log_densities(past)
    as_one_group = Likelihoods(under_past.softmax(0).T, torch.zeros(len(rows.values)).long(), None)
    prior = under_past.new_full((len(under_past),), 1e-9 * len(rows.values))  # no weight is 0
    weights = fit_group_weights(1, prior, lambda: [as_one_group], WEIGHT_STEPS).T
    sizes = alone.counts.sum(0)
    under_new = log_densities(alone.factors) + (sizes / sizes.sum()).log()[:, None]
    xi = under_new.softmax(0)
    gains = xi @ (under_new.logsumexp(0) - (under_past + weights.log()).logsumexp(0)) / xi.sum(1)
    # An atom overfits these rows, by about a nat for each of its parameters.
    gains -= alone.statistics.shape[1] / sizes
    is_new = (gains > NEW_ATOM_MIN_GAIN) & (sizes >= NEW_ATOM_MIN_ROWS)
    order = (gains * sizes).nan_to_num(0).argsort(descending=True)
    return alone.statistics[order[is_new[order]]]


def _with_room(past: Factors, n_new: int) -> Factors:
    """With empty places for the new atoms. At the limit, the most alike of the past ones merge."""
    counts = past.counts_by_cluster.T
    statistics = past.statistics
    while len(statistics) + n_new > past.bound.obs_law.size:
        _, pair = _best_merge(past.bound.family.evidence, statistics)
        counts = _merge_rows(counts, pair)
        statistics = _merge_rows(statistics, pair)
    new_rows = (0, 0, 0, n_new)
    return Factors(past.bound, past.sizes, pad(counts, new_rows).T, pad(statistics, new_rows))


def _best_merge(
    evidence: Callable[[Tensor], Tensor], rows: Tensor
) -> tuple[float, tuple[int, int]]:
    """The most evidence that adding two rows of statistics can gain, and which two."""
    a, b = torch.triu_indices(len(rows), len(rows), 1)
    apart = evidence(rows)
    gain, best = (evidence(rows[a] + rows[b]) - apart[a] - apart[b]).max(0)
    return float(gain), (int(a[best]), int(b[best]))


def _merge_rows(rows: Tensor, pair: tuple[int, int]) -> Tensor:
    """With the pair's second row added to its first, and removed."""
    a, b = pair
    rows = rows.clone()
    rows[a] += rows[b]
    return rows[torch.arange(len(rows)) != b]


def _fit_new_rows(past: Factors, new_atoms: Tensor, alone: State, blocks: Blocks) -> State:
    """CAVI on the new rows, in their own group clusters, with the past statistics always added."""
    statistics = pad(new_atoms, (0, 0, len(past.statistics) - len(new_atoms), 0))
    counts = statistics.new_ones(len(alone.rho), len(statistics))
    start = Factors(past.bound, alone.rho.sum(0), alone.rho.T @ counts, statistics)
    state = State.initial(convert_factors(start, past.bound).bound, alone.rho, counts, statistics)
    for sweep in range(MAX_SWEEPS):
        before = state
        q = replace(state.factors, statistics=state.statistics + past.statistics)
        state = cavi.step(state, blocks, q)
        if sweep == 0:  # even weights say nothing of a group's cluster
            state = state.replace(rho=alone.rho)
        elif (state.counts - before.counts).abs().sum() < TOLERANCE * blocks.data.n_rows:
            break
    return state


def _joined(past: Factors, state: State) -> State:
    """The state with the past added. Group clusters merge if that gains, or to keep within K."""
    sizes = torch.cat([past.sizes, state.factors.sizes])
    counts = torch.cat([past.counts_by_cluster, state.factors.counts_by_cluster])
    statistics = past.statistics + state.statistics
    rho = pad(state.rho, (len(past.sizes), 0)).T
    bound = convert_factors(Factors(past.bound, sizes, counts, statistics), past.bound).bound
    while len(sizes) > 1:
        gain, pair = _best_merge(bound.obs_law.evidence, counts)
        if gain < 0 and len(sizes) <= bound.group_law.size:
            break
        sizes = _merge_rows(sizes, pair)
        counts = _merge_rows(counts, pair)
        rho = _merge_rows(rho, pair)
    total = state.replace(
        bound=bound,
        rho=rho.T.contiguous(),
        statistics=statistics,
        cluster_ids=tuple(range(len(sizes))),
        known_sums=GroupSums(sizes, counts, None),
    ).with_updated_hyperparameters()
    # Less the past's evidence, the ELBO is that of the new rows given the earlier ones.
    earlier = sum(convert_factors(past, total.bound).evidence_parts().values())
    return total.replace(row_entropy=total.row_entropy - earlier, known_sums=total.known_sums)
