"""What a fit holds. `Fit` adds the questions that it answers."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, NoReturn, Self, TypeVar

import numpy as np
import polars as pl
from torch import Tensor

from torchsan.batches.correction import Correction
from torchsan.common.errors import InputError, codes_of, suggest
from torchsan.data.holding.spec import Transform, transforms_of
from torchsan.data.holding.transforms import fitted_names
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.runtime.threads import threaded
from torchsan.inference.settings import Method
from torchsan.metaclusters.checks import Fence, membership
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.cuts import Cut, GroupCut, Metaclustering
from torchsan.metaclusters.cutting import Cutter
from torchsan.metaclusters.naming import Naming
from torchsan.metaclusters.settings import AUTO, Design, Metaclusters
from torchsan.models.settings import Model
from torchsan.results.clustering import COLUMNS, Clustering, count_atoms, in_whole_rows
from torchsan.results.sample import Described, Quantiles, RowSample

T = TypeVar("T")
CutT = TypeVar("CutT", bound=Cut)


class GroupMoments(NamedTuple):
    """Sums over each group's rows, which give the kinds' means for any cut. See `Traits`."""

    traits: np.ndarray  # (3, T): each one's feature, level and centre
    moments: np.ndarray  # (3, J, T)


class Reference(NamedTuple):
    """What `predict` compares new rows with. The first three fields are a `Fence`."""

    centre: np.ndarray
    width: np.ndarray
    far_rows: np.ndarray
    log_densities: np.ndarray  # of some fitted rows; empty if the kernel cannot score them
    limits: np.ndarray  # (2, d): each numeric feature's range, without the strays
    spreads: np.ndarray  # (d,): the least standard deviation in any group or population
    entropies: np.ndarray  # (d,): the most that each feature can have
    has_gaps: np.ndarray  # ()


class ClassTables(NamedTuple):
    """What latent class analysis reports. A class is known in them by its atom's number."""

    criteria: pl.DataFrame
    class_sizes: pl.DataFrame
    item_probabilities: pl.DataFrame
    item_dependence: pl.DataFrame
    class_effects: pl.DataFrame


class NoRows:
    """Stands in for whatever a fit would know of its rows, had it not been saved without them."""

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "This fit was saved without its rows, so it can only predict and be updated. For this, "
            "open the fit that it was made from."
        )

    __getitem__ = __len__ = __iter__ = __array__ = refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self.refuse()


