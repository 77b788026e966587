"""Frequencies repeat rows. Sampling weights correct the shares, and add no evidence."""

import numpy as np
import polars as pl
import pytest
from helpers import QUICK
from polars.testing import assert_frame_equal

import torchsan as ts
from torchsan import kernels

RNG = np.random.default_rng(0)
N = 600
GROUP = np.arange(N) // 50
SECOND = RNG.random(N) < np.where(GROUP < 6, 0.2, 0.8)
ROWS = pl.DataFrame(
    {"g": GROUP, "w": RNG.integers(1, 5, N), "unit": GROUP * 2 + SECOND, "x": RNG.normal(size=N)}
    | {name: RNG.normal(12 * SECOND) for name in "ab"}
    | {"n": RNG.poisson(2 + 40 * SECOND)}
    | {f"q{i}": 1 * (RNG.random(N) < 0.04 + 0.92 * SECOND) for i in range(6)}
).with_columns(gappy=pl.when(pl.Series(RNG.random(N) > 0.2)).then("b"))
REPEATED = ROWS[np.repeat(np.arange(N), ROWS["w"])]
SHEET = {"g": range(12), "late": np.arange(12) >= 5}
ITEMS = [f"q{i}" for i in range(6)]
COUNTED = {"weights": "w", "weight_type": "frequency"}


def fitted(rows, features=("a", "b"), kernel=None, method=QUICK, max_atoms=6, **options):
    data = ts.read_table(rows, "g", features, sample_sheet=SHEET, missing="marginalize", **options)
    model = ts.FiSAN(max_obs_clusters=max_atoms, **{"kernel": kernel} if kernel else {})
    return ts.fit(model, data, method)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("features", "kernel"),
    [
        (["a", "b"], None),
        (["a", "gappy"], None),
        (["a", "b"], kernels.Diagonal()),
        (["n"], kernels.Poisson()),
        (ITEMS, None),
        (["a", "q0"], None),
        (["a"], kernels.Regression(covariates=["x"])),
        (["a"], kernels.Regression(covariates=["x"], unit="unit")),
    ],
)
def test_a_frequency_equals_repeating_the_row(features, kernel, backend):
    # With spare atoms, repeated rows make many optima, and two searches may end in different ones.
    same = features, kernel, QUICK.replace(backend=backend), 2
    carried = {"extras": ["x"], "keep": ["unit"]}
    ours, theirs = fitted(ROWS, *same, **COUNTED, **carried), fitted(REPEATED, *same, **carried)
    assert ours.elbo == pytest.approx(theirs.elbo, abs=0.05)
    np.testing.assert_allclose(
        ours.composition()["share"], theirs.composition()["share"], atol=2e-3
    )
    assert_frame_equal(ours.medians().drop("n_rows"), theirs.medians().drop("n_rows"))
    np.testing.assert_allclose(*(x.associations()["p"] for x in (ours, theirs)), rtol=0.02)
    chances = ours.obs_probabilities.repeat(ROWS["w"])
    np.testing.assert_allclose(chances, theirs.obs_probabilities, atol=0.02)


def test_mini_batches_and_a_store_take_them_and_the_fit_keeps_them(tmp_path):
    ROWS.write_csv(tmp_path / "a.csv")
    ts.read_table(tmp_path / "a.csv", "g", ["a", "b"], **COUNTED, store=tmp_path / "store")
    data, whole = ts.read_table(tmp_path / "store"), fitted(REPEATED)
    ts.fit(ts.FiSAN(max_obs_clusters=6), data, ts.SVI(batch_rows=200)).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit")
    assert fit.elbo == pytest.approx(whole.elbo, abs=0.5)
    for ours in fit, fit.predict(ROWS):
        np.testing.assert_allclose(ours.composition()["share"], whole.composition()["share"])
    score = whole.predict(REPEATED).mean_log_density
    assert fit.predict(ROWS).mean_log_density == pytest.approx(score, abs=1e-3)
    unweighted = fit.predict(ROWS.drop("w")).composition()
    np.testing.assert_allclose(unweighted["share"], unweighted["count"] / 50)
    ts.write_report(fit, tmp_path / "report.html")


