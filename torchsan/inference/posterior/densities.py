"""Each mixture's densities of a chunk of rows, on the host or on a device."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import SMALL_CHUNK_ROWS
from torchsan.inference.posterior.mixture import Mixture, scaled
from torchsan.inference.runtime.devices import Placement

CHUNK_CELLS = 1 << 22


class Densities:
    """On the host. `mixtures` have their weights where the densities are."""

    place = Placement()

    def __init__(self, mixtures: Sequence[Mixture], data: GroupedData) -> None:
        self.mixtures, self.data = mixtures, data
        width = mixtures[0].statistics.shape[1]
        self.chunk_rows = int(np.clip(CHUNK_CELLS // width, 64, 2 * SMALL_CHUNK_ROWS))

    @staticmethod
    def at(place: Placement, mixtures: Sequence[Mixture], data: GroupedData) -> "Densities":
        """On this device, unless the kernel, a user's program or gaps call for the host."""
        able = type(mixtures[0]) is Mixture and mixtures[0].family.predicts_on_device
        if place.double().on_host or data.has_gaps or not able:
            return Densities(mixtures, data)
        return DeviceDensities(mixtures, data, place.double())

    def __call__(self, mixture: int, chunk: slice) -> tuple[Tensor, Tensor]:
        """As `Mixture.densities`."""
        return self.mixtures[mixture].densities(self.data.rows(chunk))


class DeviceDensities(Densities):
    def __init__(self, mixtures: Sequence[Mixture], data: GroupedData, place: Placement) -> None:
        put, (n_atoms, width) = place.put, mixtures[0].statistics.shape
        self.place, self.data = replace(place, n_scored=n_atoms), data
        self.chunk_rows = self.place.block_rows(width) // 2
        self._predictors = [each.family.predictor(each.statistics, put) for each in mixtures]
        self.mixtures = [
            replace(
                each,
                weights=type(each.weights)(*map(put, vars(each.weights).values())),
                atom_overlap=put(each.atom_overlap),
            )
            for each in mixtures
        ]
        self._latest: tuple[slice, Tensor, Tensor] | None = None

    def __call__(self, mixture: int, chunk: slice) -> tuple[Tensor, Tensor]:
        if self._latest is None or self._latest[0] != chunk:  # all mixtures encode rows alike
            family, rows, put = self.mixtures[0].family, self.data.rows(chunk), self.place.put
            self._latest = chunk, put(family.encode(rows)), put(family.log_base(rows))
        _, encoded, base = self._latest
        return scaled(self._predictors[mixture](encoded), base)
