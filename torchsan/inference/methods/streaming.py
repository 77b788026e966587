"""Adding new rows to an earlier fit's statistics, by streaming variational Bayes.

The earlier posterior is the prior. A search of the new rows alone supplies the atoms that it lacks.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.layouts import convert_factors
from torchsan.inference.engine.state import BoundModel, Factors, GroupSums, State
from torchsan.inference.posterior.variational import Optimum, VariationalPosterior
from torchsan.kernels.family import Family

TESTED_ROWS = 20_000
LEAST_GAIN, FEWEST_ROWS = 1.0, 5  # of a new atom: in nats for each of its rows, and how many
FORGOTTEN = 1.0  # an atom with fewer rows left than this is dropped
WEIGHT_STEPS, MOST_SWEEPS, SETTLED = 20, 15, 1e-4


class Update(NamedTuple):
    """A solution that joins the `past` factors, discounted by `keep`, to a fit of the new rows."""

    past: Factors
    keep: float
    alone: Optimum

    def posterior(self, blocks: Blocks) -> VariationalPosterior:
        past = _discounted(self.past, self.keep)
        new = _new_atoms(past, self.alone.state, blocks)[: past.bound.obs_law.size - 1]
        past = _with_room(past, len(new))
        state = _swept(past, new, self.alone.state, blocks)
        rows = past.counts_by_cluster.sum(0).numpy()
        return Optimum(_joined(past, state), self.alone.converged, rows).posterior(blocks)


def _discounted(q: Factors, keep: float) -> Factors:
    rows = keep * q.counts_by_cluster.sum(0)
    left = (rows >= FORGOTTEN) | (rows == rows.max())
    scaled = keep * q.sizes, keep * q.counts_by_cluster[:, left], keep * q.statistics[left]
    return Factors(q.bound, *scaled)


def _new_atoms(past: Factors, alone: State, blocks: Blocks) -> Tensor:
    """The statistics of those whose rows the past atoms fit much worse, under any weights."""
    data, sizes = blocks.data, alone.counts.sum(0)
    rows = data.rows(np.arange(0, data.n_rows, -(-data.n_rows // TESTED_ROWS)))
    old, own = (
        q.bound.family.log_predictive(q.statistics, q.bound.family.encode(rows))
        for q in (past, alone.factors)
    )
    own += (sizes / sizes.sum()).log()[:, None]
    weights = old.new_ones(len(old), 1)
    for _ in range(WEIGHT_STEPS):
        weights = (old + weights.log()).softmax(0).mean(1, keepdim=True).clamp(min=1e-9)
    xi = own.softmax(0)
    gains = xi @ (own.logsumexp(0) - (old + weights.log()).logsumexp(0)) / xi.sum(1)
    # An atom fitted to these rows flatters them, by about a nat for each of its parameters.
    gains -= alone.statistics.shape[1] / sizes
    order = (gains * sizes).nan_to_num(0).argsort(descending=True)
    return alone.statistics[order[((gains > LEAST_GAIN) & (sizes >= FEWEST_ROWS))[order]]]


def _with_room(past: Factors, n_new: int) -> Factors:
    """With empty places for the new atoms. At the limit, the most alike of the past ones merge."""
    counts, statistics = past.counts_by_cluster.T, past.statistics
    while len(statistics) + n_new > past.bound.obs_law.size:
        pair = _most_alike(past.bound.family, statistics)
        counts, statistics = _added(counts, *pair), _added(statistics, *pair)
    room = 0, 0, 0, n_new
    return Factors(past.bound, past.sizes, pad(counts, room).T, pad(statistics, room))


def _most_alike(family: Family, statistics: Tensor) -> tuple[int, int]:
    a, b = torch.triu_indices(len(statistics), len(statistics), 1)
    own = family.evidence(statistics)
    best = (family.evidence(statistics[a] + statistics[b]) - own[a] - own[b]).argmax()
    return int(a[best]), int(b[best])


def _added(rows: Tensor, a: int, b: int) -> Tensor:
    """With row b added to row a, and removed."""
    rows = rows.clone()
    rows[a] += rows[b]
    return rows[torch.arange(len(rows)) != b]


def _swept(past: Factors, new: Tensor, alone: State, blocks: Blocks) -> State:
    """CAVI on the new rows, in their own group clusters, with the past statistics always added."""
    statistics = pad(new, (0, 0, len(past.statistics) - len(new), 0))
    counts = statistics.new_ones(len(alone.rho), len(statistics))
    start = Factors(past.bound, alone.rho.sum(0), alone.rho.T @ counts, statistics)
    state = State.initial(convert_factors(start, past.bound).bound, alone.rho, counts, statistics)
    for sweep in range(MOST_SWEEPS):
        q, before = replace(state.factors, statistics=state.statistics + past.statistics), state
        state = cavi.step(state, blocks, q)
        if sweep == 0:  # even weights say nothing of a group's cluster
            state = state.replace(rho=alone.rho)
        elif (state.counts - before.counts).abs().sum() < SETTLED * blocks.data.n_rows:
            break
    return state


def _joined(past: Factors, state: State) -> State:
    """The state with the past added. Group clusters merge if that pays, or to keep within K."""
    sizes = torch.cat([past.sizes, state.factors.sizes])
    counts = torch.cat([past.counts_by_cluster, state.factors.counts_by_cluster])
    statistics, rho = past.statistics + state.statistics, pad(state.rho, (len(past.sizes), 0)).T
    bound = convert_factors(Factors(past.bound, sizes, counts, statistics), past.bound).bound
    while len(sizes) > 1:
        gain, pair = _best_merge(bound, counts)
        if gain < 0 and len(sizes) <= bound.group_law.size:
            break
        sizes, counts, rho = (_added(x, *pair) for x in (sizes, counts, rho))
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


def _best_merge(bound: BoundModel, counts: Tensor) -> tuple[float, tuple[int, int]]:
    pairs = list(combinations(range(len(counts)), 2))
    a, b = torch.tensor(pairs).T
    own = bound.obs_law.evidence(counts)
    gain, best = (bound.obs_law.evidence(counts[a] + counts[b]) - own[a] - own[b]).max(0)
    return float(gain), pairs[best]
