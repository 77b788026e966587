"""`Prediction`: what `Fit.predict` gives."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from torchsan.api.labels import Labels
from torchsan.results.labelled import vector_table
from torchsan.results.predicted import Predicted


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Labels):
    """Labels of new data in a fit's numbering, and how well the fit predicts that data.

    It has the label arrays and the tables of a `Fit`.

    Attributes
    ----------
    known : (J,) bool
        Whether the fit had seen the group.
    log_density : (N,)
        The posterior predictive one, of the features as fitted.
    raw_log_density : (N,), or None
        If they were transformed, that of the features as they were read.
    group_log_density : (J,)
        The mean over each group's rows. A group with a low one fits badly.
    mean_log_density : float
        The mean over all rows.
    training_log_density : float or None
        The same of the fitted rows, or of a sample of many. New rows score a little lower.
    group_metaclusters, group_metacluster_probabilities : (J,)
        Each group's likeliest kind, and how likely that is.
    obs_metaclusters, obs_metacluster_probabilities : (N,)
        The same for each row's population.
    strays : (N,) bool
        Whether a row is far from all the fit's populations.
    imputed : (N, d), or None
        If asked for, the features as they were read, with their gaps filled in. Text is held as
        places in the fit's `level_names`. `observations` shows them as `imputed_*`.
    warnings, notes : tuple of str
        Such as of rows that are far from the fitted ones. Each warning is also raised.

    Examples
    --------
    >>> train, test = ts.simulate("san").data.split(0.2)
    >>> bool(ts.fit(ts.FiSAN(), train).predict(test).known.all())
    True
    """

    _result: Predicted

    @property
    def known(self) -> np.ndarray:
        return self._result.known

    @property
    def log_density(self) -> np.ndarray:
        return self._result.log_density

    @property
    def raw_log_density(self) -> np.ndarray | None:
        return self._result.raw_log_density

    @property
    def group_log_density(self) -> np.ndarray:
        return self._result.group_log_density

    @property
    def mean_log_density(self) -> float:
        return self._result.mean_log_density

    @property
    def training_log_density(self) -> float | None:
        return self._result.training_log_density

    @property
    def group_metaclusters(self) -> np.ndarray:
        return self._result.kinds

    @property
    def group_metacluster_probabilities(self) -> np.ndarray:
        return self._result.kind_probabilities

    @property
    def obs_metaclusters(self) -> np.ndarray:
        return self._result.populations

    @property
    def obs_metacluster_probabilities(self) -> np.ndarray:
        return self._result.population_probabilities

    @property
    def imputed(self) -> np.ndarray | None:
        return self._result.imputed

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._result.warnings

    @property
    def notes(self) -> tuple[str, ...]:
        return self._result.notes

    def embedding(self) -> pl.DataFrame:
        """Each group's vector in the space of the fit's `embedding`, from the rows given here.

        Examples
        --------
        >>> fit.predict(data).embedding().shape
        (6, 6)
        """
        return vector_table(self.group_names, self._result.embedding)

    def __repr__(self) -> str:
        return (
            f"Prediction({self.n_rows:,} rows in {self.n_groups:,} groups, {self.known.sum():,} "
            f"known; mean log-density {self.mean_log_density:.4f})"
        )
