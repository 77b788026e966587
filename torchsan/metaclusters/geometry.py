"""Where the reported atoms lie, in units that do not depend on the features' own."""

from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch

from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.common.floors import TINY
from torchsan.data.holding.data_warnings import find_piles
from torchsan.data.holding.rows import Rows
from torchsan.inference.posterior.base import Posterior
from torchsan.kernels.family import Family, Parameters, Unsupported, tensor
from torchsan.metaclusters.sample import RowSample

MOST_DIMENSIONS = 64  # beyond this, only the directions in which the atoms' means differ are kept
SIMULATED_ROWS = 400  # from each atom, for a kernel that does not state its moments
BLUR = 2.5  # standard deviations: pieces of one population lie closer, and populations farther
LEVEL_SHARPNESS = 10  # atoms that differ in a category are hardly blurred into each other
RIDGE = 1e-6  # of the typical variance, so that an atom on one point still has a width
PILED = 0.1  # an atom with this share of its rows on a floor or ceiling counts as censored


class Geometry(NamedTuple):
    """The atoms as normals in r dimensions, where the typical atom's covariance is the identity."""

    sizes: np.ndarray  # (L,): rows
    means: np.ndarray  # (L, r)
    covariances: np.ndarray  # (L, r, r)

    @classmethod
    def of(cls, posterior: Posterior, sizes: np.ndarray, sample: RowSample) -> "Geometry":
        family = posterior.family
        atoms = family.point_estimate(posterior.reported_statistics())
        moments = family.moments(atoms) or _simulated_moments(family, atoms, sample)
        means, spreads = (moment.numpy() for moment in moments)
        features = family.normal_features(sample.values.shape[1])
        if means.shape[1] >= len(features):
            spreads = _widen_censored(spreads, sizes, sample, features)
        return cls(sizes, *whitened(means, spreads, sizes / sizes.sum()))

    def take(self, atoms: np.ndarray) -> "Geometry":
        return Geometry(self.sizes[atoms], self.means[atoms], self.covariances[atoms])

    def blur(self, width: float = BLUR, alike: np.ndarray | float = 1.0) -> np.ndarray:
        """(L, L): each atom's rows shared out over itself and its neighbours. The rows sum to 1.

        Shares of the atoms, times this, hardly depend on how a population was split into atoms.
        A neighbour takes by the square root of its size, so that a rare atom is not swallowed.
        `alike` (L, L) is the atoms' `overlap_of_levels`.
        """
        distances = np.empty((len(self.sizes),) * 2)
        for atom, (mean, covariance) in enumerate(zip(self.means, self.covariances, strict=True)):
            differences = (self.means - mean)[..., None]
            scaled = np.linalg.solve((self.covariances + covariance) / 2, differences)
            distances[atom] = (scaled * differences).sum((1, 2))
        weights = np.exp(-distances / (2 * width**2)) * np.sqrt(self.sizes) * alike**LEVEL_SHARPNESS
        return weights / weights.sum(1, keepdims=True)


def overlap_of_levels(family: Family, sample: RowSample, sets: np.ndarray, k: int) -> np.ndarray:
    """(k, k): Bhattacharyya's coefficient of the categories, between the sample's sets (m,)."""
    overlap = np.ones((k, k))
    for feature, column in enumerate(sample.values.T):
        if (levels := family.levels_of(feature)) is not None:
            counts = np.array([np.bincount(sets, column == level, k) for level in levels]).T
            counts += (counts.sum(0) + TINY) / max(counts.sum(), 1)  # a prior worth one row
            roots = np.sqrt(counts / counts.sum(1, keepdims=True))
            overlap *= roots @ roots.T
    return overlap


class _Extras(dict[str, Any]):
    def __missing__(self, name: str) -> NoReturn:
        raise Unsupported(f"The kernel reads {name!r}, which its `typical_extras` does not give.")


def typical_rows(family: Family, values: np.ndarray) -> Rows:
    """Rows with the family's typical extras, such as a fit's sample holds."""
    extras = {name: np.full(len(values), x) for name, x in family.typical_extras().items()}
    return Rows(values, _Extras(extras))


