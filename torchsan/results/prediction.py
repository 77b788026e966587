"""Applying a fit to new rows and new groups."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch
from torch.nn.functional import one_hot

from torchsan.batches.correction import NO_BATCHES, Correction
from torchsan.common.errors import DeviceMemoryError, InputError, coded, codes_of
from torchsan.common.text import plural
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.transforms import log_jacobian
from torchsan.inference.engine.blocks import SOFTMAX_WORK
from torchsan.inference.posterior.labels import Labels, RowLabels, in_input_order
from torchsan.inference.posterior.predictive import NEW, Scores
from torchsan.inference.runtime.devices import Downloads, Placement, out_of_memory
from torchsan.inference.runtime.threads import threaded
from torchsan.kernels.columns import FittedGroups, check_gaps
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.naming import Naming
from torchsan.results import drift
from torchsan.results.clustering import (
    Clustering,
    composition_table,
    count_atoms,
    identify,
    vector_table,
)
from torchsan.results.fcs_copies import write_copies
from torchsan.results.gaps import ExpectedCounts, Imputer, estimate_shares, labels_would_mislead
from torchsan.results.pieces import label_rows
from torchsan.results.record import FitRecord, label_frequencies, rows_at_pieces

SWEEPS_A_FIT = 50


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
        The mean over each group's rows. A group with a low one fits badly.
    mean_log_density : float
        The mean over all rows.
    training_log_density : float or None
        The same of the fitted rows, or of a sample of many. New rows score a little lower.
    group_metaclusters, group_metacluster_probabilities : (J,)
        Each group's likeliest kind, and how likely that is.
    obs_metaclusters, obs_metacluster_probabilities : (N,)
        The same for each row's population.
    strays : (N,) bool
        Whether a row is far from all the fit's populations.
    imputed : (N, d), or None
        If asked for, the features as they were read, with their gaps filled in. Text is held as
        places in the fit's `level_names`. `observations` shows them as `imputed_*`.
    warnings : tuple of str
        Such as of rows that are far from the fitted ones. Each is also raised as a `FitWarning`.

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
    group_metaclusters: np.ndarray | None = None  # (J,)
    group_metacluster_probabilities: np.ndarray | None = None
    obs_metaclusters: np.ndarray | None = None  # (N,)
    obs_metacluster_probabilities: np.ndarray | None = None
    n_obs_metaclusters: int = 0  # of the fit
    warnings: tuple[str, ...] = ()
    imputed: np.ndarray | None = None  # (N, d)
    imputed_levels: dict[str, list[str] | None] = field(default_factory=dict)  # by feature
    strays: np.ndarray | None = None  # (N,)
    obs_pieces: np.ndarray | None = None  # (N,), if the fit's populations are not made of atoms
    shares: np.ndarray | None = None  # (J, populations), if rows have gaps or weights
    training_log_density: float | None = None
    notes: tuple[str, ...] = ()
    points: np.ndarray | None = None  # (J, L): see `embedding`
    fitted_namings: dict[str, Naming] = field(default_factory=dict)
    has_gaps: bool = False

    @property
    def namings(self) -> dict[str, Naming]:
        return self.fitted_namings

    @property
    def mean_log_density(self) -> float:
        return float(self.group_log_density @ self.group_totals / self.group_totals.sum())

    def composition(self) -> pl.DataFrame:
        """Each group's `count` and `share` of each of the fit's populations.

        Examples
        --------
        >>> int(fit.predict(data).composition()["count"].sum())
        300
        """
        assert self.obs_metaclusters is not None
        shape = self.n_groups, self.n_obs_metaclusters
        counts = count_atoms(
            self.row_groups, self.namings["obs"].places(self.obs_metaclusters), shape
        )
        shares = counts / self.group_sizes[:, None] if self.shares is None else self.shares
        return self._shown(composition_table(self.group_names, counts, shares))

    def embedding(self) -> pl.DataFrame:
        """Each group's vector in the space of the fit's `embedding`, from the rows given here.

        Examples
        --------
        >>> fit.predict(data).embedding().shape
        (6, 6)
        """
        assert self.points is not None
        return vector_table(self.group_names, self.points)

    def write_fcs(self, source: str | Path, folder: str | Path) -> list[Path]:
        """As `Fit.write_fcs`, for the files that were predicted."""
        return write_copies(self, source, folder)

    def _more_group_columns(self) -> dict[str, Any]:
        return {
            "known": self.known,
            "mean_log_density": self.group_log_density,
            "group_metacluster": self.group_metaclusters,
            "metacluster_probability": self.group_metacluster_probabilities,
        }

    def _last_row_columns(self, part: slice) -> dict[str, Any]:
        if self.obs_metaclusters is None or self.obs_metacluster_probabilities is None:
            return {}
        populations = {
            "obs_metacluster": np.array(self.obs_metaclusters[part], dtype=np.int64),
            "metacluster_probability": np.array(self.obs_metacluster_probabilities[part]),
        }
        strays = {} if self.strays is None else {"stray": np.array(self.strays[part])}
        return populations | self._imputed_columns(part) | strays

    def _imputed_columns(self, part: slice) -> dict[str, Any]:
        if self.imputed is None:
            return {}
        columns = zip(self.imputed_levels.items(), np.array(self.imputed[part]).T, strict=True)
        return {
            f"imputed_{name}": x if levels is None else pl.Series([*levels, None])[x.astype(int)]
            for (name, levels), x in columns
        }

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


@threaded()
def predict(
    fit: FitRecord,
    data: GroupedData,
    all_new: bool,
    impute: bool = False,
    memberships: np.ndarray | None = None,
    device: str | torch.device = "auto",
) -> Prediction:
    """`memberships` (N, M) is filled with each sorted row's probability of each population."""
    fitted = np.full(data.n_groups, NEW) if all_new else fitted_groups(data, fit.group_names)
    found, changed = _predict(fit, data, fitted, impute, memberships, device)
    if not len(changed):
        return found
    as_judged = fitted.copy()
    as_judged[changed] = NEW
    found, _ = _predict(fit, data, as_judged, impute, memberships, device)
    assert found.group_metaclusters is not None
    before, now = fit.group_metaclusters[fitted[changed]], found.group_metaclusters[changed]
    warnings = found.warnings
    if (moved := before != now).any() and "far_from_fit" not in codes_of(warnings):
        names = data.group_names.gather(changed[moved])
        warnings += (drift.changed_kind_warning(fit, names, before[moved], now[moved]),)
    return replace(found, known=fitted != NEW, warnings=warnings)


