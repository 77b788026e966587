"""A fit's random numbers. They depend only on the seed and on the place in the algorithm.

A checkpoint therefore needs no generator state, and all processes take the same decisions.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator


@dataclass(frozen=True)
class Streams:
    """Each method is one named stream. Its numbers fix seeded results, and must not change."""

    seed: int

    def restart(self, start: int) -> Generator:
        return self._at(start)

    def subsample(self, stage: int) -> Generator:
        return self._at(stage, 0)

    def search_round(self, stage: int, turn: int) -> Generator:
        return self._at(stage, 1, turn)

    def race_start(self, start: int) -> Generator:
        return self._at(0, 2, start)

    def race_lap(self, lap: int, start: int) -> Generator:
        return self._at(0, 3, lap, start)

    def svi_batch(self, step: int) -> Generator:
        return self._at(10, step)

    def svi_check(self, step: int) -> Generator:
        return self._at(11, step)

    def svi_review(self, turn: int) -> Generator:
        return self._at(12, turn)

    def pyro_batches(self) -> Generator:
        return self._at(20)

    def dispersed_start(self, chain: int) -> Generator:
        return self._at(30, chain)

    def tracked_rows(self) -> Generator:
        return self._at(31)

    # torch's distributions draw from its global generator, so these are seeds for `seeded`.

    def pyro_steps(self) -> int:
        return self.seed

    def chain_start(self) -> int:
        return int(self._at(32).integers(2**62))

    def chain_segment(self, first_iteration: int) -> int:
        return int(self._at(33, first_iteration).integers(2**62))

    def _at(self, *place: int) -> Generator:
        return np.random.default_rng([self.seed, len(place), *place])
