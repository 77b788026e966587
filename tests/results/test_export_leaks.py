"""Attempts to recover a planted row, or a path, from an exported fit."""

import json
from pathlib import Path
from typing import NamedTuple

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


def with_a_group_of_one_row():
    return pl.concat([ordinary(), ordinary(1)[0].with_columns(g=pl.lit(99, pl.Int64))])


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


def manifest_in(folder):
    return json.loads((folder / "fit.json").read_text())


def first_transform_in(folder):
    return manifest_in(folder)["recipe"]["transforms"][0]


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
SLOW = {"svi", "pyro", "own program"}


class Export(NamedTuple):
    fit: ts.Fit
    shipped: ts.Fit
    folder: Path


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=pytest.mark.slow) if name in SLOW else name for name in FITS],
)
def far(request, tmp_path_factory):
    fit = fitted(planted(), **FITS[request.param])
    folder = tmp_path_factory.mktemp("far")
    return Export(fit, exported(fit, folder), folder)


def test_no_atom_holds_the_far_row(far):
    assert_no_small_atom(far.folder)
    arrays = arrays_in(far.folder)
    lone = far.fit.obs_clusters[0]
    assert (far.fit.obs_clusters == lone).sum() == 1
    assert not arrays["without_rows.atoms"][:, lone].any()
    # Nor does its group show a row that is missing, or the blur its distance from the others.
    assert (arrays["without_rows.atoms"].sum(1) == SIZE).all()
    if not manifest_in(far.folder)["metaclusters"]["groups"]["by_pieces"]:
        assert np.count_nonzero(arrays["groups_cut.blur"][lone]) == 1
        assert not arrays["groups_cut.centres"][:, lone].any()


def test_the_prior_is_that_of_the_other_rows(far):
    """Its mean and spread, less the other atoms' sums, would give the row."""
    others = planted()[1:]
    arrays = arrays_in(far.folder)
    transform = first_transform_in(far.folder)
    for name in (name for name in arrays if "family." in name):
        if name.endswith("centre") and transform["shift"] == 0:
            assert arrays[name][0] == pytest.approx(others["a"].mean(), abs=0.2)
        if name.endswith("spread"):
            assert arrays[name][0] < 1.1 * others["a"].std()
        if name.endswith("rate"):
            assert 0.5 / arrays[name][0] == pytest.approx(others["n"].mean(), rel=0.02)
    if transform["name"] == "standardize":
        assert transform["shift"] == pytest.approx(others["a"].mean())
        assert transform["scale"] == pytest.approx(others["a"].std(ddof=0))
    widest = others.select(far.shipped.feature_names).std().to_numpy().max()
    assert arrays["without_rows.entropies"].max() < np.log(widest) + 2.5  # the row gives 4


def test_it_labels_ordinary_rows_as_the_fit_does_and_the_far_one_a_stray(far):
    whole = far.fit.predict(planted(), all_new=True)
    shipped = far.shipped.predict(planted(), all_new=True)
    assert np.flatnonzero(shipped.strays).tolist() == [0]
    assert np.mean(whole.obs_metaclusters == shipped.obs_metaclusters) > 0.99
    assert np.array_equal(whole.group_metaclusters, shipped.group_metaclusters)
    assert not far.shipped.predict(ordinary(1), all_new=True).warnings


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
    updated.save(tmp_path, rows=False)
    assert arrays_in(tmp_path)["family.spread"][0] < 5


@pytest.mark.parametrize("way", ["cavi", "gibbs", "update"])
def test_a_far_row_in_a_large_atom_is_taken_out_of_its_sums(way, tmp_path):
    """That happens at the limit of atoms. The atom's covariance then gives the row."""
    model = ts.FiSAN(max_obs_clusters=1)
    if way == "update":
        fit, others = fitted(ordinary(), model=model).update(planted()), ordinary()
    else:
        fit = fitted(planted(), model=model, method=GIBBS if way == "gibbs" else QUICK)
        others = planted()[1:]
    atom = exported(fit, tmp_path).atoms().row(0, named=True)
    assert atom["mean_a"] == pytest.approx(others["a"].mean(), abs=0.05)
    assert atom["sd_a"] ** 2 == pytest.approx(others["a"].var(), rel=0.05)


