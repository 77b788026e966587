"""What an export compares new rows with. Warnings need it only roughly, so it is rounded."""

from dataclasses import replace

import numpy as np

from torchsan.inference.posterior.base import Posterior
from torchsan.metaclusters.checks import OutlierBounds
from torchsan.results.drift import normal_entropies, ranges_of, reference_of, training_log_densities
from torchsan.results.export.atoms import dominated_atoms
from torchsan.results.export.rule import widened
from torchsan.results.result import FitResult
from torchsan.results.rows import MIN_DISCLOSED_ROWS, Reference

KEPT_DENSITIES = 1000
LIMIT_STEPS = 4  # in the width of the bulk of the rows
LOG_STEP = 0.25  # a variance is then known to within a quarter or so


def exported_reference(fit: FitResult, posterior: Posterior, kept: np.ndarray) -> Reference:
    """For the export's `posterior`, which has the `kept` atoms (atoms,)."""
    reference = reference_of(fit)
    if fit.has_rows:
        atoms = fit.sample.obs_clusters
        inside = kept[atoms] & ~(fit.diagnosis.strays & dominated_atoms(fit)[atoms])
        if not inside.all():
            reference = _of_kept_rows(fit, posterior, inside, reference)
    logs = np.sort(reference.log_densities)
    n_means = min(KEPT_DENSITIES, fit.n_rows // MIN_DISCLOSED_ROWS)
    if len(logs) > n_means:
        logs = np.array([part.mean() for part in np.array_split(logs, max(n_means, 1))])
    limits = widened(reference.limits, reference.outlier_bounds.width / LIMIT_STEPS)
    # No standard deviation within a range is over half of it. A stray's share in one is cut off.
    widest = np.ptp(limits, axis=0) / 2
    most = normal_entropies(posterior.family, widest**2)
    with np.errstate(divide="ignore"):
        spreads = np.exp(_rounded(np.log(np.fmin(reference.spreads, widest))))
    return reference._replace(
        # Each has many rows within its reach, which is wider than this rounding.
        outlier_bounds=reference.outlier_bounds._replace(
            far_rows=np.unique(reference.outlier_bounds.far_rows.round(), axis=0)
        ),
        log_densities=logs,
        limits=limits,
        spreads=spreads,
        entropies=_rounded(np.fmin(reference.entropies, most)),
    )


def _of_kept_rows(
    fit: FitResult, posterior: Posterior, inside: np.ndarray, reference: Reference
) -> Reference:
    """With the outlier bounds, ranges and densities of these rows of the sample (m,) alone."""
    sample = fit.sample.take(inside)
    outlier_bounds = OutlierBounds.around(sample.values, fit.diagnosis.numeric)
    if fit.rows.rare is not None:
        outlier_bounds = outlier_bounds.with_crowds(fit.rows.rare.values)
    limits = ranges_of(sample.values[~outlier_bounds.strays(sample.values)])
    rows = replace(fit.rows, sample=sample)
    logs = training_log_densities(replace(fit, posterior=posterior, row_results=rows))
    return reference._replace(
        outlier_bounds=outlier_bounds,
        limits=np.where(np.isnan(reference.limits), np.nan, limits),
        log_densities=reference.log_densities if logs is None else logs,
    )


def _rounded(logs: np.ndarray) -> np.ndarray:
    return LOG_STEP * (logs / LOG_STEP).round()
