"""How the classes depend on covariates, by stepwise estimation.

The classes are fitted first, and then held still in a multinomial regression whose outcome is
latent. Regressing the likeliest class instead would shrink every effect. The three-step method
mends that with one table of classification errors. Here each row keeps its own likelihoods (Bakk
and Kuha, 2018), which also holds when rows differ in their gaps. Each kind has its own intercepts.
"""

from collections.abc import Callable
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import torch
from scipy.special import stdtr
from torch import Tensor
from torch.nn.functional import pad

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.labels import natural_order, text_labels
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.cells import NumberReader, is_text
from torchsan.data.reading.label_cells import GAPS
from torchsan.results.classes.influence import Influence, critical_value

SCHEMA: Any = {"obs_metacluster": int, "against": int, "covariate": str, "level": str}
SCHEMA |= dict.fromkeys(["odds_ratio", "lower", "upper", "p"], float) | {"n_rows": int}
MOST_COVARIATE_LEVELS = 30
GROUPS_PER_KIND = 5  # with fewer, the kinds would absorb a covariate of the groups
RIDGE = 0.01  # on standardized logits. It keeps them finite where a class is absent


class Covariates(NamedTuple):
    names: list[tuple[str, str | None]]  # each column's covariate and, for text, its level
    values: np.ndarray  # (n, p), NaN where unknown

    @classmethod
    def of(cls, data: GroupedData, places: np.ndarray) -> "Covariates":
        """Of these rows of the input."""
        assert data.recipe is not None and data.kept is not None
        columns: dict[tuple[str, str | None], np.ndarray] = {}
        for name in data.recipe.spec.covariates:
            if name in data.feature_names:
                raise InputError(f"{name!r} defines the classes, so drop it from data.covariates.")
            column = data.kept.select(pl.col(name).gather(places)).collect().to_series()
            for level, numbers in _encoded(column, data.recipe.spec).items():
                columns[name, level] = numbers
        values = np.column_stack(list(columns.values()))
        if data.weights is not None:
            values[data.weights[data.positions[places]] == 0] = np.nan
        return cls(list(columns), values).checked()

    def checked(self) -> "Covariates":
        known = self.values[~np.isnan(self.values).any(1)]
        if len(known) <= len(self.names) + 1:
            raise InputError(
                "Too few rows have every covariate. Leave some out of data.covariates."
            )
        centred = known - known.mean(0)
        unexplained = np.abs(np.linalg.qr(centred).R.diagonal())
        redundant = unexplained <= 1e-7 * np.linalg.norm(centred, axis=0)
        if redundant.any():
            raise InputError(
                f"The covariate {self.names[redundant.argmax()][0]!r} is constant, or follows from "
                "the others. Leave it out of data.covariates."
            )
        return self


def _encoded(column: pl.Series, spec: TableSpec) -> dict[str | None, np.ndarray]:
    """Its numbers under None, or for text an indicator of each level but the first."""
    if column.dtype.is_numeric():
        column = column.cast(pl.Float64).replace(list(spec.missing_codes), None)
    if column.dtype.is_numeric() or (column.dtype == pl.String and not is_text(column)):
        reader = NumberReader("data.covariates", spec.decimal, False)
        numbers = reader.read(column.to_frame(), [column.name], 0)[0]
        unknown = np.isin(numbers, spec.missing_codes) | np.isinf(numbers)
        return {None: np.where(unknown, np.nan, numbers)}
    text = text_labels(column)
    if not spec.keep_na:
        text = text.set(text.is_in(GAPS), None)
    levels = natural_order(text.drop_nulls().unique().to_list())
    if not 2 <= len(levels) <= MOST_COVARIATE_LEVELS:
        raise InputError(
            f"The covariate {column.name!r} needs 2 to {MOST_COVARIATE_LEVELS} levels, and has "
            f"{len(levels):,}. Join some, or leave it out of data.covariates."
        )
    return {
        f"{level} against {levels[0]}": (text == level).cast(pl.Float64).to_numpy()
        for level in levels[1:]
    }


