"""Which offsets the design can tell from biology, and taking those off the rows.

Two populations that move alike show a batch's offset. One alone does not: it may be another
population. So a batch is anchored only if it shares two with the others. Any other batch keeps
its offset only if that is no larger than the anchored ones are. What several batches share, and
`nesting` takes for a kind, is left in the rows.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import polars as pl

from torchsan.batches.nesting import kind_shifts
from torchsan.batches.offsets import BatchRows, Template, holds, learn_template, populations_of
from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.errors import coded
from torchsan.common.floors import TINY
from torchsan.common.kmeans import squared_distances
from torchsan.common.text import first_few, printable
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.counting_sort import spaced_rows_of
from torchsan.data.holding.rows import LabelCodes
from torchsan.formats import components as stored
from torchsan.inference.engine.starts import filled
from torchsan.metaclusters.checks import OutlierBounds, membership
from torchsan.metaclusters.smooth import GaussianComponents
from torchsan.metaclusters.space import ENDS, MOST_DIMENSIONS

# The template is learned from this many rows, of at most this many batches.
LEARNING_ROWS = 6000
LEARNING_BATCHES = 60
# The batches' offsets are found from this many rows in all, within these limits for each.
REGISTERED_ROWS = 30_000
ROWS_A_BATCH = 100, 2000
ROWS_AT_ONCE = 1 << 15
REACH_MARGIN = 1.5  # times the largest anchored offset
STANDARD_ERRORS = 3  # of an offset, by which it must differ from another
# What became of a batch's offset.
REMOVED, SHRUNK, LEFT = STATES = stored.BATCH_STATES
SPANNING = -1  # in place of the batch of a group whose rows are in several
UNSHARED = -1  # in place of a population that only one batch holds
NO_BATCHES = (
    "These rows name no batch. A group that the fit knows stays in its batch, unless its rows "
    "contradict the fit. Any other counts as a new batch. To name them, give data.batch, or the "
    "data.sample_sheet that has them."
)


@dataclass(frozen=True, eq=False)
class Correction:
    """B batches' offsets, and what finds a new batch's. Its space has r dimensions."""

    column: str
    names: np.ndarray  # (B,) text
    offsets: np.ndarray  # (B, d), in the fitted units; 0 for a feature that is not continuous
    states: np.ndarray  # (B,): indices into STATES
    of_group: np.ndarray  # (J,): each fitted group's batch, or SPANNING
    features: np.ndarray  # (c,): the continuous ones
    centre: np.ndarray  # (c,)
    axes: np.ndarray  # (c, r): a row's place is (row − centre) @ axes
    template: Template | None = None  # None if no batch is anchored
    component_populations: np.ndarray | None = None  # (M,): of the template, or UNSHARED
    reach: float = 0.0  # the longest offset that is removed from a batch that is not anchored
    # (k, r): the shifts of the kinds that the batches are nested in. None if they are in none.
    kind_shifts: np.ndarray | None = None
    group_scatter: float = 0.0  # how far a fitted group's own offset may lie from its batch's

    @classmethod
    def of(cls, data: GroupedData, features: list[int]) -> Self:
        """For data that has batches."""
        assert data.batches is not None
        n_batches = len(data.batches.names)
        correction = cls(
            column=data.batches.column,
            names=np.array(data.batches.names),
            offsets=np.zeros((n_batches, data.n_features)),
            states=np.full(n_batches, STATES.index(LEFT)),
            of_group=data.batches.of_groups(data),
            features=np.array(features, int),
            centre=np.zeros(len(features)),
            axes=np.eye(len(features)),
        )
        present = np.flatnonzero(_sizes(data))
        if not features or len(present) < 2:
            return correction
        rng = np.random.default_rng(SUMMARY_SEED)
        correction = correction._with_template(data, present, rng)
        if correction.template is None:
            return correction
        offsets, removed = correction._register(data, present)
        correction = correction._with_group_effects(data, present, offsets, removed, rng)
        return correction._with_offsets(present, offsets, removed)._shrunk(data)

    def _with_template(
        self, data: GroupedData, batches: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """With its space, and with a template if two of these batches are anchored."""
        chosen = np.sort(rng.permutation(batches)[:LEARNING_BATCHES])
        index = _sample(data, chosen, LEARNING_ROWS // len(chosen))
        centre, axes = _space(filled(data.rows(index)).values[:, self.features])
        correction = replace(self, centre=centre, axes=axes)
        rows = correction._rows(data, index)
        for _ in range(2):  # again without the batches that would only blur the template
            template, offsets = learn_template(rows, rng)
            populations = populations_of(template, rows, offsets)
            offsets, counts = template.register(rows)
            is_held = holds(counts, populations)
            is_shared = is_held.sum(0) > 1
            anchored = (is_held & is_shared).sum(1) >= 2
            if anchored.sum() < 2:
                return correction
            if anchored.all():
                break
            rows = rows.of_batches(anchored)
        return replace(
            correction,
            template=template,
            component_populations=np.where(is_shared[populations], populations, UNSHARED),
            reach=REACH_MARGIN * float(np.linalg.norm(offsets[anchored], axis=1).max()),
        )

    def _with_group_effects(
        self,
        data: GroupedData,
        batches: np.ndarray,
        offsets: np.ndarray,
        removed: np.ndarray,
        rng: np.random.Generator,
    ) -> Self:
        """With `kind_shifts` and `group_scatter`, from what `_register` gave for these batches."""
        assert self.component_populations is not None
        groups = np.sort(rng.permutation(np.flatnonzero(self.of_group >= 0))[:LEARNING_BATCHES])
        group_offsets, counts = self._register_groups(data, groups)
        places = batches.searchsorted(self.of_group[groups])
        usable = removed[places]
        batch_offsets = offsets[places][usable]
        counts = counts[usable] @ membership(self.component_populations - UNSHARED)
        distances = np.linalg.norm(group_offsets[usable] - batch_offsets, axis=1)
        return replace(
            self,
            kind_shifts=kind_shifts(offsets[removed], counts, batch_offsets),
            group_scatter=float(distances.max(initial=0)),
        )

    def extended(self, data: GroupedData, known_groups: np.ndarray) -> tuple[Self, GroupedData]:
        """With the new data's batches, and that data with its batches in this numbering.

        Without batches, a group that is `known_groups` (J,) keeps its own, and any other is one.
        """
        batches = data.batches or self._assumed_batches(data, known_groups)
        numbering = {name: i for i, name in enumerate(self.names)}  # a reused name means its last
        numbers = np.array([numbering.get(name, -1) for name in batches.names])
        offsets = np.zeros((len(numbers), self.axes.shape[1]))
        removed = np.zeros(len(numbers), bool)
        if self.template is not None:
            named = data.replace(batches=batches)
            sizes = _sizes(named)
            present = np.flatnonzero(sizes)
            offsets[present], removed[present] = self._register(named, present)
            numbers[removed & self._contradicts(numbers, offsets, sizes)] = -1
        new = np.flatnonzero(numbers < 0)
        numbers[new] = len(self.names) + np.arange(len(new))
        names = self.names.tolist() + [batches.names[i] for i in new]
        codes = data.allocate(np.int32)
        for chunk in data.chunks():
            codes[chunk] = numbers[batches.codes[chunk]]
        batches = LabelCodes(self.column, names, codes)
        grown = replace(
            self,
            names=np.array(names),
            offsets=np.pad(self.offsets, ((0, len(new)), (0, 0))),
            states=np.pad(self.states, (0, len(new))),
            of_group=batches.of_groups(data),
        )
        grown = grown._with_offsets(numbers[new], offsets[new], removed[new])
        return grown, data.replace(batches=batches)

    def _contradicts(
        self, numbers: np.ndarray, offsets: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """(n,): which batches share only a name with the fitted one that has their number (n,).

        Their `offsets` (n, r) are farther from its than its own groups' were, beyond chance.
        """
        assert self.template is not None
        components = self.template.pieces
        fitted = self.offsets[numbers][:, self.features] @ self.axes
        distances = np.linalg.norm(self._less_kinds(offsets) - fitted, axis=1)
        variance = components.shares @ np.einsum("mii->m", components.covariances)
        errors = np.sqrt(variance / sizes.clip(1, _rows_a_batch(len(self.names))))
        return distances > self.group_scatter + STANDARD_ERRORS * errors

    def _less_kinds(self, offsets: np.ndarray) -> np.ndarray:
        if self.kind_shifts is None:
            return offsets
        return offsets - self.kind_shifts[squared_distances(offsets, self.kind_shifts).argmin(1)]

    def applied(self, data: GroupedData) -> GroupedData:
        """The data, whose batches are in this numbering, less their offsets."""
        assert data.batches is not None
        if not self.offsets.any():
            return data
        codes = data.batches.codes
        return data.less(lambda rows: self.offsets[codes[rows]])

    def table(self, feature_names: tuple[str, ...]) -> pl.DataFrame:
        columns = {"batch": self.names, "state": np.array(STATES)[self.states]}
        offsets = {f"offset_{feature_names[i]}": self.offsets[:, i] for i in self.features}
        return pl.DataFrame(columns | offsets)

    def remarks(self, first: int = 0) -> tuple[list[str], list[str]]:
        """Notes and warnings about the batches from number `first` on."""
        if not len(self.features):
            return ["No feature is continuous, so only the kinds allow for the batches."], []
        names = self.names[first:]
        removed, shrunk, left = (names[self.states[first:] == i] for i in range(len(STATES)))
        notes = []
        if n_corrected := len(removed) + len(shrunk):
            notes.append(f"Removed the offsets of {_batches(n_corrected)} ({self.column!r}).")
        if self.kind_shifts is not None and not first:
            notes.append(
                f"The batches fall into {len(self.kind_shifts)} sets that lie far apart, and no "
                "kind of group is in two of them. So those sets are taken for kinds, and only the "
                "offsets within each were removed. If they are sites or instruments, name that "
                "column as the batch."
            )
        reused = names[np.isin(names, self.names[:first])]
        if len(reused):
            notes.append(
                f"The rows of {_listed(reused)} contradict the "
                "offsets that were fitted under that name, so each is taken as a new batch."
            )
        if len(shrunk):
            notes.append(
                "A batch with one group cannot show how much of its offset is that group's own, "
                f"so only a part was removed for {_listed(shrunk)}."
            )
        if not len(left):
            return notes, []
        warning = coded(
            "batch_not_removed",
            f"No offset was removed for {_batches(len(left))}: {_listed(left)}. An offset can be "
            "told from biology only in a batch that shares two separate populations with others. "
            "Differences that remain may be either.",
        )
        return notes, [warning]

    def pack(self) -> dict[str, Any]:
        arrays = stored.CORRECTION.dump(self)
        if self.template is not None:
            arrays |= stored.COMPONENTS.dump(self.template.pieces)
            arrays[stored.OFFSET_VARIANCE] = self.template.variance
        return {key: value for key, value in arrays.items() if value is not None}

    @classmethod
    def unpack(cls, arrays: dict[str, Any]) -> Self:
        values = stored.CORRECTION.load(stored.migrated_correction(arrays))
        for name in "column", "reach", "group_scatter":
            values[name] = np.asarray(values[name]).item()
        if stored.OFFSET_VARIANCE in arrays:
            components = GaussianComponents(**stored.COMPONENTS.load(arrays))
            values["template"] = Template(components, float(arrays[stored.OFFSET_VARIANCE]))
        return cls(**values)

    def _assumed_batches(self, data: GroupedData, known_groups: np.ndarray) -> LabelCodes:
        fitted = np.where(known_groups >= 0, self.of_group[known_groups], SPANNING)
        labels = np.where(fitted >= 0, self.names[fitted], data.group_names.to_numpy().astype(str))
        names, of_group = np.unique(labels, return_inverse=True)
        codes = data.allocate(np.int32)
        for chunk in data.chunks():
            codes[chunk] = of_group[data.chunk_groups(chunk)]
        return LabelCodes(self.column, names.tolist(), codes)

    def _rows(
        self, data: GroupedData, index: np.ndarray, sets: np.ndarray | None = None
    ) -> BatchRows:
        """These rows by their batch, or else by `sets` (n,). Far values are clipped."""
        assert data.batches is not None
        if sets is None:
            sets = data.batches.codes[index]
        _, sets = np.unique(sets, return_inverse=True)
        order = sets.argsort(kind="stable")
        rows = data.rows(index)
        values = filled(rows._replace(values=rows.values[:, self.features])).values
        bounds = OutlierBounds.around(values, list(range(values.shape[1])))
        values = values.clip(bounds.centre - 2 * bounds.width, bounds.centre + 2 * bounds.width)
        return BatchRows(np.nan_to_num(values[order] - self.centre) @ self.axes, sets[order])

    def _register(self, data: GroupedData, batches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These batches' offsets (n, r), and whether each is to be removed (n,). If not it is 0."""
        assert data.batches is not None
        rows_a_batch = _rows_a_batch(len(batches))
        index = _sample(data, batches, rows_a_batch)
        codes = data.batches.codes[index]
        order = codes.argsort(kind="stable")
        edges = [*codes[order].searchsorted(batches[:: ROWS_AT_ONCE // rows_a_batch]), len(index)]
        parts = [
            self._offsets_of(self._rows(data, np.sort(index[order[start:stop]])))
            for start, stop in pairwise(edges)
        ]
        offsets, anchored = map(np.concatenate, zip(*parts, strict=True))
        removed = anchored | (np.linalg.norm(offsets, axis=1) <= self.reach)
        offsets[~removed] = 0
        return offsets, removed

    def _offsets_of(self, rows: BatchRows) -> tuple[np.ndarray, np.ndarray]:
        """Offsets (B, r), and whether each batch shares two populations with the others (B,)."""
        assert self.template is not None and self.component_populations is not None
        offsets, counts = self.template.register(rows)
        anchored = holds(counts, self.component_populations - UNSHARED)[:, 1:].sum(1) >= 2
        if not anchored.all():  # one population could be moved onto any, so only the prior holds it
            offsets[~anchored], _ = self.template.register(rows.of_batches(~anchored), widen=False)
        return offsets, anchored

    def _register_groups(
        self, data: GroupedData, groups: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """These groups' own offsets (n, r), and their counts (n, M) of the components."""
        assert self.template is not None
        if not len(groups):
            return np.zeros((0, self.axes.shape[1])), np.zeros((0, len(self.template.pieces.sizes)))
        index = spaced_rows_of(data, groups, LEARNING_ROWS // len(groups))
        return self.template.register(self._rows(data, index, data.groups_of(index)))

    def _with_offsets(self, batches: np.ndarray, shifts: np.ndarray, removed: np.ndarray) -> Self:
        """With these batches' `shifts` (n, r) as their offsets, where they are `removed` (n,)."""
        shifts = np.where(removed[:, None], self._less_kinds(shifts), 0)
        offsets = self.offsets.copy()
        offsets[np.ix_(batches, self.features)] = shifts @ np.linalg.pinv(self.axes)
        states = self.states.copy()
        states[batches] = np.where(removed, STATES.index(REMOVED), STATES.index(LEFT))
        return replace(self, offsets=offsets, states=states)

    def _shrunk(self, data: GroupedData) -> Self:
        """A lone group's offset is partly its own. Groups that share a batch show how much."""
        n_groups = np.bincount(self.of_group[self.of_group >= 0], minlength=len(self.names))
        removed = self.states == STATES.index(REMOVED)
        lone = removed & (n_groups == 1)
        shared = removed & (n_groups > 1)
        if not (lone.any() and shared.any()):
            return self
        groups = np.flatnonzero(shared[self.of_group] & (self.of_group >= 0))[:LEARNING_BATCHES]
        by_group = self._register_groups(data, groups)[0] @ np.linalg.pinv(self.axes)
        batches = np.unique(self.of_group[groups], return_inverse=True)[1]
        means = membership(batches).T @ by_group / np.bincount(batches)[:, None]
        within = np.square(by_group - means[batches]).sum(0) / max(len(groups) - len(means), 1)
        offsets = self.offsets[:, self.features]
        between = offsets[removed].var(0, ddof=1) - within * np.mean(1 / n_groups[removed].clip(1))
        shares = between.clip(0) / (between.clip(0) + within + TINY)
        shrunk = self.offsets.copy()
        shrunk[np.ix_(lone, self.features)] *= shares
        states = np.where(lone, STATES.index(SHRUNK), self.states)
        return replace(self, offsets=shrunk, states=states)


def _batches(count: int) -> str:
    return "1 batch" if count == 1 else f"{count:,} batches"


def _listed(names: np.ndarray) -> str:
    return first_few([repr(printable(name, 30)) for name in names], 5)


def _rows_a_batch(n_batches: int) -> int:
    return int(np.clip(REGISTERED_ROWS // n_batches, *ROWS_A_BATCH))


def _sizes(data: GroupedData) -> np.ndarray:
    """(B,): each batch's rows."""
    assert data.batches is not None
    _, names, codes = data.batches
    return np.sum([np.bincount(codes[chunk], minlength=len(names)) for chunk in data.chunks()], 0)


def _sample(data: GroupedData, batches: np.ndarray, rows_a_batch: int) -> np.ndarray:
    """About this many random rows of each of these batches: their places, ascending."""
    assert data.batches is not None
    rng = np.random.default_rng(SUMMARY_SEED)
    sizes = _sizes(data)
    chances = np.zeros(len(sizes))
    chances[batches] = rows_a_batch / sizes[batches]
    drawn = []
    for chunk in data.chunks():
        codes = data.batches.codes[chunk]
        drawn.append(chunk.start + np.flatnonzero(rng.random(len(codes)) < chances[codes]))
    index = np.concatenate(drawn)
    data.expect(index)  # they are read in parts, or twice
    return index


def _space(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre and axes: features scaled by their ranges, or if many their principal components."""
    values = np.nan_to_num(values)
    low, high = np.quantile(values, [ENDS, 1 - ENDS], axis=0)
    values = values.clip(low, high)
    ranges = np.where(high > low, high - low, 1)
    scales = 1 / (ranges * (np.sqrt((values.var(0) / ranges**2).mean()) or 1))
    centre = values.mean(0)
    if len(scales) <= MOST_DIMENSIONS:
        return centre, np.diag(scales)
    directions = np.linalg.svd((values - centre) * scales, full_matrices=False).Vh
    return centre, scales[:, None] * directions[:MOST_DIMENSIONS].T
