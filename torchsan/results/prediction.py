"""Applying a fit to new rows and new groups, a run of groups at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import SMALL_CHUNK_ROWS
from torchsan.data.holding.transforms import log_jacobian
from torchsan.errors import InputError
from torchsan.floors import LOG_SMALL, SMALL, TINY
from torchsan.kernels.extras import FittedGroups
from torchsan.results.clustering import Clustering, identify, in_input_order
from torchsan.results.labelling import RowLabels
from torchsan.results.posterior import Mixture, shares

if TYPE_CHECKING:
    from torchsan.results.fit import Fit

NEW = -1
MOST_DRAWS = 100
NEW_GROUP_STEPS = 15
CHUNK_CELLS = 1 << 22


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Prediction(Clustering):
    """Labels of new data in the fit's numbering, and how well the fit predicts that data.

    `log_density` is of the features as fitted. If they were transformed, `raw_log_density` is of
    the features as they were read.
    """

    known: np.ndarray  # (J,): whether the fit had seen the group
    group_log_density: np.ndarray  # (J,): the mean over the group's rows
    log_density: np.ndarray  # (N,): posterior predictive
    raw_log_density: np.ndarray | None

    @property
    def mean_log_density(self) -> float:
        return float(self.group_log_density @ self.group_sizes / self.n_rows)

    def groups(self) -> pl.DataFrame:
        """As a fit's, with `known` and `mean_log_density`: a low one fits no cluster."""
        added = (
            pl.Series("known", self.known),
            pl.Series("mean_log_density", self.group_log_density),
        )
        return super().groups().with_columns(added)

    def _row_columns(self, part: slice) -> dict[str, Any]:
        columns = super()._row_columns(part) | {"log_density": np.array(self.log_density[part])}
        if self.raw_log_density is not None:
            columns["raw_log_density"] = np.array(self.raw_log_density[part])
        return columns

    def __repr__(self) -> str:
        return (
            f"Prediction({self.n_rows:,} rows in {self.n_groups:,} groups, {self.known.sum():,} "
            f"known; mean log-density {self.mean_log_density:.4f})"
        )


def predict(fit: "Fit", data: GroupedData, all_new: bool) -> Prediction:
    mixtures = fit.posterior.thinned(MOST_DRAWS)
    fitted = (
        np.full(data.n_groups, NEW) if all_new else match_groups(data.group_names, fit.group_names)
    )
    data = fit.model.kernel.admit(data, FittedGroups(fitted, fit.group_extras))
    rows, log_density = RowLabels(data), data.allocate(np.float64)
    group_totals = np.zeros(data.n_groups)
    clusters = torch.zeros(data.n_groups, fit.n_group_clusters or 0, dtype=torch.float64)
    for groups, chunks in runs(data, mixtures[0]):
        weights = []
        for mixture in mixtures:
            omega, rho = group_weights(mixture, data, groups, chunks, torch.tensor(fitted[groups]))
            weights.append(omega)
            if rho is not None:
                clusters[groups] += rho @ shares(mixture.cluster_overlap)
        for chunk in chunks:
            owners = data.chunk_groups(chunk) - groups.start
            log_density[chunk], atoms = score_rows(mixtures, weights, data, chunk, owners)
            rows.record(chunk, atoms)
            group_totals[groups] += np.bincount(owners, log_density[chunk], len(weights[0]))
    if not np.isfinite(group_totals).all():
        raise InputError(
            f"The group {data.group_names[int(np.argmin(np.isfinite(group_totals)))]!r} has values "
            "too extreme to score in double precision. Remove any placeholder values."
        )
    if data.unit_sizes is not None:
        log_density /= data.unit_sizes  # a unit's rows share its density
    log_density, source = in_input_order(data, log_density), data.source or data
    return Prediction(
        **identify(data),
        **rows.fields(),
        **_group_labels(fit, fitted, shares(clusters).numpy()),
        known=fitted != NEW,
        group_log_density=group_totals / source.group_sizes,
        log_density=log_density,
        raw_log_density=_before_transforms(fit, source, log_density),
    )


def match_groups(names: pl.Series, known: pl.Series) -> np.ndarray:
    """Each name's index among the known ones, or NEW."""
    numbers = np.arange(len(known))
    return names.replace_strict(known, numbers, default=NEW, return_dtype=pl.Int64).to_numpy()