def _remembered(compute: Callable[[Any], T]) -> Callable[[Any], T]:
    """Like `cached_property`, but stored where `FitRecord.changed` can pass it to a copy."""

    @wraps(compute)
    def get(fit: Any) -> T:
        if compute.__name__ not in fit.remembered:
            fit.remembered[compute.__name__] = compute(fit)
        return fit.remembered[compute.__name__]

    return get


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitRecord(Clustering):
    model: Model
    method: Method
    seed: int
    feature_names: tuple[str, ...]
    posterior: Posterior
    elbo: float | None  # of the whole data, with all constants; None for a sampled fit
    converged: bool
    fit_seconds: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]  # on how the data was read and fitted
    history: pl.DataFrame
    sample: RowSample
    group_extras: dict[str, np.ndarray]  # what the kernel worked out for each group, (J,)
    # For users: a sampler's traces, or the means of what Pyro trained. The posterior owns them.
    extras: dict[str, Tensor] = field(default_factory=dict)
    # If None, the automatic cuts are made when they are first needed.
    stored_cuts: Metaclustering | None = None
    stored_quantiles: Quantiles | None = None  # if None, the medians come from the sample
    group_moments: GroupMoments | None = None  # if None, so do the kinds' means
    stored_log_densities: np.ndarray | None = None  # of some rows; if None, the sample is scored
    consensus: Consensus | None = None  # the second fit; None if the atoms make the populations
    stored_pieces: np.ndarray | None = None  # (N,): each row's piece of that fit
    strays: np.ndarray | None = None  # (N,) bool; None if an earlier release saved the fit
    # (N,), if some labels were known: the probability of each row's population among theirs.
    label_probabilities: np.ndarray | None = None
    run_length: float = 1.0  # this many consecutive rows count as one independent row
    # Only if counting labels would not do, as with gaps or weights: each group's expected weight at
    # each atom (J, L), and its own estimated shares of the pieces (J, M).
    expected_counts: np.ndarray | None = None
    estimated_shares: np.ndarray | None = None
    correction: Correction | None = None  # if the data has batches
    described: Described | None = None  # columns that were not fitted
    design: Design = field(default_factory=Design)  # of the tests against the sample sheet
    stored_changes: pl.DataFrame | None = None  # if it keeps an earlier fit's numbers
    class_tables: ClassTables | None = None  # if the model has a fixed number of classes
    # Only if it was saved without its rows: what it would work out from them.
    stored_reference: Reference | None = None
    stored_atom_counts: np.ndarray | None = None
    stored_piece_counts: np.ndarray | None = None

    @property
    def has_rows(self) -> bool:
        return self.stored_reference is None

    @property
    def fence(self) -> Fence:
        return self.cutter.fence if (own := self.stored_reference) is None else Fence(*own[:3])

    @property
    def group_batches(self) -> np.ndarray | None:
        """(J,): each group's batch, or −1 if its rows are in several."""
        return None if self.correction is None else self.correction.of_group

    @property
    def warning_codes(self) -> tuple[str, ...]:
        return tuple(codes_of(self.warnings))

    @property
    def n_group_clusters(self) -> int | None:
        return None if self.group_clusters is None else int(self.group_clusters.max()) + 1

    @property
    def n_obs_clusters(self) -> int:
        return self.posterior.mixtures[0].atom_overlap.shape[1]

    @property
    def level_names(self) -> dict[str, list[str]]:
        """For each feature that was text, the levels that its values number."""
        return self.recipe.levels if self.recipe else {}

    @property
    @_remembered
    def transforms(self) -> list[Transform]:
        """Each feature's transform."""
        return transforms_of(self.recipe, len(self.feature_names))

    @property
    @_remembered
    def fitted_names(self) -> tuple[str, ...]:
        """What the features are called on the fitted scale, such as `log_price`."""
        return fitted_names(self.feature_names, self.transforms)

    @cached_property
    def obs_cluster_sizes(self) -> np.ndarray:
        return self.group_atom_counts.sum(0)

    @property
    @_remembered
    def group_atom_counts(self) -> np.ndarray:
        """(J, atoms): how many of each group's rows carry each atom's label."""
        if self.stored_atom_counts is not None:
            return self.stored_atom_counts
        shape = self.n_groups, self.n_obs_clusters
        return count_atoms(self.row_groups, self.obs_clusters, shape)

    @property
    def obs_pieces(self) -> np.ndarray:
        """(N,): each row's piece, which is its atom if the populations are made of atoms."""
        return self.obs_clusters if self.stored_pieces is None else self.stored_pieces

    @property
    def sample_places(self) -> np.ndarray:
        """(m,): the sample's rows, in input order."""
        return RowSample.places(self.n_rows, len(self.sample.groups), self.row_weights)

    @property
    @_remembered
    def sample_pieces(self) -> np.ndarray:
        return np.array(self.obs_pieces[self.sample_places])

    @property
    @_remembered
    def group_piece_counts(self) -> np.ndarray:
        """(J, pieces): how many of each group's rows are in each piece."""
        if self.consensus is None:
            return self.group_atom_counts
        if self.stored_piece_counts is not None:
            return self.stored_piece_counts
        return count_atoms(self.row_groups, self.obs_pieces, (self.n_groups, len(self.consensus)))

    @property
    @_remembered
    def placing_atom_counts(self) -> np.ndarray:
        """(J, atoms): as `group_atom_counts`, but from any `expected_counts`."""
        if self.expected_counts is None:
            return self.group_atom_counts
        counts = in_whole_rows(
            self.expected_counts * (self.effective_sizes / self.group_totals)[:, None]
        )
        for atom in np.flatnonzero(counts.sum(0) == 0):  # it has a row, which rounding has lost
            own = counts[self.expected_counts[:, atom].argmax()]
            own[own.argmax()] -= 1
            own[atom] += 1
        return counts

    @cached_property
    def placing_piece_counts(self) -> np.ndarray:
        """(J, pieces): the same for the pieces."""
        if self.consensus is None:
            return self.placing_atom_counts
        if (shares := self.estimated_shares) is None:
            return self.group_piece_counts
        return in_whole_rows(rows_at_pieces(self, shares, self.effective_sizes))

    @property
    def placing_counts(self) -> np.ndarray:
        """The counts by which groups are compared: of atoms, or of pieces if `by_pieces`."""
        return self.placing_piece_counts if self.cuts.groups.by_pieces else self.placing_atom_counts

    @cached_property
    def group_population_counts(self) -> np.ndarray:
        """(J, populations)."""
        return self.group_piece_counts @ membership(self.cuts.obs.of_piece).astype(np.int64)

    @cached_property
    def group_shares(self) -> np.ndarray:
        """(J, populations). NaN for a group whose every cell is empty."""
        if self.estimated_shares is None:
            return self.group_population_counts / self.group_sizes[:, None]
        return self.estimated_shares @ membership(self.cuts.obs.of_piece)

    @property
    def blank_groups(self) -> np.ndarray:
        """(J,): whether a group's every cell is empty."""
        shares = self.estimated_shares
        return np.zeros(self.n_groups, bool) if shares is None else np.isnan(shares[:, 0])

    @property
    def population_shares(self) -> np.ndarray:
        """(populations,): of all the rows."""
        rows = self.piece_totals @ membership(self.cuts.obs.of_piece)
        return rows / rows.sum()

    @property
    def piece_totals(self) -> np.ndarray:
        """(pieces,): the rows in each, or their estimated weight."""
        if self.model.fixed_numbers()[1] and self.expected_counts is not None:
            return self.expected_counts.sum(0)
        if self.estimated_shares is None:
            return self.group_piece_counts.sum(0)
        return self.group_totals @ np.nan_to_num(self.estimated_shares)

    @cached_property
    def cuts(self) -> Metaclustering:
        """The kinds and the populations, with their reasons and runners-up."""
        return self.stored_cuts or self.make_cuts(Metaclusters())

    @cached_property
    def quantiles(self) -> Quantiles:
        return self.stored_quantiles or Quantiles.of_sample(self.sample, self.n_rows)

    @property
    def atoms_in_use(self) -> int:
        """The number of atoms that count toward `model.max_obs_clusters`."""
        return self.model.atoms_in_use(self.group_atom_counts, self.group_clusters)

    @property
    @_remembered
    def cutter(self) -> Cutter:
        full = self.atoms_in_use >= self.model.max_obs_clusters
        counts, shared = self.placing_atom_counts, self.model.shares_atoms
        cutter = Cutter(self.posterior, counts, self.sample, full, shared, self.run_length)
        cutter.fixed_kinds, cutter.fixed_classes = map(bool, self.model.fixed_numbers())
        cutter.batches = self.group_batches
        if self.stored_cuts and not self.stored_cuts.groups.by_pieces:
            cutter.atom_blur = self.stored_cuts.groups.blur  # the same distance for all cuts
        return with_pieces_of(self, cutter)

    @cached_property
    def remembered(self) -> dict[str, Any]:
        """What took a pass over the rows' labels to work out, by name."""
        return {"for_all_cuts": {}}

    def changed(self, **fields: Any) -> Self:
        """A copy with other fields, which keeps what was worked out from the rows' labels."""
        result = replace(self, **fields)
        kept = ["group_atom_counts", "placing_atom_counts", "cutter", "for_all_cuts"]
        kept += [] if "recipe" in fields else ["transforms", "fitted_names"]
        kept += [] if "stored_pieces" in fields else ["group_piece_counts", "sample_pieces"]
        result.remembered.update({name: x for name, x in self.remembered.items() if name in kept})
        return result

    @threaded()
    def make_cuts(self, asked: Metaclusters, known: Metaclustering | None = None) -> Metaclustering:
        """Cut both levels, reusing a cut of `known` if it was asked for the same number."""
        if known and self.stored_changes is not None:
            known = self._with_absent_sets(known, asked)
        if known and known.asked.groups == asked.groups:
            kinds = known.groups
        else:
            kinds = self.with_blanks_in_doubt(self.cutter.cut_groups(asked.groups))
            if known and known.groups.own_naming:
                members = known.groups.labels, kinds.labels, np.ones(self.n_groups)
                kinds = inheriting(known.groups, kinds, *members, fixed=asked.groups != AUTO)
        if known and known.asked.obs == asked.obs:
            return Metaclustering(asked, kinds, known.obs)
        rows = self.cutter.cut_atoms(asked.obs)
        if known and known.obs.own_naming:
            members = known.obs.of_piece, rows.of_piece, self.cutter.piece_sizes + 1
            rows = inheriting(known.obs, rows, *members, fixed=asked.obs != AUTO)
        return Metaclustering(asked, kinds, rows)

    def _with_absent_sets(self, known: Metaclustering, asked: Metaclusters) -> Metaclustering:
        """A new cut sees only the present rows, and would fold a remembered set into any other."""
        sizes = {
            "groups": np.bincount(known.groups.labels, minlength=len(known.groups)),
            "obs": np.bincount(known.obs.of_piece, self.group_piece_counts.sum(0)),
        }
        for level, own in sizes.items():
            if own.all() or (wanted := getattr(asked, level)) == getattr(known.asked, level):
                continue
            if wanted != len(own):
                title = getattr(known, level).naming.titles()[own.argmin()]
                raise InputError(
                    f"This update's rows lack {COLUMNS[level][1]} {title}, so they cannot decide "
                    f"a new cut (metaclusters.{level}). Merge with names, or cut the earlier fit."
                )
            known = known._replace(asked=known.asked.replace(**{level: wanted}))
        return known

    def with_blanks_in_doubt(self, kinds: GroupCut) -> GroupCut:
        blank, labels = self.blank_groups, kinds.labels
        chances = np.where(blank, label_frequencies(labels, labels[~blank]), kinds.probabilities)
        return replace(kinds, probabilities=chances)

    @property
    def namings(self) -> dict[str, Naming]:
        return {"groups": self.cuts.groups.naming, "obs": self.cuts.obs.naming}

    @property
    def group_metaclusters(self) -> np.ndarray:
        return self.cuts.groups.naming.numbered(self.cuts.groups.labels)

    @cached_property
    def obs_metaclusters(self) -> np.ndarray:
        return self._piece_populations.astype(np.int16)[self.obs_pieces]

    @property
    def _piece_populations(self) -> np.ndarray:
        return self.cuts.obs.naming.numbered(self.cuts.obs.of_piece)

    @property
    def n_group_metaclusters(self) -> int:
        return len(self.cuts.groups)

    @property
    def n_obs_metaclusters(self) -> int:
        return len(self.cuts.obs)

    @property
    def owners(self) -> pl.Series:
        """Whatever has its own weights, named as its column: the group clusters, or the groups."""
        if self.n_group_clusters is None:
            return self.group_names.alias("group")
        return pl.Series("group_cluster", np.arange(self.n_group_clusters))

    def _more_group_columns(self) -> dict[str, np.ndarray]:
        used = (
            {}
            if self.posterior.clustered
            else {"n_obs_clusters": (self.group_atom_counts > 0).sum(1)}
        )
        return used | {
            "group_metacluster": self.group_metaclusters,
            "metacluster_probability": self.cuts.groups.probabilities,
        }

    def _last_row_columns(self, part: slice) -> dict[str, Any]:
        populations = self._piece_populations[self.obs_pieces[part]]
        unknown = pl.repeat(None, len(populations), dtype=pl.Boolean, eager=True)
        strays = unknown if self.strays is None else np.array(self.strays[part])
        columns = {"obs_metacluster": populations, "stray": strays}
        if self.label_probabilities is None or self.consensus is None:
            return columns
        # They no longer hold if a later cut has divided one of those populations.
        pairs = np.unique([self.consensus.populations, self.cuts.obs.of_piece], axis=1)
        whole = pairs.shape[1] == pairs[0].max() + 1
        chances = np.array(self.label_probabilities[part]) if whole else unknown.cast(pl.Float32)
        return columns | {"metacluster_probability": chances}

    def feature_index(self, feature: int | str) -> int:
        """The position of a feature that is given by name or by position."""
        if feature in self.feature_names:
            return self.feature_names.index(feature)
        if isinstance(feature, str) or feature not in range(len(self.feature_names)):
            hint = suggest(str(feature), self.feature_names)
            raise InputError(f"The fit has no feature {feature!r}. {hint}")
        return feature

    def clusters_or_refuse(self) -> np.ndarray:
        """`group_clusters`, or an InputError if the model has none."""
        if self.group_clusters is None:
            raise InputError(
                f"model={self.model.name} has no group clusters. Ask about groups, or fit a "
                "nested model such as fisan."
            )
        return self.group_clusters


