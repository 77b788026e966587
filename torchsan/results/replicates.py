"""The fitted groups drawn again, and where they differ from the real ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
import torch
from scipy.special import betainc
from torch import Tensor

from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.common.errors import InputError
from torchsan.common.floors import TINY
from torchsan.data.holding.rows import slices
from torchsan.inference.posterior.mixture import Draw
from torchsan.metaclusters.checks import membership
from torchsan.results.result import FitResult, cached_across_cuts
from torchsan.results.summaries.disclosure import distinct_sample_rows
from torchsan.results.summaries.tables import feature_columns, reported_labels

DRAWN_CELLS = 1 << 23  # at a time
MOST_CELLS = 1 << 30  # in a table of replicates
EXPORTED_REPLICATES = 50

CHECK_DRAWS = 4
CHECK_ROWS = (25, 1000)  # the fewest and most of each atom, in each draw
DECILES = np.arange(1, 10) / 10
FEWEST_ROWS = 20  # of a group in the sample, for it to be checked
LEAST_GAP = 0.1  # a large group differs from any model by more than chance, but seldom by this much
FALSE_ALARMS = 0.05  # the chance of any, if the model is right


def can_replicate(fit: FitResult) -> bool:
    """Whether rows can be drawn that are like the real ones, with no other column known."""
    return (
        fit.has_rows
        and not fit.posterior.has_own_likelihood
        and fit.posterior.family.has("draw", "pyro_likelihood")
        and not fit.model.kernel.extra_columns
        and not fit.preprocessing.group_extras
        and getattr(fit.model.kernel, "unit", None) is None
    )


def _check_can_replicate(fit: FitResult) -> None:
    fit.check_has_rows()
    if not can_replicate(fit):
        raise InputError(
            "Replicates need a kernel that can draw rows with no exposure, covariate or unit, and "
            "no likelihood of your own. `simulate` draws new groups at typical values of those."
        )


def _replicates(
    fit: FitResult, groups: np.ndarray, n: int
) -> Iterator[tuple[Draw, Tensor, Tensor]]:
    """n times: a posterior draw, and under it the atoms (N,) and values (N, d) of rows (N,)."""
    present, places = map(torch.from_numpy, np.unique(groups, return_inverse=True))
    for draw in fit.posterior.draws(n):
        weights = draw.mixture.weights.drawn_for(present)
        cumulative = (weights / weights.sum(1, keepdim=True)).cumsum(1)[:, :-1]
        step = max(1, DRAWN_CELLS // sum(draw.mixture.statistics.shape))
        atoms = [
            (cumulative[places[rows]] < torch.rand(len(places[rows]), 1)).sum(1)
            for rows in slices(len(groups), step)
        ]
        yield draw, torch.cat(atoms), torch.cat([draw.rows(some) for some in atoms])


def replicate_table(fit: FitResult, n: int, seed: int) -> pl.DataFrame:
    _check_can_replicate(fit)
    if not isinstance(n, int | np.integer) or n < 1:
        raise InputError(f"n={n!r} cannot be used: give a whole number of replicates, from 1.")
    if n * fit.n_rows * len(fit.feature_names) > MOST_CELLS:
        raise InputError(f"That is over {MOST_CELLS:,} cells. Ask for fewer, or use `simulate`.")
    groups = np.arange(fit.n_groups).repeat(fit.groups.sizes)
    offsets: Any = 0
    if correction := fit.preprocessing.correction:
        batches = correction.of_group[groups, None]
        offsets = np.where(batches >= 0, correction.offsets[batches[:, 0]], 0)
    tables = []
    with seeded(seed):
        for number, (draw, atoms, values) in enumerate(_replicates(fit, groups, n)):
            labels = {
                "replicate": np.full(len(groups), number),
                "group": fit.groups.names.gather(groups),
                "obs_cluster": reported_labels(atoms, draw.mixture.atom_overlap),
            }
            features = feature_columns(fit, values.numpy() + offsets, taken=labels)
            tables.append(pl.DataFrame(labels | features))
    return pl.concat(tables)


def arviz_groups(fit: FitResult) -> dict[str, Any]:
    """For `arviz.from_dict`: the fit's sample on the fitted scale, and replicates of it."""
    if not can_replicate(fit):
        return {}
    values, groups, _ = fit.sample
    n = int(np.clip(DRAWN_CELLS // values.size, 1, EXPORTED_REPLICATES))
    with seeded(SUMMARY_SEED):
        drawn = torch.stack([values for *_, values in _replicates(fit, groups, n)]).numpy()
    return {
        "observed_data": {"y": values},
        "posterior_predictive": {"y": np.where(np.isnan(values), np.nan, drawn)[None]},
        "constant_data": {"group": fit.groups.names.gather(groups).to_numpy()},
        "dims": {"y": ["row", "feature"], "group": ["row"]},
        "coords": {"feature": list(fit.preprocessing.fitted_names)},
    }


def checked_groups(fit: FitResult) -> np.ndarray:
    """Those that have enough rows in the sample. A row that is repeated for its weight is one."""
    sizes = np.bincount(fit.sample.groups[distinct_sample_rows(fit)])
    return np.flatnonzero(sizes >= FEWEST_ROWS)


@cached_across_cuts
def failures(fit: FitResult) -> pl.DataFrame:
    """For each group and feature that the replicates miss, the decile where they miss it most.

    `observed` and `expected` are the group's shares at or below that decile of all rows.
    """
    _check_can_replicate(fit)
    values, groups, _ = fit.sample
    checked = checked_groups(fit)
    members = membership(groups, fit.n_groups).T.tocsr()[checked]
    deciles = np.column_stack([_just_above_deciles(column) for column in values.T])  # (9, d)
    expected, n_drawn = _expected_shares(fit, checked, deciles)

    filled = members @ (~np.isnan(values)).astype(float)  # (G, d)
    below = np.stack([members @ (values <= decile).astype(float) for decile in deciles], 1)
    observed = below / filled[:, None].clip(TINY)
    n_rows = np.minimum(filled, fit.groups.effective_sizes[checked, None])
    n_rows = n_rows.clip(TINY) / fit.preprocessing.run_length
    n_rows = 1 / (1 / n_rows + 1 / n_drawn)  # the replicates' shares are estimates too
    p = _binomial_p(observed, expected, n_rows[:, None]) * observed.size  # Bonferroni's

    gaps = np.abs(observed - expected) * (p < FALSE_ALARMS) * (filled[:, None] >= FEWEST_ROWS)
    group, feature = np.nonzero(gaps.max(1) >= LEAST_GAP)
    worst = group, gaps.argmax(1)[group, feature], feature
    columns = {
        "group": fit.groups.names.gather(checked[group]),
        "feature": pl.Series(fit.feature_names, dtype=pl.String).gather(feature),
        "decile": worst[1] + 1,
        "observed": observed[worst],
        "expected": expected[worst],
        "gap": gaps[worst],
        "p": p[worst],
    }
    return pl.DataFrame(columns).sort("gap", descending=True, maintain_order=True)


def _just_above_deciles(column: np.ndarray) -> np.ndarray:
    """(9,): halfway to the next value, since a continuous kernel spreads a tie to both sides."""
    distinct = np.append(np.unique(column[~np.isnan(column)]), np.inf)
    deciles = np.nanquantile(column, DECILES, method="lower")
    return (deciles + distinct[distinct[:-1].searchsorted(deciles, "right")]) / 2


def _expected_shares(
    fit: FitResult, groups: np.ndarray, deciles: np.ndarray
) -> tuple[np.ndarray, int]:
    """The replicates' shares (G, 9, d) at or below the deciles (9, d), and the rows behind each.

    The groups share the rows that are drawn from each atom, so the cost does not grow with them.
    """
    cells = fit.posterior.mixtures[0].statistics.numel()
    n_rows = int(np.clip(DRAWN_CELLS // cells, *CHECK_ROWS))
    total = torch.zeros(len(groups), deciles.size, dtype=torch.float64)
    with seeded(SUMMARY_SEED):
        for draw in fit.posterior.draws(CHECK_DRAWS):
            weights = draw.mixture.weights.of_groups(torch.from_numpy(groups))
            drawn = draw.rows(torch.arange(weights.shape[1]), (n_rows,))  # (n, L, d)
            below = [(drawn <= decile).sum(0) for decile in torch.from_numpy(deciles)]
            total += weights @ torch.cat(below, 1).double()
    n_drawn = CHECK_DRAWS * n_rows
    return ((total + 0.5) / (n_drawn + 1)).view(-1, *deciles.shape).numpy(), n_drawn


def _binomial_p(share: np.ndarray, chance: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
    """Twice the nearer tail, for any positive number of rows."""
    inside = share * n_rows
    outside = n_rows - inside
    at_least = betainc(inside.clip(TINY), outside + 1, chance)
    at_most = betainc(outside.clip(TINY), inside + 1, 1 - chance)
    return 2 * np.minimum(at_least, at_most)
