"""`FitResult`: what the pipeline makes, and what `Fit` answers from. Nothing in it changes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from operator import is_not
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl

from torchsan.batches.correction import Correction
from torchsan.common.errors import InputError, codes_of, suggest
from torchsan.data.holding.spec import Recipe, Transform, transforms_of
from torchsan.data.holding.transforms import fitted_names
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.settings import Method
from torchsan.metaclusters.builder import MetaclusterBuilder
from torchsan.metaclusters.checks import OutlierBounds, membership
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.cuts import Cut, Metaclustering
from torchsan.metaclusters.diagnosis import Diagnosis
from torchsan.metaclusters.naming import Naming
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.settings import Design
from torchsan.models.settings import Model
from torchsan.results.groups import GroupResults
from torchsan.results.labelled import Labelled, composition_table
from torchsan.results.rows import Reference, RowResults

T = TypeVar("T")
P = ParamSpec("P")

WITHOUT_ROWS = (
    "This fit was saved without its rows, so it can only predict and be updated. For this, open "
    "the fit that it was made from."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """The settings of a fit, and how it went."""

    model: Model
    method: Method
    seed: int
    history: pl.DataFrame
    seconds: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]  # on how the data was read and fitted

    @property
    def warning_codes(self) -> tuple[str, ...]:
        return tuple(codes_of(self.warnings))


@dataclass(frozen=True, eq=False, kw_only=True)
class Preprocessing:
    """What was measured on the rows before the fit. New rows go through the same steps."""

    feature_names: tuple[str, ...]
    recipe: Recipe | None  # how the table was read; None for arrays
    correction: Correction | None  # if the data has batches
    group_extras: dict[str, np.ndarray]  # what the kernel worked out for each group, (J,)
    run_length: float  # this many consecutive rows count as one independent row

    @property
    def level_names(self) -> dict[str, list[str]]:
        """For each feature that was text, the levels that its values number."""
        return self.recipe.levels if self.recipe else {}

    @cached_property
    def transforms(self) -> list[Transform]:
        return transforms_of(self.recipe, len(self.feature_names))

    @cached_property
    def fitted_names(self) -> tuple[str, ...]:
        """What the features are called on the fitted scale, such as `log_price`."""
        return fitted_names(self.feature_names, self.transforms)

    @property
    def group_batches(self) -> np.ndarray | None:
        """(J,): each group's batch, or −1 if its rows are in several."""
        return None if self.correction is None else self.correction.of_group

    def feature_index(self, feature: int | str) -> int:
        """The position of a feature that is given by name or by position."""
        if feature in self.feature_names:
            return self.feature_names.index(feature)
        if isinstance(feature, str) or feature not in range(len(self.feature_names)):
            hint = suggest(str(feature), self.feature_names)
            raise InputError(f"The fit has no feature {feature!r}. {hint}")
        return feature


class ClassTables(NamedTuple):
    """What latent class analysis reports. A class is known in them by its atom's number."""

    criteria: pl.DataFrame
    class_sizes: pl.DataFrame
    item_probabilities: pl.DataFrame
    item_dependence: pl.DataFrame
    class_effects: pl.DataFrame


@dataclass(frozen=True, eq=False, kw_only=True)
class Partition:
    """The kinds and populations. It is the one part that a new cut replaces."""

    cuts: Metaclustering
    consensus: Consensus | None  # the second fit; None if the populations are made of atoms
    builder: MetaclusterBuilder | None  # makes other cuts; None in an export
    design: Design = field(default_factory=Design)  # of the tests against the sample sheet
    changes: pl.DataFrame | None = None  # if it keeps an earlier fit's numbers
    class_tables: ClassTables | None = None  # if the model has a fixed number of classes