def runs(data: GroupedData, mixture: Mixture) -> Iterator[tuple[slice, list[slice]]]:
    """Runs of whole groups, each with the chunks of sorted rows that cover it."""
    step = int(np.clip(CHUNK_CELLS // mixture.statistics.shape[1], 64, 2 * SMALL_CHUNK_ROWS))
    cuts = np.searchsorted(data.offsets, np.arange(0, data.n_rows, step))
    for first, last in pairwise(np.unique([*cuts, data.n_groups]).tolist()):
        start, stop = data.offsets[first], data.offsets[last]
        edges = np.linspace(start, stop, max(1, round((stop - start) / step)) + 1).astype(int)
        yield slice(first, last), [slice(a, b) for a, b in pairwise(edges.tolist())]


def _densities(mixture: Mixture, data: GroupedData, chunk: slice) -> tuple[Tensor, Tensor]:
    """Predictive densities (L, n) with each row's largest scaled to 1, and that log scale."""
    family, rows = mixture.family, data.rows(chunk)
    logs = family.log_predictive(mixture.statistics, family.encode(rows))
    scale = logs.amax(0)
    return logs.sub_(scale).clamp_(min=LOG_SMALL).exp_(), scale + family.log_base(rows)


def group_weights(
    mixture: Mixture, data: GroupedData, groups: slice, chunks: list[slice], fitted: Tensor
) -> tuple[Tensor, Tensor | None]:
    """A run's weights on the atoms (B, L), and its ρ (B, K) if any had to be inferred."""
    weights, new = mixture.average(mixture.omega, fitted.clamp(min=0)), fitted == NEW
    if not new.any():
        return weights, None

    def passes() -> Iterable[tuple[Tensor, Tensor]]:
        for chunk in chunks:
            owners = torch.from_numpy(data.chunk_groups(chunk) - groups.start)
            yield owners, _densities(mixture, data, chunk)[0]

    if not mixture.clustered:
        held = list(passes()) if len(chunks) == 1 else None
        inferred = _own_weights(mixture, len(new), lambda: held or passes())
        return inferred.where(new[:, None], weights), None
    scores = mixture.pi.log().repeat(len(new), 1)
    for owners, densities in passes():
        scores.index_add_(0, owners, (densities.T @ mixture.omega.T).clamp_(min=TINY).log_())
    # The label is the likeliest reported cluster, even for a group that is like none of them.
    reported = scores.masked_fill(mixture.cluster_overlap.sum(1) == 0, -torch.inf).softmax(1)
    return (scores.softmax(1) @ mixture.omega).where(new[:, None], weights), reported


def _own_weights(
    mixture: Mixture, n_groups: int, passes: Callable[[], Iterable[tuple[Tensor, Tensor]]]
) -> Tensor:
    """Without group clusters, a new group's weights are fitted to its rows under their prior."""
    weights = shares(mixture.new_group_prior).expand(n_groups, -1)
    for _ in range(NEW_GROUP_STEPS):
        counts = mixture.new_group_prior.repeat(n_groups, 1)
        for owners, densities in passes():
            counts.index_add_(0, owners, shares(densities.T * weights[owners]))
        weights = shares(counts)
    return weights


def score_rows(
    mixtures: list[Mixture],
    weights: list[Tensor],
    data: GroupedData,
    chunk: slice,
    owners: np.ndarray,
) -> tuple[np.ndarray, Tensor]:
    """Log-densities (n,), and probabilities of the reported atoms (L*, n), over all mixtures."""
    log_density, atoms = torch.tensor(-torch.inf), torch.tensor(0.0)
    for mixture, omega in zip(mixtures, weights, strict=True):
        joint, scale = _densities(mixture, data, chunk)
        joint *= omega.clamp(min=SMALL).T[:, owners]
        total = joint.sum(0)
        log_density = torch.logaddexp(log_density, total.log() + scale)
        atoms = atoms + shares(mixture.atom_overlap).T @ joint / total
    return log_density.numpy() - np.log(len(mixtures)), atoms / atoms.sum(0)


def _group_labels(fit: "Fit", fitted: np.ndarray, inferred: np.ndarray) -> dict[str, Any]:
    if fit.group_clusters is None or fit.group_probabilities is None:
        return {"group_clusters": None, "group_probabilities": None}
    new = fitted == NEW
    return {
        "group_clusters": np.where(new, inferred.argmax(1), fit.group_clusters[fitted]),
        "group_probabilities": np.where(new, inferred.max(1), fit.group_probabilities[fitted]),
    }


def _before_transforms(fit: "Fit", data: GroupedData, log_density: np.ndarray) -> np.ndarray | None:
    transforms = fit.recipe.fitted() if fit.recipe else []
    if all(transform.name == "none" for transform in transforms):
        return None
    raw = data.allocate(np.float64)
    for chunk in data.chunks():
        values = data.values[data.positions[chunk]]
        raw[chunk] = log_density[chunk] + log_jacobian(transforms, values)
    return raw
