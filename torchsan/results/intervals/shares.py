"""Intervals for each group's shares of some sets of atoms, and for each kind's mean shares.

A group's counts of the labels are binomial. They are corrected for the rows that get the wrong
label, as a prevalence is for an imperfect test (Rogan and Gladen, 1978).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from torchsan.common.floors import SMALL, TINY
from torchsan.metaclusters.checks import membership
from torchsan.results.counting import cross_table, row_shares
from torchsan.results.intervals import bounds
from torchsan.results.intervals.bounds import Interval
from torchsan.results.intervals.parameters import weight_gradients
from torchsan.results.intervals.response import Response
from torchsan.results.result import FitResult


class Counted(NamedTuple):
    """Of J groups and M sets. `labelled` is about `wrongly` + `contrast` × the true share."""

    labelled: np.ndarray  # (J, M): the share of the group's rows that have the set's label
    n_rows: np.ndarray  # (J, 1): effective ones
    wrongly: np.ndarray | float = 0.0  # how often another set's row gets that label
    contrast: np.ndarray | float = 1.0  # how much more often the set's own rows do
    from_atoms: np.ndarray | float = 0.0  # the variance that the atoms' uncertainty adds

    @classmethod
    def as_labelled(cls, fit: FitResult) -> "Counted":
        """For populations that are defined by their labels, so that none is wrong."""
        n_rows = fit.groups.effective_sizes / fit.preprocessing.run_length
        return cls(fit.group_shares, n_rows[:, None])

    @classmethod
    def of(cls, fit: FitResult, response: Response, of_atom: np.ndarray) -> "Counted":
        """For the sets that `of_atom` (L,) puts the atoms in."""
        members = membership(of_atom).T.toarray()
        weights, gradients = weight_gradients(response, members)
        from_atoms = response.variance_from_atoms(gradients).reshape(weights.shape)
        likelihoods = response.at.likelihoods
        if response.is_whole:  # a label that ignores the group's cluster says most about the group
            labels = of_atom[likelihoods.argmax(1)]
            groups = fit.sample.groups[response.rows]
            counts = cross_table(groups, labels, (fit.n_groups, len(members)))
            rules = [labels] * len(weights)
            n_rows = fit.groups.effective_sizes * counts.sum(1) / fit.groups.totals
        else:  # the fit's own labels are the only ones that all rows have
            counts = fit.groups.effective_atom_counts @ members.T
            fitted = membership(response.clusters).T @ fit.groups.effective_atom_counts + SMALL
            rules = [of_atom[(likelihoods * omega).argmax(1)] for omega in fitted]
            n_rows = fit.groups.effective_sizes
        rates = [
            _rates(response, members, labels, omega)
            for labels, omega in zip(rules, response.at.omega, strict=True)
        ]
        wrongly, rightly = np.stack(rates, 1)[:, response.clusters]
        contrast = (rightly - wrongly).clip(SMALL)
        return cls(
            row_shares(counts), n_rows[:, None], wrongly, contrast, from_atoms[response.clusters]
        )

    def corrected(self, labelled: np.ndarray) -> np.ndarray:
        return (labelled - self.wrongly) / self.contrast

    def of_groups(self, level: float) -> Interval:
        """(J, M)."""
        raw = bounds.binomial(self.labelled, self.n_rows, level)
        share, lower, upper = map(self.corrected, raw)
        more = ndtri((1 + level) / 2) ** 2 * np.asarray(self.from_atoms)
        # Where the labels point past an end, the interval keeps its width from that end.
        inside = share.clip(0, 1)
        lower = inside - np.sqrt(np.square(share - lower) + more)
        upper = inside + np.sqrt(np.square(upper - share) + more)
        return Interval(inside, lower.clip(0, 1), upper.clip(0, 1))

    def of_kinds(self, kinds: np.ndarray, n_kinds: int, level: float) -> Interval:
        """(k, M): the mean over groups like the kind's. The groups are the sample."""
        shares = self.corrected(self.labelled)
        is_known = ~np.isnan(shares[:, 0]) & (self.n_rows[:, 0] > 0)
        members = membership(kinds[is_known], n_kinds).T
        sizes = members.sum(1)[:, None]

        def mean(values: np.ndarray | float) -> np.ndarray:
            return members @ np.broadcast_to(values, shares.shape)[is_known] / sizes.clip(TINY)

        means = mean(shares)
        variances = mean(np.square(shares - means[kinds])) / (sizes - 1).clip(TINY)
        tail = (1 + level) / 2
        squares = stdtrit(sizes - 1, tail) ** 2 * variances
        half = np.sqrt(squares + ndtri(tail) ** 2 * mean(np.sqrt(self.from_atoms)) ** 2)
        return Interval(*(x.clip(0, 1) for x in (means, means - half, means + half)))


def _rates(
    response: Response, members: np.ndarray, labels: np.ndarray, omega: np.ndarray
) -> np.ndarray:
    """(2, M): in a cluster of weights (L,), how often others' rows get a set's label, and its own.

    `labels` (n,) are those that the sample's rows would get there.
    """
    given_atom = row_shares(response.at.xi.T @ membership(labels, len(members)))  # (L, M)
    joint = (omega[:, None] * given_atom).T
    outside = 1 - members
    wrongly = (joint * outside).sum(1) / (outside @ omega).clip(TINY)
    return np.array([wrongly, (joint * members).sum(1) / (members @ omega).clip(TINY)])
