"""Latent class analysis, against plain EM, the jackknife and the simulation's truth."""

import numpy as np
import polars as pl
import pytest
from helpers import QUICK, ari
from scipy.special import logsumexp, softmax

import torchsan as ts
from torchsan.data import simulate_survey as truth

ITEMS = [f"q{i + 1}" for i in range(8)]
SURVEY = ts.simulate_survey(20, 100, overdrawn=3, skipped=0.1)


def fitted(table=SURVEY, classes=3, kinds=2, method=QUICK, items=ITEMS, **options):
    data = ts.read_table(table, "region", items, missing="marginalize", **options)
    return ts.fit(ts.FSAN(classes=classes, kinds=kinds), data, method)


@pytest.fixture(scope="module")
def fit():
    return fitted(weights="weight", covariates=["age", "degree"])


def by_em(fit, weights, n_kinds):
    """Exact EM of the multilevel model, from our labels: log-likelihood, sizes, probabilities."""
    cells = fit.item_probabilities().filter(obs_metacluster=0)["item", "level"].rows()
    y = np.column_stack([(SURVEY[item] == level).fill_null(False) for item, level in cells]) * 1.0
    same = np.equal.outer(*[[item for item, _ in cells]] * 2)
    groups, xi = SURVEY["region"].to_numpy(), np.eye(3)[fit.obs_clusters][:, None] + 0.01
    rho = np.eye(n_kinds)[fit.group_clusters]
    for _ in range(400):
        mass = weights[:, None, None] * rho[groups][..., None] * xi
        theta, omega = mass.sum(1).T @ y, mass.sum(0) / mass.sum((0, 2))[:, None]
        theta /= theta @ same
        joint = np.log(omega) + (y @ np.log(theta).T)[:, None]
        scores = np.eye(20)[groups].T @ (weights[:, None] * logsumexp(joint, 2)) + np.log(
            rho.mean(0)
        )
        xi, rho = softmax(joint, 2), softmax(scores, 1)
    return logsumexp(scores, 1).sum(), mass.sum((0, 1)) / mass.sum(), theta.ravel()


@pytest.mark.parametrize(("weighted", "kinds"), [(False, 1), (True, 1), (False, 2)])
def test_it_is_the_maximum_likelihood_fit(weighted, kinds):
    fit = fitted(kinds=kinds, weights="weight" if weighted else None)
    weights = (SURVEY["weight"] / SURVEY["weight"].mean()).to_numpy() ** weighted
    (log_likelihood, sizes, theta), found = by_em(fit, weights, kinds), fit.criteria()
    assert found["log_likelihood"] == pytest.approx(log_likelihood, abs=0.05)
    np.testing.assert_allclose(fit.class_sizes()["share"], sizes, atol=0.002)
    np.testing.assert_allclose(fit.item_probabilities()["probability"], theta, atol=0.003)
    assert found["parameters"] == 3 * 10 + 3 * kinds - 1
    if not weighted:
        assert found["bic"] == pytest.approx(
            found["parameters"] * np.log(2000) - 2 * log_likelihood, abs=0.1
        )


def test_weights_undo_the_overdrawing():
    table = ts.simulate_survey(40, 500, overdrawn=3)
    wanted = np.bincount(table["true_cluster"], table["weight"]) / table["weight"].sum()
    shares = fitted(table, weights="weight").class_sizes()["share"]
    np.testing.assert_allclose(shares, np.sort(wanted)[::-1], atol=0.02)
    assert (table["true_cluster"] == 2).mean() > wanted[2] + 0.15


@pytest.mark.slow
def test_the_intervals_are_as_wide_as_the_jackknifes(fit):
    def estimates(own):
        ratios = np.log(own.class_effects()["odds_ratio"])
        return np.r_[own.class_sizes()["share"], own.item_probabilities()["probability"], ratios]

    options = {"missing": "marginalize", "weights": "weight", "covariates": ["age", "degree"]}
    parts = (
        ts.read_table(SURVEY.filter(pl.col("region") != j), "region", ITEMS, **options)
        for j in range(20)
    )
    again = [ts.fit(fit.model, x, QUICK, init_from=fit, keep_numbers=True) for x in parts]
    jackknife = np.sqrt(19 * np.var([*map(estimates, again)], 0))
    tables = fit.class_sizes(), fit.item_probabilities()
    ratios = fit.class_effects()
    widths = np.r_[
        *(x["upper"] - x["lower"] for x in tables), np.log(ratios["upper"] / ratios["lower"])
    ]
    ratio = widths / (2 * 2.093) / jackknife
    assert ratio.min() > 0.8 and np.median(ratio) < 1.15


def test_the_effects_are_not_shrunk_by_errors_of_classification():
    table = ts.simulate_survey(100, 300, skipped=0.4)
    effects = fitted(table, covariates=["age", "degree"]).class_effects()
    wanted = np.column_stack([truth.OF_AGE, truth.OF_DEGREE])[1:].ravel()
    np.testing.assert_allclose(np.log(effects["odds_ratio"]), wanted, rtol=0.15)
    assert effects["level"].to_list() == [None, "yes against no"] * 2


