"""The tables of a latent class analysis. They need the rows, so they are made with the fit."""

from itertools import combinations
from typing import Any

import numpy as np
import polars as pl
from scipy.special import betaincinv, chdtrc, entr

from torchsan.common.errors import InputError
from torchsan.common.floors import TINY
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import are_frequencies
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.sweep import group_log_likelihoods
from torchsan.inference.posterior.base import Posterior
from torchsan.models.settings import Model
from torchsan.results.classes import effects
from torchsan.results.classes.influence import CONFIDENCE, Influence, critical_value
from torchsan.results.result import ClassTables, FitResult
from torchsan.results.summaries.tables import atoms_of
from torchsan.results.summaries.traits import level_text

CHECKED_ROWS = 100_000
BOUNDS = ("lower", "upper")
WITHOUT_PRIOR = 1e6  # statistics this many times over leave the maximum-likelihood estimate


def check_classes(model: Model, data: GroupedData) -> None:
    """Refuse now what would otherwise fail after the fit."""
    kinds, classes = model.fixed_numbers()
    for key, wanted, most in ("kinds", kinds, data.n_groups), ("classes", classes, data.n_rows):
        if (wanted or 0) > most:
            noun = "groups" if key == "kinds" else "rows"
            raise InputError(f"model.{key}={wanted} is more than the {most:,} {noun}. Lower it.")
    if classes and data.labels is not None:
        raise InputError("data.labels and model.classes both set the populations. Drop one.")
    if data.recipe and data.recipe.spec.covariates:
        if not classes or data.source:
            raise InputError(
                "data.covariates explains a fixed number of classes of rows. Give model.classes, "
                "with no kernel.unit; `torchsan compare` helps to choose their number."
            )
        effects.Covariates.of(data, np.arange(0, data.n_rows, 1 + data.n_rows // CHECKED_ROWS))


def tabulate(fit: FitResult, data: GroupedData) -> ClassTables:
    rows, levels = Influence(fit, data), _levels(fit.posterior, data.n_features)
    names = [name for name in atoms_of(fit).columns if name.startswith("share_")]
    shares = np.array([atoms_of(fit)[name] for name in names]).reshape(-1, fit.n_obs_clusters).T
    shares = shares if len(names) == sum(map(len, levels.values())) else shares[:, :0]
    levels = levels if shares.size else {}
    table = pl.DataFrame(schema=effects.SCHEMA)
    if data.recipe and data.recipe.spec.covariates and fit.n_obs_clusters > 1:
        table = effects.effect_table(rows, effects.Covariates.of(data, rows.places))
    by_item = dict(
        zip(levels, np.hsplit(shares, np.cumsum([*map(len, levels.values())])), strict=False)
    )
    return ClassTables(
        _criteria(fit, data, rows),
        _sizes(fit, rows),
        _item_probabilities(fit, rows, levels, by_item),
        _dependence(fit, rows, levels, by_item),
        table,
    )


def _levels(posterior: Posterior, d: int) -> dict[int, np.ndarray]:
    return {i: own for i in range(d) if (own := posterior.family.levels_of(i)) is not None}


def _criteria(fit: FitResult, data: GroupedData, rows: Influence) -> pl.DataFrame:
    """The likelihood sums over the classes and the kinds exactly."""
    family, (n_kinds, k), total = rows.bound.family, rows.counts.shape, fit.groups.totals.sum()
    n_kinds, log_likelihood, n_parameters = fit.model.fixed_numbers()[0] or n_kinds, None, None
    if family.has("natural", "point_estimate"):
        atoms = family.point_estimate(rows.statistics * (WITHOUT_PRIOR if family.discrete else 1))
        log_omega, log_pi = ((x + TINY).log().log_softmax(-1) for x in (rows.counts, rows.sizes))
        blocks = Blocks(data, family)
        scores = group_log_likelihoods(blocks, family, family.natural(atoms), log_omega)
        log_likelihood = float((scores + log_pi).logsumexp(1).sum()) + blocks.log_base
        # A matrix is symmetric, and an item's probabilities add up to 1.
        own = sum(
            x[0].numel() if x.dim() < 3 else (x[0].numel() + len(x[0])) // 2 for x in atoms.values()
        )
        n_parameters = k * (own - len(_levels(fit.posterior, data.n_features))) + n_kinds * k - 1
    # By custom the log-likelihood is given for sampling weights whose mean is 1.
    sampled = fit.rows.weights is not None and not are_frequencies(fit.rows.weights)
    doubt = np.average(entr(rows.chances).sum(1), weights=rows.weights)
    figures = {
        "log_likelihood": log_likelihood
        and log_likelihood * (fit.n_rows / total if sampled else 1),
        "parameters": n_parameters,
        "bic": n_parameters * np.log(total) - 2 * log_likelihood
        if log_likelihood and n_parameters
        else None,
        "elbo": fit.posterior.elbo,
        "entropy": 1 - doubt / np.log(k) if k > 1 else None,
        "smallest_class": fit.piece_totals.min() / fit.piece_totals.sum(),
    }
    return pl.DataFrame([figures], dict.fromkeys(figures, pl.Float64) | {"parameters": pl.Int64})


def _interval(rows: Influence, shares: np.ndarray, moves: np.ndarray, totals: np.ndarray) -> Any:
    """(2, X) for shares (X,) of `totals` (X,), whose numerators' net effects are `moves` (n, X).

    It is the binomial interval for as many rows as the variance implies (Korn and Graubard, 1998).
    """
    moves = (moves - np.average(moves, 0, rows.weights)) / totals.clip(TINY)
    errors, freedom = rows.errors(moves, rows.by_group(moves))
    errors = errors * critical_value(freedom) / critical_value(np.inf)
    n = np.minimum(shares * (1 - shares) / np.square(errors).clip(TINY), totals)
    tails = np.array([[1 - CONFIDENCE], [1 + CONFIDENCE]]) / 2
    low, high = betaincinv(n * shares + 0.5, n * (1 - shares) + 0.5, tails)
    return np.minimum(low, shares), np.maximum(high, shares)


def _sizes(fit: FitResult, rows: Influence) -> pl.DataFrame:
    shares = fit.piece_totals / (total := fit.piece_totals.sum())
    moves = rows.on_sums(np.ones((len(rows.weights), 1)))[..., 0] - shares
    bounds = _interval(rows, shares, moves, np.full(len(shares), total))
    columns = {"obs_metacluster": np.arange(len(shares)), "share": shares}
    return pl.DataFrame(columns | dict(zip(BOUNDS, bounds, strict=True)))


def _item_probabilities(
    fit: FitResult, rows: Influence, levels: dict[int, np.ndarray], shares: dict[int, np.ndarray]
) -> pl.DataFrame:
    table = []
    for item, own in levels.items():
        answers, p = 1.0 * (rows.values[:, item, None] == own), shares[item]  # (n, T), (k, T)
        moves = rows.on_sums(answers)
        moves = (moves - p * moves.sum(2, keepdims=True)).reshape(len(moves), -1)
        totals = (rows.weights * answers.sum(1)) @ rows.chances
        bounds = _interval(rows, p.ravel(), moves, totals.repeat(len(own)))
        for (atom, level), *figures in zip(np.ndindex(p.shape), p.ravel(), *bounds, strict=True):
            table.append(
                (atom, fit.feature_names[item], level_text(fit, item, own[level], None), *figures)
            )
    schema: Any = {"obs_metacluster": int, "item": str, "level": str}
    schema |= dict.fromkeys(["probability", *BOUNDS], float)
    return pl.DataFrame(table, schema, orient="row")


def _dependence(
    fit: FitResult, rows: Influence, levels: dict[int, np.ndarray], shares: dict[int, np.ndarray]
) -> pl.DataFrame:
    """Bivariate residuals: each pair's table against what independence within the classes gives."""
    from scipy.stats import false_discovery_control  # slow to import

    answers = {item: 1.0 * (rows.values[:, item, None] == own) for item, own in levels.items()}
    # A sample that stands for all the rows still has only its own evidence.
    weights, table = rows.weights * len(rows.weights) / fit.n_rows, []
    for a, b in combinations([item for item, own in levels.items() if len(own) > 1], 2):
        seen = (answers[a].T * weights) @ answers[b]
        both = (weights * answers[a].sum(1) * answers[b].sum(1)) @ rows.chances
        expected = (shares[a].T * both) @ shares[b]
        statistic = (np.square(seen - expected) / expected.clip(1)).sum()
        freedom = (len(seen) - 1) * (len(seen.T) - 1)
        names = fit.feature_names[a], fit.feature_names[b]
        table.append((*names, statistic / freedom, chdtrc(freedom, statistic)))
    schema: Any = {"item": str, "other_item": str, "residual": float, "p": float}
    pairs = pl.DataFrame(table, schema, orient="row").sort("p", -pl.col("residual"))
    return pairs.with_columns(
        q=pl.Series(false_discovery_control(pairs["p"]) if table else [], dtype=pl.Float64)
    )
