"""Scoring each step of a fit on the same few rows, so that its curves have one scale.

The methods' own figures are of changing subsamples and batches, and jump when those change.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchsan.common.draws import SUMMARY_SEED
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.counting_sort import spaced_rows_of
from torchsan.data.holding.subsets import select
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.minibatches import MiniBatch, MiniBatchSampler, subsample
from torchsan.inference.engine.state import Factors
from torchsan.inference.events import ELBO, ELBO_PER_ROW, HELD_OUT
from torchsan.inference.methods.svi_steps import batch_elbo
from torchsan.inference.posterior import predictive
from torchsan.inference.posterior.mixture import Mixture
from torchsan.inference.posterior.predictive import NEW, Densities
from torchsan.inference.posterior.variational import mean_mixture

TRAINING_ROWS = 20_000
HELD_OUT_ROWS = 5000
CONTEXT_ROWS = 100  # of each group's training rows, to place it in a group cluster


class HeldOut(NamedTuple):
    rows: GroupedData  # as the kernel takes them
    fitted: np.ndarray  # (J',): each of their groups' number among the training groups, or NEW


class FixedRows:
    """It works on the host and in one process, and draws its rows whatever the fit's seed."""

    def __init__(self, blocks: Blocks, held_out: HeldOut | None = None) -> None:
        self.data = blocks.data
        self._family = blocks.family
        self._held_out = held_out

    @cached_property
    def batch(self) -> MiniBatch:
        return MiniBatchSampler(self.data, TRAINING_ROWS).draw(np.random.default_rng(SUMMARY_SEED))

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.batch.data, self._family)

    def measure(self, q: Factors) -> dict[str, float]:
        clusters, atoms = map(torch.arange, q.counts_by_cluster.shape)
        scores = self.elbo_scores(batch_elbo(q, self.batch, self._blocks))
        if self._held_out is None:
            return scores
        return scores | self.held_out_score([mean_mixture(q, q.sizes[None], clusters, atoms)])

    def elbo_scores(self, estimate: float) -> dict[str, float]:
        """From the `batch`'s estimate for all rows, which may stand for a few more or fewer."""
        per_row = estimate / (self.batch.row_scale * self.batch.data.total_weight)
        return {ELBO: per_row * self.data.total_weight, ELBO_PER_ROW: per_row}

    def held_out_score(self, mixtures: Sequence[Mixture]) -> dict[str, float]:
        """The mean log-density under their average. Empty if no rows are held out."""
        if self._held_out is None:
            return {}
        test, context = self._test_and_context
        groups = slice(0, test.n_groups)
        given = Densities(mixtures, context)
        chunks = list(context.chunks(given.chunk_rows))
        new = np.full(test.n_groups, NEW)
        log_weights = [
            predictive.safe_log(predictive.place_groups(given, i, groups, chunks, new).weights)
            for i in range(len(mixtures))
        ]
        rows = slice(0, test.n_rows)
        logs, _ = predictive.score_rows(Densities(mixtures, test), log_weights, groups, rows)
        return {HELD_OUT: float(np.average(logs.numpy(), weights=test.weights))}

    @cached_property
    def _test_and_context(self) -> tuple[GroupedData, GroupedData]:
        """Some held-out rows, and the rows that place their groups: training rows, if any."""
        assert self._held_out is not None
        test, fitted = self._held_out
        rng = np.random.default_rng(SUMMARY_SEED)
        train = self.data.sample
        in_sample = np.full(self.data.n_groups + 1, NEW)  # the last is for a group that is NEW
        in_sample[self.data.of_sample(np.arange(train.n_groups))] = np.arange(train.n_groups)
        groups = in_sample[fitted]
        if (groups == NEW).all():
            test = subsample(test, HELD_OUT_ROWS, rng)
            return test, test
        if (groups == NEW).any():
            test = select(test, np.repeat(groups != NEW, test.group_sizes))
        of_name = dict(zip(test.group_names, groups[groups != NEW], strict=True))
        test = subsample(test, HELD_OUT_ROWS, rng)
        rows = spaced_rows_of(train, np.array([of_name[x] for x in test.group_names]), CONTEXT_ROWS)
        return test, train.take(rows)[0]