def effect_table(rows: Influence, covariates: Covariates) -> pl.DataFrame:
    """Odds ratios of each class against each other. Rows that lack a covariate are left out."""
    known = ~np.isnan(covariates.values).any(1)
    x = covariates.values[known]
    _, firsts, of_group = np.unique(rows.groups[known], return_index=True, return_inverse=True)
    between_groups = (x == x[firsts][of_group]).all(0)
    counts = rows.counts.numpy() + 0.5
    sizes = rows.sizes.numpy() + 0.5
    if between_groups.any() and GROUPS_PER_KIND * len(sizes) > rows.n_groups:
        counts = counts.sum(0, keepdims=True)
        sizes = sizes.sum(keepdims=True)
    standardized = np.nan_to_num((covariates.values - x.mean(0)) / x.std(0))
    results = _regression(rows, standardized, known, counts, sizes)
    table = []
    for against, outcome in permutations(range(counts.shape[1]), 2):
        slope, of_rows, of_groups, root = (
            (result[..., outcome] - result[..., against]) / x.std(0) for result in results
        )
        errors, freedom = rows.errors(of_rows, of_groups, between_groups)
        # The sandwich collapses where a level's few rows are all of one class.
        errors = np.maximum(errors, np.linalg.norm(root, axis=0))
        margin = critical_value(freedom) * errors
        odds = np.exp(np.clip([slope, slope - margin, slope + margin], -700, 700))
        p = 2 * stdtr(freedom.clip(max=1e9), -np.abs(slope) / errors)
        for i, name in enumerate(covariates.names):
            table.append((outcome, against, *name, *odds[:, i], p[i], len(x)))
    return pl.DataFrame(table, SCHEMA, orient="row")


@torch.inference_mode(False)
@torch.enable_grad()
def _regression(
    rows: Influence, x: np.ndarray, known: np.ndarray, counts: np.ndarray, sizes: np.ndarray
) -> list[np.ndarray]:
    """The slopes (p, k), and the effects on them of the rows (n, p, k) and groups (J, p, k).

    Last comes a root (P, p, k) of their covariance, if the model were right.
    The kinds start from their `counts` of the classes (M, k) and their `sizes` (M,).
    """
    n_kinds, k = counts.shape
    p = x.shape[1]
    n_slopes = p * (k - 1)  # the first class is the baseline
    design, groups, used = map(torch.tensor, (x, rows.groups, known))
    # Differentiating against these shows what a row, a group or the first step does.
    inputs = list(map(torch.tensor, (rows.weights, np.ones(rows.n_groups), rows.log_likelihoods)))
    row_weights, group_weights, log_likelihoods = inputs

    def loss(theta: Tensor) -> Tensor:
        slopes, intercepts, log_pi = theta.split([n_slopes, n_kinds * (k - 1), n_kinds - 1])
        logits = intercepts.view(n_kinds, 1, -1) + design @ slopes.view(p, -1)
        by_row = (pad(logits, (1, 0)).log_softmax(2) + log_likelihoods).logsumexp(2)
        by_group = by_row.new_zeros(n_kinds, rows.n_groups)
        by_group = by_group.index_add(1, groups, by_row * row_weights * used)
        over_kinds = (by_group + pad(log_pi, (1, 0)).log_softmax(0)[:, None]).logsumexp(0)
        return RIDGE * theta.square().sum() / 2 - over_kinds @ group_weights

    intercepts = np.log(counts[:, 1:] / counts[:, :1]).ravel()
    start = np.concatenate([np.zeros(n_slopes), intercepts, np.log(sizes[1:] / sizes[0])])
    theta = _minimum(loss, start)
    for tensor in inputs:
        tensor.requires_grad_()
    (gradient,) = torch.autograd.grad(loss(theta), theta, create_graph=True)
    hessian = [torch.autograd.grad(entry, theta, retain_graph=True)[0] for entry in gradient]
    curvatures, axes = torch.linalg.eigh(torch.stack(hessian))
    root = (axes / curvatures.clamp(min=RIDGE).sqrt()).T

    # A row moves a slope directly, and also through the classes that the first step fitted.
    on_classes = rows.on_coefficients.reshape(len(x), k, -1)[..., : rows.n_statistics]
    statistics = rows.features[:, : rows.n_statistics]
    of_rows = np.empty((len(x), n_slopes))
    of_groups = np.empty((rows.n_groups, n_slopes))
    for i, newton_step in enumerate(-root[:, :n_slopes].T @ root @ gradient):
        gradients = torch.autograd.grad(newton_step, inputs, retain_graph=True)
        by_row, by_group, without_category_prior = map(Tensor.numpy, gradients)
        indirect = np.einsum("nks,ks->n", on_classes, without_category_prior.T @ statistics)
        of_rows[:, i] = by_row + indirect
        of_groups[:, i] = by_group + rows.by_group(indirect[:, None])[:, 0]
    results = theta.detach().numpy()[:n_slopes], of_rows, of_groups, root[:, :n_slopes].numpy()
    return [np.insert(y.reshape(*y.shape[:-1], p, k - 1), 0, 0, axis=-1) for y in results]


def _minimum(loss: Callable[[Tensor], Tensor], start: np.ndarray) -> Tensor:
    """Where the loss is least, as a tensor that requires a gradient."""
    from scipy.optimize import minimize

    def with_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        theta = torch.tensor(values, requires_grad=True)
        value = loss(theta)
        return value.item(), torch.autograd.grad(value, theta)[0].numpy()

    options = {"ftol": 1e-13, "maxiter": 1000}
    result = minimize(with_gradient, start, jac=True, method="L-BFGS-B", options=options)
    return torch.tensor(result.x, requires_grad=True)
