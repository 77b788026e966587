"""Applying a fit to new rows and new groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.transforms import log_jacobian
from torchsan.errors import InputError
from torchsan.inference.posterior.labels import Labels, in_input_order
from torchsan.inference.posterior.predictive import NEW, Scores
from torchsan.kernels.extras import FittedGroups
from torchsan.results.clustering import Clustering, identify
from torchsan.results.record import FitRecord


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Prediction(Clustering):
    """Labels of new data in a fit's numbering, and how well the fit predicts that data.

    It has the label arrays and the tables of a `Fit`.

    Attributes
    ----------
    known : (J,) bool
        Whether the fit had seen the group.
    log_density : (N,)
        The posterior predictive one, of the features as fitted.
    raw_log_density : (N,), or None
        If they were transformed, that of the features as they were read.
    group_log_density : (J,)
        The mean over each group's rows. A low one fits no cluster.
    mean_log_density : float
        The mean over all rows.

    Examples
    --------
    >>> train, test = ts.simulate("san").data.split(0.2)
    >>> bool(ts.fit(ts.FiSAN(), train).predict(test).known.all())
    True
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


def predict(fit: FitRecord, data: GroupedData, all_new: bool) -> Prediction:
    fitted = (
        np.full(data.n_groups, NEW) if all_new else match_groups(data.group_names, fit.group_names)
    )
    data = fit.model.kernel.admit(data, FittedGroups(fitted, fit.group_extras))
    scores = fit.posterior.score(data, fitted)
    log_density, group_totals = scores.log_density, scores.group_totals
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
        **_labels(fit.posterior.labels, fitted, scores)._asdict(),
        known=fitted != NEW,
        group_log_density=group_totals / source.group_sizes,
        log_density=log_density,
        raw_log_density=_before_transforms(fit, source, log_density),
    )


def match_groups(names: pl.Series, known: pl.Series) -> np.ndarray:
    """Each name's index among the known ones, or NEW."""
    numbers = np.arange(len(known))
    return names.replace_strict(known, numbers, default=NEW, return_dtype=pl.Int64).to_numpy()


def _labels(known: Labels, fitted: np.ndarray, scores: Scores) -> Labels:
    """A group that the fit has seen keeps its label."""
    rows, new = scores.rows.in_input_order(), fitted == NEW
    if known.group_clusters is None or known.group_probabilities is None:
        return Labels(None, None, *rows)
    clusters = np.where(new, scores.clusters.argmax(1), known.group_clusters[fitted])
    probabilities = np.where(new, scores.clusters.max(1), known.group_probabilities[fitted])
    return Labels(clusters, probabilities, *rows)


def _before_transforms(
    fit: FitRecord, data: GroupedData, log_density: np.ndarray
) -> np.ndarray | None:
    transforms = fit.recipe.fitted() if fit.recipe else []
    if all(transform.name == "none" for transform in transforms):
        return None
    raw = data.allocate(np.float64)
    for chunk in data.chunks():
        values = data.values[data.positions[chunk]]
        raw[chunk] = log_density[chunk] + log_jacobian(transforms, values)
    return raw
