"""The posterior of a sampler: a mixture for each kept draw. They may differ in size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsan.common.draws import SUMMARY_SEED, Acceptance
from torchsan.formats import posterior as keys
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.packing import Tensors, nest
from torchsan.inference.posterior import agreement, predictive
from torchsan.inference.posterior.base import Posterior, Simulated
from torchsan.inference.posterior.labels import Labels, RowLabels, rank_by_size
from torchsan.inference.posterior.mixture import ClusteredWeights, Draw, Mixture, Weights
from torchsan.inference.posterior.partition import Draws
from torchsan.kernels.family import tensor

PREDICTIVE_DRAWS = 100
LABELLING_DRAWS = 24  # for the rows that the sampler did not track, which may be very many


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledPosterior(Posterior):
    kind = keys.SAMPLED
    objective = "log-likelihood per row"

    chain_traces: Tensors  # each (chains, draws)
    acceptance: Acceptance  # after the burn-in
    r_hats: dict[str, float]  # what `converged` was judged by

    def draws(self, n: int) -> Iterator[Draw]:
        for mixture in islice(cycle(thinned(self.mixtures, n)), n):
            yield Draw(mixture, mixture.family.draw(mixture.statistics))

    def predictive(self) -> Sequence[Mixture]:
        return thinned(self.mixtures, PREDICTIVE_DRAWS)

    def simulate(self, n_groups: int, n_rows: int) -> Simulated:
        mixture = self.mixtures[int(torch.randint(len(self.mixtures), ()))]
        drawn = Draw(mixture, mixture.family.draw(mixture.statistics))
        return Simulated.from_draw(drawn, n_groups, n_rows)

    def traces(self) -> dict[str, np.ndarray]:
        return {name: trace.numpy() for name, trace in sorted(self.chain_traces.items())}

    def acceptance_rates(self) -> dict[str, float]:
        return rates_of(self.acceptance)

    def convergence_details(self) -> str:
        disputed = [
            f"{meaning} (R-hat {self.r_hats[name]:.2f})"
            for name, meaning in agreement.MEANINGS.items()
            if name in agreement.disputed(self.r_hats)
        ]
        return f"Its chains disagree on {', and on '.join(disputed)}." if disputed else ""

    def extras(self) -> Tensors:
        return nest(keys.TRACES, self.chain_traces)


class KeptDraw(NamedTuple):
    """One chain's state on its occupied atoms, and on one empty atom that stands for the rest."""

    statistics: Tensor  # (L, S)
    labels: Tensor  # of the tracked rows
    weights: Weights
    shared: Tensors  # the family's shared fields


class ChainOutput(NamedTuple):
    """Where a sampler ended."""

    traces: Tensors  # each (chains, draws)
    acceptance: Acceptance
    kept: list[KeptDraw]
    tracked: np.ndarray  # sorted rows

    def posterior(self, blocks: Blocks) -> SampledPosterior:
        data = blocks.data
        drawn_labels = [draw.labels for draw in self.kept]
        labels, confidence, overlaps = _summarise(drawn_labels)
        clusters, group_confidence, matched = _match_clusters([draw.weights for draw in self.kept])
        mixtures = [
            Mixture(
                replace(blocks.family, **draw.shared),
                draw.statistics,
                weights,
                _pad_rows(overlap, len(draw.statistics)),
            )
            for draw, weights, overlap in zip(self.kept, matched, overlaps, strict=True)
        ]
        rows = RowLabels(data)
        if len(self.tracked) < data.n_rows:  # the others take their likeliest reported atom
            subset = thinned(mixtures, LABELLING_DRAWS)
            groups = np.arange(data.n_groups)
            rows = predictive.score(subset, data, groups, 0, None, blocks.placement).rows
        rows.clusters[self.tracked] = labels
        rows.probabilities[self.tracked] = confidence
        order = rows.renumber(labels.max() + 1)
        r_hats = agreement.r_hats(self.traces, mixtures, drawn_labels, data)
        return SampledPosterior(
            mixtures=[replace(m, atom_overlap=m.atom_overlap[:, order]) for m in mixtures],
            labels=Labels(clusters, group_confidence, *rows.in_input_order()),
            elbo=None,
            converged=not agreement.disputed(r_hats),
            r_hats=r_hats,
            chain_traces=self.traces,
            acceptance=self.acceptance,
        )


def rates_of(acceptance: Acceptance) -> dict[str, float]:
    """The share of the proposals that each step accepted, if it made any."""
    return {
        name: float(accepted / offered)
        for name, (accepted, offered) in sorted(acceptance.items())
        if offered
    }


def thinned(mixtures: Sequence[Mixture], most: int) -> list[Mixture]:
    """At most this many mixtures, spread over the chains and their length."""
    picks = np.random.default_rng(SUMMARY_SEED).permutation(len(mixtures))[:most]
    return [mixtures[i] for i in sorted(picks)]


def _match_clusters(
    drawn: Sequence[Weights],
) -> tuple[np.ndarray | None, np.ndarray | None, Sequence[Weights]]:
    """The groups' point partition and its confidence, and the weights matched to it."""
    clustered = [weights for weights in drawn if isinstance(weights, ClusteredWeights)]
    if not clustered:
        return None, None, drawn
    labels, confidence, overlaps = _summarise([weights.membership for weights in clustered])
    matched = [
        replace(weights, cluster_overlap=_pad_rows(overlap, len(weights.pi)))
        for weights, overlap in zip(clustered, overlaps, strict=True)
    ]
    return labels, confidence, matched


def _summarise(labels: list[Tensor]) -> tuple[np.ndarray, np.ndarray, list[Tensor]]:
    """The point partition, its confidence, and each draw's overlap with it."""
    draws = Draws(torch.stack(labels).numpy())
    partition = draws.point_partition()
    _, rank = rank_by_size(np.bincount(partition))
    partition = rank[partition]
    return partition, draws.confidence(partition), [tensor(x) for x in draws.overlaps(partition)]


def _pad_rows(overlap: Tensor, n: int) -> Tensor:
    """Pad a table to n rows. Labels after the draw's last tracked one overlap with nothing."""
    return torch.nn.functional.pad(overlap, (0, 0, 0, n - len(overlap)))