def inheriting(
    old: Cut, new: CutT, before: np.ndarray, now: np.ndarray, sizes: np.ndarray, fixed: bool
) -> CutT:
    """The new cut with the old one's numbers and names, given some members' sets in both (n,)."""
    overlap = np.zeros((len(old), len(new)))
    np.add.at(overlap, (before, now), sizes)
    return new.renamed(*old.naming.inherited(overlap, fixed))


def label_frequencies(labels: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each label's frequency among those `seen`: its probability for a group that is all empty.

    Mean-field inference is overconfident there: it imputes the rows to suit the group cluster.
    """
    return np.bincount(seen, minlength=labels.max() + 1)[labels] / len(seen)


def rows_at_pieces(fit: FitRecord, shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Counts (B, M) from groups' shares and sizes. An all-empty group gets the average shares."""
    fitted = fit.estimated_shares
    fitted = fit.group_piece_counts / fit.group_sizes[:, None] if fitted is None else fitted
    return np.where(np.isnan(shares), np.nanmean(fitted, 0), shares) * sizes[:, None]


def with_pieces_of(fit: FitRecord, cutter: Cutter) -> Cutter:
    """The cutter, told what the fit's populations are made of."""
    cutter.piece_sizes = fit.group_piece_counts.sum(0)
    if fit.group_weights is not None or fit.model.fixed_numbers()[1]:
        cutter.piece_sizes = fit.piece_totals
    if fit.consensus is not None:
        cutter.use(fit.consensus, fit.placing_piece_counts, fit.sample_pieces)
    return cutter


def for_all_cuts(make: Callable[[FitRecord], T]) -> Callable[[FitRecord], T]:
    """Cache a result that does not depend on the cut, so that all cuts of a fit share it."""

    @wraps(make)
    def remembered(fit: FitRecord) -> T:
        if remembered not in (made := fit.remembered["for_all_cuts"]):  # this key can be pickled
            made[remembered] = make(fit)
        return made[remembered]

    return remembered
