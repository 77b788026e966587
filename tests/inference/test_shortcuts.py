"""Shortlists and single precision: exact for the ξ that they use, and given up when unsafe."""

import numpy as np
import pytest
import torch
from helpers import ari, assert_same_state, started

import torchsan as ts
from torchsan.inference.engine import cavi, quick, shortlist
from torchsan.inference.engine.sweep import sweep
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.search import tuning
from torchsan.kernels.gaussian import GaussianFamily

MODEL = ts.FiSAN(max_group_clusters=4, max_obs_clusters=16)
AUTO = Placement.choose("cpu")


def wide(**options):
    sizes = {"n_groups": 30, "group_size": 60, "max_group_size": 300, "separation": 3}
    return ts.simulate(n_features=10, n_obs_clusters=16, **sizes | options)


def both(data, model=MODEL, **options):
    """A state, its exact blocks, and quick ones."""
    state, exact = started(model, data, steps=6, placement=AUTO, **options)
    return state, exact, quick.QuickBlocks(exact)


@pytest.mark.parametrize("section_cells", [20_000, 1 << 20])
def test_a_listed_sweep_is_the_softmax_over_each_rows_candidates(section_cells, monkeypatch):
    monkeypatch.setattr(shortlist, "SECTION_CELLS", section_cells)
    monkeypatch.setattr(shortlist, "MARGIN", 2.0)  # so that the cut shows
    data = wide().data
    state, exact, blocks = both(data, block_rows=700)
    features = exact.family.features(exact.family.encode(data.rows(slice(None))))
    groups = torch.from_numpy(data.chunk_groups(slice(None)))

    def terms(state):
        return state.factors.natural, state.rho @ state.factors.log_omega

    natural, weights = terms(state)
    listed = shortlist.Shortlist(exact.family.quadratic(), natural, blocks)
    assert listed.draw(weights, most_pairs=16)
    best = (natural @ features + weights[groups].T).amax(0)
    lifted = weights.maximum(weights.exp().mean(0).log())
    allowed = natural @ features + lifted[groups].T >= best - 2
    assert 0.2 < (allowed.sum(0) == 1).double().mean() < 0.9

    natural, weights = terms(cavi.step(state, exact))  # the atoms move on, and the list stays
    xi = (natural @ features + weights[groups].T).masked_fill(~allowed, -torch.inf).softmax(0)
    counts, statistics, entropy = listed.sweep(natural, weights)
    close = {"rtol": 1e-4, "atol": 1e-3}
    torch.testing.assert_close(counts, torch.zeros_like(counts).index_add(0, groups, xi.T), **close)
    torch.testing.assert_close(statistics, xi @ features.T, **close)
    assert entropy == pytest.approx(float(torch.special.entr(xi).sum()), abs=1e-2)


def test_shortlists_are_reused_follow_edits_and_lose_next_to_nothing():
    state, exact, blocks = both(wide(separation=6).data)
    lists, dense = [], state
    for _ in range(6):
        state, dense = cavi.step(state, blocks), cavi.step(dense, exact)
        lists.append(blocks._listed)
    assert all(lists) and len(set(lists)) <= 3
    assert state.elbo == pytest.approx(dense.elbo, abs=1e-3 * exact.data.n_rows)
    turned = state.select_atoms(range(15, -1, -1))
    assert cavi.step(turned, blocks).elbo == pytest.approx(cavi.step(turned, exact).elbo, abs=3)
    assert blocks._listed not in lists


def test_a_list_goes_stale_when_the_atoms_move():
    state, _, blocks = both(wide(separation=6).data)
    cavi.step(state, blocks)
    assert blocks._listed.is_fresh_for(state.factors.natural)
    assert not blocks._listed.is_fresh_for(state.factors.natural.roll(1, 0))


def test_rows_with_too_many_candidates_are_swept_densely():
    state, exact, blocks = both(wide(separation=0.1).data)
    assert_same_state(cavi.step(state, exact), cavi.step(state, blocks), 1e-3)
    assert blocks._listed is None and blocks.placement.dtype == torch.float32


@pytest.mark.parametrize("d", [2, 10])
@pytest.mark.parametrize("trouble", ["outlier", "tight"])
def test_single_precision_is_given_up_where_it_would_be_wrong(d, trouble):
    truth = ts.simulate(n_groups=30, n_features=d)
    values, kernel = truth.values.copy(), ts.kernels.Gaussian()
    if trouble == "outlier":
        values[0] = 1e7
    else:
        values[:, 0], kernel = truth.obs_clusters, ts.kernels.Gaussian(scale=1e-4, step=0)
    state, exact, blocks = both(ts.GroupedData(values, truth.groups), MODEL.replace(kernel=kernel))
    q = state.factors
    task = exact.family, q.natural, state.rho @ q.log_omega
    torch.testing.assert_close(sweep(blocks, *task), sweep(exact, *task))
    blocks.forget()
    assert cavi.step(state, blocks).elbo == pytest.approx(cavi.step(state, exact).elbo, abs=3)
    # A shortlist holds rows about their atom's centre, and so may go on where a dense sweep cannot.
    assert blocks.placement.dtype == torch.float64 or (d, trouble) == (10, "tight")


def test_a_subclass_of_a_family_does_not_inherit_its_shortcuts():
    class Altered(GaussianFamily):
        pass

    _, exact, _ = both(wide().data)
    assert isinstance(quick.quicken(exact), quick.QuickBlocks)
    exact.family = Altered(
        **{
            name: getattr(exact.family, name)
            for name in Altered.__dataclass_fields__
            if name in vars(exact.family)
        }
    )
    assert quick.quicken(exact) is exact


def test_the_reported_elbo_is_exact_and_float64_takes_no_shortcut(monkeypatch):
    truth, drawn = wide(separation=5), []
    draw = shortlist.Shortlist.draw
    monkeypatch.setattr(shortlist.Shortlist, "draw", lambda *a: drawn.append(1) or draw(*a))
    model = MODEL.replace(max_obs_clusters=24, kernel=ts.kernels.Gaussian(dof=15))  # one optimum
    exact = ts.fit(model, truth.data, ts.CAVI(precision="float64"))
    assert not drawn
    fit = ts.fit(model, truth.data)
    assert drawn and ari(fit.obs_clusters, exact.obs_clusters) > 0.999
    assert fit.elbo == pytest.approx(exact.elbo, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stage", [0, 1])
def test_a_search_on_shortlists_resumes_to_the_same_end(stage, tmp_path, monkeypatch):
    class Stop(ts.Monitor):
        def snapshot(self, snapshot):
            if (snapshot.position.get("stage"), snapshot.position.get("round")) == (stage, 1):
                assert snapshot.position["credit"]
                raise KeyboardInterrupt

    problem = MODEL, ts.simulate("realistic", n_groups=24, group_size=300, n_features=10).data
    monkeypatch.setattr(tuning, "FIRST_STAGE_ROWS", 2500)
    with pytest.raises(KeyboardInterrupt):
        ts.fit(*problem, checkpoint=tmp_path / "c", monitors=[Stop()])
    whole, resumed = ts.fit(*problem), ts.fit(*problem, checkpoint=tmp_path / "c")
    assert "starts" not in resumed.history["phase"] and (stage or resumed.history["move"].count())
    assert resumed.history["value"].to_list() == pytest.approx(
        whole.history["value"].tail(len(resumed.history)).to_list(), rel=1e-12
    )
    assert np.array_equal(resumed.obs_clusters, whole.obs_clusters)
