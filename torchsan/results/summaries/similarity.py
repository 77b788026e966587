"""Which groups are alike."""

import numpy as np
import torch
from scipy.spatial.distance import cdist

from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.weights import ClusteredWeights
from torchsan.metaclusters.kinds import place_groups

MOST_GROUPS = 20_000


def coclustering(posterior: Posterior, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The probability that each group in `rows` shares a cluster with each in `columns`."""
    left, right = torch.tensor(rows), torch.tensor(columns)
    total = torch.zeros(len(rows), len(columns), dtype=torch.float64)
    for mixture in posterior.mixtures:
        weights = mixture.weights
        assert isinstance(weights, ClusteredWeights)
        total.addmm_(weights.rho(left), weights.rho(right).T, alpha=1 / len(posterior.mixtures))
    return total.clamp_(max=1).masked_fill_(left[:, None] == right, 1).numpy()


def hellinger(counts: np.ndarray, group: int) -> np.ndarray:
    """Each group's distance (0 to 1) from one group, by their shares of the atoms (J, L)."""
    roots = np.sqrt(counts / counts.sum(1, keepdims=True))
    return np.sqrt(np.clip(1 - roots @ roots[group], 0, 1))


def distances(counts: np.ndarray, blur: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """From the groups in `rows` (by default, all) to all, knowing which atoms are neighbours."""
    points = place_groups(counts, blur)
    return cdist(points if rows is None else points[rows], points)
