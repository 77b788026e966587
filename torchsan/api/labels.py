"""The labels that a `Fit` and a `Prediction` both have."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torchsan.results.fcs_copies import write_copies
from torchsan.results.labelled import Labelled


class Labels:
    _result: Labelled

    @property
    def n_groups(self) -> int:
        return self._result.n_groups

    @property
    def n_rows(self) -> int:
        return self._result.n_rows

    @property
    def group_names(self) -> pl.Series:
        return self._result.groups.names

    @property
    def group_clusters(self) -> np.ndarray | None:
        return self._result.groups.clusters

    @property
    def group_probabilities(self) -> np.ndarray | None:
        return self._result.groups.probabilities

    @property
    def obs_clusters(self) -> np.ndarray:
        return self._result.rows.atoms

    @property
    def obs_probabilities(self) -> np.ndarray:
        return self._result.rows.probabilities

    @property
    def strays(self) -> np.ndarray | None:
        return self._result.rows.strays

    def groups(self) -> pl.DataFrame:
        """A row for each group, with its group cluster, its kind and any sample sheet's columns.

        A model without group clusters leaves `group_cluster` empty, and its fit adds
        `n_obs_clusters`: how many atoms each group uses.

        Examples
        --------
        >>> fit.groups().columns[:5]
        ['group', 'n_rows', 'group_cluster', 'probability', 'group_metacluster']
        """
        return self._result.group_table()

    def observations(self) -> pl.DataFrame:
        """A row for each input row, with its atom and any kept columns.

        Examples
        --------
        >>> fit.observations().columns[:4]
        ['row', 'group', 'obs_cluster', 'probability']
        """
        return pl.concat(self._result.row_blocks())

    def observation_blocks(self) -> Iterator[pl.DataFrame]:
        """`observations` in blocks of about a million rows, for tables larger than memory.

        Examples
        --------
        >>> sum(len(block) for block in fit.observation_blocks())
        300
        """
        return self._result.row_blocks()

    def composition(self) -> pl.DataFrame:
        """Each group's `count` and `share` of each population, zeros included.

        Both come from the rows' labels, unless the data has empty cells. Then `share` is
        estimated from each row's likelihoods, and is null for a group whose every cell is empty.

        Examples
        --------
        >>> fit.composition().columns
        ['group', 'obs_metacluster', 'count', 'share']
        """
        return self._result.composition()

    def label(self, table: Any, prefix: str = "", **options: Any) -> Any:
        """The table that was read, with each row's atom, population, group cluster and kind.

        A pandas or Polars frame is copied, and keeps its index. An AnnData gets them in its `obs`,
        in place. A row that was dropped or held out has none.

        Parameters
        ----------
        table : data frame or AnnData
            With its rows in the order that they were read in. That is checked on a sample of them,
            unless the fit was made from arrays.
        prefix : str, default ""
            Put before the new columns' names.
        **options
            Those that `predict` was given for this table.

        Examples
        --------
        >>> fit.label(ts.simulate("san", n_features=2).table()).columns[-4:]
        ['obs_cluster', 'obs_metacluster', 'group_cluster', 'group_metacluster']
        """
        return self._result.label(table, prefix, options)

    def write_fcs(self, source: str | Path, folder: str | Path) -> list[Path]:
        """Copy the FCS files, with each event's population as one more channel; −1 if it has none.

        Parameters
        ----------
        source : path
            The file, folder or glob that was read.
        folder : path
            Where the copies go. No file is ever overwritten.

        Examples
        --------
        >>> fit.write_fcs("samples", "labelled")
        Traceback (most recent call last):
        torchsan.common.errors.InputError: Labels go back only into a folder of FCS files.
        """
        return write_copies(self._result, source, folder)
