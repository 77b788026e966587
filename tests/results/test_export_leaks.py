"""Attempts to recover a planted row, or a path, from an exported fit."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import safetensors.numpy
from conftest import ROOT
from helpers import QUICK, ari

import torchsan as ts
from examples.student_t import StudentT

PLANTED = 4321.987, -1.32
N_GROUPS, SIZE = 12, 60


def ordinary(seed=0):
    """Three populations, and two kinds."""
    rng, groups = np.random.default_rng(seed), np.arange(N_GROUPS).repeat(SIZE)
    borders = np.array([[0.6, 0.9], [0.1, 0.4]])[groups % 2]
    truth = (rng.random((len(groups), 1)) > borders).sum(1)
    values = np.array([[10, 0], [18, 0], [10, 8]])[truth] + rng.normal(size=(len(truth), 2))
    counts = rng.poisson(np.array([3, 30, 90])[truth]).astype(float)
    columns = {"a": values[:, 0], "b": values[:, 1], "n": counts, "x": rng.normal(size=len(truth))}
    return pl.DataFrame(columns | {"g": groups, "truth": truth})


def planted():
    table = ordinary()
    table[0, "a"], table[0, "b"] = PLANTED
    table[0, "n"] = round(PLANTED[0])
    return table


def fitted(table, features=("a", "b"), model=None, method=QUICK, **options):
    return ts.fit(model or ts.FiSAN(), ts.read_table(table, "g", features, **options), method)


def exported(fit, folder):
    fit.save(folder, rows=False)
    return ts.load(folder)


def arrays_in(folder):
    arrays = safetensors.numpy.load_file(folder / "posterior.safetensors")
    for file in folder.glob("*.npz"):
        arrays |= {f"{file.stem}.{name}": x for name, x in np.load(file).items()}
    return arrays | {file.stem: np.load(file) for file in folder.glob("*.npy")}


def text_in(folder):
    texts = [pl.read_parquet(file).write_csv() for file in folder.rglob("*.parquet")]
    texts += [file.read_text() for file in folder.rglob("*") if file.suffix in (".json", ".yaml")]
    return "\n".join(texts)


def assert_no_small_atom(folder):
    for name, statistics in arrays_in(folder).items():
        if name.endswith("statistics"):
            assert (statistics[statistics.any(1), 0] >= 4.5).all(), name


def with_kernel(kernel, model=ts.FiSAN):
    return {"model": model(kernel=kernel)}


GIBBS = ts.Gibbs(burn_in=20, draws=20, effort=0.25)
FITS = {
    "gaussian": {},
    "diagonal": with_kernel(ts.kernels.Diagonal()),
    "fixed variance": with_kernel(ts.kernels.FixedVariance(variance=1)),
    "poisson": with_kernel(ts.kernels.Poisson()) | {"features": ["n"]},
    "mixed": with_kernel(ts.kernels.Mixed(columns={"n": "poisson"})) | {"features": [*"abn"]},
    "standardized": {"transform": "standardize"},
    "sampled": {"method": GIBBS},
    "svi": {"method": ts.SVI(effort=0.25)},
    "pyro": {"method": ts.Pyro(effort=0.25, steps=3)},
    "own program": {"method": ts.Pyro(program=StudentT, effort=0.25, steps=3)},
    "hdp": {"model": ts.HDP()},
    "nested dp": {"model": ts.NDP()},
}


@pytest.fixture(scope="module", params=FITS)
def far(request, tmp_path_factory):
    fit = fitted(planted(), **FITS[request.param])
    return fit, exported(fit, folder := tmp_path_factory.mktemp("far")), folder


def test_no_atom_holds_the_far_row(far):
    assert_no_small_atom(far[2])
    lone = far[0].obs_clusters[0]
    assert (
        far[0]._result.groups.atom_sizes[lone] == 1 and far[1]._result.groups.atom_sizes[lone] == 0
    )
    # Nor does its group show a row that is missing, or the blur its distance from the others.
    assert (far[1]._result.groups.atom_counts.sum(1) == SIZE).all()
    if not far[1]._result.cuts.groups.by_pieces:
        assert np.count_nonzero(far[1]._result.cuts.groups.blur[lone]) == 1
        assert not far[1]._result.cuts.groups.centres[:, lone].any()


def test_the_prior_is_that_of_the_other_rows(far):
    """Its mean and spread, less the other atoms' sums, would give the row."""
    others, shipped = planted()[1:], far[1]
    for name, value in arrays_in(far[2]).items():
        if (
            name.endswith("centre")
            and "family." in name
            and shipped._result.recipe.fitted()[0].shift == 0
        ):
            assert value[0] == pytest.approx(others["a"].mean(), abs=0.2)
        if name.endswith("spread") and "family." in name:
            assert value[0] < 1.1 * others["a"].std()
        if name.endswith("rate") and "family." in name:
            assert 0.5 / value[0] == pytest.approx(others["n"].mean(), rel=0.02)
    if (transform := shipped._result.recipe.fitted()[0]).name == "standardize":
        assert (transform.shift, transform.scale) == pytest.approx(
            (others["a"].mean(), others["a"].std(ddof=0))
        )
    widest = others.select(shipped.feature_names).std().to_numpy().max()
    assert shipped.stored_reference.entropies.max() < np.log(widest) + 2.5  # the row gives 4


