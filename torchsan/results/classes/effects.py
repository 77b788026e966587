"""How the classes depend on covariates, by stepwise estimation.

The classes are fitted first, and then held still in a multinomial regression whose outcome is
latent. Regressing the likeliest class instead would shrink every effect. The three-step method
mends that with one table of classification errors. Here each row keeps its own likelihoods (Bakk
and Kuha, 2018), which also holds when rows differ in their gaps. Each kind has its own intercepts.
"""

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
from torchsan.data.reading.cells import NumberReader, is_text
from torchsan.data.reading.label_cells import GAPS
from torchsan.results.classes.influence import Influence, critical_value

SCHEMA: Any = {"obs_metacluster": int, "against": int, "covariate": str, "level": str}
SCHEMA |= dict.fromkeys(["odds_ratio", "lower", "upper", "p"], float) | {"n_rows": int}
MOST_LEVELS, GROUPS_A_KIND = 30, 5
RIDGE = 0.01  # on standardized logits. It keeps them finite where a class is absent


class Covariates(NamedTuple):
    names: list[tuple[str, str | None]]  # each column's covariate and, for text, its level
    values: np.ndarray  # (n, p), NaN where unknown

    @classmethod
    def of(cls, data: GroupedData, places: np.ndarray) -> "Covariates":
        """Of these rows of the input. Text gives an indicator of each level but the first."""
        assert data.recipe is not None and data.kept is not None
        spec, columns = data.recipe.spec, {}
        for name in spec.covariates:
            if name in data.feature_names:
                raise InputError(f"{name!r} defines the classes, so drop it from data.covariates.")
            column = data.kept.select(pl.col(name).gather(places)).collect().to_series()
            if column.dtype.is_numeric():
                column = column.cast(pl.Float64).replace(list(spec.missing_codes), None)
            if column.dtype.is_numeric() or (column.dtype == pl.String and not is_text(column)):
                reader = NumberReader("data.covariates", spec.decimal, False)
                numbers = reader.read(column.to_frame(), [name], 0)[0]
                unknown = np.isin(numbers, spec.missing_codes) | np.isinf(numbers)
                columns[name, None] = np.where(unknown, np.nan, numbers)
                continue
            text = text_labels(column)
            text = text.set(text.is_in(GAPS) & (not spec.keep_na), None)
            if (
                not 1
                < len(levels := natural_order(text.drop_nulls().unique().to_list()))
                <= MOST_LEVELS
            ):
                raise InputError(
                    f"The covariate {name!r} needs 2 to {MOST_LEVELS} levels, and has "
                    f"{len(levels):,}. Join some, or leave it out of data.covariates."
                )
            for level in levels[1:]:
                key: Any = name, f"{level} against {levels[0]}"
                columns[key] = (text == level).cast(pl.Float64).to_numpy()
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
        new = np.abs(np.linalg.qr(centred).R.diagonal()) > 1e-7 * np.linalg.norm(centred, axis=0)
        if not new.all():
            raise InputError(
                f"The covariate {self.names[new.argmin()][0]!r} is constant, or follows from the "
                "others. Leave it out of data.covariates."
            )
        return self