class Inliers(NamedTuple):
    """A fit's sample without its strays: m rows."""

    values: np.ndarray  # (m, d)
    groups: np.ndarray
    atoms: np.ndarray
    pieces: np.ndarray
    places: np.ndarray  # among all the fit's rows
    weight: float  # how many of those each stands for


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult(Labelled):
    run: Run
    preprocessing: Preprocessing
    posterior: Posterior
    partition: Partition
    groups: GroupResults
    row_results: RowResults | Reference  # an export has only the second

    def with_run(self, **changes: Any) -> "FitResult":
        return replace(self, run=replace(self.run, **changes))

    def with_partition(self, **changes: Any) -> "FitResult":
        return replace(self, partition=replace(self.partition, **changes))

    # The parts' most used members

    @property
    def model(self) -> Model:
        return self.run.model

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.preprocessing.feature_names

    @property
    def recipe(self) -> Recipe | None:
        return self.preprocessing.recipe

    @property
    def cuts(self) -> Metaclustering:
        return self.partition.cuts

    @property
    def consensus(self) -> Consensus | None:
        return self.partition.consensus

    @property
    def namings(self) -> dict[str, Naming]:
        return {"groups": self.cuts.groups.naming, "obs": self.cuts.obs.naming}

    @property
    def feature_levels(self) -> dict[int, np.ndarray]:
        """For each categorical feature, the values that it takes."""
        features = range(len(self.feature_names))
        levels = map(self.posterior.family.levels_of, features)
        return {feature: values for feature, values in enumerate(levels) if values is not None}

    # What an export lacks

    @property
    def has_rows(self) -> bool:
        return isinstance(self.row_results, RowResults)

    def check_has_rows(self) -> None:
        if not self.has_rows:
            raise InputError(WITHOUT_ROWS)

    @property
    def rows(self) -> RowResults:
        if not isinstance(self.row_results, RowResults):
            raise InputError(WITHOUT_ROWS)
        return self.row_results

    @property
    def sample(self) -> RowSample:
        return self.rows.sample

    @property
    def builder(self) -> MetaclusterBuilder:
        if self.partition.builder is None:
            raise InputError(WITHOUT_ROWS)
        return self.partition.builder

    @property
    def diagnosis(self) -> Diagnosis:
        return self.builder.populations.diagnosis

    @property
    def inliers(self) -> Inliers:
        kept = ~self.diagnosis.strays
        return Inliers(
            *self.sample.take(kept),
            pieces=self.rows.sample_pieces[kept],
            places=self.rows.sample_places[kept],
            weight=self.groups.totals.sum() / len(kept),
        )

    @property
    def described_rows(self) -> Inliers:
        """The inliers, and then more rows of any rare populations, so that each has enough."""
        rows = self.rows
        inliers = self.inliers
        if rows.rare is None:
            return inliers
        is_new = ~np.isin(rows.rare.places, inliers.places)
        places = rows.rare.places[is_new]
        rare = (
            rows.rare.values[is_new],
            rows.groups[places],
            rows.atoms[places],
            rows.pieces[places],
        )
        values, groups, atoms, pieces, places = map(
            np.concatenate, zip(inliers[:5], (*rare, places), strict=True)
        )
        return Inliers(values, groups, atoms, pieces, places, inliers.weight)

    @property
    def outlier_bounds(self) -> OutlierBounds:
        if isinstance(self.row_results, Reference):
            return self.row_results.outlier_bounds
        bounds = self.diagnosis.outlier_bounds
        return bounds if self.rows.rare is None else bounds.with_crowds(self.rows.rare.values)

    # Group clusters and atoms

    @property
    def n_group_clusters(self) -> int | None:
        clusters = self.groups.clusters
        return None if clusters is None else int(clusters.max()) + 1

    @property
    def n_obs_clusters(self) -> int:
        return self.groups.atom_counts.shape[1]

    @property
    def weight_index(self) -> pl.Series:
        """Whatever has its own weights, named as its column: the group clusters, or the groups."""
        if self.n_group_clusters is None:
            return self.groups.names.alias("group")
        return pl.Series("group_cluster", np.arange(self.n_group_clusters))

    def clusters_or_refuse(self) -> np.ndarray:
        """Each group's group cluster (J,), or an InputError if the model has none."""
        if self.groups.clusters is None:
            raise InputError(
                f"model={self.model.name} has no group clusters. Ask about groups, or fit a "
                "nested model such as fisan."
            )
        return self.groups.clusters

    # Kinds and populations

    def cut_of(self, level: str) -> Cut:
        return self.cuts.obs if level == "obs" else self.cuts.groups

    def set_sizes(self, level: str) -> np.ndarray:
        """(k,): the rows in each population ("obs"), or the groups of each kind ("groups")."""
        if level == "obs":
            return self.group_population_counts.sum(0)
        return np.bincount(self.cuts.groups.labels, minlength=self.n_group_metaclusters)

    @property
    def n_fixed_kinds(self) -> int:
        """The model's own number of kinds, or 0 if it has none."""
        return self.model.n_kinds or 0

    @property
    def n_fixed_classes(self) -> int:
        return self.model.n_classes or 0

    @property
    def n_group_metaclusters(self) -> int:
        return len(self.cuts.groups)

    @property
    def n_obs_metaclusters(self) -> int:
        return len(self.cuts.obs)

    @property
    def has_classes(self) -> bool:
        """Whether the populations are the model's classes, with none merged."""
        unmerged = self.n_obs_metaclusters == self.n_obs_clusters
        return self.partition.class_tables is not None and unmerged

    @property
    def group_metaclusters(self) -> np.ndarray:
        return self.cuts.groups.naming.numbered(self.cuts.groups.labels)

    @property
    def piece_populations(self) -> np.ndarray:
        """(M,): the number of each piece's population."""
        return self.cuts.obs.naming.numbered(self.cuts.obs.of_piece)

    @cached_property
    def obs_metaclusters(self) -> np.ndarray:
        return self.piece_populations.astype(np.int16)[self.rows.pieces]

    @cached_property
    def group_population_counts(self) -> np.ndarray:
        """(J, populations)."""
        joining = membership(self.cuts.obs.of_piece).toarray()  # floats, for a fast product
        return (self.groups.piece_counts @ joining).astype(np.int64)

    @cached_property
    def group_shares(self) -> np.ndarray:
        """(J, populations). NaN for a group whose every cell is empty."""
        if self.groups.estimated_shares is None:
            return self.group_population_counts / self.groups.sizes[:, None]
        return self.groups.estimated_shares @ membership(self.cuts.obs.of_piece)

    @property
    def piece_totals(self) -> np.ndarray:
        """(M,): the rows in each, or their estimated weight."""
        return self.groups.piece_totals(of_classes=self.n_fixed_classes > 0)

    @property
    def population_shares(self) -> np.ndarray:
        """(populations,): of all the rows."""
        rows = self.piece_totals @ membership(self.cuts.obs.of_piece)
        return rows / rows.sum()

    @property
    def compared_counts(self) -> np.ndarray:
        """The counts by which groups are compared: of the atoms (J, L), or of the pieces."""
        if self.cuts.groups.by_pieces:
            return self.groups.effective_piece_counts
        return self.groups.effective_atom_counts

    # Tables

    def composition(self, groups: slice = slice(None)) -> pl.DataFrame:
        counts = self.group_population_counts[groups]
        table = composition_table(self.groups.names[groups], counts, self.group_shares[groups])
        return self.with_numbers(table)

    def more_group_columns(self) -> dict[str, np.ndarray]:
        columns = {}
        if not self.posterior.clustered:
            columns["n_obs_clusters"] = (self.groups.atom_counts > 0).sum(1)
        columns["group_metacluster"] = self.group_metaclusters
        columns["metacluster_probability"] = self.cuts.groups.probabilities
        return columns

    def last_row_columns(self, part: slice) -> dict[str, Any]:
        rows = self.rows
        pieces = rows.pieces[part]
        populations = self.piece_populations.take(pieces)
        unknown = pl.repeat(None, len(populations), dtype=pl.Boolean, eager=True)
        columns: dict[str, Any] = {
            "obs_metacluster": populations,
            "stray": unknown if rows.strays is None else np.array(rows.strays[part]),
        }
        probabilities = unknown.cast(pl.Float32)
        if rows.population_probabilities is not None:
            stored = pl.Series(np.array(rows.population_probabilities[part]))
            holds = self._pieces_with_probabilities
            if not holds.all():
                stored = stored.zip_with(pl.Series(holds.take(pieces)), probabilities)
            probabilities = stored
        return columns | {"metacluster_probability": probabilities}

    @cached_property
    def _pieces_with_probabilities(self) -> np.ndarray:
        """(M,): those whose population no later cut has split, so that its probabilities hold."""
        scored = self.rows.scored_cut
        if scored is None:
            assert self.consensus is not None
            scored = self.consensus.populations
        pairs = np.unique([scored, self.cuts.obs.of_piece], axis=1)
        return np.bincount(pairs[0])[scored] == 1


