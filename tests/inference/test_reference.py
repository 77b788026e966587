"""The engine against `engine.reference`, one update at a time."""

import numpy as np
import pytest
import torch
from helpers import MODELS, started
from torch.distributions import Gamma, kl_divergence
from torch.testing import assert_close

import torchsan as ts
from torchsan.inference.engine import cavi
from torchsan.inference.engine import reference as plain
from torchsan.inference.engine.minibatches import MiniBatchSampler
from torchsan.inference.methods import svi_steps
from torchsan.inference.runtime.devices import Placement
from torchsan.kernels.family import tensor
from torchsan.weights.stick import StickBreaking

K, L, MEAN, SCALE = 4, 5, [0.5, -1.0], [[2.0, 0.3], [0.3, 1.0]]
KERNEL = ts.kernels.Gaussian(mean=MEAN, mean_precision=0.2, dof=4.5, scale=SCALE)
PRIOR = plain.NormalWishart(
    *(tensor([value] * L) for value in (MEAN, KERNEL.mean_precision, KERNEL.dof, SCALE))
)
LEARNED = [
    ts.FiSAN(group_concentration=None),
    ts.CAM(group_concentration=None, obs_concentration=None),
]


def assert_same(ours, theirs):
    assert_close(ours, theirs, rtol=1e-8, atol=1e-8)


class Plain:
    """The reference's own ρ and ξ, and its global factors under the engine's weight laws."""

    def __init__(self, data, bound):
        self.y, self.laws = tensor(data.values), bound[:2]
        self.groups = torch.arange(data.n_groups).repeat_interleave(torch.tensor(data.group_sizes))

    def set_globals(self, sums):
        self.sums, self.atoms = sums, plain.update_atoms(sums, PRIOR)
        self.weights = [
            (plain.update_sticks if isinstance(law, StickBreaking) else plain.update_dirichlet)(
                counts, law.concentration
            )
            for law, counts in zip(self.laws, sums[:2], strict=True)
        ]
        self.log_pi, self.log_omega = map(plain.expected_log_weights, self.weights)

    def set_locals(self, rho, rows=slice(None)):
        y, groups = self.y[rows], self.groups[rows].unique(return_inverse=True)[1]
        densities = plain.expected_log_densities(y, self.atoms)
        self.xi = plain.update_xi(groups, rho, self.log_omega, densities)
        self.rho = plain.update_rho(groups, self.xi, self.log_pi, self.log_omega)
        return plain.sums(y, groups, self.rho, self.xi)

    def elbo(self):
        divergence = plain.kl_atoms(self.atoms, PRIOR)
        for law, q in zip(self.laws, self.weights, strict=True):
            concentration = law.concentration
            if getattr(law, "prior", None):
                shape = plain.update_concentration(
                    q, prior := Gamma(*tensor(law.prior))
                ).concentration
                concentration = Gamma(shape, shape / concentration)
                divergence += kl_divergence(concentration, prior)
            divergence += plain.kl_weights(q, concentration)
        local = self.rho, self.xi
        return float(plain.elbo(self.y, self.groups, local, self.weights, self.atoms, divergence))

    def assert_matches(self, q):
        assert_same(q.log_pi, self.log_pi)
        assert_same(q.log_omega, self.log_omega)
        atoms = q.bound.family.posterior(q.statistics)
        assert_same(atoms["mean"], self.atoms.mean)
        assert_same(atoms["mean_precision"], self.atoms.mean_precision)
        assert_same(atoms["excess_dof"] + 1, self.atoms.dof)
        assert_same(atoms["wishart_tril"] @ atoms["wishart_tril"].mT, self.atoms.scale.inverse())


def both(model, backend="fused"):
    """The engine and the reference, from the same random ρ and ξ. Small groups keep ρ soft."""
    rng = np.random.default_rng(0)
    data = ts.GroupedData([rng.normal(j % 3, 1 + j % 2, (2 + j % 5, 2)) for j in range(24)])
    model = model.replace(kernel=KERNEL, max_group_clusters=K, max_obs_clusters=L)
    state, blocks = started(model, data, steps=0, placement=Placement(backend=backend))
    reference = Plain(data, state.bound)
    rho, xi = (tensor(rng.dirichlet(np.ones(k), n)) for k, n in ((K, 24), (L, data.n_rows)))
    reference.rho, family = rho, state.bound.family
    reference.set_globals(plain.sums(reference.y, reference.groups, rho, xi))
    features = family.features(family.encode(data.rows(slice(None))))
    counts = xi.new_zeros(24, L).index_add(0, reference.groups, xi)
    return state.replace(rho=rho, counts=counts, statistics=xi.T @ features.T), blocks, reference


@pytest.mark.parametrize("model", [*(kind() for kind in MODELS), *LEARNED], ids=repr)
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_each_step_of_cavi_is_the_papers(model, backend):
    state, blocks, reference = both(model, backend)
    for _ in range(6):
        reference.assert_matches(state.factors)
        state, sums = cavi.step(state, blocks), reference.set_locals(reference.rho)
        assert_same(state.rho, reference.rho)
        assert_same(
            state.counts,
            torch.zeros_like(state.counts).index_add(0, reference.groups, reference.xi),
        )
        reference.laws = state.bound[:2]  # the concentrations' update differs; see the next test
        reference.set_globals(sums)
        assert state.elbo == pytest.approx(reference.elbo(), rel=1e-9)


@pytest.mark.parametrize("model", LEARNED, ids=repr)
def test_the_concentrations_settle_where_the_papers_update_does(model):
    state, _, reference = both(model)
    for law, counts in zip(state.bound[:2], reference.sums[:2], strict=True):
        if isinstance(law, StickBreaking):
            mean, prior = law.concentration, Gamma(*tensor(law.prior))
            for _ in range(300):
                law = law.update(counts)
                mean = float(
                    plain.update_concentration(plain.update_sticks(counts, mean), prior).mean
                )
            assert law.concentration == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_each_step_of_svi_is_hoffmans(kind, backend):
    state, blocks, reference = both(kind(group_concentration=0.7, obs_concentration=0.4), backend)
    q, batches, rng = state.factors, MiniBatchSampler(blocks.data, 96), np.random.default_rng(1)
    batches.per_batch = 8  # whole groups: a third of them
    for size in 0.9, 0.5, 0.2:
        batch = batches.draw(rng)
        rho = tensor(rng.dirichlet(np.ones(K), 8))
        q = svi_steps.blend(q, svi_steps.estimate(q, batch, blocks.over_batch(batch), rho)[0], size)
        of_batch = reference.set_locals(rho, batch.index)
        reference.set_globals(plain.svi_step(reference.sums, of_batch, 3, size))
        reference.assert_matches(q)