def effect_table(rows: Influence, covariates: Covariates) -> pl.DataFrame:
    """Odds ratios of each class against each other. Rows that lack a covariate are left out."""
    known = ~np.isnan(covariates.values).any(1)
    x, groups = covariates.values[known], rows.groups[known]
    firsts, of_group = np.unique(groups, return_index=True, return_inverse=True)[1:]
    between = (x == x[firsts][of_group]).all(0)
    counts, sizes = rows.counts.numpy() + 0.5, rows.sizes.numpy() + 0.5
    if between.any() and GROUPS_A_KIND * len(sizes) > rows.n_groups:  # they would absorb its effect
        counts, sizes = counts.sum(0, keepdims=True), sizes.sum(keepdims=True)
    scaled, k = np.nan_to_num((covariates.values - x.mean(0)) / x.std(0)), counts.shape[1]
    results = _regression(rows, scaled, known, counts, sizes)
    table = []
    for against, own in permutations(range(k), 2):
        estimate, of_rows, of_groups, root = (
            (y[..., own] - y[..., against]) / x.std(0) for y in results
        )
        errors, freedom = rows.errors(of_rows, of_groups, between)
        # The sandwich collapses where a level's few rows are all of one class.
        errors = np.maximum(errors, np.linalg.norm(root, axis=0))
        logs = estimate + critical_value(freedom) * np.array([[0], [-1], [1]]) * errors
        p = 2 * stdtr(freedom.clip(max=1e9), -np.abs(estimate) / errors)
        found = zip(covariates.names, *np.exp(logs.clip(-700, 700)), p, strict=True)
        table += [(own, against, *name, *figures, len(x)) for name, *figures in found]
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
    (n_kinds, k), p = counts.shape, x.shape[1]
    design, groups, used = map(torch.tensor, (x, rows.groups, known))
    # Differentiating against these shows what a row, a group or the first step does.
    inputs = [torch.tensor(y) for y in (rows.weights, np.ones(rows.n_groups), rows.log_likelihoods)]
    start = (
        np.zeros(p * (k - 1)),
        np.log(counts[:, 1:] / counts[:, :1]),
        np.log(sizes[1:] / sizes[0]),
    )
    theta = torch.tensor(np.concatenate([y.ravel() for y in start]), requires_grad=True)

    def loss() -> Tensor:
        slopes, intercepts, log_pi = theta.split([y.size for y in start])
        logits = intercepts.view(n_kinds, 1, -1) + design @ slopes.view(p, -1)
        by_row = (pad(logits, (1, 0)).log_softmax(2) + inputs[2]).logsumexp(2) * inputs[0] * used
        by_group = by_row.new_zeros(n_kinds, rows.n_groups).index_add(1, groups, by_row)
        mixed = (by_group + pad(log_pi, (1, 0)).log_softmax(0)[:, None]).logsumexp(0)
        return RIDGE * theta.square().sum() / 2 - mixed @ inputs[1]

    def with_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        theta.data.copy_(torch.from_numpy(values))
        return (total := loss()).item(), torch.autograd.grad(total, theta)[0].numpy()

    from scipy.optimize import minimize

    options = {"ftol": 1e-13, "maxiter": 1000}
    found = minimize(
        with_gradient, theta.detach().numpy().copy(), jac=True, method="L-BFGS-B", options=options
    )
    with_gradient(found.x)
    inputs = [y.requires_grad_() for y in inputs]
    (gradient,) = torch.autograd.grad(loss(), theta, create_graph=True)
    hessian = [torch.autograd.grad(y, theta, retain_graph=True)[0] for y in gradient]
    curvatures, axes = torch.linalg.eigh(torch.stack(hessian))
    root = (axes / curvatures.clamp(min=RIDGE).sqrt()).T
    moves = -root[:, : start[0].size].T @ root @ gradient
    first_step = rows.on_coefficients.reshape(len(x), k, -1)[..., : rows.own_features.shape[1]]
    of_rows, of_groups = [], []
    for move in moves:
        by_row, by_group, by_likelihood = (
            y.numpy() for y in torch.autograd.grad(move, inputs, retain_graph=True)
        )
        through = np.einsum("nks,ks->n", first_step, by_likelihood.T @ rows.own_features)
        of_rows.append(by_row + through)
        of_groups.append(by_group + rows.by_group(through[:, None])[:, 0])
    results = (
        found.x[: start[0].size],
        np.array(of_rows).T,
        np.array(of_groups).T,
        root[:, : start[0].size].numpy(),
    )
    return [np.insert(y.reshape(*y.shape[:-1], p, k - 1), 0, 0, axis=-1) for y in results]
