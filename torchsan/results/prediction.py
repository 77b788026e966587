"""Applying a fit to new rows and new groups."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import torch
from torch.nn.functional import one_hot

from torchsan.backends.interface import SOFTMAX_WORK
from torchsan.backends.selection import using
from torchsan.backends.target import out_of_memory
from torchsan.batches.correction import NO_BATCHES, Correction
from torchsan.common.errors import DeviceMemoryError, InputError, coded, codes_of
from torchsan.common.text import plural
from torchsan.common.workers import ordered_map
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.counting_sort import sorted_by_group
from torchsan.data.holding.labels import distinct_values
from torchsan.data.holding.transforms import log_jacobian
from torchsan.inference.pairing import takes_any_order
from torchsan.inference.posterior.labels import RowLabels, in_input_order
from torchsan.inference.posterior.predictive import NEW, Scores
from torchsan.inference.runtime.devices import Downloads, Placement
from torchsan.inference.runtime.processes import Processes
from torchsan.inference.runtime.threads import threaded
from torchsan.kernels.columns import FittedGroups, check_gaps
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.kinds import label_frequencies
from torchsan.results import drift
from torchsan.results.counting import cross_table
from torchsan.results.gaps import ExpectedCounts, Imputer, estimate_shares
from torchsan.results.groups import Groups
from torchsan.results.last_pass import Hardware, RowBlock, RowObserver, label_rows
from torchsan.results.moments import MeanSums
from torchsan.results.predicted import Predicted
from torchsan.results.result import FitResult
from torchsan.results.rows import LabelledRows
from torchsan.results.user_tables import RowFingerprint

SWEEPS_PER_FIT = 50
OF_FILLED_CELLS = (
    "A log-density covers only filled cells: compare only rows with the same cells filled."
)


class _Scored(NamedTuple):
    """What the passes over the new rows give."""

    data: GroupedData  # as the kernel took it
    fitted: np.ndarray  # (J,): the fitted group as which each was scored, or NEW
    scores: Scores
    recorder: "_Recorder"
    groups: Groups
    rows: LabelledRows
    counts: np.ndarray  # see `_counts_and_shares`
    shares: np.ndarray | None
    points: np.ndarray  # (J, L + r): among the kinds
    notes: list[str]
    warnings: list[str]


@threaded()
def predict(
    fit: FitResult,
    data: GroupedData,
    all_new: bool = False,
    impute: bool = False,
    memberships: np.ndarray | None = None,
    device: str | torch.device = "auto",
) -> Predicted:
    """`memberships` (N, P) is filled with each population's probability, as the rows are held."""
    check_gaps(data, fit.posterior.family.takes_gaps, fit.model.kernel.name)
    data = sorted_by_group(data) if impute else _sorted_if_need_be(fit, data)
    if data.unsorted is not None:
        data.expect(np.append(drift.compared_rows(data), RowFingerprint.places_in(data)))
    fitted = np.full(data.n_groups, NEW) if all_new else fit.groups.places_of(data)
    with using(fit.run.method.backend):
        scored = _label_and_score(fit, data, fitted, impute, memberships, device)
        changed = drift.changed_kinds(fit, scored.data, fitted, scored.counts, scored.points)
        if len(changed):  # they are judged as new, which can also change their batches' offsets
            as_judged = fitted.copy()
            as_judged[changed] = NEW
            scored = _label_and_score(fit, data, as_judged, impute, memberships, device)
        predicted = _prediction(fit, scored, known=fitted != NEW)
    before = fit.group_metaclusters[fitted[changed]]
    now = predicted.kinds[changed]
    moved = before != now
    if not moved.any() or "far_from_fit" in codes_of(predicted.warnings):
        return predicted
    names = data.group_names.gather(changed[moved])
    warning = drift.changed_kind_warning(fit, names, before[moved], now[moved])
    return replace(predicted, warnings=(*predicted.warnings, warning))


def _sorted_if_need_be(fit: FitResult, data: GroupedData) -> GroupedData:
    """A sampler's many draws, or a group's own weights, take many passes over each group's rows."""
    is_direct = fit.posterior.clustered and takes_any_order(fit.model, fit.run.method)
    return data if is_direct else sorted_by_group(data)