def _predict(
    fit: FitRecord,
    data: GroupedData,
    fitted: np.ndarray,
    impute: bool,
    memberships: np.ndarray | None,
    device: str | torch.device,
) -> tuple[Prediction, np.ndarray]:
    """With the groups as `fitted` (J,) says, and those among them whose rows contradict that."""
    check_gaps(data, fit.posterior.family.takes_gaps, fit.model.kernel.name)
    had_batches = data.batches is not None
    correction, data = without_batches(fit, data, fitted)
    data = fit.model.kernel.admit(data, FittedGroups(fitted, fit.group_extras))
    of_piece = fit.cuts.obs.of_piece
    populations, joining = RowLabels(data), one_hot(torch.tensor(of_piece)).T.double()
    imputer = Imputer(fit, data, correction) if impute else None
    expected = ExpectedCounts(
        data, fit.n_obs_clusters * (estimated := labels_would_mislead(fit, data))
    )

    place, downloads = Placement.choose(device, backend=fit.method.backend), Downloads()
    notes: tuple[str, ...] = ()
    if device == "auto":  # a single pass must be long enough to repay starting the GPU
        width = fit.posterior.mixtures[0].statistics.shape[1] + SOFTMAX_WORK
        work = data.n_rows * width * len(fit.posterior.predictive()) / SWEEPS_A_FIT
        place, notes = place.for_auto(work, in_double=True)
    joinings = {True: joining, False: place.double().put(joining)}

    def keep(chunk: slice, joined: torch.Tensor) -> None:
        assert memberships is not None
        memberships[chunk] = joined.T.numpy()

    def observe(chunk: slice, atoms: torch.Tensor) -> None:
        if fit.consensus is None:
            joined = joinings[atoms.is_cpu] @ atoms
            if memberships is not None:
                downloads.later(partial(keep, chunk), joined.clone())
            # As in the fit, a row is in the population of its likeliest atom.
            likeliest = joinings[atoms.is_cpu] @ (atoms == atoms.amax(0)).to(atoms.dtype)
            populations.record(chunk, joined.mul_(likeliest.clamp_(max=1)))
        if estimated:
            expected.record(chunk, atoms.cpu())
            if imputer is not None and data.has_gaps:  # such rows are always scored on the CPU
                imputer.record(chunk, atoms)

    def observe_pieces(chunk: slice, pieces: np.ndarray, probabilities: np.ndarray) -> None:
        joined = joining.numpy() @ probabilities
        if memberships is not None:
            memberships[chunk] = joined.T
        populations.clusters[chunk] = labels = of_piece[pieces]
        populations.probabilities[chunk] = joined[labels, np.arange(len(labels))].clip(max=1)

    try:
        scores = fit.posterior.score(data, fitted, observe, place)
        downloads.finish()
    except RuntimeError as error:
        if not out_of_memory(error):
            raise
        raise DeviceMemoryError(
            "The GPU ran out of memory. Free some, or use device=cpu."
        ) from None
    log_density, group_totals = scores.log_density, scores.group_totals
    if not np.isfinite(group_totals).all():
        raise InputError(
            f"The group {data.group_names[int(np.argmin(np.isfinite(group_totals)))]!r} has values "
            "too extreme to score in double precision. Remove any placeholder values."
        )
    if data.unit_sizes is not None:
        log_density /= data.unit_sizes  # a unit's rows share its density
    log_density, source = in_input_order(data, log_density), data.source or data
    identity, labels = identify(data), _labels(fit.posterior.labels, fitted, scores)
    pieces, strays = label_rows(fit, fit.consensus, data, labels.obs_clusters, observe_pieces)
    kinds, batches = fit.cuts.groups, None if correction is None else correction.of_group
    placing = pieces if pieces is not None and kinds.by_pieces else labels.obs_clusters
    groups, weights, sizes = identity["row_groups"], identity["row_weights"], source.group_sizes
    totals, sizes = (sizes, sizes) if weights is None else identity["group_weights"]
    counts = count_atoms(groups, placing, (data.n_groups, len(kinds.blur)), weights)
    shares = None
    if estimated:
        shares = estimate_shares(fit, data)
        counts = rows_at_pieces(fit, shares, totals) if kinds.by_pieces else expected.sums
    elif weights is not None:
        own = labels.obs_clusters if pieces is None else pieces
        shares = count_atoms(groups, own, (data.n_groups, len(of_piece)), weights) / totals[:, None]
    counts = counts if weights is None else counts * (sizes / totals)[:, None]
    group_metaclusters = _fitted_or_likeliest(
        fitted, kinds.place(counts, scores.clusters, batches), kinds.labels, kinds.probabilities
    )
    if shares is not None and (blank := np.isnan(shares[:, 0]) & (fitted == NEW)).any():
        seen = kinds.labels[~fit.blank_groups]
        group_metaclusters[1][blank] = label_frequencies(group_metaclusters[0][blank], seen)
    obs_metaclusters = populations.in_input_order()
    usual = drift.reference_of(fit)
    if data.has_gaps or usual.has_gaps:
        notes += (
            "A log-density covers only filled cells: compare only rows with the same cells filled.",
        )
    doubts: list[str] = []
    if correction is not None and fit.correction is not None and len(correction.features):
        remarks, doubts = correction.remarks(first=len(fit.correction.names))
        notes += (*[NO_BATCHES] * (not had_batches), *remarks)
    prediction = Prediction(
        **identity,
        **labels._asdict(),
        group_metaclusters=kinds.naming.numbered(group_metaclusters[0]),
        group_metacluster_probabilities=group_metaclusters[1],
        obs_metaclusters=fit.cuts.obs.naming.numbered(obs_metaclusters[0]),
        obs_metacluster_probabilities=obs_metaclusters[1],
        n_obs_metaclusters=fit.n_obs_metaclusters,
        points=kinds.points(counts, batches),
        fitted_namings=fit.namings,
        strays=strays,
        obs_pieces=pieces,
        shares=None if shares is None else shares @ membership(of_piece),
        notes=(*notes, *place.notes),
        has_gaps=data.has_gaps,
        known=fitted != NEW,
        group_log_density=group_totals / totals,
        log_density=log_density,
        raw_log_density=_before_transforms(fit, source, log_density),
        imputed=imputer.in_input_order() if imputer else None,
        imputed_levels={name: fit.level_names.get(name) for name in fit.feature_names if impute},
        training_log_density=float(usual.log_densities.mean())
        if len(usual.log_densities)
        else None,
        warnings=(
            *source.cautions,
            *doubts,
            *_unseen_levels(fit, source),
            *drift.far_from_the_fit(fit, usual, source, log_density),
        ),
    )
    return prediction, drift.changed_kinds(fit, data, fitted, counts, batches)