def test_sampling_weights_correct_the_shares_whatever_their_unit(tmp_path):
    weights = np.where(SECOND, 0.25, 1.0)
    small, large = (
        fitted(ROWS.with_columns(w=weights * unit), weights="w", weight_type="sampling")
        for unit in (1, 4000)
    )
    assert small.elbo == large.elbo
    assert small.names()["share"][1] == pytest.approx(weights @ SECOND / weights.sum(), abs=5e-5)
    small.save(tmp_path)
    totals, effective_sizes = np.load(tmp_path / "group_weights.npy")
    assert totals.sum() == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    assert (effective_sizes < 50).all()


def test_copies_are_held_out_one_by_one():
    data = ts.GroupedData([1.0, 2.0], ["a", "a"], weights=[1000, 3000], weight_type="frequency")
    train, test = data.split(0.25)
    assert (train.weights + test.weights).tolist() == [1000, 3000]
    np.testing.assert_allclose(test.weights, [250, 750], rtol=0.15)


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (pl.col("w") - 2, "'w' is negative in row"),
        (pl.when(pl.col("g") > 0).then("w"), "'w' is empty or infinite in row 0"),
        (pl.lit(0), "Every weight in 'w' is 0. Name"),
        (pl.col("g"), "is 0 in 1 group: 0"),
    ],
)
def test_unusable_weights_are_refused(weight, message):
    with pytest.raises(ts.InputError, match=message):
        fitted(ROWS.with_columns(w=weight), weights="w")


@pytest.mark.parametrize("method", [ts.Gibbs(), ts.Pyro()])
def test_samplers_refuse_them(method):
    with pytest.raises(ts.InputError, match="takes no weights"):
        fitted(ROWS, method=method, **COUNTED)


def test_the_note_speaks_of_unequal_weights_only_if_they_are():
    equal, unequal = (
        ts.read_table(rows, "g", ["a"], weights="w", weight_type="sampling").notes[-1]
        for rows in (ROWS.with_columns(w=2.5), ROWS)
    )
    assert equal == "'w' is taken as sampling weights."
    effective = ROWS["w"].sum() ** 2 / ROWS["w"].dot(ROWS["w"])
    assert f"unequal, the 600 rows say as much as {effective:.0f} " in unequal


def test_a_card_says_when_its_share_is_by_weight(tmp_path):
    ts.write_report(fitted(ROWS, **COUNTED), tmp_path / "weighted.html")
    ts.write_report(fitted(ROWS), tmp_path / "plain.html")
    assert "% by weight)" in (tmp_path / "weighted.html").read_text(encoding="utf-8")
    assert "% by weight)" not in (tmp_path / "plain.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("second", "ranked"), [("b", True), ("gappy", False)])
def test_predict_ranks_weighted_groups_but_none_with_gaps(cli, second, ranked):
    ROWS.write_csv("a.csv")
    fitted(ROWS, ["a", second], **COUNTED).save("fit")
    status, printed = cli("predict", "run=fit", "data.path=a.csv")
    assert status == 0 and ("The least typical groups" in printed) == ranked


def test_whole_numbers_are_not_guessed_to_be_frequencies():
    rows = ts.simulate("san").table().with_columns(w=1000 + pl.int_range(300) % 7)
    with pytest.raises(ts.InputError, match=r"weight_type=sampling.*weight_type=frequency"):
        ts.read_table(rows, "group", "y1", weights="w")
    with pytest.raises(ts.InputError, match="weight_type"):
        ts.GroupedData(rows["y1"], rows["group"], weights=rows["w"])
    data = ts.read_table(rows, "group", "y1", weights="w", weight_type="sampling")
    assert data.total_weight == pytest.approx(300, abs=0.1)


def test_new_rows_have_the_fitted_type_of_weight():
    rows = ts.simulate("san").table().with_columns(w=1.5 + pl.int_range(300) % 2)
    fit = ts.fit(ts.FiSAN(), ts.read_table(rows, "group", "y1", weights="w"), ts.CAVI(effort=0.1))
    found, doubled = (fit.predict(rows.with_columns(pl.col("w") * k)) for k in (1, 2))
    assert_frame_equal(found.groups(), doubled.groups())
    assert_frame_equal(found.composition(), doubled.composition())
