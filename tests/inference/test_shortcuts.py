"""Single precision in the search, which is given up when it is unsafe."""

import numpy as np
import pytest
import torch
from helpers import ari, started

import torchsan as ts
from torchsan.inference.engine import cavi, float32
from torchsan.inference.engine.sweep import sweep
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.search.settings import SearchSettings
from torchsan.kernels.gaussian import GaussianFamily

MODEL = ts.FiSAN(max_group_clusters=4, max_obs_clusters=16)
AUTO = Placement.choose("cpu")


def wide(**options):
    sizes = {"n_groups": 30, "group_size": 60, "max_group_size": 300, "separation": 3}
    return ts.simulate(n_features=10, n_obs_clusters=16, **sizes | options)


def both(data, model=MODEL, **options):
    """A state, its exact blocks, and quick ones."""
    state, exact = started(model, data, steps=6, placement=AUTO, **options)
    return state, exact, float32.Float32Blocks(exact)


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
    blocks.reset_precision()
    assert cavi.step(state, blocks).elbo == pytest.approx(cavi.step(state, exact).elbo, abs=3)
    assert blocks.placement.dtype == torch.float64


def test_a_subclass_of_a_family_does_not_inherit_its_shortcuts():
    class Altered(GaussianFamily):
        pass

    _, exact, _ = both(wide().data)
    assert isinstance(float32.use_float32(exact), float32.Float32Blocks)
    exact.family = Altered(
        **{
            name: getattr(exact.family, name)
            for name in Altered.__dataclass_fields__
            if name in vars(exact.family)
        }
    )
    assert float32.use_float32(exact) is exact and not len(exact.over(exact.data).pairs)


def test_the_reported_elbo_is_exact_and_float64_takes_no_shortcut(monkeypatch):
    truth, drawn = wide(separation=5), []
    check = float32.Float32Blocks.check_rounding
    monkeypatch.setattr(
        float32.Float32Blocks, "check_rounding", lambda *a: drawn.append(1) or check(*a)
    )
    model = MODEL.replace(max_obs_clusters=24, kernel=ts.kernels.Gaussian(dof=15))  # one optimum
    exact = ts.fit(model, truth.data, ts.CAVI(precision="float64"))
    assert not drawn
    fit = ts.fit(model, truth.data)
    assert drawn and ari(fit.obs_clusters, exact.obs_clusters) > 0.999
    assert fit.elbo == pytest.approx(exact.elbo, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stage", [0, 1])
def test_a_search_in_single_precision_resumes_to_the_same_end(stage, tmp_path):
    class Stop(ts.Monitor):
        def snapshot(self, snapshot):
            if (snapshot.position.get("stage"), snapshot.position.get("round")) == (stage, 1):
                raise KeyboardInterrupt

    problem = MODEL, ts.simulate("realistic", n_groups=24, group_size=300, n_features=10).data
    problem += (SearchSettings(first_stage_rows=2500).attached_to(ts.CAVI()),)
    with pytest.raises(KeyboardInterrupt):
        ts.fit(*problem, checkpoint=tmp_path / "c", monitors=[Stop()])
    whole, resumed = ts.fit(*problem), ts.fit(*problem, checkpoint=tmp_path / "c")
    assert "starts" not in resumed.history["phase"] and (stage or resumed.history["move"].count())
    assert resumed.history["value"].to_list() == pytest.approx(
        whole.history["value"].tail(len(resumed.history)).to_list(), rel=1e-12
    )
    assert np.array_equal(resumed.obs_clusters, whole.obs_clusters)