def probability_blocks(
    fit: FitRecord, data: GroupedData, all_new: bool = False
) -> Iterator[pl.DataFrame]:
    """The table of `Fit.probabilities`, in blocks."""
    memberships = data.allocate(np.float32, (data.n_rows, fit.n_obs_metaclusters))
    found = predict(fit, data, all_new, memberships=memberships, device="cpu")
    # Where the kernel joins rows into units, the memberships are the units'.
    joins = bool(fit.model.kernel.label_columns)
    fitted = FittedGroups(fitted_groups(data, fit.group_names), fit.group_extras)
    positions = (fit.model.kernel.admit(data, fitted) if joins else data).positions
    names = [f"probability_{number}" for number in fit.cuts.obs.naming.numbers]
    for chunk in data.chunks():
        block = pl.DataFrame(found._row_columns(chunk))["row", "group"]
        yield block.hstack(pl.DataFrame(memberships[positions[chunk]], names, orient="row"))


def without_batches(
    fit: FitRecord, data: GroupedData, fitted: np.ndarray
) -> tuple[Correction | None, GroupedData]:
    """The fit's correction with any new batches, and the rows less their offsets."""
    if fit.correction is None:
        return None, data
    correction, data = fit.correction.extended(data, fitted)
    return correction, correction.applied(data)


