"""`Predicted`: the labels and scores of new data, which `Prediction` shows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from torchsan.data.holding.spec import Recipe
from torchsan.metaclusters.naming import Naming
from torchsan.results.counting import cross_table
from torchsan.results.groups import Groups
from torchsan.results.labelled import Labelled, composition_table
from torchsan.results.rows import LabelledRows


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Predicted(Labelled):
    groups: Groups
    labelled_rows: LabelledRows
    read_by: Recipe | None
    fitted_namings: dict[str, Naming]
    known: np.ndarray  # (J,): whether the fit had seen the group
    kinds: np.ndarray  # (J,), by their numbers
    kind_probabilities: np.ndarray  # (J,)
    points: np.ndarray  # (J, L + r): among the kinds
    embedding: np.ndarray  # (J, L): their first coordinates
    shares: np.ndarray | None  # (J, populations), if the rows have gaps or weights
    group_log_density: np.ndarray  # (J,): the mean over the group's rows
    populations: np.ndarray  # (N,), by their numbers
    population_probabilities: np.ndarray  # (N,)
    log_density: np.ndarray  # (N,)
    raw_log_density: np.ndarray | None  # (N,), if the features were transformed
    imputed: np.ndarray | None  # (N, d)
    levels: dict[str, list[str] | None]  # by feature; None for a numeric one
    training_log_density: float | None
    has_gaps: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def rows(self) -> LabelledRows:
        return self.labelled_rows

    @property
    def recipe(self) -> Recipe | None:
        return self.read_by

    @property
    def namings(self) -> dict[str, Naming]:
        return self.fitted_namings

    @property
    def mean_log_density(self) -> float:
        return float(np.average(self.group_log_density, weights=self.groups.totals))

    def composition(self) -> pl.DataFrame:
        naming = self.namings["obs"]
        shape = self.n_groups, len(naming.numbers)
        counts = cross_table(self.rows.groups, naming.places(self.populations), shape)
        shares = counts / self.groups.sizes[:, None] if self.shares is None else self.shares
        return self.with_numbers(composition_table(self.groups.names, counts, shares))

    def more_group_columns(self) -> dict[str, np.ndarray]:
        return {
            "known": self.known,
            "mean_log_density": self.group_log_density,
            "group_metacluster": self.kinds,
            "metacluster_probability": self.kind_probabilities,
        }

    def first_row_columns(self, part: slice) -> dict[str, Any]:
        columns = super().first_row_columns(part)
        columns["log_density"] = np.array(self.log_density[part])
        if self.raw_log_density is not None:
            columns["raw_log_density"] = np.array(self.raw_log_density[part])
        return columns

    def last_row_columns(self, part: slice) -> dict[str, Any]:
        columns: dict[str, Any] = {
            "obs_metacluster": np.array(self.populations[part], dtype=np.int64),
            "metacluster_probability": np.array(self.population_probabilities[part]),
        }
        if self.imputed is not None:
            filled = np.array(self.imputed[part]).T
            for (name, levels), column in zip(self.levels.items(), filled, strict=True):
                if levels is not None:
                    column = pl.Series([*levels, None])[column.astype(int)]
                columns[f"imputed_{name}"] = column
        if self.rows.strays is not None:
            columns["stray"] = np.array(self.rows.strays[part])
        return columns
