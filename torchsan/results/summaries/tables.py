"""The atoms and the weights as tables, with credible intervals on request."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.common.errors import InputError
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.mixture import Mixture
from torchsan.kernels.categorical import share_column
from torchsan.kernels.family import Parameters
from torchsan.kernels.regression import LinearFamily

DRAWS = 400


def bounds(draws: Tensor, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The central interval of draws (n, ...)."""
    if not 0 < level < 1:
        raise InputError(f"level={level} cannot be used: give a probability such as 0.95.")
    lower, upper = np.quantile(draws.numpy(), [(1 - level) / 2, (1 + level) / 2], axis=0)
    return lower, upper


def atom_table(
    posterior: Posterior,
    sizes: np.ndarray,
    names: Sequence[str],
    level: float | None,
    level_names: Mapping[str, Sequence[str]] | None = None,
) -> pl.DataFrame:
    """A row for each reported atom. In each mixture it is the atom that holds most of its rows."""
    spelt = {
        share_column(name, str(code)): share_column(name, text)
        for name, texts in (level_names or {}).items()
        for code, text in enumerate(texts)
    }

    def describe(mixture: Mixture, atoms: Parameters) -> Parameters:
        match = mixture.matching_atoms()
        columns = mixture.family.describe({key: x[match] for key, x in atoms.items()}, names)
        return {spelt.get(column, column): values for column, values in columns.items()}

    centres = [describe(m, m.family.point_estimate(m.statistics)) for m in posterior.mixtures]
    draws = []
    if level is not None:
        with seeded(SUMMARY_SEED):
            draws = [describe(draw.mixture, draw.atoms) for draw in posterior.draws(DRAWS)]
    columns = {"obs_cluster": np.arange(len(sizes)), "size": sizes}
    for name in centres[0]:
        columns[name] = np.median([centre[name].numpy() for centre in centres], axis=0)
        if level is not None:
            interval = bounds(torch.stack([draw[name] for draw in draws]), level)
            columns[f"{name}_lower"], columns[f"{name}_upper"] = interval
    return pl.DataFrame(columns)


def mean_weights(posterior: Posterior) -> np.ndarray:
    """(K*, L*). A row falls just short of 1: the rest is on atoms that hold no row."""
    total = sum(mixture.reported_weights() for mixture in posterior.mixtures)
    return np.asarray(total) / len(posterior.mixtures)


def weight_table(posterior: Posterior, owners: pl.Series, level: float | None) -> pl.DataFrame:
    """A row for each owner of weights (a group cluster, or else a group) and each atom."""
    weights = mean_weights(posterior)
    owner, atom = np.indices(weights.shape).reshape(2, -1)
    columns = {owners.name: owners.gather(owner), "obs_cluster": atom, "weight": weights.ravel()}
    if level is not None:
        with seeded(SUMMARY_SEED):
            draws = [draw.mixture.reported_weights() for draw in posterior.draws(DRAWS)]
        columns["weight_lower"], columns["weight_upper"] = bounds(
            torch.stack(draws).flatten(1), level
        )
    return pl.DataFrame(columns)


def coefficient_table(
    posterior: Posterior, covariates: Sequence[str], groups: pl.Series, level: float
) -> pl.DataFrame:
    """A variational factor gives a normal interval; a sampler's draws give their quantiles."""
    families = [m.family for m in posterior.mixtures if isinstance(m.family, LinearFamily)]
    means, sds = map(torch.stack, zip(*(f.coefficients() for f in families), strict=True))
    spread = means
    if len(families) == 1:
        scores = torch.special.ndtri((torch.arange(4000, dtype=means.dtype) + 0.5) / 4000)
        spread = means + sds * scores[:, None, None]
    shared = means.shape[1] == 1
    block, covariate = np.indices((1 if shared else len(groups), len(covariates))).reshape(2, -1)
    summaries = means.mean(0).numpy(), *bounds(spread, level)
    columns: dict[str, Any] = {} if shared else {"group": groups.gather(block)}
    columns["covariate"] = [covariates[i] for i in covariate]
    for name, values in zip(("coefficient", "lower", "upper"), summaries, strict=True):
        columns[name] = values[block, covariate]
    return pl.DataFrame(columns)