def _label_and_score(
    fit: FitResult,
    data: GroupedData,
    fitted: np.ndarray,
    impute: bool,
    memberships: np.ndarray | None,
    device: str | torch.device,
) -> _Scored:
    had_batches = data.batches is not None
    correction, data = without_batches(fit, data, fitted)
    data = fit.model.kernel.admit(data, FittedGroups(fitted, fit.preprocessing.group_extras))
    place, notes = _placement(fit, data, device)
    imputer = Imputer(fit, data, correction) if impute else None
    recorder = _Recorder(fit, data, place, memberships, imputer)
    scores = _score(fit, data, fitted, recorder, place)

    rows = LabelledRows.of(data, *scores.rows.in_input_order())
    cut = fit.cuts.groups
    bounds = fit.outlier_bounds
    mean_sums = MeanSums(data, bounds)
    observers: list[RowObserver] = [] if fit.consensus is None else [recorder.record_pieces]
    if cut.means is not None:
        observers.append(mean_sums.observe)
    pieces, strays = label_rows(
        fit.posterior, bounds, fit.consensus, data, rows.atoms, observers, hardware=Hardware(place)
    )
    rows = replace(rows, second_fit_pieces=pieces, strays=strays)
    groups = Groups.of(data, *_group_clusters(fit, fitted, scores))
    counts, shares = _counts_and_shares(fit, data, groups, rows, recorder.expected)

    if data.has_gaps or drift.was_fitted_with_gaps(fit):
        notes.append(OF_FILLED_CELLS)
    batch_notes, warnings = _about_batches(fit, correction, had_batches)
    notes += [*batch_notes, *place.notes]
    batches = None if correction is None else correction.of_group
    by_means = None if cut.means is None else cut.means.place(mean_sums.result(Processes()))
    points = cut.points(counts, by_means, batches)
    return _Scored(
        data, fitted, scores, recorder, groups, rows, counts, shares, points, notes, warnings
    )


def _prediction(fit: FitResult, scored: _Scored, known: np.ndarray) -> Predicted:
    source = scored.data.original_rows
    kinds, kind_probabilities = _kinds(fit, scored)
    populations, population_probabilities = scored.recorder.populations.in_input_order()
    log_density = in_input_order(scored.data, scored.scores.log_density)
    imputer = scored.recorder.imputer
    reference = drift.reference_of(fit)
    training = reference.log_densities
    return Predicted(
        groups=scored.groups,
        labelled_rows=scored.rows,
        read_by=source.recipe,
        fitted_namings=fit.namings,
        known=known,
        kinds=fit.cuts.groups.naming.numbered(kinds),
        kind_probabilities=kind_probabilities,
        points=scored.points,
        embedding=fit.cuts.groups.by_shares(scored.points),
        shares=None if scored.shares is None else scored.shares @ membership(fit.cuts.obs.of_piece),
        group_log_density=scored.scores.group_totals / scored.groups.totals,
        populations=fit.cuts.obs.naming.numbered(populations),
        population_probabilities=population_probabilities,
        log_density=log_density,
        raw_log_density=_before_transforms(fit, source, log_density),
        imputed=imputer.in_input_order() if imputer else None,
        levels={name: fit.preprocessing.level_names.get(name) for name in fit.feature_names},
        training_log_density=float(training.mean()) if len(training) else None,
        has_gaps=scored.data.has_gaps,
        notes=tuple(scored.notes),
        warnings=(
            *source.reading_warnings,
            *scored.warnings,
            *_unseen_levels(fit, source),
            *drift.far_from_the_fit(fit, reference, source, log_density),
        ),
    )


def _kinds(fit: FitResult, scored: _Scored) -> tuple[np.ndarray, np.ndarray]:
    """Each group's kind (J,) and its probability. A new blank group's is that kind's frequency."""
    cut = fit.cuts.groups
    inferred = cut.place(scored.points, scored.counts.sum(1), scored.scores.clusters)
    kinds, probabilities = _fitted_or_likeliest(
        scored.fitted, inferred, cut.labels, cut.probabilities
    )
    if scored.shares is not None:
        blank = np.isnan(scored.shares[:, 0]) & (scored.fitted == NEW)
        if blank.any():
            probabilities[blank] = label_frequencies(kinds[blank], cut.labels[~fit.groups.blank])
    return kinds, probabilities


