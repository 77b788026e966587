"""The numbers and names of kinds or populations, and how a new cut takes them from an old one."""

from itertools import count
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchsan.common.text import printable
from torchsan.metaclusters.evidence import Evidence

MAJORITY = 0.5  # a set goes into another if over this share of its members do
NEARLY_ALL = 0.8


class Naming(NamedTuple):
    """How k sets are known to the user. In the code, a set is its index in these lists."""

    numbers: tuple[int, ...]  # ascending. A merge or a disappearance leaves a gap
    names: tuple[str, ...]  # "" for none
    fixed: tuple[bool, ...]  # whether the user drew its borders, so that no update redraws them
    issued: int  # the next new set's number: one that has been given up is never used again

    @classmethod
    def plain(cls, k: int, fixed: bool = False) -> Self:
        return cls(tuple(range(k)), ("",) * k, (fixed,) * k, k)

    def titles(self) -> list[str]:
        """For display, such as "3" or "3 B cells"."""
        pairs = zip(self.numbers, self.names, strict=True)
        return [f"{number} {printable(name, 40)}".rstrip() for number, name in pairs]

    def texts(self) -> list[str]:
        """For a table's column of names."""
        pairs = zip(self.numbers, self.names, strict=True)
        return [name or f"unnamed {number}" for number, name in pairs]

    def numbered(self, indices: np.ndarray) -> np.ndarray:
        if self.numbers[-1] == len(self.numbers) - 1:
            return indices
        return np.array(self.numbers, indices.dtype)[indices]

    def places(self, numbers: np.ndarray) -> np.ndarray:
        if self.numbers[-1] == len(self.numbers) - 1:
            return numbers
        return np.searchsorted(self.numbers, numbers)

    def merged(self, names: list[str]) -> tuple[np.ndarray, Self]:
        """With these names (k,): each set's new index, and the naming. The lowest number stays."""
        firsts = [names.index(name) if name else i for i, name in enumerate(names)]
        kept, indices, n_parts = np.unique(firsts, return_inverse=True, return_counts=True)
        return indices, self._replace(
            numbers=tuple(self.numbers[i] for i in kept),
            names=tuple(names[i] for i in kept),
            fixed=tuple(self.fixed[i] or bool(n > 1) for i, n in zip(kept, n_parts, strict=True)),
        )

    def inherited(self, overlap: np.ndarray, fixed: bool = False) -> tuple[np.ndarray, Self]:
        """For new sets that share these members (k, k') with ours: their order, and their naming.

        Each number goes to at most one new set. The others are numbered in turn, at the end.
        """
        matches = zip(*linear_sum_assignment(overlap, maximize=True), strict=True)
        old_of = {new: old for old, new in matches if overlap[old, new] > 0}
        unused = count(self.issued)
        numbers = [
            self.numbers[old_of[new]] if new in old_of else next(unused)
            for new in range(overlap.shape[1])
        ]
        order = np.argsort(numbers)
        names = _distinct([self._name_for(overlap, new) for new in order])
        are_fixed = tuple(fixed or (new in old_of and self.fixed[old_of[new]]) for new in order)
        return order, type(self)(tuple(sorted(numbers)), names, are_fixed, next(unused))

    def _name_for(self, overlap: np.ndarray, new: int) -> str:
        """The names of the old sets that a new set holds, or else of the one it is part of."""
        is_inside = overlap[:, new] > MAJORITY * overlap.sum(1)
        is_around = overlap[:, new] > MAJORITY * overlap[:, new].sum()
        names = [self.names[old] for old in np.flatnonzero(is_inside | is_around)]
        return " + ".join(filter(None, names))


def match_labels(
    table: np.ndarray,
    firm: np.ndarray,
    novel: np.ndarray,
    loose: np.ndarray,
    fixed: np.ndarray,
    evidence: Evidence,
) -> tuple[np.ndarray, np.ndarray]:
    """Which set each member is in now, by its old set and its set in a fresh cut: (k, k').

    `table` (k, k') counts the members. They stay in their old sets, unless the fresh one is `novel`
    or `firm` (k',). A firm one can split an old set that is not `fixed` (k,), or merge `loose` (k,)
    ones, if there is `evidence` of that. New sets are numbered from k. Also returned is where a
    split or a merge decided (k, k').
    """
    target = np.repeat(np.arange(len(table))[:, None], table.shape[1], 1)
    redrawn = np.zeros(table.shape, bool)
    unused = count(len(table))
    known = np.where(novel, 0, table)
    for fresh in np.flatnonzero(table.any(0) & (novel | firm)).tolist():
        inside = np.flatnonzero(known[:, fresh] > MAJORITY * known.sum(1)).tolist()
        source = int(table[:, fresh].argmax())
        size = table[:, fresh].sum()
        if novel[fresh]:
            target[:, fresh] = next(unused)
        elif len(inside) > 1 and loose[inside].all():
            merged = [old for old in inside if old == source or evidence.of_merge(source, old)]
            if len(merged) > 1:
                target[merged] = source
                redrawn[merged] = True
        elif len(inside) > 1 or table[source, fresh] <= MAJORITY * size:
            continue
        elif fresh == known[source].argmax() or fixed[source]:
            target[:, fresh] = source
        elif table[source, fresh] > NEARLY_ALL * size and evidence.of_split(source, fresh):
            target[:, fresh] = next(unused)
            redrawn[source, fresh] = True
    return target, redrawn


def _distinct(names: list[str]) -> tuple[str, ...]:
    """Later parts of "T cells" become "T cells 2" and so on, since equal names would merge."""
    distinct: list[str] = []
    for name in names:
        if name and name in distinct:
            numbered = (f"{name} {i}" for i in count(2))
            name = next(other for other in numbered if other not in names + distinct)
        distinct.append(name)
    return tuple(distinct)
