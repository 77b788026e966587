"""Simulated data with true labels: the papers' designs, and a general nested mixture."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from torchsan.data.designs import REALISTIC, Design
from torchsan.data.grouped import GroupedData


class Simulation(NamedTuple):
    """Rows in order of their groups, which are numbered from 0."""

    values: np.ndarray  # (N, d)
    groups: np.ndarray  # (N,)
    group_clusters: np.ndarray  # (J,)
    obs_clusters: np.ndarray  # (N,)

    @property
    def data(self) -> GroupedData:
        return GroupedData(self.values, self.groups)

    def table(self) -> pl.DataFrame:
        return pl.DataFrame(
            {
                "group": self.groups,
                **{f"y{i + 1}": column for i, column in enumerate(self.values.T)},
                "true_group_cluster": self.group_clusters[self.groups],
                "true_cluster": self.obs_clusters,
            }
        )


def simulate(design: str = "nested", *, seed: int = 0, **options: Any) -> Simulation:
    """Draw a data set with its true labels.

    Parameters
    ----------
    design : str, default "nested"
        A general nested mixture, or one of the papers' designs. The manual's Data page lists
        them.
    seed : int, default 0
        The same seed gives the same data.
    **options
        `n_groups` and `group_size`, and the design's own.

    Returns
    -------
    Simulation
        `values` (N, d), `groups` (N,), `group_clusters` (J,) and `obs_clusters` (N,); also as
        `data` and `table()`.

    Examples
    --------
    >>> ts.simulate(n_groups=8, group_size=10, n_features=3).values.shape
    (80, 3)
    """
    options["design"] = design
    settings = Design(**options)
    return SIMULATORS[settings.design](settings, np.random.default_rng(seed))


def draw_mixture(
    rng: np.random.Generator,
    weights: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    clusters: np.ndarray,
    sizes: np.ndarray | int,
) -> Simulation:
    """Draw groups, given their group clusters. Weights (K, L), means (L, d), covariances (L, d, d).

    For d = 1, means and variances may be (L,).
    """
    means = means.reshape(len(means), -1)
    d = means.shape[1]
    groups = np.repeat(np.arange(len(clusters)), sizes)
    row_clusters = clusters[groups]
    atoms = np.empty(len(groups), np.int64)
    for k, row in enumerate(weights):
        members = np.flatnonzero(row_clusters == k)
        atoms[members] = rng.choice(len(row), len(members), p=row / row.sum())
    values = rng.standard_normal((len(groups), d))
    for atom, root in enumerate(np.linalg.cholesky(covariances.reshape(-1, d, d))):
        members = np.flatnonzero(atoms == atom)
        values[members] = means[atom] + values[members] @ root.T
    return Simulation(values, groups, clusters, atoms)


def nested_parameters(
    design: Design, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights, means and covariances. Each atom lies `separation` from its nearest earlier one."""
    n_atoms = design.n_obs_clusters
    d = design.n_features or 2
    means = np.zeros((1, d))
    while len(means) < n_atoms:
        direction = rng.standard_normal(d)
        step = design.separation * direction / np.linalg.norm(direction)
        candidate = means[rng.integers(len(means))] + step
        if np.linalg.norm(means - candidate, axis=1).min() >= design.separation * (1 - 1e-9):
            means = np.vstack([means, candidate])
    axes = np.linalg.qr(rng.standard_normal((n_atoms, d, d))).Q
    covariances = axes * rng.uniform(0.6, 1.4, (n_atoms, 1, d)) @ axes.transpose(0, 2, 1)
    weights = rng.dirichlet(np.full(n_atoms, 0.5), design.n_group_clusters)
    # Give every atom a solid share of some group cluster, so that all of them appear in the data.
    weights[np.arange(n_atoms) % design.n_group_clusters, np.arange(n_atoms)] += 0.2
    weights /= weights.sum(1, keepdims=True)
    if design.rare_atom_share:
        weights[:, -1] = 0
        weights *= (1 - design.rare_atom_share) / weights.sum(1, keepdims=True)
        weights[:, -1] = design.rare_atom_share
    return weights, means, covariances