def _placement(
    fit: FitResult, data: GroupedData, device: str | torch.device
) -> tuple[Placement, list[str]]:
    """Where to score the rows, and notes on that choice."""
    place = Placement.choose(device, backend=fit.run.method.backend)
    if device != "auto":
        return place, []
    # A single pass must be long enough to repay starting the GPU.
    width = fit.posterior.mixtures[0].statistics.shape[1] + SOFTMAX_WORK
    work = data.n_rows * width * len(fit.posterior.predictive()) / SWEEPS_PER_FIT
    place, notes = place.for_auto(work, in_double=True)
    return place, list(notes)


class _Recorder:
    """Keeps what is wanted of each block of rows, from their probabilities of atoms or pieces."""

    def __init__(
        self,
        fit: FitResult,
        data: GroupedData,
        place: Placement,
        memberships: np.ndarray | None,
        imputer: Imputer | None,
    ) -> None:
        self.populations = RowLabels(data)
        self.expected = None
        if data.has_gaps or fit.n_fixed_classes:
            self.expected = ExpectedCounts(data, fit.n_obs_clusters)
        self.downloads = Downloads()
        self._fit = fit
        self._memberships = memberships
        self.imputer = imputer
        self._has_gaps = data.has_gaps
        self._joining = one_hot(torch.tensor(fit.cuts.obs.of_piece)).T.double()  # (P, M)
        self._joining_on_device = place.double().put(self._joining)

    def record_atoms(self, chunk: slice, atoms: torch.Tensor) -> None:
        """`atoms` is (L, n), on any device."""
        if self._fit.consensus is None:
            joining = self._joining if atoms.is_cpu else self._joining_on_device
            joined = joining @ atoms
            if self._memberships is not None:
                self.downloads.later(partial(self._keep_memberships, chunk), joined.clone())
            # As in the fit, a row is in the population of its likeliest atom.
            likeliest = joining @ (atoms == atoms.amax(0)).to(atoms.dtype)
            self.populations.record(chunk, joined.mul_(likeliest.clamp_(max=1)))
        if self.expected is not None:
            self.expected.record(chunk, atoms.cpu())
        if self.imputer is not None and self._has_gaps:  # such rows are scored on the CPU
            self.imputer.record(chunk, atoms)

    def record_pieces(self, block: RowBlock) -> None:
        chunk = block.span.rows
        joined = self._joining.numpy() @ block.probabilities
        if self._memberships is not None:
            self._memberships[chunk] = joined.T
        labels = self._fit.cuts.obs.of_piece[block.pieces]
        self.populations.clusters[chunk] = labels
        self.populations.probabilities[chunk] = joined[labels, np.arange(len(labels))].clip(max=1)

    def _keep_memberships(self, chunk: slice, joined: torch.Tensor) -> None:
        assert self._memberships is not None
        self._memberships[chunk] = joined.T.numpy()


def _score(
    fit: FitResult, data: GroupedData, fitted: np.ndarray, recorder: _Recorder, place: Placement
) -> Scores:
    try:
        scores = fit.posterior.score(data, fitted, recorder.record_atoms, place)
        recorder.downloads.finish()
    except RuntimeError as error:
        if not out_of_memory(error):
            raise
        raise DeviceMemoryError(
            "The GPU ran out of memory. Free some, or use device=cpu."
        ) from None
    finite = np.isfinite(scores.group_totals)
    if not finite.all():
        raise InputError(
            f"The group {data.group_names[int(finite.argmin())]!r} has values too extreme to "
            "score in double precision. Remove any placeholder values."
        )
    if data.unit_sizes is not None:
        scores.log_density[:] /= data.unit_sizes  # a unit's rows share its density
    return scores


