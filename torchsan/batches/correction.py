"""Which offsets the design can tell from biology, and taking those off the rows.

Two populations that move alike show a batch's offset. One alone does not: it may be another
population. So a batch is anchored only if it shares two with the others. Any other batch keeps
its offset only if that is no larger than the anchored ones are. What several batches share, and
`nesting` takes for a kind, is left in the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import polars as pl

from torchsan.batches.nesting import kind_shifts
from torchsan.batches.offsets import Rows, Template, holds, learn, populations_of
from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.errors import coded
from torchsan.common.kmeans import squared_distances
from torchsan.common.text import printable, some
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Coded
from torchsan.inference.engine.starts import filled
from torchsan.metaclusters.checks import Fence, membership
from torchsan.metaclusters.smooth import Pieces
from torchsan.metaclusters.space import ENDS, MOST_DIMENSIONS

LEARNING_ROWS, LEARNING_BATCHES = 6000, 60
REGISTERED_ROWS, MOST_ROWS = 30_000, 2000  # in all if the batches are few, and from each
FEWEST_ROWS = 100  # from each, however many there are
ROWS_AT_ONCE, BATCHES_AT_ONCE = 1 << 15, 500
REACH = 1.5  # times the largest anchored offset
STANDARD_ERRORS = 3  # of an offset, by which it must differ from another
# What became of a batch's offset.
REMOVED, SHRUNK, LEFT = STATES = "removed", "shrunk", "not removed"
SPANNING = -1  # in place of the batch of a group whose rows are in several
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
    of_piece: np.ndarray | None = None  # (M,): each of its pieces' population
    reach: float = 0.0
    # (k, r): the shifts of the kinds that the batches are nested in. None if they are in none.
    kind_shifts: np.ndarray | None = None
    # How far a fitted group's own offset may lie from its batch's. None in an earlier format.
    group_scatter: float | None = None

    @classmethod
    def of(cls, data: GroupedData, features: list[int]) -> Self:
        """For data that has batches."""
        assert data.batches is not None
        n_batches, rng = len(data.batches.names), np.random.default_rng(SUMMARY_SEED)
        blank = cls(
            data.batches.column,
            np.array(data.batches.names),
            np.zeros((n_batches, data.n_features)),
            np.full(n_batches, STATES.index(LEFT)),
            data.batches.of_groups(data.offsets),
            np.array(features, int),
            np.zeros(len(features)),
            np.eye(len(features)),
        )
        present = np.flatnonzero(_sizes(data))
        if not features or len(present) < 2:
            return blank
        chosen = np.sort(rng.permutation(present)[:LEARNING_BATCHES])
        index = _sample(data, chosen, LEARNING_ROWS // len(chosen))
        blank = replace(blank, **_space(filled(data.rows(index)).values[:, features]))
        rows = blank._rows(data, index)
        for _ in range(2):  # again without the batches that would only blur the template
            template, offsets = learn(rows, rng)
            of_piece = populations_of(template, rows, offsets)
            offsets, counts = template.register(rows)
            held = holds(counts, of_piece)
            anchored = (held & (held.sum(0) > 1)).sum(1) >= 2
            if anchored.sum() < 2:
                return blank
            reach = REACH * float(np.linalg.norm(offsets[anchored], axis=1).max())
            if anchored.all():
                break
            rows = rows.of(anchored)
        # A population that only one batch holds anchors nothing.
        of_piece = np.where((held.sum(0) > 1)[of_piece], of_piece, SPANNING)
        learned = replace(blank, template=template, of_piece=of_piece, reach=reach)
        offsets, states = learned._register(data, present)
        groups = np.flatnonzero(blank.of_group >= 0)
        groups = np.sort(rng.permutation(groups)[:LEARNING_BATCHES])
        own, counts = learned._register_groups(data, groups)
        places = present.searchsorted(blank.of_group[groups])
        taken = states == STATES.index(REMOVED)
        shares = counts @ membership(of_piece + 1)
        learned = replace(
            learned,
            kind_shifts=kind_shifts(
                offsets[taken], shares[taken[places]], offsets[places][taken[places]]
            ),
            group_scatter=float(
                np.linalg.norm(own - offsets[places], axis=1)[taken[places]].max(initial=0)
            ),
        )
        return learned._with(present, offsets, states)._shrunk(data)

    def extended(self, data: GroupedData, known_groups: np.ndarray) -> tuple[Self, GroupedData]:
        """With the new data's batches, and that data with its batches in this numbering.

        Without batches, a group that is `known_groups` (J,) keeps its own, and any other is one.
        """
        batches = data.batches or self._assumed(data, known_groups)
        known = self.names.tolist()
        last = {name: number for number, name in enumerate(known)}  # a name may have been reused
        numbers = np.array([last.get(name, -1) for name in batches.names])
        as_named = data.replace(batches=batches)
        present = np.flatnonzero(_sizes(as_named))
        offsets = np.zeros((len(numbers), self.axes.shape[1]))
        states = np.full(len(numbers), STATES.index(LEFT))
        if self.template is not None:
            offsets[present], states[present] = self._register(as_named, present)
            numbers[self._contradicted(numbers, offsets, states, _sizes(as_named))] = -1
        new = np.flatnonzero(numbers < 0)
        numbers[new] = len(known) + np.arange(len(new))
        names, codes = [*known, *(batches.names[i] for i in new)], data.allocate(np.int32)
        for chunk in data.chunks():
            codes[chunk] = numbers[batches.codes[chunk]]
        batches = Coded(self.column, names, codes)
        grown = replace(
            self,
            names=np.array(names),
            offsets=np.pad(self.offsets, ((0, len(new)), (0, 0))),
            states=np.pad(self.states, (0, len(new))),
            of_group=batches.of_groups(data.offsets),
        )
        return grown._with(numbers[new], offsets[new], states[new]), data.replace(batches=batches)

    def _contradicted(
        self, numbers: np.ndarray, offsets: np.ndarray, states: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """(n,): which batches have only the name of the fitted one with their number (n,).

        Their `offsets` (n, r) are farther from its than its own groups' were, beyond chance.
        """
        assert self.template is not None
        fitted = self.offsets[numbers][:, self.features] @ self.axes
        apart = np.linalg.norm(self._less_kinds(offsets) - fitted, axis=1)
        variance = self.template.shares @ np.einsum("mii->m", self.template.pieces.covariances)
        each = np.clip(REGISTERED_ROWS // len(self.names), FEWEST_ROWS, MOST_ROWS)
        chance = STANDARD_ERRORS * np.sqrt(variance / sizes.clip(1, each))
        scatter = self.reach / (2 * REACH) if self.group_scatter is None else self.group_scatter
        return (numbers >= 0) & (states == STATES.index(REMOVED)) & (apart > scatter + chance)

    def _less_kinds(self, offsets: np.ndarray) -> np.ndarray:
        if self.kind_shifts is None:
            return offsets
        return offsets - self.kind_shifts[squared_distances(offsets, self.kind_shifts).argmin(1)]

    def applied(self, data: GroupedData) -> GroupedData:
        """The data, whose batches are in this numbering, less their offsets."""
        assert data.batches is not None
        if not self.offsets.any():
            return data
        values = data.allocate(np.float64, data.values.shape)
        for chunk in data.chunks():
            values[chunk] = data.values[chunk] - self.offsets[data.batches.codes[chunk]]
        return data.replace(values=values, uncorrected=data.values)

    def table(self, feature_names: tuple[str, ...]) -> pl.DataFrame:
        columns = {"batch": self.names, "state": np.array(STATES)[self.states]}
        offsets = {f"offset_{feature_names[i]}": self.offsets[:, i] for i in self.features}
        return pl.DataFrame(columns | offsets)

    def remarks(self, first: int = 0) -> tuple[list[str], list[str]]:
        """Notes and warnings about the batches from number `first` on."""
        removed, shrunk, left = (
            [repr(printable(x, 30)) for x in self.names[first:][self.states[first:] == i]]
            for i in range(len(STATES))
        )
        if not len(self.features):
            return ["No feature is continuous, so only the kinds allow for the batches."], []
        notes = [f"Removed the offsets of {_batches(len(removed + shrunk))} ({self.column!r})."]
        notes *= bool(removed + shrunk)
        if self.kind_shifts is not None and not first:
            notes.append(
                f"The batches fall into {len(self.kind_shifts)} sets that lie far apart, and no "
                "kind of group is in two of them. So those sets are taken for kinds, and only the "
                "offsets within each were removed. If they are sites or instruments, name that "
                "column as the batch."
            )
        if reused := [x for x in self.names[first:] if x in self.names[:first]]:
            notes.append(
                f"The rows of {some([repr(printable(x, 30)) for x in reused], 5)} contradict the "
                "offsets that were fitted under that name, so each is taken as a new batch."
            )
        if shrunk:
            notes.append(
                "A batch with one group cannot show how much of its offset is that group's own, "
                f"so only a part was removed for {some(shrunk, 5)}."
            )
        warning = coded(
            "batch_not_removed",
            f"No offset was removed for {_batches(len(left))}: {some(left, 5)}. An offset can be "
            "told from biology only in a batch that shares two separate populations with others. "
            "Differences that remain may be either.",
        )
        return notes, [warning] * bool(left)

    def pack(self) -> dict[str, Any]:
        own = {x.name: getattr(self, x.name) for x in fields(self) if x.name != "template"}
        own = {name: x for name, x in own.items() if x is not None}
        if self.template is None:
            return own
        return own | self.template.pieces._asdict() | {"variance": self.template.variance}

    @classmethod
    def unpack(cls, arrays: dict[str, Any]) -> Self:
        if "variance" in arrays:
            pieces = Pieces(*map(arrays.pop, Pieces._fields))
            arrays["template"] = Template(pieces, float(arrays.pop("variance")))
        arrays["column"], arrays["reach"] = str(arrays["column"]), float(arrays["reach"])
        if "group_scatter" in arrays:
            arrays["group_scatter"] = float(arrays["group_scatter"])
        return cls(**arrays)

    def _assumed(self, data: GroupedData, known_groups: np.ndarray) -> Coded:
        own = np.where(known_groups >= 0, self.of_group[known_groups], SPANNING)
        labels = np.where(own >= 0, self.names[own], data.group_names.to_numpy().astype(str))
        (names, of_group), codes = np.unique(labels, return_inverse=True), data.allocate(np.int32)
        for chunk in data.chunks():
            codes[chunk] = of_group[data.chunk_groups(chunk)]
        return Coded(self.column, names.tolist(), codes)

    def _rows(self, data: GroupedData, index: np.ndarray, owners: np.ndarray | None = None) -> Rows:
        """These sorted rows by their batch, or else by `owners` (n,). Far values are pulled in."""
        assert data.batches is not None
        owners = data.batches.codes[index] if owners is None else owners
        owners, read = np.unique(owners, return_inverse=True)[1], data.rows(index)
        values = filled(read._replace(values=read.values[:, self.features])).values
        order = owners.argsort(kind="stable")
        fence = Fence.around(values, list(range(values.shape[1])))
        values = values.clip(fence.centre - 2 * fence.width, fence.centre + 2 * fence.width)
        return Rows(np.nan_to_num(values[order] - self.centre) @ self.axes, owners[order])

    def _register(self, data: GroupedData, batches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These batches' offsets (n, r) and states (n,)."""
        assert data.batches is not None
        each = int(np.clip(REGISTERED_ROWS // len(batches), FEWEST_ROWS, MOST_ROWS))
        index = _sample(data, batches, each)
        codes, step = data.batches.codes[index], min(ROWS_AT_ONCE // each, BATCHES_AT_ONCE)
        order = codes.argsort(kind="stable")
        edges = [*codes[order].searchsorted(batches[::step]), len(index)]
        parts = (self._rows(data, np.sort(index[order[a:b]])) for a, b in pairwise(edges))
        offsets, anchored = map(np.concatenate, zip(*map(self._placed, parts), strict=True))
        taken = anchored | (np.linalg.norm(offsets, axis=1) <= self.reach)
        return offsets * taken[:, None], np.where(taken, STATES.index(REMOVED), STATES.index(LEFT))

    def _placed(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Offsets (B, r), and whether each batch shares two populations with the others (B,)."""
        assert self.template is not None and self.of_piece is not None
        offsets, counts = self.template.register(rows)
        anchored = holds(counts, self.of_piece + 1)[:, 1:].sum(1) >= 2
        if not anchored.all():  # one population could be moved onto any, so only the prior holds it
            offsets[~anchored] = self.template.register(rows.of(~anchored), widen=False)[0]
        return offsets, anchored

    def _register_groups(
        self, data: GroupedData, groups: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """These groups' own offsets (n, r), and their counts (n, M) of the template's pieces."""
        assert self.template is not None
        if not len(groups):
            return np.zeros((0, self.axes.shape[1])), np.zeros((0, len(self.template.shares)))
        index = data.some_rows_of(groups, LEARNING_ROWS // len(groups))
        return self.template.register(self._rows(data, index, data.groups_of(index)))

    def _with(self, batches: np.ndarray, places: np.ndarray, states: np.ndarray) -> Self:
        offsets, every_state = self.offsets.copy(), self.states.copy()
        places = self._less_kinds(places) * (states == STATES.index(REMOVED))[:, None]
        offsets[np.ix_(batches, self.features)] = places @ np.linalg.pinv(self.axes)
        every_state[batches] = states
        return replace(self, offsets=offsets, states=every_state)

    def _shrunk(self, data: GroupedData) -> Self:
        """A lone group's offset is partly its own. Groups that share a batch show how much."""
        assert self.template is not None
        n_groups = np.bincount(self.of_group[self.of_group >= 0], minlength=len(self.names))
        removed = self.states == STATES.index(REMOVED)
        lone, shared = removed & (n_groups == 1), removed & (n_groups > 1)
        if not (lone.any() and shared.any()):
            return self
        groups = np.flatnonzero(shared[self.of_group] & (self.of_group >= 0))[:LEARNING_BATCHES]
        own = self._register_groups(data, groups)[0] @ np.linalg.pinv(self.axes)
        batches = np.unique(self.of_group[groups], return_inverse=True)[1]
        means = membership(batches).T @ own / np.bincount(batches)[:, None]
        within = np.square(own - means[batches]).sum(0) / max(len(groups) - len(means), 1)
        offsets = self.offsets[:, self.features]
        between = offsets[removed].var(0, ddof=1) - within * np.mean(1 / n_groups[removed].clip(1))
        shares = between.clip(0) / (between.clip(0) + within + 1e-300)
        shrunk = self.offsets.copy()
        shrunk[np.ix_(lone, self.features)] *= shares
        return replace(
            self, offsets=shrunk, states=np.where(lone, STATES.index(SHRUNK), self.states)
        )


def _batches(count: int) -> str:
    return "1 batch" if count == 1 else f"{count:,} batches"


def _chunks_of_codes(data: GroupedData) -> Iterator[tuple[int, np.ndarray]]:
    assert data.batches is not None
    return ((chunk.start, np.asarray(data.batches.codes[chunk])) for chunk in data.chunks())


def _sizes(data: GroupedData) -> np.ndarray:
    assert data.batches is not None
    n_batches = len(data.batches.names)
    return np.sum([np.bincount(x, minlength=n_batches) for _, x in _chunks_of_codes(data)], 0)


def _sample(data: GroupedData, batches: np.ndarray, each: int) -> np.ndarray:
    """About `each` random rows of each of these batches: their sorted rows, ascending."""
    sizes, rng = _sizes(data), np.random.default_rng(SUMMARY_SEED)
    chances = np.zeros(len(sizes))
    chances[batches] = max(each, FEWEST_ROWS) / sizes[batches]
    drawn = (
        np.flatnonzero(rng.random(len(x)) < chances[x]) + at for at, x in _chunks_of_codes(data)
    )
    return np.concatenate(list(drawn))


def _space(values: np.ndarray) -> dict[str, Any]:
    """Features are scaled by their ranges, as for the second fit. Many give way to components."""
    values = np.nan_to_num(values)
    ends = np.quantile(values, [ENDS, 1 - ENDS], axis=0)
    values, ranges = values.clip(*ends), np.where(ends[1] > ends[0], ends[1] - ends[0], 1)
    scales = 1 / (ranges * (np.sqrt((values.var(0) / ranges**2).mean()) or 1))
    centre, axes = values.mean(0), np.diag(scales)
    if len(scales) > MOST_DIMENSIONS:
        axes = (
            axes
            @ np.linalg.svd((values - centre) * scales, full_matrices=False).Vh[:MOST_DIMENSIONS].T
        )
    return {"centre": centre, "axes": axes}