def _nested(design: Design, rng: np.random.Generator) -> Simulation:
    weights, means, covariances = nested_parameters(design, rng)
    clusters, sizes = _groups(design, rng)
    return draw_mixture(rng, weights, means, covariances, clusters, sizes)


def _groups(design: Design, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each group's group cluster, and its size."""
    n_groups = design.n_groups or 60
    n_clusters = design.n_group_clusters
    n_common = n_clusters - 1 if design.rare_cluster_share else n_clusters
    clusters = np.arange(n_groups) % n_common
    if design.rare_cluster_share:
        clusters[: max(1, round(design.rare_cluster_share * n_groups))] = n_clusters - 1
    sizes = np.full(n_groups, design.group_size or 100)
    if design.max_group_size:
        low, high = np.log([design.group_size or 1, design.max_group_size + 1])
        sizes = np.exp(rng.uniform(low, high, n_groups)).astype(np.int64)
    return rng.permutation(clusters), sizes


def _realistic(design: Design, rng: np.random.Generator) -> Simulation:
    """Like `nested`, but misspecified as real data is: skew, heavy tails, no two groups equal."""
    given = design.model_dump(include=set(REALISTIC), exclude_none=True)
    skew, dof, scatter, shift = (REALISTIC | given).values()
    # Tails reach further than a normal's, so the populations are set twice as far apart.
    design = design.replace(separation=2 * design.separation, n_features=design.n_features or 3)
    kind_weights, means, covariances = nested_parameters(design, rng)
    kinds, sizes = _groups(design, rng)
    n_atoms, d = means.shape
    weights = kind_weights[kinds] * rng.lognormal(0, scatter, (len(kinds), n_atoms))
    counts = rng.multinomial(sizes, weights / weights.sum(1, keepdims=True))
    groups, atoms = (index.ravel().repeat(counts.ravel()) for index in np.indices(counts.shape))
    atoms = atoms[np.lexsort((rng.random(len(groups)), groups))]
    values = rng.standard_normal((len(groups), d))
    if skew:  # a lognormal along one axis, which the rotation below turns
        values[:, 0] = np.expm1(skew * values[:, 0] - skew**2 / 2) / np.sqrt(np.expm1(skew**2))
    values *= np.sqrt((dof - 2) / rng.chisquare(dof, (len(groups), 1)))
    values += rng.normal(0, shift, (len(kinds), n_atoms, d))[groups, atoms]
    factors = np.linalg.cholesky(covariances) @ np.linalg.qr(rng.standard_normal((n_atoms, d, d))).Q
    for atom, factor in enumerate(factors):
        members = np.flatnonzero(atoms == atom)
        values[members] = means[atom] + values[members] @ factor.T
    return Simulation(_with_instrument_faults(values, design, rng), groups, kinds, atoms)


def _with_instrument_faults(
    values: np.ndarray, design: Design, rng: np.random.Generator
) -> np.ndarray:
    """Rows (N, d) with the faults of an instrument. A wild row keeps its population's label."""
    if design.n_noise_features:
        values = np.c_[values, rng.standard_normal((len(values), design.n_noise_features))]
    if design.spike_share:  # as in mass cytometry, where a count of 0 is given a little jitter
        values = values - np.quantile(values, design.spike_share, axis=0)
        values = np.where(values > 0, values, rng.uniform(-0.2, 0, values.shape))
    if design.wild_share:
        wild = rng.random(len(values)) < design.wild_share
        jumps = rng.standard_normal((wild.sum(), values.shape[1]))
        jumps *= rng.uniform(15, 100, (len(jumps), 1)) / np.linalg.norm(jumps, axis=1)[:, None]
        values[wild] += jumps * values.std(0)
    return values


def _san(design: Design, rng: np.random.Generator) -> Simulation:
    d = design.n_features or 1
    lag = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    correlations: list[Any] = [0, np.where(lag == 1, 0.25, 0), 0, 0.5, 0.85]
    variance = 0.36 if d == 1 else 0.2
    covariances = variance * np.array([np.where(lag == 0, 1.0, x) for x in correlations])
    weights = np.array([[1.0, 1, 0, 0, 0], [0, 0, 1, 1, 0], [0, 0, 0, 0, 1]])
    means = np.outer([-5.0, -2, 2, 5, 0], np.ones(d))
    clusters = _equal_clusters(3, design.n_groups or 6)
    return draw_mixture(rng, weights, means, covariances, clusters, design.group_size or 50)


def _cam_1(design: Design, rng: np.random.Generator) -> Simulation:
    clusters = _equal_clusters(6, design.n_groups or 12)
    growing = design.design == "cam_1b"
    sizes = (design.group_size or 20) * (clusters + 1) if growing else design.group_size or 75
    means = np.array([0.0, 5, 10, 13, 16, 20])
    return draw_mixture(rng, np.tri(6), means, np.full(6, 0.6), clusters, sizes)


def _cam_3(design: Design, rng: np.random.Generator) -> Simulation:
    """Fifty zeros, fifty ones, and `group_size` counts up to 10, 50 or 100."""
    clusters = _equal_clusters(3, design.n_groups or 10)
    tops = np.array([10, 50, 100])[clusters, None]
    spread = rng.integers(0, tops + 1, (len(clusters), design.group_size or 100))
    values = np.hstack([np.tile(np.repeat([0, 1], 50), (len(clusters), 1)), spread])
    groups = np.repeat(np.arange(len(clusters)), values.shape[1])
    classes = np.digitize(values.ravel(), [2, 11, 51])
    return Simulation(values.reshape(-1, 1), groups, clusters, classes)


def _univariate(
    weights: list[list[float]], means: list[float], variances: list[float], shape: tuple[int, int]
) -> Callable[[Design, np.random.Generator], Simulation]:
    """A fixed design, with `shape` its default number of groups and group size."""

    def draw(design: Design, rng: np.random.Generator) -> Simulation:
        clusters = _equal_clusters(len(weights), design.n_groups or shape[0])
        sizes = design.group_size or shape[1]
        return draw_mixture(
            rng,
            np.array(weights, float),
            np.array(means),
            np.array(variances, float),
            clusters,
            sizes,
        )

    return draw


def _equal_clusters(n_clusters: int, n_groups: int) -> np.ndarray:
    return np.sort(np.arange(n_groups) % n_clusters)


# The paper gives the atom at 10 a variance of 1; in the authors' data it is 0.6 like the rest.
_CAM_2: list[list[float]] = [[3, 1, 0, 0, 0], [1, 3, 0, 0, 0], [33, 0, 34, 33, 0], [1, 0, 1, 1, 1]]
_HDP: list[list[float]] = [[1, 1, 0, 0], [1, 1, 1, 1], [0, 1, 6, 3]]

SIMULATORS: dict[str, Callable[[Design, np.random.Generator], Simulation]] = {
    "nested": _nested,
    "realistic": _realistic,
    "san": _san,
    "cam_1a": _cam_1,
    "cam_1b": _cam_1,
    "cam_2": _univariate(_CAM_2, [0, 3, -2, 2, 10], [0.6] * 5, (24, 40)),
    "cam_3": _cam_3,
    "hdp_overlapping": _univariate(_HDP, [-3, -1, 1, 3], [1] * 4, (3, 100)),
    "hdp_separated": _univariate(_HDP, [-6, -2, 2, 6], [1] * 4, (3, 100)),
    "hmfm_1": _univariate([[1, 1, 0], [0, 1, 4]], [-3, 0, 1.75], [0.1, 0.5, 1.5], (2, 300)),
    "hmfm_2": _univariate([[1, 1, 0, 0], [0, 0, 1, 1]], [-3, 1, -4, 0], [1] * 4, (2, 100)),
}