def _counts_and_shares(
    fit: FitResult,
    data: GroupedData,
    groups: Groups,
    rows: LabelledRows,
    expected: ExpectedCounts | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The counts (J, L) that place each group among the kinds, and its shares of the pieces (J, M).

    The shares are None where counting the rows' labels gives them.
    """
    cut = fit.cuts.groups
    shares = None
    if expected is not None:
        shares = estimate_shares(fit.posterior, fit.consensus, fit.groups, data)
        counts = fit.groups.counts_from(shares, groups.totals) if cut.by_pieces else expected.sums
    else:
        labels = rows.pieces if cut.by_pieces else rows.atoms
        counts = cross_table(rows.groups, labels, (len(groups), len(cut.blur)), rows.weights)
        if rows.weights is not None:
            shape = len(groups), len(fit.cuts.obs.of_piece)
            totals = cross_table(rows.groups, rows.pieces, shape, rows.weights)
            shares = totals / groups.totals[:, None]
    if rows.weights is not None:
        counts = counts * (groups.effective_sizes / groups.totals)[:, None]
    return counts, shares


def _about_batches(
    fit: FitResult, correction: Correction | None, had_batches: bool
) -> tuple[list[str], list[str]]:
    """Notes and warnings on the batches that the fit had not seen."""
    fitted = fit.preprocessing.correction
    if correction is None or fitted is None or not len(correction.features):
        return [], []
    notes, warnings = correction.remarks(first=len(fitted.names))
    if not had_batches:
        notes = [NO_BATCHES, *notes]
    return notes, warnings


def probability_blocks(
    fit: FitResult, data: GroupedData, all_new: bool = False
) -> Iterator[pl.DataFrame]:
    """The table of `Fit.probabilities`, in blocks."""
    data = _sorted_if_need_be(fit, data)
    memberships = data.allocate(np.float32, (data.n_rows, fit.n_obs_metaclusters))
    predicted = predict(fit, data, all_new, memberships=memberships, device="cpu")
    # Where the kernel joins rows into units, the memberships are the units'.
    positions = (_admitted(fit, data) if fit.model.kernel.label_columns else data).positions
    names = [f"probability_{number}" for number in fit.cuts.obs.naming.numbers]
    for chunk in data.chunks():
        block = pl.DataFrame(predicted.first_row_columns(chunk))["row", "group"]
        yield block.hstack(pl.DataFrame(memberships[positions[chunk]], names, orient="row"))


def _admitted(fit: FitResult, data: GroupedData) -> GroupedData:
    fitted = FittedGroups(fit.groups.places_of(data), fit.preprocessing.group_extras)
    return fit.model.kernel.admit(data, fitted)


def without_batches(
    fit: FitResult, data: GroupedData, fitted: np.ndarray
) -> tuple[Correction | None, GroupedData]:
    """The fit's correction with any new batches, and the rows less their offsets."""
    if fit.preprocessing.correction is None:
        return None, data
    correction, data = fit.preprocessing.correction.extended(data, fitted)
    return correction, correction.applied(data)


def _unseen_levels(fit: FitResult, data: GroupedData) -> Iterator[str]:
    for feature, levels in fit.feature_levels.items():
        if np.isin(distinct_values(data, feature, len(levels)), levels).all():
            continue
        columns = (data.values[chunk][:, feature] for chunk in data.chunks())
        unseen = (~np.isin(column, levels) & ~np.isnan(column) for column in columns)
        if count := sum(map(np.count_nonzero, unseen)):
            yield coded(
                "unseen_level",
                f"In {plural(count, 'row')}, {fit.feature_names[feature]!r} has a level that the "
                "fit has not seen. Such a row is labelled and scored on its other cells.",
            )


def _group_clusters(
    fit: FitResult, fitted: np.ndarray, scores: Scores
) -> tuple[np.ndarray | None, np.ndarray | None]:
    groups = fit.groups
    if groups.clusters is None or groups.probabilities is None:
        return None, None
    return _fitted_or_likeliest(fitted, scores.clusters, groups.clusters, groups.probabilities)


def _fitted_or_likeliest(
    fitted: np.ndarray, inferred: np.ndarray, labels: np.ndarray, probabilities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A group that the fit has seen keeps its label, and a new one takes its likeliest."""
    new = fitted == NEW
    return (
        np.where(new, inferred.argmax(1), labels[fitted]),
        np.where(new, inferred.max(1), probabilities[fitted]),
    )


def _before_transforms(
    fit: FitResult, data: GroupedData, log_density: np.ndarray
) -> np.ndarray | None:
    transforms = fit.preprocessing.transforms
    if all(transform.name == "none" for transform in transforms):
        return None
    raw = data.allocate(np.float64)
    values = data.values if data.uncorrected is None else data.uncorrected

    def fill(chunk: slice) -> None:
        raw[chunk] = log_density[chunk] + log_jacobian(transforms, values[data.positions_of(chunk)])

    list(ordered_map(fill, data.chunks()))
    return raw
