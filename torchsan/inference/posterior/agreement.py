"""Whether a sampler's chains agree: on the log-likelihood, the counts, and the partitions.

Each is a split R-hat (Gelman et al., 2013), from the variances between and within half-chains.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.floors import TINY
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.posterior.mixture import ClusteredWeights, Mixture

R_HAT_LIMIT = 1.1
# A partition or a count may hardly vary, and one chain's brief excursion is then no disagreement.
# So the variance within a chain counts as at least this: that of a rare event, or for the atoms,
# that of a stray row or two that come and go.
VARIANCE_FLOOR = 0.05
COUNT_FLOORS = {"n_group_clusters": VARIANCE_FLOOR, "n_obs_clusters": 0.5}
# The same floor for the log-likelihood's standard deviation, in nats a row: too small to matter.
LOG_LIKELIHOOD_SD_FLOOR = 2e-3
PAIRED_ITEMS = 300  # of the groups, and of the rows
SCORED_ROWS = 3000
MIN_DRAWS = 4  # kept draws per chain, so that each half has a variance
MEANINGS = {
    "mixture_log_likelihood": "the log-likelihood",
    "log_likelihood": "the log-likelihood",
    "n_group_clusters": "the number of group clusters",
    "n_obs_clusters": "the number of atoms",
    "group_coclustering": "which groups go together",
    "obs_coclustering": "which rows go together",
}


def r_hats(
    traces: Tensors, mixtures: Sequence[Mixture], atoms: Sequence[Tensor], data: GroupedData
) -> dict[str, float]:
    """R-hats by the names in MEANINGS. Draws are interleaved: chain 0, chain 1, ..., chain 0."""
    n_chains = len(traces["log_likelihood"])
    by_name = {
        name: split_r_hat(traces[name], floor)
        for name, floor in COUNT_FLOORS.items()
        if name in traces
    }
    if len(mixtures) < MIN_DRAWS * n_chains:
        return by_name | {"log_likelihood": split_r_hat(traces["log_likelihood"])}
    log_likelihoods = _log_likelihoods(mixtures, data).view(-1, n_chains).T
    sd_floor = LOG_LIKELIHOOD_SD_FLOOR * min(data.n_rows, SCORED_ROWS)
    by_name["mixture_log_likelihood"] = split_r_hat(log_likelihoods, sd_floor**2)
    clusters = [m.weights.membership for m in mixtures if isinstance(m.weights, ClusteredWeights)]
    if clusters:
        by_name["group_coclustering"] = coclustering_r_hat(clusters, n_chains)
    by_name["obs_coclustering"] = coclustering_r_hat(atoms, n_chains)
    return by_name


def _log_likelihoods(mixtures: Sequence[Mixture], data: GroupedData) -> Tensor:
    """The log-likelihood of a sample of rows under each draw, with their atoms summed out.

    The traced one conditions on each row's atom, so it drifts while two atoms trade the
    rows of one population, though nothing that is reported changes.
    """
    index = np.sort(_sample_indices(data.n_rows, SCORED_ROWS))
    rows = data.rows(index)
    groups = torch.from_numpy(data.groups_of(index))
    sums = []
    for mixture in mixtures:
        densities, log_scale = mixture.densities(rows)
        mixed = (densities.T * mixture.weights.of_groups(groups)).sum(1)
        sums.append((mixed.clamp_(min=TINY).log_() + log_scale).sum())
    return torch.stack(sums)


def _sample_indices(n: int, most: int) -> np.ndarray:
    return np.random.default_rng(SUMMARY_SEED).choice(n, min(n, most), replace=False)


def disputed(r_hats: dict[str, float]) -> list[str]:
    return [name for name, r_hat in r_hats.items() if not r_hat < R_HAT_LIMIT]


def split_r_hat(trace: Tensor, min_variance: float = TINY) -> float:
    """The split R-hat of a trace (chains, draws)."""
    n = trace.shape[1] // 2
    if n < MIN_DRAWS // 2:
        return np.inf
    halves = torch.cat([trace[:, :n], trace[:, -n:]])
    return _r_hat(halves.mean(1).var(), halves.var(1).mean(), n, min_variance)


def coclustering_r_hat(drawn: Sequence[Tensor], n_chains: int) -> float:
    """R-hat of whether two items share a label, pooled over pairs. The chains are interleaved."""
    chosen = _sample_indices(len(drawn[0]), PAIRED_ITEMS)
    labels = torch.stack([draw[chosen] for draw in drawn]).unflatten(0, (-1, n_chains))
    n = len(labels) // 2
    first, second = torch.triu_indices(len(chosen), len(chosen), 1)
    total, squares = torch.zeros(2, len(first), dtype=torch.float64)
    halves = torch.cat([labels[:n], labels[-n:]], 1).unbind(1)
    for half in halves:
        together = (half[:, :, None] == half[:, None]).sum(0)[first, second].double() / n
        total += together
        squares += together**2
    between = (squares - total**2 / len(halves)).sum() / (len(halves) - 1)
    within = (total - squares).sum() / len(halves) * n / (n - 1)
    # Pairs that are never together agree trivially, so only the others set the floor.
    return _r_hat(between, within, n, VARIANCE_FLOOR * float(total.sum()) / len(halves) + TINY)


def _r_hat(between: Tensor, within: Tensor, n: int, min_variance: float) -> float:
    """`between` is the variance of the half-chains' means, and `n` their length."""
    return float((1 + (between - within / n) / within.clamp(min=min_variance)).sqrt())
