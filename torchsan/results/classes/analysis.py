"""The tables of a latent class analysis. They need the rows, so they are made with the fit."""

from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import betaincinv, chdtrc, entr

from torchsan.common.errors import InputError
from torchsan.common.floors import TINY
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import are_frequencies
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.sweep import group_log_likelihoods
from torchsan.models.settings import Model
from torchsan.results.classes import effects
from torchsan.results.classes.influence import Influence, critical_value
from torchsan.results.intervals.parameters import WITHOUT_PRIOR, AtomColumns
from torchsan.results.intervals.response import obstacle, response_of
from torchsan.results.result import ClassTables, FitResult
from torchsan.results.summaries.regressions import CONFIDENCE
from torchsan.results.summaries.tables import atoms_of
from torchsan.results.summaries.traits import level_text

CHECKED_ROWS = 100_000
NEAR_ZERO = 0.05


def check_classes(model: Model, data: GroupedData) -> None:
    """Refuse now what would otherwise fail after the fit."""
    kinds = model.n_kinds
    classes = model.n_classes
    limits = [("kinds", kinds, data.n_groups, "groups"), ("classes", classes, data.n_rows, "rows")]
    for key, wanted, most, noun in limits:
        if wanted and wanted > most:
            raise InputError(f"model.{key}={wanted} is more than the {most:,} {noun}. Lower it.")
    if classes and data.labels is not None:
        raise InputError("data.labels and model.classes both set the populations. Drop one.")
    if data.recipe and data.recipe.spec.covariates:
        if not classes or data.before_units:
            raise InputError(
                "data.covariates explains a fixed number of classes of rows. Give model.classes, "
                "with no kernel.unit; `torchsan compare` helps to choose their number."
            )
        effects.Covariates.of(data, np.arange(0, data.n_rows, 1 + data.n_rows // CHECKED_ROWS))


class Item(NamedTuple):
    """A categorical feature with T levels."""

    feature: int
    levels: np.ndarray  # (T,)
    probabilities: np.ndarray  # (k, T), in each class

    def answers(self, rows: Influence) -> np.ndarray:
        """(n, T): 1 for each row's level. A row with a gap has none."""
        return (rows.values[:, self.feature, None] == self.levels).astype(float)


def tabulate(fit: FitResult, data: GroupedData) -> ClassTables:
    rows = Influence(fit, data)
    items = _items(fit)
    class_effects = pl.DataFrame(schema=effects.SCHEMA)
    if data.recipe and data.recipe.spec.covariates and fit.n_obs_clusters > 1:
        class_effects = effects.effect_table(rows, effects.Covariates.of(data, rows.places))
    return ClassTables(
        criteria=_criteria(fit, data, rows),
        class_sizes=_sizes(fit, rows),
        item_probabilities=_item_probabilities(fit, rows, items),
        item_dependence=_dependence(fit, rows, items),
        class_effects=class_effects,
    )


def _items(fit: FitResult) -> list[Item]:
    """Empty if the kernel does not report a share for each level."""
    shares = atoms_of(fit).select(pl.selectors.starts_with("share_"))
    if shares.width != sum(map(len, fit.feature_levels.values())):
        return []
    columns = iter(shares)
    return [
        Item(feature, levels, np.array([next(columns) for _ in levels]).T)
        for feature, levels in fit.feature_levels.items()
    ]


def _criteria(fit: FitResult, data: GroupedData, rows: Influence) -> pl.DataFrame:
    figures: dict[str, Any] = dict.fromkeys(["log_likelihood", "parameters", "bic"])
    if rows.bound.family.has("natural", "point_estimate"):
        log_likelihood, n_parameters = _maximum_likelihood(fit, data, rows)
        total = fit.groups.totals.sum()
        bic = n_parameters * np.log(total) - 2 * log_likelihood
        if fit.rows.weights is not None and not are_frequencies(fit.rows.weights):
            log_likelihood *= fit.n_rows / total  # by custom, for sampling weights whose mean is 1
        figures = {"log_likelihood": log_likelihood, "parameters": n_parameters, "bic": bic}
        if not (log_likelihood and n_parameters):  # as when every item is constant
            figures["bic"] = None
    k = fit.n_obs_clusters
    entropy = np.average(entr(rows.responsibilities).sum(1), weights=rows.weights)
    figures["elbo"] = fit.posterior.elbo
    figures["entropy"] = 1 - entropy / np.log(k) if k > 1 else None
    figures["smallest_class"] = fit.piece_totals.min() / fit.piece_totals.sum()
    return pl.DataFrame([figures], dict.fromkeys(figures, pl.Float64) | {"parameters": pl.Int64})


def _maximum_likelihood(fit: FitResult, data: GroupedData, rows: Influence) -> tuple[float, int]:
    """The log-likelihood, summed over the classes and kinds exactly, and the parameters' count."""
    family = rows.bound.family
    atoms = family.point_estimate(rows.statistics * (WITHOUT_PRIOR if family.discrete else 1))
    log_omega = (rows.counts + TINY).log().log_softmax(-1)
    log_pi = (rows.sizes + TINY).log().log_softmax(-1)
    blocks = Blocks(data, family)
    scores = group_log_likelihoods(blocks, family, family.natural(atoms), log_omega)
    log_likelihood = float((scores + log_pi).logsumexp(1).sum()) + blocks.log_base
    per_class = -len(fit.feature_levels)  # an item's probabilities add up to 1
    for first, *_ in atoms.values():
        is_symmetric = first.dim() >= 2
        per_class += (first.numel() + len(first)) // 2 if is_symmetric else first.numel()
    n_kinds = fit.n_fixed_kinds or len(rows.counts)
    return log_likelihood, fit.n_obs_clusters * (per_class + n_kinds) - 1


def _interval(
    rows: Influence, shares: np.ndarray, influence: np.ndarray, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For shares (X,) of `totals` (X,), from the rows' net `influence` (n, X) on the numerators.

    It is the binomial interval for as many rows as the variance implies (Korn and Graubard, 1998).
    """
    influence = (influence - np.average(influence, 0, rows.weights)) / totals.clip(TINY)
    errors, freedom = rows.errors(influence, rows.by_group(influence))
    errors = errors * critical_value(freedom) / critical_value(np.inf)
    n = np.minimum(shares * (1 - shares) / np.square(errors).clip(TINY), totals)
    tails = np.array([[1 - CONFIDENCE], [1 + CONFIDENCE]]) / 2
    low, high = betaincinv(n * shares + 0.5, n * (1 - shares) + 0.5, tails)
    return np.minimum(low, shares), np.maximum(high, shares)


def _sizes(fit: FitResult, rows: Influence) -> pl.DataFrame:
    total = fit.piece_totals.sum()
    shares = fit.piece_totals / total
    influence = rows.on_sums(np.ones((len(rows.weights), 1)))[..., 0] - shares
    lower, upper = _interval(rows, shares, influence, np.full(len(shares), total))
    columns = {"share": shares, "lower": lower, "upper": upper}
    return pl.DataFrame({"obs_metacluster": np.arange(len(shares))} | columns)


def _share_bounds(fit: FitResult) -> np.ndarray:
    """(2, k, all the items' levels), as `Fit.atoms` has them."""
    columns = AtomColumns(response_of(fit), fit.preprocessing.fitted_names)
    intervals = zip(columns.names, columns.intervals(CONFIDENCE), strict=True)
    return np.stack([each[1:] for name, each in intervals if name.startswith("share_")], -1)


def _item_probabilities(fit: FitResult, rows: Influence, items: list[Item]) -> pl.DataFrame:
    table = []
    by_likelihood = cache(lambda: _share_bounds(fit))
    first = 0
    for item in items:
        feature, levels, p = item
        answers = item.answers(rows)
        influence = rows.on_sums(answers)
        influence = (influence - p * influence.sum(2, keepdims=True)).reshape(len(answers), -1)
        totals = (rows.weights * answers.sum(1)) @ rows.responsibilities
        lower, upper = _interval(rows, p.ravel(), influence, totals.repeat(len(levels)))
        # At 0 or 1 no row can move the estimate, so the sandwich vanishes however little is known.
        if p.min() < NEAR_ZERO and not obstacle(fit):
            low, high = by_likelihood()[:, :, first : first + len(levels)].reshape(2, -1)
            lower = np.fmin(lower, low)
            upper = np.fmax(upper, high)
        first += len(levels)
        for i, (atom, level) in enumerate(np.ndindex(p.shape)):
            names = fit.feature_names[feature], level_text(fit, feature, levels[level], None)
            table.append((atom, *names, p[atom, level], lower[i], upper[i]))
    schema: Any = {"obs_metacluster": int, "item": str, "level": str}
    schema |= dict.fromkeys(["probability", "lower", "upper"], float)
    return pl.DataFrame(table, schema, orient="row")


def _dependence(fit: FitResult, rows: Influence, items: list[Item]) -> pl.DataFrame:
    """Bivariate residuals: each pair's table against what independence within the classes gives."""
    from scipy.stats import false_discovery_control  # slow to import

    varying = [(item, item.answers(rows)) for item in items if len(item.levels) > 1]
    # A sample that stands for all the rows still has only its own evidence.
    weights = rows.weights * len(rows.weights) / fit.n_rows
    table = []
    for (a, a_answers), (b, b_answers) in combinations(varying, 2):
        observed = (a_answers.T * weights) @ b_answers
        class_sizes = (weights * a_answers.sum(1) * b_answers.sum(1)) @ rows.responsibilities
        expected = (a.probabilities.T * class_sizes) @ b.probabilities
        statistic = (np.square(observed - expected) / expected.clip(1)).sum()
        freedom = (len(a.levels) - 1) * (len(b.levels) - 1)
        names = fit.feature_names[a.feature], fit.feature_names[b.feature]
        table.append((*names, statistic / freedom, chdtrc(freedom, statistic)))
    schema: Any = {"item": str, "other_item": str, "residual": float, "p": float}
    pairs = pl.DataFrame(table, schema, orient="row").sort("p", -pl.col("residual"))
    q = false_discovery_control(pairs["p"]) if table else []
    return pairs.with_columns(q=pl.Series(q, dtype=pl.Float64))
