"""What a fit or a prediction knows of each row. Every array is in input order."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from torchsan.data.grouped import GroupedData
from torchsan.inference.posterior.labels import in_input_order
from torchsan.metaclusters.checks import OutlierBounds
from torchsan.metaclusters.sample import RowSample
from torchsan.results.quantiles import Described, Quantiles
from torchsan.results.user_tables import RowFingerprint

MIN_DISCLOSED_ROWS = 5  # the usual threshold for a published table: see `summaries.disclosure`


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelledRows:
    numbers: np.ndarray  # (N,): position among the input's data rows
    groups: np.ndarray  # (N,): index among the groups
    weights: np.ndarray | None = None  # (N,)
    kept: pl.LazyFrame | None  # the columns of `data.keep`
    fingerprint: RowFingerprint | None  # None before format 3
    atoms: np.ndarray  # (N,)
    probabilities: np.ndarray  # (N,): of those atoms
    second_fit_pieces: np.ndarray | None = None  # (N,); None if the pieces are the atoms
    strays: np.ndarray | None = None  # (N,) bool; None before format 3
    from_stream: bool = False

    @staticmethod
    def of(data: GroupedData, atoms: np.ndarray, probabilities: np.ndarray) -> "LabelledRows":
        data = data.original_rows
        if data.unsorted is None:
            groups = data.allocate(np.int32)
            for chunk in data.chunks():
                groups[chunk] = data.chunk_groups(chunk)
        else:
            groups = data.unsorted.groups
        return LabelledRows(
            numbers=data.row_numbers,
            groups=in_input_order(data, groups),
            weights=None if data.weights is None else in_input_order(data, data.weights),
            kept=data.kept,
            fingerprint=RowFingerprint.of(data),
            atoms=atoms,
            probabilities=probabilities,
            from_stream=data.from_stream,
        )

    @property
    def pieces(self) -> np.ndarray:
        """(N,)."""
        return self.atoms if self.second_fit_pieces is None else self.second_fit_pieces


class GroupMoments(NamedTuple):
    """Sums over each group's rows, which give the kinds' means for any cut. See `Traits`."""

    traits: np.ndarray  # (3, T): each one's feature, level and centre
    moments: np.ndarray  # (3, J, T)


class RareRows(NamedTuple):
    """Some rows of the populations that are too rare for the sample."""

    values: np.ndarray  # (m, d)
    places: np.ndarray  # (m,), in input order


@dataclass(frozen=True, eq=False, kw_only=True)
class RowResults(LabelledRows):
    """A fit's rows, with enough of their values to draw and cut the fit without its data."""

    sample: RowSample
    rare: RareRows | None = None
    quantiles: Quantiles  # for the medians
    described: Described | None = None  # the same for columns that were not fitted
    group_moments: GroupMoments | None = None  # if None, the kinds' means come from the sample
    log_densities: np.ndarray | None = None  # of some rows, if the kernel cannot score the sample
    # (N,): of each row's population, when the pieces were joined as in `scored_cut` (M,).
    # Before format 4, only a fit with known labels has them.
    population_probabilities: np.ndarray | None = None
    scored_cut: np.ndarray | None = None

    @cached_property
    def sample_places(self) -> np.ndarray:
        """(m,): which rows the sample holds."""
        return RowSample.places(len(self.numbers), len(self.sample.groups), self.weights)

    @cached_property
    def sample_pieces(self) -> np.ndarray:
        """(m,)."""
        return np.array(self.pieces[self.sample_places])


class Reference(NamedTuple):
    """What `predict` compares new rows with. It is all that an export keeps of its rows."""

    outlier_bounds: OutlierBounds
    log_densities: np.ndarray  # of some fitted rows; empty if the kernel cannot score them
    limits: np.ndarray  # (2, d): each numeric feature's range, without the strays
    spreads: np.ndarray  # (d,): the least standard deviation in any group or population
    entropies: np.ndarray  # (d,): the most that each feature can have
    has_gaps: np.ndarray  # ()
