"""The examples of training in Pyro and in torch reach the answers that they are to show."""

import pyro
import pytest
from helpers import ari

from examples import joint_encoder, pyro_loop
from torchsan.common.draws import seeded

pytestmark = pytest.mark.slow


def test_pyros_loop_learns_how_many_counts_were_lost():
    data, populations = pyro_loop.simulate()
    with pyro.get_param_store().scope(), seeded(0):
        fit = pyro_loop.train(data)
    assert fit.extras["shared.gate"] == pytest.approx(pyro_loop.LOST, abs=0.015)
    assert ari(fit.obs_metaclusters, populations) > 0.95
    assert ari(fit.group_clusters, [0, 1] * 20) == 1


def test_the_mixture_is_a_better_prior_for_an_encoder_and_its_codes_show_the_kinds():
    with seeded(0):
        rows, kinds, populations = joint_encoder.simulate()
        fit, before, after = joint_encoder.train(rows)
    assert after < before - 0.2
    assert ari(fit.group_metaclusters, kinds) > 0.9
    assert ari(fit.obs_metaclusters, populations) > 0.8
