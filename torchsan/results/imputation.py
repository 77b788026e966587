"""Filling in the gaps of predicted rows."""

import numpy as np
from torch import Tensor

from torchsan.data.grouped import GroupedData
from torchsan.data.holding.transforms import undo
from torchsan.results.record import FitRecord


class Imputer:
    """Each gap gets its mean over the row's likely atoms, or the likeliest level."""

    def __init__(self, fit: FitRecord, data: GroupedData) -> None:
        self.fit, self.data, self.statistics = fit, data, fit.posterior.reported_statistics()
        self.filled = data.allocate(np.float64, data.values.shape)

    def record(self, chunk: slice, atoms: Tensor) -> None:
        """For a run of sorted rows, with their probabilities (L*, n) of the reported atoms."""
        rows = self.data.rows(chunk)
        if (empty := np.isnan(rows.values)).any():
            guesses = self.fit.posterior.family.impute(self.statistics, rows, atoms).numpy()
            self.filled[chunk] = np.where(empty, guesses, rows.values)

    def in_input_order(self) -> np.ndarray:
        """(N, d), in the units that the rows were read in."""
        data = self.data.source or self.data
        result = data.allocate(np.float64, data.values.shape)
        for chunk in data.chunks():
            values = data.values[data.positions[chunk]]
            if (empty := np.isnan(values)).any():
                values = np.where(empty, self.filled[data.positions[chunk]], values)
            for feature, transform in enumerate(
                self.fit.recipe.of_features() if self.fit.recipe else ()
            ):
                values[:, feature] = undo(transform, values[:, feature])
            result[chunk] = values
        return result
