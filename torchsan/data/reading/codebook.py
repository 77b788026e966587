"""Numbering the groups as their rows are read, and settling their order at the end."""

from typing import cast

import numpy as np
import polars as pl

from torchsan.common.errors import InputError
from torchsan.common.text import plural
from torchsan.data.holding.labels import look_alike_notes, named
from torchsan.data.holding.rows import group_order
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.cleaning import Cleaner
from torchsan.data.reading.label_table import LabelTable

MOST_INDEXED = 1 << 24


class Codebook:
    """Numbers labels in order of first appearance, and counts their rows."""

    def __init__(self) -> None:
        self.labels = pl.Series("label", dtype=pl.String)  # by code
        self._by_text = LabelTable()
        self.sizes = np.zeros(0, np.int64)
        self._by_integer = np.zeros(0, np.int32)  # −1 where there is none yet

    def encode(self, labels: pl.Series, sizes: np.ndarray | int = 1) -> np.ndarray:
        """The codes (n,) of labels, each of so many rows. The integer 7 and "7" share a code."""
        codes = self._of_integers(labels) if labels.dtype.is_integer() else self._of_text(labels)
        if n_new := len(self.labels) - len(self.sizes):
            self.sizes = np.pad(self.sizes, (0, n_new))
        np.add.at(self.sizes, codes, sizes)
        return codes

    def _of_integers(self, labels: pl.Series) -> np.ndarray:
        """Small ones index an array, which is several times as fast as hashing."""
        least, most = cast(tuple[int, int], (labels.min(), labels.max()))
        if least < 0 or most > MOST_INDEXED:
            return self._of_text(labels.cast(pl.String))
        numbers = labels.cast(pl.Int32).to_numpy()
        short = most + 1 - len(self._by_integer)
        if short > 0:
            self._by_integer = np.pad(self._by_integer, (0, short), constant_values=-1)
        codes = self._by_integer.take(numbers)
        if codes.min() >= 0:
            return codes
        new = labels.filter(codes < 0).unique(maintain_order=True).cast(pl.Int32)
        self._by_integer[new.to_numpy()] = self._of_text(new.cast(pl.String))
        return self._by_integer.take(numbers)

    def _of_text(self, labels: pl.Series) -> np.ndarray:
        codes = self._by_text.find(labels)
        is_new = codes < 0
        if is_new.any():
            unseen = labels.filter(is_new)
            added = unseen.unique(maintain_order=True)
            self._by_text.add(added)
            # A copy, since these few labels would keep their whole batch's text alive.
            self.labels.append(pl.Series(added.to_arrow(compat_level=pl.CompatLevel.oldest())))
            codes[is_new] = self._by_text.find(unseen)
        return codes


def settled_order(book: Codebook, cleaner: Cleaner) -> np.ndarray:
    """The codes (J,) of the groups that stay, in their final order. The plan gets notes on them."""
    spec = cleaner.plan.spec
    notes = cleaner.plan.notes
    labels = book.labels = book.labels.rechunk()
    with_losses = cleaner.filter.groups_with_losses
    gone = with_losses.filter(~with_losses.is_in(labels.implode()))
    if len(gone):
        notes.append(f"{plural(len(gone), 'group')} lost every row: {named(gone)}.")
    notes += look_alike_notes(labels)
    order = group_order(labels)
    return order[_within_size_limits(labels.gather(order), book.sizes[order], spec, notes)]


def _within_size_limits(
    labels: pl.Series, sizes: np.ndarray, spec: TableSpec, notes: list[str]
) -> np.ndarray:
    if not len(sizes):
        raise InputError(" ".join(["The table has no usable rows.", *notes, "Give it some."]))
    inside = (sizes >= (spec.min_group_size or 1)) & (sizes <= (spec.max_group_size or np.inf))
    if not inside.any():
        raise InputError(
            f"No group is left: their sizes run from {sizes.min():,} to {sizes.max():,} rows. "
            "Widen data.min_group_size and data.max_group_size."
        )
    if not inside.all():
        groups = plural((~inside).sum(), "group")
        rows = plural(sizes[~inside].sum(), "row")
        names = named(labels.filter(~inside), 5)
        notes.append(f"Left out {groups} ({rows}) for their size: {names}.")
    return inside
