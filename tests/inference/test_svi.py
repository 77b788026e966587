import numpy as np
import pytest
import torch
from helpers import MODELS, QUICK, ari, events, started

import torchsan as ts
from torchsan.inference.engine import cavi
from torchsan.inference.engine.minibatches import MiniBatchSampler
from torchsan.inference.methods import svi, svi_steps
from torchsan.inference.search.settings import SearchSettings

PARTS = "sizes", "counts_by_cluster", "statistics"


@pytest.mark.parametrize("model", MODELS)
def test_a_whole_batch_with_step_one_is_a_cavi_step(model):
    data = ts.simulate(n_groups=9, max_group_size=200).data
    state, blocks = started(model(max_group_clusters=4, max_obs_clusters=6), data, steps=2)
    batch = MiniBatchSampler(data, data.n_rows).draw(np.random.default_rng(0))
    target, rho, elbo = svi_steps.estimate(state.factors, batch, blocks.over(batch.data), state.rho)
    stochastic, exact = svi_steps.blend(state.factors, target, 1.0), cavi.step(state, blocks)
    torch.testing.assert_close(rho, exact.rho)
    for part in (*PARTS, "log_pi", "log_omega"):
        torch.testing.assert_close(getattr(stochastic, part), getattr(exact.factors, part))
    assert state.elbo < elbo < exact.elbo  # ξ and ρ have moved, the global factors not yet


def test_batch_statistics_are_unbiased_for_uneven_groups_sorted_by_value():
    rng = np.random.default_rng(0)
    data = ts.GroupedData([np.sort(rng.normal(n % 3, 1, n)) for n in (1, 2, 5, 9, 30, 101, 700)])
    state, blocks = started(ts.FiSAN(max_group_clusters=1, max_obs_clusters=3), data, steps=3)
    exact, batches, draws = cavi.step(state, blocks).factors, MiniBatchSampler(data, 120), []
    for _ in range(1000):
        batch = batches.draw(rng)
        target = svi_steps.estimate(
            state.factors, batch, blocks.over(batch.data), state.rho[batch.groups]
        )
        draws.append(torch.cat([getattr(target[0], part).flatten() for part in PARTS]))
    draws, truth = torch.stack(draws), torch.cat([getattr(exact, part).flatten() for part in PARTS])
    assert 100 < batch.data.n_rows < 140
    assert ((draws.mean(0) - truth).abs() < 4 * draws.std(0) / 1000**0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_svi_finds_rare_clusters_that_its_start_missed(model):
    settings = SearchSettings(first_stage_rows=2000, svi_stages=1)
    rare = {"rare_cluster_share": 0.004, "separation": 7}
    truth = ts.simulate(n_groups=500, n_group_clusters=3, n_obs_clusters=4, **rare)
    truth.values[-8:] += 40 - truth.values[-8:] / 1.1  # one group ends in a far, tight clump
    method = settings.attached_to(ts.SVI(effort=0.25, batch_rows=4000))
    fit = ts.fit(model(), truth.data, method, seed=1)
    assert fit.converged and list(fit._result.groups.atom_sizes[4:]) == [8]
    assert ari(fit.group_clusters[:-1], truth.group_clusters[:-1]) == 1
    found_late = set(fit.history.filter(phase="reviewing all rows")["move"])
    assert {"split_clusters", "new_atoms"} <= found_late


@pytest.mark.slow
@pytest.mark.parametrize(("n_groups", "size"), [(6, 6000), (6000, 5)])
def test_svi_reaches_cavi_on_huge_sorted_groups_and_on_tiny_ones(n_groups, size):
    settings = SearchSettings(first_stage_rows=4000)
    truth = ts.simulate("san", n_groups=n_groups, group_size=size)
    data = ts.GroupedData(list(np.sort(truth.values.reshape(n_groups, size))))
    fit = ts.fit(ts.FiSAN(), data, settings.attached_to(ts.SVI(effort=0.25, batch_rows=3000)))
    assert ari(fit.group_clusters, truth.group_clusters) > 0.99 and fit.n_obs_clusters == 5
    assert fit.elbo == pytest.approx(
        ts.fit(ts.FiSAN(), data, init_from=fit, method=QUICK).elbo, abs=3
    )


@pytest.mark.parametrize(("tolerance", "again"), [(1e-2, False), (1e-9, True)])
def test_all_rows_are_swept_again_only_if_they_moved_the_factors(tolerance, again):
    data = ts.simulate("san", n_groups=12, group_size=500).data
    method = ts.SVI(effort=0.1, batch_rows=1000, max_steps=20, tolerance=tolerance)
    steps = ts.fit(ts.FiSAN(), data, method).history.filter(phase="reviewing all rows")
    assert (len(steps) > 1) == again


def test_saturated_atoms_get_one_short_round_on_all_rows(monkeypatch):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(8), 2500)
    hidden = rng.normal(size=(20_000, 3)) + rng.normal(size=(8, 3))[groups] * 0.5
    curved = np.sin(hidden @ rng.normal(size=(3, 5))) + 0.02 * rng.normal(size=(20_000, 5))
    review = svi.review
    passes = []

    def counted(job, *others):
        before = job.blocks.passes
        result = review(job, *others)
        passes.append(job.blocks.passes - before)
        return result

    monkeypatch.setattr(svi, "review", counted)
    method = SearchSettings(first_stage_rows=2000).attached_to(ts.SVI(batch_rows=2000))
    fit = ts.fit(ts.FiSAN(max_obs_clusters=20), ts.GroupedData(curved, groups), method)
    assert fit.converged and len(passes) == 1 and passes[0] < 15


@pytest.mark.slow
def test_svi_shows_in_tensorboard(cli):
    cli("train", "inference=svi", "inference.effort=0.25", "inference.batch_rows=2000", "run_dir=a")
    logged = events("a")
    tags = {"svi/rows_per_second", "clusters/groups", "elbo"}
    assert tags <= set(logged.Tags()["scalars"])
    sizes = [event.value for event in logged.Scalars("svi/step_size")]
    assert sizes[:3] == pytest.approx([2**-0.6, 3**-0.6, 4**-0.6])
    assert logged.Scalars("elbo")[-1].value == pytest.approx(ts.load("a").elbo, rel=0.02)
