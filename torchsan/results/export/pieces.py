"""The normals of an export that are not atoms: the second fit's, and those of the batches."""

from dataclasses import replace

import numpy as np
import polars as pl

from torchsan.batches.correction import LEFT, STATES, Correction
from torchsan.kernels.family import Family
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.geometry import typical_rows
from torchsan.metaclusters.smooth import GaussianComponents
from torchsan.metaclusters.space import Space
from torchsan.results.export.atoms import past_rows
from torchsan.results.export.rule import widened
from torchsan.results.result import FitResult
from torchsan.results.rows import MIN_DISCLOSED_ROWS
from torchsan.results.summaries.disclosure import distinct_sample_rows

NO_ROWS = 1e-30  # the size of a withheld piece, which must have a logarithm
RANGE_STEPS = 16  # to which the limits of the coordinates are rounded


def kept_pieces(fit: FitResult) -> np.ndarray:
    """(M,) bool, for a fit with a consensus. Its pieces were fitted to the sample."""
    assert fit.consensus is not None
    rows = fit.groups.piece_counts.sum(0)
    if fit.has_rows:
        ordinary = fit.rows.sample_pieces[distinct_sample_rows(fit) & ~fit.diagnosis.strays]
        if (rare := fit.rows.rare) is not None:
            distinct = np.unique(rare.values, axis=0, return_index=True)[1]
            ordinary = np.append(ordinary, fit.rows.pieces[rare.places[distinct]])
        rows = np.bincount(ordinary, minlength=len(rows))
    sizes = fit.consensus.pieces.sizes
    # After an update, they were also fitted to rows that were simulated from the earlier atoms.
    rows = rows + past_rows(fit).sum() * sizes / sizes.sum()
    return rows >= min(MIN_DISCLOSED_ROWS, rows.max())


def exported_consensus(fit: FitResult, family: Family, kept: np.ndarray, exact: bool) -> Consensus:
    """In the coordinates of this `family`. If `exact`, the pieces and atoms hold the same rows."""
    consensus = fit.consensus
    assert consensus is not None
    space = _in_coordinates(consensus.space, fit, family)
    pieces = consensus.pieces
    if not (exact and kept.all()):
        pieces, shift = _inexact(pieces, kept)
        space = space._replace(centre=space.centre + shift @ np.linalg.pinv(space.axes))
    limits = widened(space.limits, np.ptp(space.limits, axis=0) / RANGE_STEPS)
    limits[0] = np.where(np.isnan(space.origins), limits[0], space.limits[0])  # log needs its floor
    none = np.zeros(0)  # the counts, overlaps and links serve only new cuts
    return replace(
        consensus,
        space=space._replace(limits=limits),
        pieces=pieces,
        counts=none,
        overlaps=none,
        links=None,
    )


def _inexact(pieces: GaussianComponents, kept: np.ndarray) -> tuple[GaussianComponents, np.ndarray]:
    """The `kept` pieces (M,) about their own mean, and that mean (r,). The others label no row.

    Their sizes are rounded, since their exact sums and the atoms' would differ by a few rows.
    """
    largest = np.where(kept, pieces.sizes, 0).argmax()
    source = np.where(kept, np.arange(len(kept)), largest)
    sizes = MIN_DISCLOSED_ROWS * (pieces.sizes / MIN_DISCLOSED_ROWS).round().clip(1)
    sizes = np.where(kept, sizes, NO_ROWS)
    mean = sizes @ pieces.means[source] / sizes.sum()
    return GaussianComponents(sizes, pieces.means[source] - mean, pieces.covariances[source]), mean


def _in_coordinates(space: Space, fit: FitResult, new: Family) -> Space:
    """The same space, from another family's coordinates, which are linear in the fit's."""
    if fit.posterior.family is new:
        return space

    def of_zeros_and_ones(family: Family) -> np.ndarray:
        rows = typical_rows(family, np.repeat([[0.0], [1.0]], len(fit.feature_names), 1))
        return family.coordinates(family.encode(rows)).T.numpy()

    before = of_zeros_and_ones(fit.posterior.family)
    now = of_zeros_and_ones(new)
    changed = (before != now).any(0)
    slope = np.where(changed, now[1] - now[0], 1) / np.where(changed, before[1] - before[0], 1)
    shift = np.where(changed, now[0] - slope * before[0], 0)
    limits = space.limits * slope + shift
    origins = space.origins * slope + shift
    is_logged = ~np.isnan(origins)  # a change of units only shifts a logarithm
    shift = np.where(is_logged, np.log(slope), shift)
    slope = np.where(is_logged, 1, slope)
    starts, lengths = space.closed
    closed = np.array([starts * slope + shift, lengths * slope])
    return Space(limits, closed, space.centre * slope + shift, space.axes / slope[:, None], origins)


def tiny_batches(fit: FitResult, correction: Correction) -> np.ndarray:
    """(B,) bool. The offset of a batch of one row is that row, less its population's mean."""
    whole = correction.of_group >= 0
    rows = np.bincount(correction.of_group[whole], fit.groups.sizes[whole], len(correction.names))
    kept = fit.rows.kept if fit.has_rows else None
    if kept is not None and correction.column in kept.collect_schema():
        counted = kept.group_by(pl.col(correction.column).cast(pl.String)).len().collect()
        by_name = dict(counted.rows())
        rows = np.maximum(rows, [by_name.get(name, 0) for name in correction.names])
    return (rows > 0) & (rows < MIN_DISCLOSED_ROWS)


def exported_correction(fit: FitResult, correction: Correction, exact: bool) -> Correction:
    tiny = tiny_batches(fit, correction)
    template = correction.template
    correction = replace(
        correction,
        offsets=correction.offsets * ~tiny[:, None],
        states=np.where(tiny, STATES.index(LEFT), correction.states),
    )
    if template is None:  # its space is then never used
        d = len(correction.centre)
        return replace(correction, centre=np.zeros(d), axes=np.eye(d))
    kept = template.pieces.sizes >= min(MIN_DISCLOSED_ROWS, template.pieces.sizes.max())
    if exact and kept.all():
        return correction
    pieces, shift = _inexact(template.pieces, kept)
    centre = correction.centre + shift @ np.linalg.pinv(correction.axes)
    return replace(correction, template=template._replace(pieces=pieces), centre=centre)