@pytest.mark.parametrize("method", [QUICK, ts.SVI(effort=0.25, batch_rows=500)])
@pytest.mark.parametrize("classes", [1, 2, 7])
def test_there_are_exactly_as_many_classes_as_asked(classes, method):
    fit = fitted(classes=classes, kinds=None, method=method)
    assert fit.n_obs_metaclusters == fit.class_sizes().height == classes
    assert fit.class_sizes()["share"].is_sorted(descending=True)


def test_each_further_class_raises_the_likelihood():
    found = [fitted(classes=k, kinds=1).criteria() for k in (3, 4, 5)]
    assert (np.diff([x["log_likelihood"] for x in found]) > 3).all()
    assert min(found, key=lambda x: x["bic"]) is found[0]


def test_classes_that_show_only_between_groups_are_found():
    rng, groups = np.random.default_rng(0), np.arange(3000) // 500
    rows = {"region": groups, "q1": rng.random(3000) < np.where(groups < 2, 0.8, 0.3)}
    same = rng.random(3000) < 0.5
    rows |= {name: same ^ (rng.random(3000) < 0.42) for name in ("q2", "q3")}
    fit = fitted(pl.DataFrame(rows), 2, 2, items=ITEMS[:3])
    assert fit.group_metaclusters.tolist() == [1, 1, 0, 0, 0, 0]


def test_what_the_rows_cannot_tell_is_not_claimed():
    one = SURVEY.with_columns(z=(pl.int_range(pl.len()) == 0) * 1)
    assert fitted(one, covariates="z").class_effects()["p"].min() > 0.2
    graduates = SURVEY.with_columns(weight=pl.col("weight") * (pl.col("degree") == "yes"))
    with pytest.raises(ts.InputError, match="'degree' is constant"):
        fitted(graduates, weights="weight", covariates="degree")
    assert "not_identified" in fitted(classes=2, kinds=1, items=ITEMS[:2]).warning_codes


def test_numbers_and_kinds_can_be_fixed_too(tmp_path):
    drawn = ts.simulate(n_group_clusters=4, n_obs_clusters=6, n_features=2)
    fit = ts.fit(ts.FiSAN(classes=3), drawn.data, QUICK)
    fit.save(tmp_path)
    assert fit.n_obs_metaclusters == 3 and not (tmp_path / "pieces.npz").exists()
    for kinds in 2, 4:
        fit = ts.fit(ts.CAM(kinds=kinds), drawn.data, QUICK)
        assert (fit.n_group_metaclusters, fit.n_obs_metaclusters) == (kinds, 6)
    assert ari(fit.group_metaclusters, drawn.group_clusters) == 1


def test_items_that_ask_the_same_thing_are_named(fit):
    echo = pl.when(pl.int_range(pl.len()) % 3 == 0).then("q2").otherwise("q1")
    echoed = fitted(SURVEY.with_columns(q1=echo))
    assert echoed.item_dependence().row(0)[:2] == ("q1", "q2") and "q1 and q2" in echoed.warnings[0]
    assert not fit.warnings


def test_the_tables_last_and_follow_names_and_merges(fit, tmp_path):
    fit.cut(names={1: "wary"}).save(tmp_path, rows=False)
    assert ts.load(tmp_path).class_sizes()["population"][1] == "wary"
    assert ts.load(tmp_path).class_effects().drop("population").equals(fit.class_effects())
    with pytest.raises(ts.InputError, match="has merged the model's classes"):
        fit.cut(obs=2).class_sizes()
    chances = fit.probabilities(SURVEY).drop("row", "group").to_numpy()
    assert np.mean(chances.argmax(1) == fit.obs_metaclusters) > 0.995
    np.testing.assert_allclose(
        np.average(chances, 0, SURVEY["weight"]), fit.class_sizes()["share"], atol=1e-5
    )


def test_a_cut_of_categories_says_that_it_is_no_such_model():
    assert "model.classes=3" in " ".join(fitted(classes=None, kinds=None).notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": 21}, "more than the 20 groups"),
        ({"method": ts.Gibbs()}, "need inference=cavi or svi"),
        ({"classes": None, "covariates": "age"}, "Give model.classes"),
        ({"covariates": ["age", "months"]}, "'months' is constant, or follows"),
        ({"covariates": "agee"}, "data.covariates"),
    ],
)
def test_what_cannot_work_is_refused_before_the_fit(options, message):
    with pytest.raises(ts.InputError, match=message):
        fitted(SURVEY.with_columns(months=pl.col("age") * 12), **options)


@pytest.mark.slow
def test_the_commands(cli):
    SURVEY.write_csv("a.csv")
    keys = "data.path=a.csv", "data.group=region", f"data.features=[{','.join(ITEMS)}]"
    keys += "data.missing=marginalize", "data.weights=weight"
    status, printed = cli("compare", *keys, "classes=[2,3,4]", "kinds=[1,2]", "run_dir=c")
    assert status == 0 and "model.classes=3 model.kinds=2" in printed, printed
    more = "model.classes=3", "data.covariates=[age,degree]", "output.probabilities=true"
    assert cli("train", *keys, *more, "run_dir=a")[0] == 0
    assert pl.read_csv("a/probabilities.csv").shape == (2000, 5)
    assert pl.read_csv("a/class_effects.csv").height == 3 * 2 * 2
    assert cli("cut", "run=a", "metaclusters.obs=2", "run_dir=b")[0] == 0