def test_it_labels_ordinary_rows_as_the_fit_does_and_the_far_one_a_stray(far):
    whole, shipped = (x.predict(planted(), all_new=True) for x in far[:2])
    assert np.flatnonzero(shipped.strays).tolist() == [0]
    assert np.mean(whole.obs_metaclusters == shipped.obs_metaclusters) > 0.99
    assert np.array_equal(whole.group_metaclusters, shipped.group_metaclusters)
    assert not far[1].predict(ordinary(1), all_new=True).warnings


@pytest.mark.parametrize("name", ["gaussian", "mixed", "standardized"])
def test_it_can_be_updated_and_exported_again(name, tmp_path):
    shipped = exported(fitted(planted(), **FITS[name]), tmp_path / "first")
    updated = shipped.update(new := ordinary(1))
    assert ari(updated.obs_metaclusters, new["truth"]) > 0.98
    assert set(updated.changes()["change"]) <= {"kept", "split"}  # the far row can hide a gap
    again = exported(updated, tmp_path / "second").predict(new)
    assert np.mean(again.obs_metaclusters == updated.obs_metaclusters) > 0.99


def test_a_prior_that_a_far_row_once_set_is_not_handed_on(tmp_path):
    updated = fitted(planted()).update(ordinary(1), forget=0.5)  # which forgets its atom
    assert exported(updated, tmp_path)._result.posterior.family.spread[0] < 5


@pytest.mark.parametrize("way", ["cavi", "gibbs", "update"])
def test_a_far_row_in_a_large_atom_is_taken_out_of_its_sums(way, tmp_path):
    """That happens at the limit of atoms. The atom's covariance then gives the row."""
    model = ts.FiSAN(max_obs_clusters=1)
    if way == "update":
        fit, others = fitted(ordinary(), model=model).update(planted()), ordinary()
    else:
        fit = fitted(planted(), model=model, method=GIBBS if way == "gibbs" else QUICK)
        others = planted()[1:]
    posterior = exported(fit, tmp_path)._result.posterior
    atom = posterior.family.point_estimate(posterior.reported_statistics())
    assert atom["mean"][0, 0] == pytest.approx(others["a"].mean(), abs=0.05)
    assert atom["precision"][0].inverse()[0, 0] == pytest.approx(others["a"].var(), rel=0.05)


def test_one_heavy_row_is_still_one_row(tmp_path):
    table = planted().with_columns(w=pl.when(pl.col("a") > 1000).then(30.5).otherwise(1.0))
    fit = fitted(table, weights="w")
    assert (
        not exported(fit, tmp_path)
        ._result.posterior.reported_statistics()[fit.obs_clusters[0]]
        .any()
    )


def test_the_difference_of_two_draws_is_not_there_to_take(tmp_path):
    fit = fitted(ordinary(), method=GIBBS)
    assert (
        len(fit._result.posterior.mixtures)
        > 1
        == len(exported(fit, tmp_path)._result.posterior.mixtures)
    )


def test_no_piece_holds_a_few_rows(tmp_path):
    table = ordinary().with_columns(label=pl.col("truth").cast(str))
    table[0, "a"], table[0, "b"], table[0, "label"] = 19.5, 9.5, "rare"
    fit = fitted(table, labels="label")
    own, pieces = fit._result.consensus.pieces, exported(fit, tmp_path)._result.consensus.pieces
    lone = fit._result.rows.pieces[0]
    assert fit._result.groups.piece_counts[:, lone].sum() == 1
    for found in pieces.means[lone], -(pieces.sizes @ pieces.means):
        assert np.linalg.norm(found - own.means[lone]) > 0.5


