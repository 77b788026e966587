"""The finer fit as tables: its atoms and weights, a sampler's traces, and simulated groups."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.common.errors import InputError
from torchsan.data.holding.transforms import fitted_names, undo
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.mixture import ClusteredWeights, Mixture
from torchsan.inference.posterior.sampled import SampledPosterior
from torchsan.kernels.categorical import share_column
from torchsan.kernels.family import Parameters
from torchsan.kernels.regression import LinearFamily
from torchsan.results.result import FitResult, for_all_cuts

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
    medians = np.median([torch.stack([*centre.values()]).numpy() for centre in centres], axis=0)
    for name, median in zip(centres[0], medians, strict=True):
        columns[name] = median
        if level is not None:
            interval = bounds(torch.stack([draw[name] for draw in draws]), level)
            columns[f"{name}_lower"], columns[f"{name}_upper"] = interval
    return pl.DataFrame(columns)


@for_all_cuts
def atoms_of(fit: FitResult) -> pl.DataFrame:
    """A fit's `atom_table` without intervals. With many features it is wide, so it is kept."""
    return atom_table(
        fit.posterior,
        fit.groups.atom_sizes,
        fit.preprocessing.fitted_names,
        None,
        fit.preprocessing.level_names,
    )


def atoms_with_populations(fit: FitResult, level: float | None = None) -> pl.DataFrame:
    table = atoms_of(fit)
    if level is not None:
        names = fit.preprocessing.fitted_names
        levels = fit.preprocessing.level_names
        table = atom_table(fit.posterior, fit.groups.atom_sizes, names, level, levels)
    return fit.with_numbers(table.with_columns(obs_metacluster=fit.cuts.obs.labels))


def offset_table(fit: FitResult) -> pl.DataFrame:
    if fit.preprocessing.correction is None:
        raise InputError("This fit has no batches. Name their column with data.batch.")
    return fit.preprocessing.correction.table(fit.preprocessing.fitted_names)


def loading_table(fit: FitResult) -> pl.DataFrame:
    if fit.recipe is None or (found := fit.recipe.projection) is None:
        raise InputError("This fit has no principal components. Ask with data.components.")
    names = fitted_names(fit.recipe.spec.features or (), fit.recipe.fitted())
    columns = {"feature": names, "centre": found.centre}
    return pl.DataFrame(columns | dict(zip(found.names, found.loadings, strict=True)))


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


def coefficient_table(fit: FitResult, level: float) -> pl.DataFrame:
    """A variational factor gives a normal interval; a sampler's draws give their quantiles."""
    covariates = fit.model.kernel.covariate_names
    if not covariates:
        raise InputError("This fit has no coefficients. Name columns in kernel.covariates.")
    posterior = fit.posterior
    groups = fit.groups.names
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
    estimate = "coefficient"
    if fit.preprocessing.transforms[0].name != "none":
        estimate += f"_{fit.preprocessing.fitted_names[0]}"
    for name, values in zip((estimate, "lower", "upper"), summaries, strict=True):
        columns[name] = values[block, covariate]
    return pl.DataFrame(columns)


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


def simulated_table(fit: FitResult, n_groups: int, n_rows: int, seed: int) -> pl.DataFrame:
    with seeded(seed):
        mixture, clusters, atoms, values = fit.posterior.simulate(n_groups, n_rows)
    groups = np.repeat(np.arange(n_groups), n_rows)
    labels = {"group": groups, "obs_cluster": _reported(atoms, mixture.atom_overlap)}
    if clusters is not None:
        assert isinstance(mixture.weights, ClusteredWeights)
        labels["group_cluster"] = _reported(clusters, mixture.weights.cluster_overlap).gather(
            groups
        )
    drawn = map(undo, fit.preprocessing.transforms, values.reshape(len(groups), -1).T.numpy())
    columns = [
        pl.Series(fit.preprocessing.level_names[name]).gather(x.astype(int))
        if name in fit.preprocessing.level_names
        else x
        for name, x in zip(fit.feature_names, drawn, strict=True)
    ]
    names = [f"input_{name}" if name in labels else name for name in fit.feature_names]
    return pl.DataFrame(labels | dict(zip(names, columns, strict=True)))


def _reported(labels: Tensor, overlap: Tensor) -> pl.Series:
    """Labels in the fit's numbering; null for an atom or group cluster that the data never used."""
    size, match = overlap[labels.flatten().clamp(max=len(overlap) - 1)].max(1)
    return pl.Series(match.numpy()).set(pl.Series(size.numpy() == 0), None)
