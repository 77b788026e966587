"""Working something out once for a fit and all its cuts."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

from torchsan.metaclusters.cutting import Cutter
from torchsan.results.record import FitRecord

T = TypeVar("T")


def for_all_cuts(make: Callable[[FitRecord], T]) -> Callable[[FitRecord], T]:
    made: WeakKeyDictionary[Cutter, T] = WeakKeyDictionary()

    @wraps(make)
    def remembered(fit: FitRecord) -> T:
        if fit.cutter not in made:
            made[fit.cutter] = make(fit)
        return made[fit.cutter]

    return remembered
