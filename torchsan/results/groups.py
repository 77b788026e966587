"""What a fit or a prediction knows of each group. Every array follows `names`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from torchsan.common.errors import InputError, suggest
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.labels import label_text
from torchsan.data.holding.row_weights import group_weights
from torchsan.inference.posterior.predictive import NEW
from torchsan.results.counting import in_whole_rows

FEW_GROUPS = 100  # are found sooner in a dict than by a join


@dataclass(frozen=True, eq=False, kw_only=True)
class Groups:
    names: pl.Series  # (J,)
    sizes: np.ndarray  # (J,)
    weights: np.ndarray | None = None  # (2, J), of weighted rows: `totals` and `effective_sizes`
    sheet: pl.DataFrame | None  # the sample sheet: the groups' labels, then its columns
    clusters: np.ndarray | None  # (J,); None if the model has no group clusters
    probabilities: np.ndarray | None  # (J,): of those clusters

    @staticmethod
    def of(
        data: GroupedData, clusters: np.ndarray | None, probabilities: np.ndarray | None
    ) -> "Groups":
        data = data.original_rows
        return Groups(
            names=data.group_names,
            sizes=data.group_sizes,
            weights=group_weights(data),
            sheet=data.facts,
            clusters=clusters,
            probabilities=probabilities,
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def totals(self) -> np.ndarray:
        """(J,): of the rows' weights, which are 1 by default."""
        return self.sizes if self.weights is None else self.weights[0]

    @property
    def effective_sizes(self) -> np.ndarray:
        """(J,): how many unweighted rows would say as much about each group."""
        return self.sizes if self.weights is None else self.weights[1]

    def index_of(self, labels: object) -> np.ndarray:
        """The positions of one label or a list of them. None stands for all."""
        if labels is None:
            return np.arange(len(self))
        names = [str(label_text(label)) for label in np.atleast_1d(np.array(labels, object))]
        index = match_groups(pl.Series(names, dtype=pl.String), self.names)
        if (index == NEW).any():
            name = names[index.argmin()]
            raise InputError(f"The fit has no group {name!r}. {suggest(name, self.names[:9999])}")
        return index

    def places_of(self, data: GroupedData) -> np.ndarray:
        """`fitted_groups` among these."""
        if data.n_groups > FEW_GROUPS or not data.has_names:
            return fitted_groups(data, self.names)
        return np.array([self._by_name.get(name, NEW) for name in data.group_names.to_list()])

    @cached_property
    def _by_name(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names.to_list())}

    def sheet_columns(self, taken: list[str]) -> list[pl.Series]:
        """The sheet's columns (J,). One whose name is `taken` gets the prefix `input_`."""
        if self.sheet is None:
            return []
        names = ["group"]
        for name in self.sheet.columns[1:]:
            while name in taken or name in names:
                name = f"input_{name}"
            names.append(name)
        sheet = self.sheet.rename(dict(zip(self.sheet.columns, names, strict=True)))
        table = self.names.to_frame("group").join(sheet, "group", "left", maintain_order="left")
        return table.get_columns()[1:]


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupResults(Groups):
    """A fit's groups, with their rows at each of its L atoms and M pieces."""

    atom_counts: np.ndarray  # (J, L): by the rows' labels
    second_fit_counts: np.ndarray | None = None  # (J, M); None if the pieces are the atoms
    # Only where counting labels would mislead, as with gaps, weights or classes.
    expected_counts: np.ndarray | None = None  # (J, L)
    estimated_shares: np.ndarray | None = None  # (J, M); NaN for a blank group

    @property
    def piece_counts(self) -> np.ndarray:
        """(J, M)."""
        return self.atom_counts if self.second_fit_counts is None else self.second_fit_counts

    @cached_property
    def atom_sizes(self) -> np.ndarray:
        """(L,)."""
        return self.atom_counts.sum(0)

    @property
    def blank(self) -> np.ndarray:
        """(J,): whether a group's every cell is empty."""
        if self.estimated_shares is None:
            return np.zeros(len(self), bool)
        return np.isnan(self.estimated_shares[:, 0])

    @cached_property
    def effective_atom_counts(self) -> np.ndarray:
        """(J, L): the counts by which groups are compared. They add up to the effective sizes."""
        if self.expected_counts is None:
            return self.atom_counts
        counts = in_whole_rows(self.expected_counts * (self.effective_sizes / self.totals)[:, None])
        for atom in np.flatnonzero(counts.sum(0) == 0):  # it has a row, which rounding has lost
            likeliest_group = counts[self.expected_counts[:, atom].argmax()]
            likeliest_group[likeliest_group.argmax()] -= 1
            likeliest_group[atom] += 1
        return counts

    @cached_property
    def effective_piece_counts(self) -> np.ndarray:
        """(J, M): the same for the pieces."""
        if self.second_fit_counts is None:
            return self.effective_atom_counts
        if self.estimated_shares is None:
            return self.second_fit_counts
        return in_whole_rows(self.counts_from(self.estimated_shares, self.effective_sizes))

    def counts_from(self, shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Counts (B, M) from any groups' shares and sizes. A blank one gets our average shares."""
        fitted = self.estimated_shares
        if fitted is None:
            fitted = self.piece_counts / self.sizes[:, None]
        return np.where(np.isnan(shares), np.nanmean(fitted, 0), shares) * sizes[:, None]

    def piece_totals(self, of_classes: bool) -> np.ndarray:
        """(M,): the rows in each piece, or their estimated weight."""
        if of_classes and self.expected_counts is not None:
            return self.expected_counts.sum(0)
        if self.estimated_shares is None:
            return self.piece_counts.sum(0)
        return self.totals @ np.nan_to_num(self.estimated_shares)


def fitted_groups(data: GroupedData, known: pl.Series) -> np.ndarray:
    """(J,): each group's index among the `known` ones, or NEW. One that has no name is new."""
    return match_groups(data.group_names, known) if data.has_names else np.full(data.n_groups, NEW)


def match_groups(names: pl.Series, known: pl.Series) -> np.ndarray:
    """Each name's index among the known ones, or NEW."""
    numbers = np.arange(len(known))
    return names.replace_strict(known, numbers, default=NEW, return_dtype=pl.Int64).to_numpy()
