"""For every kernel: its settings, and rows drawn from three well-separated atoms."""

import numpy as np

import torchsan as ts
from examples.exponential import Exponential

K = ts.kernels


def normal(rng, atom, x, depth, group):
    return rng.normal(np.c_[atom * 8.0, atom % 2 * 3.0] + 50, 1)


def in_steps(*arguments):
    values = normal(*arguments)
    return np.c_[2 * (values[:, 0] / 2).round(), values[:, 1]]


def answers(rng, atom, x, depth, group):
    """Six items that mostly name the atom, and one that never varies."""
    noise = rng.integers(3, size=(len(atom), 6))
    return np.c_[np.where(rng.random(noise.shape) < 0.15, noise, atom[:, None]) * 2 - 1, 0 * atom]


def mixed(rng, atom, x, depth, group):
    counts, flag = rng.poisson(depth * (1 + 4 * atom)), rng.random(len(atom)) < 0.2 + 0.3 * atom
    return np.c_[counts, rng.normal(8.0 * atom), flag, rng.normal(atom % 2 * 3.0)]


def rounded(rng, atom, x, depth, group):
    latent = rng.normal(np.array([-1, 30, 100])[atom] + 2 * x, np.array([1, 3, 6])[atom])
    return np.ceil(depth * latent).clip(0)


CASES = {
    "gaussian": (K.Gaussian(), normal),
    "diagonal": (K.Diagonal(), normal),
    "gaussian in steps": (K.Gaussian(step=[2, 0]), in_steps),
    "diagonal in steps": (K.Diagonal(step=[2, 0]), in_steps),
    "fixed_variance": (K.FixedVariance(variance=[1, 1.2]), normal),
    "poisson": (
        K.Poisson(exposure="depth"),
        lambda rng, atom, x, depth, group: rng.poisson(
            depth[:, None] * np.array([[0.5, 20], [25, 2], [80, 40]])[atom]
        ),
    ),
    "rounded": (K.Rounded(), lambda rng, atom, x, depth, group: rounded(rng, atom, 0, 1, group)),
    "rounded with extras": (K.Rounded(exposure="depth", covariates=["x"]), rounded),
    "regression": (
        K.Regression(covariates=["x"]),
        lambda rng, atom, x, depth, group: rng.normal(atom * 15 + (group % 3 - 1) * x),
    ),
    "categorical": (K.Categorical(), answers),
    "mixed": (
        K.Mixed(columns={"y1": "poisson", "y4": "diagonal"}, poisson=K.Poisson(exposure="depth")),
        mixed,
    ),
    "exponential": (
        Exponential(shape=0.3),
        lambda rng, atom, x, depth, group: rng.exponential(1e4**atom),
    ),
}


def make(name, n_groups=6, size=60, seed=0):
    """The kernel, the data, and the true clusters of groups and rows."""
    kernel, draw = CASES[name]
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    atoms = groups % 2 + rng.integers(2, size=len(groups))
    extras = {"x": rng.normal(1, 1, len(groups)), "depth": rng.uniform(0.5, 2, len(groups))}
    data = ts.GroupedData(draw(rng, atoms, *extras.values(), groups), groups, extras=extras)
    return kernel, data, np.arange(n_groups) % 2, atoms
