import numpy as np
import polars as pl
import pytest
from scipy import stats

import torchsan as ts

QUICK = ts.CAVI(effort=0.25)


def two_kinds(seed=0):
    rng = np.random.default_rng(seed)
    groups = np.arange(12).repeat(np.arange(12) * 10 + 150)
    is_high = rng.random(len(groups)) < np.where(groups % 2, 0.8, 0.2)
    columns = {"price": np.exp(rng.normal(8 * is_high) / 4), "size": rng.normal(size=len(groups))}
    return pl.DataFrame({"shop": [f"s{g}" for g in groups]} | columns)


def fit_of(table, model=None, method=QUICK, **keys):
    data = ts.GroupedData.from_frame(table, group="shop", transform={"price": "log"}, **keys)
    return ts.fit(model or ts.FiSAN(), data, method)


@pytest.mark.parametrize("model", [ts.FiSAN(), ts.HDP(), ts.NDP()], ids=lambda model: model.name)
def test_each_group_is_drawn_at_its_own_size_from_its_own_distribution(model):
    table = two_kinds()
    fit = fit_of(table, model)
    drawn = fit.replicate(3)
    for (shop,), real in table.group_by("shop"):
        rows = drawn.filter(group=shop)
        assert rows["replicate"].value_counts()["count"].to_list() == [len(real)] * 3
        assert stats.ks_2samp(rows["price"], real["price"]).pvalue > 1e-3
    assert drawn.equals(fit.replicate(3)) and not drawn.equals(fit.replicate(3, seed=1))
    assert fit.predictive_check().is_empty()


def test_a_batchs_offset_is_put_back():
    table = two_kinds().with_columns(day=pl.col("shop").str.slice(1).cast(int) // 6)
    table = table.with_columns(size=pl.col("size") + 1.5 * pl.col("day"))
    drawn = fit_of(table, features=["price", "size"], batch="day").replicate()
    means = [
        x.group_by(by).agg(pl.mean("size")).sort(by)
        for x, by in [(drawn, "group"), (table, "shop")]
    ]
    assert means[0]["size"].to_numpy() == pytest.approx(means[1]["size"].to_numpy(), abs=0.4)


def test_the_check_and_the_report_name_the_group_and_feature_that_the_model_misses(tmp_path):
    table = two_kinds().with_columns(size=pl.col("size") + 1.0 * (pl.col("shop") == "s3"))
    fit = fit_of(table, ts.FiSAN(max_group_clusters=2, max_obs_clusters=2))
    (failure,) = fit.predictive_check().rows(named=True)
    assert (failure["group"], failure["feature"]) == ("s3", "size")
    decile = table["size"].quantile(failure["decile"] / 10, "lower")
    assert failure["observed"] == pytest.approx((table.filter(shop="s3")["size"] <= decile).mean())
    assert failure["expected"] == pytest.approx(failure["decile"] / 10, abs=0.03)
    ts.write_report(fit, tmp_path / "report.html")
    section = (
        (tmp_path / "report.html").read_text().split("the worst groups")[1].split("</table>")[0]
    )
    assert ">size<" in section and ">s3<" in section and "price" not in section


def test_a_sampled_fit_exports_its_replicates():
    pytest.importorskip("arviz")
    table = two_kinds()
    exported = fit_of(table, method=ts.Gibbs(chains=2, draws=40, burn_in=40)).to_arviz()
    real = exported.observed_data["y"]
    drawn = exported.posterior_predictive["y"]
    assert drawn.shape == (1, 50, len(table), 2)
    is_odd = (
        np.char.lstrip(exported.constant_data["group"].values.astype(str), "s").astype(int) % 2 > 0
    )
    means = [x.sel(feature="log_price", row=is_odd).mean().item() for x in (real, drawn)]
    assert means == pytest.approx([1.6, 1.6], abs=0.08)


def test_what_cannot_be_replicated_says_why():
    rng = np.random.default_rng(0)
    hours = rng.uniform(1, 5, 200)
    data = ts.GroupedData(rng.poisson(3 * hours), np.arange(200) % 4, extras={"hours": hours})
    fit = ts.fit(ts.FiSAN(kernel=ts.kernels.Poisson(exposure="hours")), data, QUICK)
    with pytest.raises(ts.InputError, match="no exposure"):
        fit.replicate()


@pytest.mark.parametrize(("n", "message"), [(0, "from 1"), (1.5, "whole"), (10**9, "fewer")])
def test_a_bad_number_of_replicates_is_refused(n, message):
    with pytest.raises(ts.InputError, match=message):
        fit_of(two_kinds()[:400]).replicate(n)


@pytest.mark.parametrize("size", [pl.lit(7.0), pl.col("size").round()], ids=["constant", "steps"])
def test_tied_values_are_no_failure_of_a_continuous_kernel(size):
    model = ts.FiSAN(kernel=ts.kernels.Gaussian())
    fit = fit_of(two_kinds().with_columns(size=size), model, features=["price", "size"])
    assert fit.predictive_check().is_empty()
