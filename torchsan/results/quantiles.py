"""Quantiles of each group's rows in each piece, which give the medians of any cut."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.workers import ordered_map
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.counting_sort import sorted_by_group
from torchsan.data.holding.rows import are_frequencies, rows_at, slices
from torchsan.data.holding.spec import Transform
from torchsan.data.holding.subsets import select
from torchsan.data.holding.transforms import undo
from torchsan.inference.posterior.labels import in_input_order
from torchsan.metaclusters.sample import RowSample
from torchsan.results.counting import cross_table, in_sorted_order

KEPT_CELLS = 1 << 23  # smaller data is kept whole
FEWEST_QUANTILES = 32
MOST_GROUPS = 10_000  # beyond this, large data keeps no quantiles by group: they would be too many
POOLED_CELLS = 1 << 20
# Of unsorted rows, about so many cells are sorted, and so many rows of a group in a piece at least.
SAMPLED_CELLS = 1 << 24
FEWEST_SAMPLED = 256
SORTED_CELLS = 1 << 19  # at once, for medians
WEIGHT_SCALE = 10_000  # holds a sampling weight as a whole number
POOLED = -1  # the group of rows that were sampled from all groups


class Quantiles(NamedTuple):
    """A compact record from which to take medians: a run of entries for each group and piece.

    A run holds the rows themselves or, if they are many, each feature's evenly spaced quantiles.
    """

    values: np.ndarray  # (entries, d), run after run
    runs: np.ndarray  # (R, 4): the group, the piece, and the numbers of rows and of entries

    @property
    def by_group(self) -> bool:
        return bool(self.runs[0, 0] != POOLED)

    @property
    def entry_weights(self) -> np.ndarray:
        """(entries,): how many rows each stands for."""
        n_rows, n_entries = self.runs[:, 2:].T
        return np.repeat(n_rows / n_entries, n_entries)

    @classmethod
    def of(cls, data: GroupedData, row_pieces: np.ndarray) -> "Quantiles":
        """`row_pieces` (N,) is in input order."""
        data = data.original_rows
        if data.weights is not None:
            return cls._weighted(data, in_input_order(data, data.weights), row_pieces)
        if (rows := pooled_places(data)) is not None:
            values = data.rows(np.array(data.positions[rows])).values
            pooled = np.full(len(rows), POOLED)
            return cls(*_in_runs(values, pooled, np.array(row_pieces[rows]), len(rows)))
        if data.unsorted is not None:
            return cls._of_unsorted(data, data.unsorted.groups, row_pieces)
        pieces = in_sorted_order(data, row_pieces)
        bands = list(_bands(data))
        runs = np.concatenate([_runs(data.chunk_groups(band), pieces[band])[1] for band in bands])
        most = _most_entries(runs[:, 2], KEPT_CELLS // data.n_features)
        n_entries = np.minimum(runs[:, 2], most)
        entries = data.allocate(np.float64, (int(n_entries.sum()), data.n_features))

        def summarise(band: slice) -> np.ndarray:
            return _in_runs(data.rows(band).values, data.chunk_groups(band), pieces[band], most)[0]

        start = 0
        for values in ordered_map(summarise, bands):
            entries[start : start + len(values)] = values
            start += len(values)
        return cls(entries, np.column_stack([runs, n_entries]))

    @classmethod
    def _of_unsorted(cls, data: GroupedData, groups: np.ndarray, pieces: np.ndarray) -> "Quantiles":
        """From a sorted copy of some of each group's rows in each piece: all, if they are few."""
        shape = data.n_groups, int(pieces.max()) + 1
        counts = cross_table(groups, pieces, shape)
        most = _most_entries(counts.ravel(), SAMPLED_CELLS // data.n_features)
        chances = max(most, FEWEST_SAMPLED) / counts.clip(1)

        is_drawn = data.allocate(bool)

        def draw(chunk: slice) -> None:
            draws = np.random.default_rng([SUMMARY_SEED, chunk.start]).random(len(pieces[chunk]))
            is_drawn[chunk] = draws < chances[groups[chunk], pieces[chunk]]

        list(ordered_map(draw, data.chunks()))
        index = np.flatnonzero(is_drawn)
        drawn = select(data.replace(kept=None), is_drawn)
        values, runs = cls.of(sorted_by_group(drawn), pieces[index])
        scales = counts / cross_table(groups[index], pieces[index], shape).clip(1)
        runs[:, 2] = (runs[:, 2] * scales[runs[:, 0], runs[:, 1]]).round()
        return cls(values, runs)

    @classmethod
    def _weighted(cls, data: GroupedData, weights: np.ndarray, pieces: np.ndarray) -> "Quantiles":
        """A run for each row, or for each of a sample. Its number of rows stands for its weight."""
        most = KEPT_CELLS // (data.n_features + 4)
        if data.n_rows > most:
            places = (np.arange(most) + 0.5) * data.total_weight / most - 0.5
            rows, counts = np.unique(rows_at(places, weights), return_counts=True)
        else:
            rows = np.arange(data.n_rows)
            counts = weights if are_frequencies(weights) else weights * WEIGHT_SCALE
        index = np.array(data.positions[rows])
        runs = [data.groups_of(index), pieces[rows], counts.round(), np.ones(len(rows))]
        return cls(data.rows(index).values, np.column_stack(runs).astype(np.int64))

    @classmethod
    def of_sample(cls, sample: RowSample, n_rows: int) -> "Quantiles":
        """For a fit that was saved with none."""
        size = len(sample.values)
        groups = sample.groups if size == n_rows else np.full(size, POOLED)
        return cls(*_in_runs(sample.values, groups, sample.obs_clusters, size))

    def of_pieces(self, pieces: np.ndarray) -> "Quantiles":
        kept = np.isin(self.runs[:, 1], pieces)
        return Quantiles(self.values[np.repeat(kept, self.runs[:, 3])], self.runs[kept])

    def medians(
        self, sets: np.ndarray, features: list[int], transforms: Sequence[Transform] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pool the runs by their `sets` (R,): the distinct sets (S,), and medians (features, S).

        Given the `transforms` of all d columns, the medians are in the units that were read.
        """
        distinct, sets = np.unique(sets, return_inverse=True)
        entry_sets = np.repeat(sets.astype(np.min_scalar_type(len(distinct))), self.runs[:, 3])
        order = entry_sets.argsort(kind="stable")
        sizes = np.bincount(entry_sets)
        starts = sizes.cumsum() - sizes
        weights = self.entry_weights
        middles = np.empty((2, len(features), len(distinct)))

        def fill(task: tuple[np.ndarray, slice]) -> None:
            alike, part = task
            places = np.arange(sizes[alike].max())
            is_padding = places >= sizes[alike, None]
            entries = order[np.where(is_padding, 0, starts[alike, None] + places)]
            values = np.moveaxis(self.values[entries[..., None], features[part]], 2, 0).copy()
            values[:, is_padding] = np.nan
            entry_weights = np.where(is_padding, weights[entries[:, :1]], weights[entries])
            middles[:, part, alike] = _middles(values, entry_weights)

        list(ordered_map(fill, _sets_of_like_size(sizes, len(features))))
        if transforms is not None:  # first, since a transform does not keep a midpoint
            for i, feature in enumerate(features):
                middles[:, i] = undo(transforms[feature], middles[:, i])
        return distinct, middles.mean(0)


def pooled_places(data: GroupedData) -> np.ndarray | None:
    """If no quantiles are kept by group: which of the input's rows are kept in their place."""
    # Nobody reads a group's median of an embedding's 200th number.
    are_vectors = data.recipe is not None and bool(data.recipe.spec.vector_lengths)
    is_large = data.n_rows * data.n_features > KEPT_CELLS
    if data.read_again is None and not (is_large and (data.n_groups > MOST_GROUPS or are_vectors)):
        return None
    size = min(data.n_rows, max(POOLED_CELLS // data.n_features, 100))
    return np.sort(np.random.default_rng(SUMMARY_SEED).choice(data.n_rows, size, False))


def _sets_of_like_size(sizes: np.ndarray, n_features: int) -> Iterator[tuple[np.ndarray, slice]]:
    """Some sets that can be padded to one size and sorted together, and some of the features."""
    classes = np.ceil(2 * np.log2(sizes))
    for size_class in np.unique(classes):
        alike = np.flatnonzero(classes == size_class)
        size = int(sizes[alike].max())
        for features in slices(n_features, max(1, SORTED_CELLS // size)):
            cells = size * (features.stop - features.start)
            for part in slices(len(alike), max(1, SORTED_CELLS // cells)):
                yield alike[part], features


def _middles(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The middle two (2, f, S) of values (f, S, n) with weights (S, n). NaN is left out.

    They differ only where half of the weight ends exactly between two values.
    """
    if (weights == weights[:, :1]).all():  # sorting alone is several times as fast
        values.sort()
        counts = np.count_nonzero(values == values, axis=-1)
        places = [(counts - 1).clip(0) // 2, counts // 2]
    else:
        order = values.argsort()
        values = np.take_along_axis(values, order, -1)
        weights = np.take_along_axis(weights[None], order, -1)
        cumulative = np.where(np.isnan(values), 0, weights).cumsum(-1)
        half = cumulative[..., -1:] / 2
        places = [(cumulative < half + side).sum(-1) for side in (-0.01, 0.01)]
    chosen = np.stack(places, -1).clip(max=values.shape[-1] - 1)
    return np.moveaxis(np.take_along_axis(values, chosen, -1), -1, 0)


class Described(NamedTuple):
    """Columns that were measured but not fitted."""

    names: np.ndarray  # (m,) text
    values: np.ndarray  # with `runs`, their `Quantiles`
    runs: np.ndarray

    @classmethod
    def of(cls, data: GroupedData, row_pieces: np.ndarray) -> "Described | None":
        data = data.original_rows
        if data.described is None:
            return None
        quantiles = Quantiles.of(
            data.replace(values=data.described, extras={}, recipe=None), row_pieces
        )
        return cls(np.array(data.described_names), *quantiles)

    @property
    def quantiles(self) -> Quantiles:
        return Quantiles(self.values, self.runs)


def _bands(data: GroupedData) -> Iterator[slice]:
    """Slices of the sorted rows, of bounded size. A group is split only if it exceeds that size."""
    start = 0
    step = max(1, KEPT_CELLS // 2 // max(data.n_features, 4))
    while start < data.n_rows:
        edge = int(data.offsets[data.offsets.searchsorted(start + step, "right") - 1])
        stop = edge if edge > start else start + step
        yield slice(start, stop)
        start = stop


def _runs(groups: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code (n,) for its group and piece, and each one's group, piece and size (R, 3)."""
    first = groups.min()
    width = int(pieces.max()) + 1
    codes = (groups - first) * width + pieces
    distinct, sizes = np.unique(codes, return_counts=True)
    return codes, np.column_stack([distinct // width + first, distinct % width, sizes])


def _most_entries(sizes: np.ndarray, room: int) -> int:
    """The most entries that a run may have, so that all runs fit in `room` if they can."""
    most = int(sizes.max())
    while most > FEWEST_QUANTILES and np.minimum(sizes, most).sum() > room:
        most = max(FEWEST_QUANTILES, most * 3 // 4)
    return most


def _in_runs(
    values: np.ndarray, groups: np.ndarray, pieces: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The fields of `Quantiles` for these rows, with at `most` so many entries in a run."""
    codes, runs = _runs(groups, pieces)
    order = codes.astype(np.min_scalar_type(codes.max())).argsort(kind="stable")
    values = np.asarray(values).take(order, axis=0)
    sizes = runs[:, 2]
    wanted = np.repeat(sizes <= most, sizes)
    for end, size in zip(sizes.cumsum()[sizes > most], sizes[sizes > most], strict=True):
        start = end - size
        places = ((np.arange(most) + 0.5) * size / most).astype(int)
        values[start : start + most] = np.sort(values[start:end].T.copy())[:, places].T
        wanted[start : start + most] = True
    return values[wanted], np.column_stack([runs, np.minimum(sizes, most)])