def test_a_group_of_one_row_has_no_probabilities_or_offset_of_its_own(tmp_path):
    table = pl.concat([ordinary(), ordinary(1)[0].with_columns(g=pl.lit(99, pl.Int64))])
    table = table.with_columns(day=pl.when(g=99).then(9).otherwise(pl.col("g") // 4))
    shipped = exported(fitted(table, batch="day"), tmp_path)
    assert not shipped._result.preprocessing.correction.offsets[
        shipped._result.preprocessing.correction.names == "9"
    ].any()
    own = shipped._result.posterior.mixtures[0].weights.membership[-1]
    assert set(own.tolist()) == {0, 1} and shipped._result.cuts.groups.probabilities[-1] == 1


def test_a_group_of_one_row_does_not_keep_its_weight(tmp_path):
    table = pl.concat([ordinary(), ordinary(1)[0].with_columns(g=pl.lit(99, pl.Int64))])
    fit = fitted(table.with_columns(w=pl.when(g=99).then(3.7).otherwise(1.0)), weights="w")
    shipped = exported(fit, tmp_path)
    assert shipped._result.groups.totals[-1] == pytest.approx(
        fit._result.groups.totals.sum() / fit.n_rows
    )
    assert shipped._result.groups.expected_counts[-1].sum() == pytest.approx(
        shipped._result.groups.totals[-1]
    )


def test_groups_of_one_row_do_not_keep_their_counts(tmp_path):
    table = pl.concat([ordinary(), ordinary(1)[:200].with_columns(g=100 + pl.int_range(200))])
    fit = fitted(table, model=ts.HDP()).cut(groups=1)
    shipped, tiny = exported(fit, tmp_path), fit._result.groups.sizes == 1
    assert (
        np.ptp(shipped._result.posterior.mixtures[0].weights.omega.numpy()[tiny], axis=0).max()
        < 1e-9
    )
    assert ari(*(x._result.groups.atom_counts[tiny].argmax(1) for x in (fit, shipped))) < 0.05


def test_a_regression_keeps_no_sums_by_group(tmp_path):
    kernel = ts.kernels.Regression(covariates=["x"])
    fit = fitted(table := ordinary(), ["a"], ts.FiSAN(kernel=kernel), extras=["x"])
    shipped = exported(fit, tmp_path)
    assert not shipped._result.posterior.mixtures[0].statistics[:, 3:].any()
    np.testing.assert_allclose(shipped.predict(table).log_density, fit.predict(table).log_density)


@pytest.mark.parametrize("classes", [None, 3])
def test_a_level_of_one_row_loses_its_name(classes, tmp_path):
    table = ordinary().with_columns(c=pl.format("type {}", "truth"), code=pl.col("truth") * 1.0)
    table[5, "c"], table[5, "code"] = "a rare disease", 4321.0
    kernel = ts.kernels.Mixed(columns={"code": "categorical"})
    fit = fitted(table, ["a", "c", "code"], ts.FiSAN(kernel=kernel, classes=classes))
    shipped = exported(fit, tmp_path)
    assert "rare disease" not in text_in(tmp_path) and "type 1" in text_in(tmp_path)
    assert not any((x == 4321).any() for x in arrays_in(tmp_path).values())
    assert np.mean(shipped.predict(table).obs_metaclusters == fit.obs_metaclusters) > 0.99


@pytest.mark.parametrize("transform", ["none", "minmax_probit"])
def test_no_end_of_a_range_is_a_rows_value(transform, tmp_path):
    fit = fitted(table := ordinary(), transform=transform)
    shipped, ends = exported(fit, tmp_path), [table["a"].min(), table["a"].max()]
    own = shipped._result.recipe.fitted()[0]
    found = [*shipped.stored_reference.limits[:, 0], own.shift, own.shift + own.scale]
    assert not np.isclose(np.array(found)[:, None], ends, rtol=1e-5).any()
    assert np.mean(shipped.predict(table).obs_metaclusters == fit.obs_metaclusters) > 0.99


@pytest.mark.parametrize("options", [{"transform": "minmax_probit"}, {"components": 2}])
def test_a_transform_that_is_the_far_row_is_refused(options, tmp_path):
    with pytest.raises(ts.InputError, match="cannot be exported"):
        exported(fitted(planted(), **options), tmp_path)


@pytest.mark.parametrize("sample", ["v3/export", "v3/train", "v3/classes", "v2/gibbs", "v2/pyro"])
def test_an_earlier_releases_fit_is_exported_clean(sample, tmp_path):
    formats = ROOT / "tests" / "formats"
    fit = ts.load(formats / sample)
    shipped = exported(fit, tmp_path)
    assert_no_small_atom(tmp_path)
    assert "/srv/" not in text_in(tmp_path)
    assert not json.loads((tmp_path / "fit.json").read_text())["notes"]
    rows = {"v3/export": "v3/week2.csv", "v3/train": "v3/week2.csv", "v3/classes": "v3/survey.csv"}
    found = [x.predict(formats / rows.get(sample, "v1/rows.csv")) for x in (fit, shipped)]
    assert np.mean(found[0].obs_metaclusters == found[1].obs_metaclusters) > 0.98


@pytest.mark.slow
def test_the_command_writes_no_path(cli):
    (folder := Path("secret_study")).mkdir()
    for (group,), rows in planted().group_by("g"):
        rows.select("a", "b").write_csv(folder / f"s{group}.csv")
    names = [f"s{i}" for i in range(N_GROUPS)]
    pl.DataFrame({"group": names, "ill": [0, 1] * 6}).write_csv("secret_sheet.csv")
    keys = "data.layout=files", "data.sample_sheet=secret_sheet.csv", "output.report=false"
    assert cli("train", f"data.path={folder}", *keys, "run_dir=secret_run")[0] == 0
    assert cli("export", "run=secret_run", "run_dir=secret_copy")[0] == 0
    assert "secret" not in text_in(Path("secret_copy"))