def reads_sample(family: Family, sample: RowSample) -> bool:
    """Whether it can score a sample's rows. A user's kernel may need columns that they lack."""
    row = typical_rows(family, sample.values[:1])
    try:
        family.encode(row)
        family.log_base(row)
    except Unsupported:
        return False
    return True


def draw_rows(family: Family, atoms: Parameters, n_rows: int) -> torch.Tensor | None:
    """(n_rows, L, d) from atoms (L, *), at the typical extras. None if the kernel draws none."""
    if not family.has("point_estimate", "pyro_likelihood"):
        return None
    extras = _Extras({name: tensor(x) for name, x in family.typical_extras().items()})
    # A missing extra, or a distribution that has only a density, raises this.
    with seeded(SUMMARY_SEED), suppress(NotImplementedError):
        return family.pyro_likelihood(atoms | family.shared_point(), extras).sample((n_rows,))
    return None


def _simulated_moments(
    family: Family, atoms: Parameters, sample: RowSample
) -> tuple[torch.Tensor, torch.Tensor]:
    """Means and variances (L, c) in the family's `coordinates`, which even out counts and waits."""
    drawn = draw_rows(family, atoms, SIMULATED_ROWS) if reads_sample(family, sample) else None
    if drawn is None:
        return _sampled_moments(sample, len(next(iter(atoms.values()))))
    rows = typical_rows(family, drawn.flatten(0, 1).double().numpy())
    points = family.coordinates(family.encode(rows)).T.unflatten(0, drawn.shape[:2])
    return points.mean(0), points.var(0)


def _sampled_moments(sample: RowSample, n_atoms: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Means and variances (L, d) in the sample. An atom with under two rows gets those of all."""
    points = tensor(sample.values)
    parts = [points[sample.obs_clusters == atom] for atom in range(n_atoms)]
    parts = [part if len(part) > 1 else points for part in parts]
    means = torch.stack([part.mean(0) for part in parts])
    return means, torch.stack([part.var(0, correction=0) for part in parts])


def _widen_censored(
    spreads: np.ndarray, sizes: np.ndarray, sample: RowSample, features: list[int]
) -> np.ndarray:
    """Widen an atom on a feature's floor or ceiling to the other atoms' variance in that feature.

    Its rows are censored. As a narrow spike it would seem separate from its own population.
    The first columns of `spreads` are those of `features`.
    """
    spreads = spreads.copy()
    rows = np.bincount(sample.obs_clusters, minlength=len(sizes))
    variances = spreads if spreads.ndim == 2 else np.einsum("lii->li", spreads)  # a view
    for feature, variance in zip(features, variances.T, strict=False):
        values = sample.values[:, feature]
        piled = np.zeros(len(sizes), bool)
        for edge in find_piles(values):
            piled |= np.bincount(sample.obs_clusters, values == edge, len(sizes)) > PILED * rows
        others = variance == variance.max() if piled.all() else ~piled
        variance[piled] = variance[piled].clip(np.average(variance[others], weights=sizes[others]))
    return spreads


def whitened(
    means: np.ndarray, spreads: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Geometry`'s means and covariances. `spreads` are covariances (L, d, d) or variances."""
    diagonal = spreads.ndim == 2
    means = means - weights @ means
    variances = weights @ (spreads if diagonal else np.einsum("lii->li", spreads))
    sds = np.sqrt(np.where(variances > 0, variances, 1))
    means = means / sds
    spreads = spreads / (sds**2 if diagonal else np.outer(sds, sds))
    d = means.shape[1]
    if diagonal:
        axes = np.eye(d) if d <= MOST_DIMENSIONS else _leading_axes(means)
        covariances = axes.T * spreads[:, None] @ axes
    else:
        typical = np.tensordot(weights, spreads, 1) + RIDGE * np.eye(d)
        axes = np.linalg.inv(np.linalg.cholesky(typical)).T
        if d > MOST_DIMENSIONS:
            axes = axes @ _leading_axes(means @ axes)
        covariances = axes.T @ spreads @ axes
    return means @ axes, covariances + RIDGE * np.eye(axes.shape[1])


def _leading_axes(means: np.ndarray) -> np.ndarray:
    return np.linalg.svd(means, full_matrices=False).Vh[:MOST_DIMENSIONS].T
