"""Rows with few filled cells do not bias the shares, or create a kind of group."""

import numpy as np
import polars as pl
import pytest
from helpers import QUICK
from scipy.optimize import minimize_scalar
from tables import shares_of, survey

import torchsan as ts
from torchsan.results import gaps
from torchsan.results.summaries.similarity import typical_members


@pytest.mark.slow
@pytest.mark.parametrize("answered", [0, 1])
@pytest.mark.parametrize("method", [QUICK, ts.Gibbs(burn_in=10, draws=10, effort=0.1)])
def test_fewer_answers_make_no_trend(answered, method, tmp_path):
    data = survey([0.7] * 10, answered)
    ts.fit(ts.FiSAN(), data, method).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit")
    for result in fit, fit.predict(data, all_new=True):
        shares, counts = shares_of(result), result.composition()["count"].to_numpy()[::2]
        assert np.isnan(shares).tolist() == [False] * 9 + [not answered]
        assert np.nanmean(shares[5:]) == pytest.approx(0.7, abs=0.03)
        assert counts.sum() == (result.obs_metaclusters == 0).sum()
    assert fit.n_group_metaclusters == 1 and fit.associations()["p"].min() > 0.05
    assert fit.names()["share"][0] == pytest.approx(0.7, abs=0.02)
    assert "estimated" in str(fit.notes)


def test_a_real_trend_is_kept_whole_and_is_the_likeliest():
    truth = np.linspace(0.9, 0.4, 8)
    fit = ts.fit(ts.FiSAN(), data := survey(truth, 1, size=1500), QUICK)
    np.testing.assert_allclose(shares_of(fit), truth, atol=0.04)
    last, chances = data.values[-1500:], fit.atoms().select("^mean_.*$").to_numpy()[:, None]
    first, second = np.nanprod(last * chances + (1 - last) * (1 - chances), axis=2)
    best = minimize_scalar(lambda w: -np.log(w * first + (1 - w) * second).sum(), bounds=(0, 1))
    assert shares_of(fit)[-1] == pytest.approx(best.x, abs=0.002)


def test_large_groups_get_the_same_shares_in_chunks(monkeypatch):
    fit = ts.fit(ts.FiSAN(), data := survey([0.8, 0.5, 0.3], 2, size=3000), QUICK)
    monkeypatch.setattr(gaps, "ESTIMATION_ROWS", 1000)
    np.testing.assert_allclose(shares_of(fit.predict(data)), shares_of(fit), atol=0.01)


@pytest.mark.slow
def test_populations_of_the_second_fit_have_unbiased_shares_too(tmp_path):
    rng, groups = np.random.default_rng(0), np.arange(6000) // 500
    first, kinds = rng.random(6000) < np.where(groups % 2, 0.8, 0.5), np.arange(12) % 2
    values = rng.normal(9.0 * first[:, None] + rng.normal(0, 0.7, (12, 2))[groups])
    values = np.c_[values, rng.normal(size=6000)]
    values[rng.random(6000) < 0.6 * (groups >= 6), :2] = np.nan
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups, missing="marginalize"), QUICK)
    fit.save(tmp_path)
    assert (tmp_path / "pieces.npz").exists()
    np.testing.assert_allclose(shares_of(fit.cut(obs=2)), np.where(kinds, 0.8, 0.5), atol=0.09)


@pytest.mark.parametrize("answered", [0, 1])
def test_groups_that_skip_items_do_not_erase_a_small_class(answered):
    data = survey([0.9] * 12, answered=6, size=200)
    data.values[-400:, answered:] = np.nan
    assert ts.fit(ts.FiSAN(), data.replace(has_gaps=True), QUICK).n_obs_metaclusters == 2


def test_a_blank_group_is_sure_of_no_kind_and_makes_no_finding():
    data = survey([0.9, 0.2] * 15, answered=6, size=60)
    data.values[-600:] = np.nan
    sheet = pl.DataFrame({"year": data.group_names, "mode": ["web"] * 20 + ["post"] * 10})
    fit = ts.fit(ts.FiSAN(), data := data.replace(has_gaps=True, facts=sheet), QUICK)
    assert fit.warning_codes == ("blank_groups",) and "10 groups: '20'" in fit.warnings[0]
    assert fit.groups()["probability", "metacluster_probability"][20:].unique().rows() == [
        (0.5, 0.5)
    ]
    assert (fit.predict(data, all_new=True).group_metacluster_probabilities[20:] == 0.5).all()
    assert max(members.max() for members in typical_members(fit._result, 2, 10)) < 20
    assert fit.associations().is_empty() and fit.associations(of="kinds").is_empty()
