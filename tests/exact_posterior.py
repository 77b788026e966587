"""The posterior over the partitions of four rows in three groups, found without any sampler.

The prior of each pair of partitions comes from simulating the model forwards in NumPy, and the
likelihood of each row partition from averaging over the Pyro model's prior draws of the atoms.
"""

import itertools

import numpy as np
import pyro
import torch
from scipy import stats
from scipy.special import betaln, gammaln

import torchsan as ts
from torchsan.common.draws import seeded
from torchsan.kernels.distributions import around_gaps
from torchsan.kernels.family import tensor

GROUPS = np.array([0, 0, 1, 2])
DRAWS = 150_000


def pattern(labels):
    """A partition of a few items as a number, with one bit for each pair."""
    pairs = itertools.combinations(range(labels.shape[1]), 2)
    return sum((labels[:, a] == labels[:, b]) * 2**i for i, (a, b) in enumerate(pairs))


def cells(atoms, clusters=None):
    return pattern(atoms) + (0 if clusters is None else 64 * pattern(clusters))


def choose(rng, weights):
    cumulative = weights.cumsum(-1)
    return (cumulative < rng.random((*weights.shape[:-1], 1)) * cumulative[..., -1:]).sum(-1)


def dirichlet(rng, concentration):
    logs = np.log(rng.gamma(concentration + 1)) - rng.exponential(size=concentration.shape) / (
        concentration + 1e-300
    )
    return np.exp(logs - logs.max(-1, keepdims=True))


def level_weights(rng, model, level, n_vectors, sliced):
    size, fixed = getattr(model, f"max_{level}_clusters"), getattr(model, f"{level}_concentration")
    shape, rate = getattr(model, f"{level}_concentration_prior")
    alpha = np.full((DRAWS, 1, 1), fixed) if fixed else rng.gamma(shape, 1 / rate, (DRAWS, 1, 1))
    if (model.name, level) == ("hhdp", "obs"):
        base = dirichlet(rng, np.full((DRAWS, 1, size), model.base_concentration / size))
        return dirichlet(rng, (alpha * base / base.sum(-1, keepdims=True)).repeat(n_vectors, 1))
    if model.name in ("cam", "ndp", "hhdp") or (model.name, level) == ("fisan", "group"):
        sticks = rng.beta(1, alpha, (DRAWS, n_vectors, 16 if sliced else size))
        sticks[..., -1] = 1
        return sticks * np.cumprod(np.insert(1 - sticks[..., :-1], 0, 1, -1), -1)
    if model.name == "fcam":
        chances = stats.betanbinom(*model.components_prior).pmf(range(size))
        n = 1 + rng.choice(size, alpha.shape, p=chances / chances.sum())
        alpha = alpha / n * (np.arange(size) < n)
    return dirichlet(rng, np.broadcast_to(alpha, (DRAWS, n_vectors, size)))


def prior_labels(model, sliced=False):
    """Row labels (DRAWS, 4), and group labels (DRAWS, 3) if the model has them."""
    rng, clusters = np.random.default_rng(0), None
    if model.name == "hdp":
        size = model.max_obs_clusters
        t = rng.gamma(model.concentration / size, 1 / model.concentration_rate, (DRAWS, 1, size))
        omega = dirichlet(rng, t.repeat(3, 1))
    elif model.name == "hmfm":
        a, b = (
            model.components_mean**2 / model.components_variance,
            model.components_mean / model.components_variance,
        )
        rate = rng.gamma(a, 1 / b, (DRAWS, 1, 1))
        mean_gamma = model.concentration_guess * model.components_mean / rate
        gamma = rng.gamma(a / 3, mean_gamma / (a / 3), (DRAWS, 3, 1))
        omega = dirichlet(rng, gamma * (np.arange(16) <= rng.poisson(rate)))
    else:
        clusters = choose(rng, level_weights(rng, model, "group", 1, sliced).repeat(3, 1))
        first = (clusters[:, :, None] == clusters[:, None]).argmax(2)
        omega = np.take_along_axis(level_weights(rng, model, "obs", 3, sliced), first[..., None], 1)
    atoms = choose(rng, omega[:, GROUPS])
    if model.name == "ndp":
        atoms += model.max_obs_clusters * clusters[:, GROUPS]
    return atoms, clusters


def likelihoods(kernel, data):
    """By `pattern` of the rows."""
    data = kernel.admit(data)
    family, (values, extras) = kernel.bind(data), data.rows(slice(None))
    example = ts.fit(ts.FSAN(kernel=kernel), data, ts.CAVI(moves=False, starts=1, max_iterations=1))
    zeros = torch.zeros_like(example._result.posterior.factors.statistics[:1])
    with seeded(0), pyro.plate("draws", 40_000, dim=-2):
        shared = family.pyro_shared(family.shared_parameters(prior=True))
        with pyro.plate("atoms", 4, dim=-1):
            theta = family.pyro_atoms(family.posterior(zeros.expand(4, -1))) | shared
            if family.adapts:  # an atom then has either of two priors, at even odds
                other = family._priors[1].priors(zeros.expand(4, -1))
                other, coin = family.pyro_atoms(other), torch.rand(40_000, 4) < 0.5
                for name, drawn in other.items():
                    theta[name][coin] = drawn[coin]
    rows = []
    for i, row in enumerate(tensor(values)):
        likelihood = family.pyro_likelihood(theta, {k: tensor(x[i]) for k, x in extras.items()})
        rows.append(around_gaps(likelihood, row).log_prob(row))
    labellings = np.array(list(itertools.product(range(4), repeat=4)))
    each = [
        float(sum(row[:, atom] for row, atom in zip(rows, labels, strict=True)).exp().mean())
        for labels in labellings
    ]
    return np.bincount(pattern(labellings), each) / np.bincount(pattern(labellings)).clip(1)


def exact_posterior(model, data, sliced=False):
    prior = np.bincount(cells(*prior_labels(model, sliced)), minlength=512)
    joint = prior * np.tile(likelihoods(model.kernel, data), 8)
    return joint / joint.sum()


def log_weight_moment(counts, concentration, sticks):
    if not sticks:
        total = concentration * len(counts)
        cells = gammaln(counts + concentration) - gammaln(concentration)
        return cells.sum() + gammaln(total) - gammaln(total + counts.sum())
    passed = counts[::-1].cumsum()[::-1][1:]
    return (betaln(1 + counts[:-1], concentration + passed) - betaln(1, concentration)).sum()


def log_marginal(y):
    """Normal-inverse-gamma(mean 0, precision 0.5, shape 2, scale 1.5), as a multivariate t."""
    if len(y) == 0:
        return 0.0
    shape = 0.75 * (np.eye(len(y)) + 2)
    return stats.multivariate_t(np.zeros(len(y)), shape, df=4).logpdf(y)


def partitions(n):
    """Every partition of n items, as labels in order of first appearance."""
    found = [[0]]
    for _ in range(n - 1):
        found = [[*labels, label] for labels in found for label in range(max(labels) + 2)]
    return found
