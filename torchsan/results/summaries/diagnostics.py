"""A sampler's traces as tables, and in ArviZ."""

import warnings
from typing import Any

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.sampled import SampledPosterior


def import_arviz() -> Any:
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            import arviz
    except ModuleNotFoundError:
        raise InputError("This needs ArviZ, which the `diagnostics` extra installs.") from None
    return arviz


def diagnostic_table(posterior: Posterior) -> pl.DataFrame:
    """Rank-normalised R-hat and bulk effective sample size; null for what never changed."""
    traces, arviz, rows = posterior.traces(), import_arviz(), []
    for name, trace in traces.items():
        measures = [None, None]
        if np.ptp(trace) > 0 and trace.shape[1] >= 4:
            # One chain is judged by its halves.
            halves = trace if len(trace) > 1 else trace[0, : trace.size // 2 * 2].reshape(2, -1)
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                measures = [arviz.rhat(halves).item(), np.asarray(arviz.ess(trace)).item()]
        rows.append([name, trace.mean(), trace.std(), *measures])
    assert isinstance(posterior, SampledPosterior)
    judged = sorted(posterior.r_hats.items())
    rows += [[name, None, None, r_hat, None] for name, r_hat in judged if name not in traces]
    schema = {"quantity": pl.String} | dict.fromkeys(["mean", "sd", "r_hat", "ess"], pl.Float64)
    return pl.DataFrame(rows, schema, orient="row")


def cluster_count_table(traces: dict[str, np.ndarray]) -> pl.DataFrame:
    rows = [
        (name, int(count), times / traces[name].size)
        for name in ("n_group_clusters", "n_obs_clusters")
        if name in traces
        for count, times in zip(*np.unique(traces[name], return_counts=True), strict=True)
    ]
    return pl.DataFrame(rows, ["quantity", "count", "probability"], orient="row")
