"""The numbers and names of kinds or populations, and how a new cut takes them from an old one."""

from collections import Counter
from itertools import count
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchsan.common.text import printable
from torchsan.metaclusters.evidence import Evidence

MOST = 0.5  # a set goes into another if over this share of its members do
NEARLY_ALL = 0.8


class Naming(NamedTuple):
    """How k sets are known to the user. In the code, a set is its place in these lists."""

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
        return [x or f"unnamed {i}" for i, x in zip(self.numbers, self.names, strict=True)]

    def numbered(self, places: np.ndarray) -> np.ndarray:
        if self.numbers[-1] == len(self.numbers) - 1:
            return places
        return np.array(self.numbers, places.dtype)[places]

    def places(self, numbers: np.ndarray) -> np.ndarray:
        if self.numbers[-1] == len(self.numbers) - 1:
            return numbers
        return np.searchsorted(self.numbers, numbers)

    def merged(self, names: list[str]) -> tuple[np.ndarray, Self]:
        """With these names (k,): each set's new place, and the naming. The lowest number stays."""
        firsts = [names.index(name) if name else i for i, name in enumerate(names)]
        kept, places, parts = np.unique(firsts, return_inverse=True, return_counts=True)
        return places, self._replace(
            numbers=tuple(self.numbers[i] for i in kept),
            names=tuple(names[i] for i in kept),
            fixed=tuple(self.fixed[i] or bool(n > 1) for i, n in zip(kept, parts, strict=True)),
        )

    def inherited(self, overlap: np.ndarray, fixed: bool = False) -> tuple[np.ndarray, Self]:
        """For new sets that share these members (k, k') with ours: their order, and their naming.

        Each number goes to at most one heir. The other sets are numbered in turn, at the end.
        """
        sources, heirs = linear_sum_assignment(overlap, maximize=True)
        source_of = {n: i for i, n in zip(sources, heirs, strict=True) if overlap[i, n] > 0}
        fresh = count(self.issued)
        numbers = [
            self.numbers[source_of[n]] if n in source_of else next(fresh)
            for n in range(overlap.shape[1])
        ]
        order = np.argsort(numbers)
        names = _distinct([self._name_for(overlap, n) for n in order])
        held = [fixed or (n in source_of and self.fixed[source_of[n]]) for n in order]
        return order, type(self)(tuple(sorted(numbers)), names, tuple(held), next(fresh))

    def _name_for(self, overlap: np.ndarray, n: int) -> str:
        """The names of the old sets that the new set n holds, or else of the one it is part of."""
        inside = np.flatnonzero(overlap[:, n] > MOST * overlap.sum(1))
        within = np.flatnonzero(overlap[:, n] > MOST * overlap[:, n].sum())
        return " + ".join(filter(None, (self.names[i] for i in sorted({*inside, *within}))))


def steadied(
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
    redrawn, fresh = np.zeros(table.shape, bool), count(len(table))
    known = table * ~novel
    for n in np.flatnonzero(table.any(0) & (novel | firm)).tolist():
        inside = np.flatnonzero(known[:, n] > MOST * known.sum(1)).tolist()
        source = int(table[:, n].argmax())
        if novel[n]:
            target[:, n] = next(fresh)
        elif len(inside) > 1 and loose[inside].all():
            joined = [i for i in inside if i == source or evidence.of_merge(source, i)]
            if len(joined) > 1:
                target[joined], redrawn[joined] = source, True
        elif len(inside) > 1 or table[source, n] <= MOST * table[:, n].sum():
            continue
        elif n == known[source].argmax() or fixed[source]:
            target[:, n] = source
        elif table[source, n] > NEARLY_ALL * table[:, n].sum() and evidence.of_split(source, n):
            target[:, n], redrawn[source, n] = next(fresh), True
    return target, redrawn


def _distinct(names: list[str]) -> tuple[str, ...]:
    """Later parts of "T cells" become "T cells 2" and so on, since equal names would merge."""
    seen, distinct = Counter[str](), []
    for name in names:
        seen[name] += 1
        others = (f"{name} {i}" for i in count(2))
        if name and seen[name] > 1:
            name = next(x for x in others if x not in names and x not in distinct)
        distinct.append(name)
    return tuple(distinct)