def test_one_heavy_row_is_still_one_row(tmp_path):
    table = planted().with_columns(w=pl.when(pl.col("a") > 1000).then(30.5).otherwise(1.0))
    fit = fitted(table, weights="w")
    fit.save(tmp_path / "whole")
    fit.save(tmp_path / "export", rows=False)
    lone = arrays_in(tmp_path / "whole")["mixture.0.atom_overlap"][:, fit.obs_clusters[0]].argmax()
    assert not arrays_in(tmp_path / "export")["mixture.0.statistics"][lone].any()


def test_the_difference_of_two_draws_is_not_there_to_take(tmp_path):
    fit = fitted(ordinary(), method=GIBBS)
    fit.save(tmp_path / "whole")
    fit.save(tmp_path / "export", rows=False)
    assert "mixture.1.statistics" in arrays_in(tmp_path / "whole")
    assert "mixture.1.statistics" not in arrays_in(tmp_path / "export")


def test_no_piece_holds_a_few_rows(tmp_path):
    table = ordinary().with_columns(label=pl.col("truth").cast(str))
    table[0, "a"], table[0, "b"], table[0, "label"] = 19.5, 9.5, "rare"
    fit = fitted(table, labels="label")
    fit.save(tmp_path / "whole")
    fit.save(tmp_path / "export", rows=False)
    whole = arrays_in(tmp_path / "whole")
    lone = whole["obs_pieces"][0]
    assert (whole["obs_pieces"] == lone).sum() == 1
    pieces = np.load(tmp_path / "export" / "pieces.npz")
    for guess in pieces["means"][lone], -(pieces["sizes"] @ pieces["means"]):
        assert np.linalg.norm(guess - whole["pieces.means"][lone]) > 0.5


def test_a_group_of_one_row_has_no_probabilities_or_offset_of_its_own(tmp_path):
    day = pl.when(g=99).then(9).otherwise(pl.col("g") // 4)
    fit = fitted(with_a_group_of_one_row().with_columns(day=day), batch="day")
    shipped = exported(fit, tmp_path)
    assert shipped.batch_offsets().filter(batch="9")["offset_a", "offset_b"].row() == (0, 0)
    assert set(arrays_in(tmp_path)["mixture.0.membership"][-1]) == {0, 1}
    assert shipped.groups()["metacluster_probability"][-1] == 1


def test_a_group_of_one_row_does_not_keep_its_weight(tmp_path):
    table = with_a_group_of_one_row().with_columns(w=pl.when(g=99).then(3.7).otherwise(1.0))
    fitted(table, weights="w").save(tmp_path, rows=False)
    arrays = arrays_in(tmp_path)
    totals = arrays["group_weights"][0]
    assert totals[-1] == pytest.approx(totals[0] / SIZE * table["w"].mean())
    assert arrays["expected_counts"][-1].sum() == pytest.approx(totals[-1])


def test_groups_of_one_row_do_not_keep_their_counts(tmp_path):
    table = pl.concat([ordinary(), ordinary(1)[:200].with_columns(g=100 + pl.int_range(200))])
    fit = fitted(table, model=ts.HDP()).cut(groups=1)
    fit.save(tmp_path, rows=False)
    arrays = arrays_in(tmp_path)
    assert np.ptp(arrays["mixture.0.omega"][-200:], axis=0).max() < 1e-9
    assert ari(fit.obs_clusters[-200:], arrays["without_rows.atoms"][-200:].argmax(1)) < 0.05


def test_a_regression_keeps_no_sums_by_group(tmp_path):
    table = ordinary()
    kernel = ts.kernels.Regression(covariates=["x"])
    fit = fitted(table, ["a"], ts.FiSAN(kernel=kernel), extras=["x"])
    shipped = exported(fit, tmp_path)
    assert not arrays_in(tmp_path)["mixture.0.statistics"][:, 3:].any()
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
    table = ordinary()
    fit = fitted(table, transform=transform)
    shipped = exported(fit, tmp_path)
    stored = first_transform_in(tmp_path)
    limits = arrays_in(tmp_path)["without_rows.limits"][:, 0]
    ends = np.array([*limits, stored["shift"], stored["shift"] + stored["scale"]])
    assert not np.isclose(ends[:, None], [table["a"].min(), table["a"].max()], rtol=1e-5).any()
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
    assert not manifest_in(tmp_path)["notes"]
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
