"""From a sampler's draws to the point partitions and the posterior of a Fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.packing import nest, unnest
from torchsan.inference.methods.mcmc.chains import ChainOutput
from torchsan.inference.posterior.partition import Draws
from torchsan.kernels.family import Family, tensor
from torchsan.results import prediction
from torchsan.results.clustering import rank_by_size
from torchsan.results.labelling import RowLabels
from torchsan.results.posterior import Mixture, Posterior

LABELLING_DRAWS = 24
R_HAT_LIMIT = 1.1
OWN_TENSORS = ("statistics", "omega", "pi", "membership", "new_group_prior")


def label_samples(samples: ChainOutput, data: GroupedData, family: Family) -> dict[str, Any]:
    """The fields of a Fit that come from a sampler."""
    kept, clustered = samples.kept, "new_group_prior" not in samples.kept[0]
    row_labels, row_confidence, atom_overlaps = _summarise([draw["labels"] for draw in kept])
    group_labels = group_confidence = None
    cluster_overlaps = [torch.zeros(0, 0, dtype=torch.float64)] * len(kept)
    if clustered:
        memberships = [draw["membership"] for draw in kept]
        group_labels, group_confidence, cluster_overlaps = _summarise(memberships)
    mixtures = [
        Mixture(
            family=replace(family, **unnest("shared", draw)),
            atom_overlap=_with_rows(atoms, len(draw["statistics"])),
            cluster_overlap=_with_rows(clusters, len(draw["pi"])),
            **{name: draw[name] for name in OWN_TENSORS if name in draw},
        )
        for draw, atoms, clusters in zip(kept, atom_overlaps, cluster_overlaps, strict=True)
    ]
    rows = RowLabels(data)
    if len(samples.tracked) < data.n_rows:
        _label_by_probability(rows, Posterior(mixtures).thinned(LABELLING_DRAWS))
    rows.clusters[samples.tracked], rows.probabilities[samples.tracked] = row_labels, row_confidence
    order = rows.renumber(row_labels.max() + 1)
    return {
        "posterior": Posterior(
            [replace(m, atom_overlap=m.atom_overlap[:, order]) for m in mixtures]
        ),
        "elbo": None,
        "converged": split_r_hat(samples.traces["log_likelihood"]) < R_HAT_LIMIT,
        "extras": nest("traces", samples.traces),
        "group_clusters": group_labels,
        "group_probabilities": group_confidence,
        **rows.fields(),
    }


def _summarise(labels: list[Tensor]) -> tuple[np.ndarray, np.ndarray, list[Tensor]]:
    """The point partition, its confidence, and each draw's overlap with it."""
    draws = Draws(torch.stack(labels).numpy())
    partition = draws.best_partition()
    partition = rank_by_size(np.bincount(partition))[1][partition]
    return partition, draws.confidence(partition), [tensor(x) for x in draws.overlaps(partition)]


def _with_rows(overlap: Tensor, n: int) -> Tensor:
    """A table stops at its draw's last tracked label; the later clusters overlap with nothing."""
    return torch.nn.functional.pad(overlap, (0, 0, 0, n - len(overlap)))


def _label_by_probability(rows: RowLabels, mixtures: list[Mixture]) -> None:
    """Rows that the sampler did not track take their likeliest cluster of the tracked partition."""
    for groups, chunks in prediction.runs(rows.data, mixtures[0]):
        weights = [mixture.average(mixture.omega, groups) for mixture in mixtures]
        for chunk in chunks:
            owners = rows.data.chunk_groups(chunk) - groups.start
            rows.record(
                chunk, prediction.score_rows(mixtures, weights, rows.data, chunk, owners)[1]
            )


def split_r_hat(trace: Tensor) -> float:
    """Of a trace (chains, draws). Pyro's, so that judging convergence needs no optional package."""
    from pyro.ops.stats import split_gelman_rubin

    return float(split_gelman_rubin(trace)) if trace.shape[1] >= 4 else np.inf
