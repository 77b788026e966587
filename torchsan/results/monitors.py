"""Monitors that record a fit's objective at each step, and its score on held-out rows."""

import time

import numpy as np
import polars as pl
import torch

from torchsan.common.draws import SUMMARY_SEED
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.subsets import select
from torchsan.inference.engine.minibatches import subsample
from torchsan.inference.engine.state import Factors
from torchsan.inference.events import Monitor, Progress
from torchsan.inference.posterior import predictive
from torchsan.inference.posterior.predictive import Densities
from torchsan.inference.posterior.variational import mean_mixture
from torchsan.kernels.columns import FittedGroups
from torchsan.kernels.settings import Kernel
from torchsan.results.groups import match_groups

SCHEMA = {"phase": pl.String, "start": pl.Int64, "move": pl.String, "value": pl.Float64}
SCORED_ROWS = 5000
CONTEXT_ROWS = 100  # of each group's training rows, to place it in a group cluster
TIME_SHARE = 0.05


class History(Monitor):
    """Records each step's objective: the ELBO per row, or a sampler's log-likelihood per row."""

    def __init__(self) -> None:
        self._steps: list[tuple] = []

    def progress(self, event: Progress) -> None:
        value = event.scalars.get("elbo_per_row", event.scalars.get("log_likelihood_per_row"))
        if value is not None:
            self._steps.append((event.phase, event.start, event.move, value))

    def table(self) -> pl.DataFrame:
        return pl.DataFrame(self._steps, schema=SCHEMA, orient="row")


class HeldOut(Monitor):
    """Adds `heldout/log_density` to some events, so list it before the monitors that show it.

    To stay cheap it scores a fixed sample of the rows, and takes a twentieth of the time at most.
    """

    def __init__(self, kernel: Kernel, train: GroupedData, test: GroupedData) -> None:
        """`train` has been admitted by the kernel, and `test` has not."""
        known = match_groups(test.group_names, train.group_names)
        test = kernel.admit(test, FittedGroups(known, train.group_extras))
        rng = np.random.default_rng(SUMMARY_SEED)
        train = train.sample
        is_sampled = match_groups(test.group_names, train.group_names) >= 0
        if not is_sampled.all():
            test = select(test, np.repeat(is_sampled, test.group_sizes))
        self.test = subsample(test, SCORED_ROWS, rng)
        sizes = train.group_sizes
        rows = []
        for j in match_groups(self.test.group_names, train.group_names):
            chosen = rng.choice(sizes[j], min(sizes[j], CONTEXT_ROWS), replace=False)
            rows.append(train.offsets[j] + np.sort(chosen))
        self.context = train.take(np.concatenate(rows))[0]
        self._due = 0.0

    def progress(self, event: Progress) -> None:
        began = time.monotonic()
        if event.factors is not None and not event.start and began >= self._due:
            event.scalars["heldout/log_density"] = self.score(event.factors)
            self._due = began + (time.monotonic() - began) / TIME_SHARE

    def score(self, q: Factors) -> float:
        clusters, atoms = map(torch.arange, q.counts_by_cluster.shape)
        mixture = mean_mixture(q, q.sizes[None], clusters, atoms)
        context = Densities([mixture], self.context)
        test = Densities([mixture], self.test)
        groups = slice(0, self.test.n_groups)
        rows = slice(0, self.test.n_rows)
        chunks = list(self.context.chunks(1 << 14))
        new = np.full(groups.stop, predictive.NEW)
        weights, _ = predictive.place_groups(context, 0, groups, chunks, new)
        logs = predictive.score_rows(test, [predictive.safe_log(weights)], groups, rows)[0].numpy()
        return float(np.average(logs, weights=self.test.weights))
