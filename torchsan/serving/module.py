"""`FitModule`: what `Fit.module` gives."""

import numpy as np
from torch import Tensor, nn

from torchsan.common.errors import InputError
from torchsan.formats.posterior import SAMPLED
from torchsan.inference.posterior.mixture import ClusteredWeights, Mixture
from torchsan.results.result import FitResult
from torchsan.serving.atoms import atoms_of
from torchsan.serving.features import features_of
from torchsan.serving.levels import KindsOfClusters, KindsOfShares, Pieces
from torchsan.serving.tensors import buffer, safe_log
from torchsan.serving.weights import GroupClusters, OwnWeights


class FitModule(nn.Module):
    """A fit in plain torch, which labels and scores new groups as `predict` does.

    Every method takes `rows` (N, D) as they were read, before any transforms or components, and
    `groups` (N,), which counts from 0. A category is its place in the fit's `level_names`. The rows
    may have no empty cells. They are cast to the module's precision, which is float64 until you
    change it. The atoms and the weights are its parameters, and all else is a buffer.

    Attributes
    ----------
    population_numbers : (P,)
    kind_numbers : (C,)
        The fit's numbers for the columns that it gives. After a merge they may skip some.

    Examples
    --------
    >>> import torch
    >>> net = ts.fit(ts.FiSAN(), ts.simulate("san", n_features=2).data).module()
    >>> rows, groups = torch.randn(40, 2), torch.arange(40) // 10
    >>> [tuple(logs.shape) for logs in net(rows, groups, 4)]
    [(40, 5), (4, 3)]
    """

    def __init__(self, fit: FitResult) -> None:
        super().__init__()
        mixture = _only_mixture(fit)
        kinds = fit.cuts.groups
        populations = fit.cuts.obs
        self.n_columns = len(fit.recipe.transforms if fit.recipe else fit.feature_names)
        self.features = features_of(fit.recipe)
        self.atoms = atoms_of(mixture.family, mixture.statistics)
        weights = mixture.weights
        self.weights = (
            GroupClusters(weights) if isinstance(weights, ClusteredWeights) else OwnWeights(weights)
        )
        self.reported_atoms = buffer(mixture.matching_atoms())
        self.pieces = None if fit.consensus is None else Pieces(fit.consensus)
        self.joining = buffer(np.eye(len(populations))[populations.of_piece])
        self.kinds_by_pieces = kinds.by_pieces
        self.kinds: KindsOfClusters | KindsOfShares
        if len(kinds.of_cluster):
            self.kinds = KindsOfClusters(kinds)
        else:
            self.kinds = KindsOfShares(kinds, fit.outlier_bounds, not fit.n_fixed_classes)
        self.population_numbers = buffer(populations.naming.numbers)
        self.kind_numbers = buffer(kinds.naming.numbers)

    def forward(self, rows: Tensor, groups: Tensor, n_groups: int) -> tuple[Tensor, Tensor]:
        """The log-probabilities of the populations (N, P) and of the kinds (J, C)."""
        pieces, kinds = self._pieces_and_kinds(rows, groups, n_groups)
        return safe_log(pieces @ self.joining), kinds

    def labels(self, rows: Tensor, groups: Tensor, n_groups: int) -> tuple[Tensor, Tensor]:
        """Each row's population (N,) and each group's kind (J,), by the fit's numbers.

        As in `predict`, a row is in the population of its likeliest piece. At a border that may
        not be its likeliest population.

        Examples
        --------
        >>> import torch
        >>> fit.module().labels(torch.zeros(3, 2), torch.tensor([0, 0, 1]), 2)[1].shape
        torch.Size([2])
        """
        pieces, kinds = self._pieces_and_kinds(rows, groups, n_groups)
        populations = self.joining.argmax(1)[pieces.argmax(1)]
        return self.population_numbers[populations], self.kind_numbers[kinds.argmax(1)]

    def log_prob(self, rows: Tensor, groups: Tensor) -> Tensor:
        """The rows' log-densities (N,), of the features as fitted: `Prediction.log_density`.

        Examples
        --------
        >>> import torch
        >>> fit.module().log_prob(torch.zeros(3, 2), torch.tensor([0, 0, 1])).requires_grad
        True
        """
        present, groups = groups.unique(return_inverse=True)
        joint, _ = self._joint(self._fitted(rows), groups, len(present))
        return joint.logsumexp(1)

    def _fitted(self, rows: Tensor) -> Tensor:
        if rows.dim() != 2 or rows.shape[1] != self.n_columns:
            raise InputError(
                f"The rows have the shape {tuple(rows.shape)}. Give (N, {self.n_columns})."
            )
        rows = rows.to(self.joining.dtype)
        return self.features(rows) if len(self.features) else rows

    def _joint(self, rows: Tensor, groups: Tensor, n_groups: int) -> tuple[Tensor, Tensor]:
        """log p(row, atom | its group's rows) (N, L), and the group clusters' logits (J, K*)."""
        logs = self.atoms(rows)
        weights, clusters = self.weights(logs.softmax(1), groups, n_groups)
        return logs + safe_log(weights).index_select(0, groups), clusters

    def _pieces_and_kinds(
        self, rows: Tensor, groups: Tensor, n_groups: int
    ) -> tuple[Tensor, Tensor]:
        rows = self._fitted(rows)
        joint, clusters = self._joint(rows, groups, n_groups)
        pieces = atoms = joint.index_select(1, self.reported_atoms).softmax(1)
        if self.pieces is not None:
            pieces = self.pieces(self.atoms.coordinates(rows))
        if isinstance(self.kinds, KindsOfClusters):
            return pieces, self.kinds(clusters)
        return pieces, self.kinds(pieces if self.kinds_by_pieces else atoms, rows, groups, n_groups)


def _only_mixture(fit: FitResult) -> Mixture:
    """Refuses a fit whose answers for new groups need more than one mixture and the rows."""
    first, *others = fit.posterior.predictive()
    correction = fit.preprocessing.correction
    if others or fit.posterior.kind == SAMPLED:
        reason = "averages many draws. Fit with CAVI or SVI"
    elif correction is not None and correction.template is not None:
        reason = "finds each new batch's offset. Fit the rows of `corrected`"
    elif fit.model.kernel.extra_columns or fit.preprocessing.group_extras:
        reason = "reads more than the features, such as an exposure. Fit without that"
    else:
        return first
    raise InputError(f"This fit cannot be a module, since it {reason}, or use `predict`.")
