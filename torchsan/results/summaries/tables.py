"""The finer fit as tables: its atoms and weights, a sampler's traces, and simulated groups."""

import warnings
from collections.abc import Container
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torchsan.common.draws import seeded
from torchsan.common.errors import InputError
from torchsan.data.holding.transforms import fitted_names, undo
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.mixture import ClusteredWeights, Mixture
from torchsan.inference.posterior.sampled import SampledPosterior
from torchsan.kernels.categorical import share_column
from torchsan.kernels.family import Parameters
from torchsan.kernels.regression import LinearFamily
from torchsan.results.result import FitResult, cached_across_cuts


def check_level(level: float) -> None:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level={level!r} cannot be used: give a probability such as 0.95.")


def bounds(draws: Tensor, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The central interval of draws (n, ...)."""
    check_level(level)
    lower, upper = np.quantile(draws.numpy(), [(1 - level) / 2, (1 + level) / 2], axis=0)
    return lower, upper


@cached_across_cuts
def atoms_of(fit: FitResult) -> pl.DataFrame:
    """A row for each reported atom: the median over the mixtures of the atom that matches it."""
    estimates = [
        described_atoms(fit, mixture, mixture.family.point_estimate(mixture.statistics))
        for mixture in fit.posterior.mixtures
    ]
    medians = np.median([torch.stack([*each.values()]).numpy() for each in estimates], axis=0)
    columns = {"obs_cluster": np.arange(fit.n_obs_clusters), "size": fit.groups.atom_sizes}
    return pl.DataFrame(columns | dict(zip(estimates[0], medians, strict=True)))


def described_atoms(fit: FitResult, mixture: Mixture, atoms: Parameters) -> Parameters:
    """The kernel's columns for the reported atoms, with levels under their names."""
    renamed = {
        share_column(name, str(code)): share_column(name, text)
        for name, texts in fit.preprocessing.level_names.items()
        for code, text in enumerate(texts)
    }
    match = mixture.matching_atoms()
    reported = {name: values[match] for name, values in atoms.items()}
    columns = mixture.family.describe(reported, fit.preprocessing.fitted_names)
    return {renamed.get(name, name): values for name, values in columns.items()}


def atoms_with_populations(fit: FitResult) -> pl.DataFrame:
    return fit.with_numbers(atoms_of(fit).with_columns(obs_metacluster=fit.cuts.obs.labels))


def offset_table(fit: FitResult) -> pl.DataFrame:
    if fit.preprocessing.correction is None:
        raise InputError("This fit has no batches. Name their column with data.batch.")
    return fit.preprocessing.correction.table(fit.preprocessing.fitted_names)


def loading_table(fit: FitResult) -> pl.DataFrame:
    if fit.recipe is None or fit.recipe.projection is None:
        raise InputError("This fit has no principal components. Ask with data.components.")
    names = fitted_names(fit.recipe.spec.feature_names, fit.recipe.fitted())
    projection = fit.recipe.projection
    columns: dict[str, Any] = {"feature": names, "centre": projection.centre}
    columns |= dict(zip(projection.names, projection.loadings, strict=True))
    return pl.DataFrame(columns | ({"scale": projection.scale} if projection.scale else {}))


def mean_weights(posterior: Posterior) -> np.ndarray:
    """(K*, L*). A row falls just short of 1: the rest is on atoms that hold no row."""
    total = sum(mixture.reported_weights() for mixture in posterior.mixtures)
    return np.asarray(total) / len(posterior.mixtures)


def weight_table(posterior: Posterior, owners: pl.Series) -> pl.DataFrame:
    """A row for each owner of weights (a group cluster, or else a group) and each atom."""
    weights = mean_weights(posterior)
    owner, atom = np.indices(weights.shape).reshape(2, -1)
    columns = {owners.name: owners.gather(owner), "obs_cluster": atom, "weight": weights.ravel()}
    return pl.DataFrame(columns)


def coefficient_table(fit: FitResult, level: float) -> pl.DataFrame:
    """A variational factor gives a normal interval; a sampler's draws give their quantiles."""
    covariates = fit.model.kernel.covariate_names
    if not covariates:
        raise InputError("This fit has no coefficients. Name columns in kernel.covariates.")
    groups = fit.groups.names
    families = [m.family for m in fit.posterior.mixtures if isinstance(m.family, LinearFamily)]
    means, sds = map(torch.stack, zip(*(f.coefficients() for f in families), strict=True))
    draws = means
    if len(families) == 1:
        scores = torch.special.ndtri((torch.arange(4000, dtype=means.dtype) + 0.5) / 4000)
        draws = means + sds * scores[:, None, None]
    shared = means.shape[1] == 1
    block, covariate = np.indices((1 if shared else len(groups), len(covariates))).reshape(2, -1)
    summaries = means.mean(0).numpy(), *bounds(draws, level)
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
    traces = posterior.traces()
    arviz = import_arviz()
    rows = []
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
    labels = {"group": groups, "obs_cluster": reported_labels(atoms, mixture.atom_overlap)}
    if clusters is not None:
        assert isinstance(mixture.weights, ClusteredWeights)
        of_groups = reported_labels(clusters, mixture.weights.cluster_overlap)
        labels["group_cluster"] = of_groups.gather(groups)
    rows = values.reshape(len(groups), -1).numpy()
    return pl.DataFrame(labels | feature_columns(fit, rows, taken=labels))


def feature_columns(fit: FitResult, values: np.ndarray, taken: Container[str]) -> dict[str, Any]:
    """Fitted values (n, d) in the user's units. A name that is `taken` gets the prefix `input_`."""
    features = {}
    for feature, name in enumerate(fit.feature_names):
        column: Any = undo(fit.preprocessing.transforms[feature], values[:, feature])
        if name in fit.preprocessing.level_names:
            column = pl.Series(fit.preprocessing.level_names[name]).gather(column.astype(int))
        features[f"input_{name}" if name in taken else name] = column
    return features


def reported_labels(labels: Tensor, overlap: Tensor) -> pl.Series:
    """Labels in the fit's numbering; null for an atom or group cluster that the data never used."""
    size, match = overlap[labels.flatten().clamp(max=len(overlap) - 1)].max(1)
    return pl.Series(match.numpy()).set(pl.Series(size.numpy() == 0), None)