def cached_across_cuts(
    compute: Callable[Concatenate[FitResult, P], T],
) -> Callable[Concatenate[FitResult, P], T]:
    """Memoize a function that does not depend on the cut, so that all cuts of a fit share it.

    A value is reused while the fit's other parts are the same objects, and is freed with them.
    """
    memo: WeakKeyDictionary[GroupResults, dict[object, tuple[tuple, T]]] = WeakKeyDictionary()

    @wraps(compute)
    def memoized(fit: FitResult, /, *args: P.args, **kwargs: P.kwargs) -> T:
        parts = fit.preprocessing, fit.posterior, fit.row_results
        entries = memo.setdefault(fit.groups, {})
        key = *args, *kwargs.items()
        if key not in entries or any(map(is_not, entries[key][0], parts)):
            entries[key] = parts, compute(fit, *args, **kwargs)
        return entries[key][1]

    return memoized


def cached_for_the_cut(compute: Callable[[FitResult], T]) -> Callable[[FitResult], T]:
    """Memoize a function of a whole fit. The value must not refer to that fit."""
    memo: WeakKeyDictionary[FitResult, T] = WeakKeyDictionary()

    @wraps(compute)
    def memoized(fit: FitResult) -> T:
        if fit not in memo:
            memo[fit] = compute(fit)
        return memo[fit]

    return memoized
