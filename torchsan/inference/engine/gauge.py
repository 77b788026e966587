"""How far along a fit is, when nobody knows just when it will stop."""

from collections.abc import Callable


class Gauge:
    """A fit is a few legs, each expected to sweep so many rows. The reading never goes back."""

    def __init__(self) -> None:
        self.plan([])

    def plan(self, legs: list[float]) -> None:
        self._legs, self._leg = legs, -1
        self._rows: Callable[[], float] = lambda: 0.0
        self._at_entry = 0.0

    def enter(self, leg: int, rows_swept: Callable[[], float]) -> None:
        """Entering the same leg again goes on with it."""
        if leg != self._leg:
            self._leg, self._rows, self._at_entry = leg, rows_swept, rows_swept()

    def read(self) -> float | None:
        """From 0 to 1, or None without a plan. A leg that overruns slows short of its end."""
        if not self._legs or self._leg < 0:
            return None
        share = (self._rows() - self._at_entry) / self._legs[self._leg]
        share /= (1 + share**3) ** (1 / 3)
        return (sum(self._legs[: self._leg]) + share * self._legs[self._leg]) / sum(self._legs)
