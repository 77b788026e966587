"""A fit as a torch module, against `predict`, which shares none of its arithmetic."""

import subprocess
import sys

import numpy as np
import polars as pl
import pretend
import pytest
import torch
from helpers import QUICK
from kernel_cases import make

import torchsan as ts

SMALL = {"max_group_clusters": 6, "max_obs_clusters": 12}


def simulated(seed=0):
    truth = ts.simulate(n_groups=60, group_size=60, n_features=2, separation=3.0, seed=seed)
    return truth.values, truth.groups


def halves(values, groups, **options):
    """The data of the even groups, and the values and groups, from 0, of the odd ones."""
    table = pl.DataFrame(values).with_columns(g=groups).filter(groups % 2 == 0)
    return (
        ts.read_table(table, "g", **options),
        values[groups % 2 == 1],
        groups[groups % 2 == 1] // 2,
    )


def assert_as_predicted(fit, values, groups, atol=1e-6):
    recipe = fit._result.recipe
    names = recipe.spec.feature_names if recipe else fit.feature_names
    new = ts.GroupedData(values, groups, feature_names=names)
    expected = fit.predict(new, all_new=True)
    net = fit.module()
    arguments = torch.tensor(values), torch.tensor(groups), expected.n_groups
    with torch.no_grad():
        populations, kinds = net(*arguments)
        log_density = net.log_prob(*arguments[:2])
        labels = net.labels(*arguments)
    probabilities = fit.probabilities(new, all_new=True).drop("row", "group").to_numpy()
    np.testing.assert_allclose(log_density, expected.log_density, atol=atol)
    np.testing.assert_allclose(populations.exp(), probabilities, atol=1e-4)
    best = expected.group_metacluster_probabilities
    np.testing.assert_allclose(kinds.exp().amax(1), best, atol=1e-4)
    np.testing.assert_array_equal(labels[0], expected.obs_metaclusters)
    np.testing.assert_array_equal(labels[1], expected.group_metaclusters)


@pytest.mark.parametrize(
    "name", ["gaussian", "diagonal", "fixed_variance", "poisson", "categorical", "mixed"]
)
def test_every_kernel_answers_as_predict_does(name):
    kernel, data, *_ = make(name)
    if kernel.extra_columns:
        kernel = (
            ts.kernels.Mixed(columns=kernel.columns) if name == "mixed" else ts.kernels.Poisson()
        )
    fit = ts.fit(ts.FiSAN(kernel=kernel, **SMALL), data, QUICK)
    assert_as_predicted(fit, data.values.astype(float), data.groups_of(slice(None)))


@pytest.mark.parametrize(
    "model",
    [ts.CAM(**SMALL), ts.NDP(**SMALL), ts.HDP(max_obs_clusters=12), ts.FSAN(classes=3)],
    ids=lambda model: model.name,
)
def test_every_model_answers_as_predict_does(model):
    data, *new = halves(*simulated())
    assert_as_predicted(ts.fit(model, data, QUICK), *new)


@pytest.fixture(scope="module")
def skewed():
    """Its populations come from a second fit, and its kinds from the groups' shares and means."""
    values, groups = simulated()
    shifts = np.random.default_rng(0).normal(size=(60, 2)) * 2
    data, *new = halves(
        np.exp(np.random.default_rng(1).normal(size=values.shape) / 2) + shifts[groups], groups
    )
    fit = ts.fit(ts.FiSAN(**SMALL), data, QUICK)
    assert fit._result.consensus is not None and fit._result.cuts.groups.means is not None
    return fit, *new


def test_so_do_a_second_fit_a_new_cut_merged_kinds_and_an_export(skewed, tmp_path):
    fit, *new = skewed
    cut = fit.cut(groups=4, obs=2)
    merged = cut.cut(names={"kinds": {0: "a", 2: "a"}})
    merged.save(tmp_path / "small", rows=False)
    assert merged.module().kind_numbers.tolist() == [0, 1, 3]
    for each in fit, cut, merged, ts.load(tmp_path / "small"):
        assert_as_predicted(each, *new)


@pytest.mark.parametrize(
    "options",
    [
        {"transform": {"column_0": "log", "column_1": "standardize"}},
        {"transform": {"column_0": "arcsinh", "column_1": "minmax_probit"}, "cofactor": 2},
        {"transform": "log1p", "components": 1},
    ],
)
def test_the_transforms_and_components_are_inside(options):
    values, groups = simulated()
    data, *new = halves(np.exp(values / 8), groups, **options)
    assert_as_predicted(ts.fit(ts.FiSAN(**SMALL), data, QUICK), *new)