def _unseen_levels(fit: FitRecord, data: GroupedData) -> Iterator[str]:
    for feature, name in enumerate(fit.feature_names):
        if (levels := fit.posterior.family.levels_of(feature)) is not None:
            columns = (data.values[chunk, feature] for chunk in data.chunks())
            unseen = (~np.isin(column, levels) & ~np.isnan(column) for column in columns)
            if count := sum(map(np.count_nonzero, unseen)):
                yield coded(
                    "unseen_level",
                    f"In {plural(count, 'row')}, {name!r} has a level that the fit has not seen. "
                    "Such a row is labelled and scored on its other cells.",
                )


def fitted_groups(data: GroupedData, known: pl.Series) -> np.ndarray:
    """(J,): each group's index among the `known` ones, or NEW. One that has no name is new."""
    return match_groups(data.group_names, known) if data.has_names else np.full(data.n_groups, NEW)


def match_groups(names: pl.Series, known: pl.Series) -> np.ndarray:
    """Each name's index among the known ones, or NEW."""
    numbers = np.arange(len(known))
    return names.replace_strict(known, numbers, default=NEW, return_dtype=pl.Int64).to_numpy()


def _labels(known: Labels, fitted: np.ndarray, scores: Scores) -> Labels:
    rows = scores.rows.in_input_order()
    if known.group_clusters is None or known.group_probabilities is None:
        return Labels(None, None, *rows)
    own = known.group_clusters, known.group_probabilities
    return Labels(*_fitted_or_likeliest(fitted, scores.clusters, *own), *rows)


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
    fit: FitRecord, data: GroupedData, log_density: np.ndarray
) -> np.ndarray | None:
    transforms = fit.recipe.of_features() if fit.recipe else []
    if all(transform.name == "none" for transform in transforms):
        return None
    raw = data.allocate(np.float64)
    for chunk in data.chunks():
        values = (data.values if data.uncorrected is None else data.uncorrected)[
            data.positions[chunk]
        ]
        raw[chunk] = log_density[chunk] + log_jacobian(transforms, values)
    return raw