def test_its_gradients_are_those_of_finite_differences(skewed):
    fit, values, groups = skewed
    net = fit.module()
    rows = torch.tensor(values[55:65], requires_grad=True)
    groups = torch.tensor(groups[55:65])
    assert torch.autograd.gradcheck(lambda x: net.log_prob(x, groups), rows)
    assert torch.autograd.gradcheck(lambda x: net(x, groups, 2)[0].exp(), rows)
    net(rows, groups, 3)[1][:, 0].exp().sum().backward()  # the third group has no rows
    assert rows.grad.isfinite().all() and rows.grad.any()


def test_training_keeps_it_a_density_and_leaves_the_fit_alone():
    data = ts.simulate("san").data
    fit = ts.fit(ts.FiSAN(max_group_clusters=1), data, QUICK)
    net, before = fit.module(), fit.predict(data).mean_log_density
    rows, groups = torch.tensor(data.values) + 1, torch.tensor(data.groups_of(slice(None)))
    optimiser = torch.optim.Adam(net.parameters(), 0.03)
    losses = []
    for _ in range(40):
        optimiser.zero_grad()
        losses.append(-net.log_prob(rows, groups).mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] - 0.5 and fit.predict(data).mean_log_density == before
    grid = torch.linspace(-60, 60, 12_001)
    density = net.log_prob(grid[:, None], torch.zeros(len(grid), dtype=torch.long)).exp()
    assert torch.trapezoid(density, grid.double()).item() == pytest.approx(1, abs=1e-3)
    restored = fit.module()
    restored.load_state_dict(net.state_dict())
    assert torch.equal(restored.log_prob(rows, groups), net.log_prob(rows, groups))


@pytest.mark.skipif(not pretend.AVAILABLE, reason="this torch has no backends in Python")
def test_it_moves_to_a_device_and_to_single_precision(skewed):
    fit, values, groups = skewed
    rows, groups = torch.tensor(values), torch.tensor(groups)
    expected = fit.module()(rows, groups, 30)
    with pretend.pretending(), torch.no_grad():
        net = fit.module().to(pretend.device(), torch.float32)
        found = net(rows.to(pretend.device()), groups.to(pretend.device()), 30)
        for there, here in zip(found, expected, strict=True):
            torch.testing.assert_close(there.exp().cpu(), here.exp().float(), atol=1e-3, rtol=0)


SERVE = """
import sys, torch
sys.modules["torchsan"] = None
rows, groups, expected = torch.load("case.pt")
torch.testing.assert_close(torch.export.load("net.pt2").module()(rows, groups, 3), expected)
"""


@pytest.mark.slow
def test_an_export_serves_any_number_of_rows_without_torchsan(skewed, tmp_path):
    fit, values, groups = skewed
    net, rows, groups = fit.module(), torch.tensor(values), torch.tensor(groups)
    n_rows = {0: torch.export.Dim("n_rows")}
    exported = torch.export.export(
        net, (rows[:150], groups[:150], 3), dynamic_shapes=(n_rows, n_rows, None)
    )
    torch.export.save(exported, tmp_path / "net.pt2")
    torch.save((rows[:170], groups[:170], net(rows[:170], groups[:170], 3)), tmp_path / "case.pt")
    subprocess.run([sys.executable, "-c", SERVE], cwd=tmp_path, check=True)


def test_what_it_cannot_serve_is_refused():
    data = ts.simulate("san").data
    counts = ts.GroupedData(np.abs(data.values).round(), data.groups_of(slice(None)))
    sampled = ts.fit(ts.FiSAN(), data, ts.Gibbs(effort=0.1, burn_in=2, draws=2, chains=1))
    exposed = ts.fit(ts.FiSAN(kernel=ts.kernels.Poisson(exposure="group_mean")), counts, QUICK)
    for fit, reason in (sampled, "many draws"), (exposed, "an exposure"):
        with pytest.raises(ts.InputError, match=reason):
            fit.module()
    with pytest.raises(ts.InputError, match=r"Give \(N, 1\)"):
        ts.fit(ts.FiSAN(), data, QUICK).module()(torch.zeros(4, 3), torch.zeros(4).long(), 1)
