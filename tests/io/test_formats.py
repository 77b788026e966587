"""What an earlier release stored still opens. Add samples for new versions; never replace these."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from conftest import ROOT
from polars.testing import assert_frame_equal

import torchsan as ts
from examples import student_t  # noqa: F401 - one sample was trained with its program

V1, V2, V3 = (ROOT / "tests" / "formats" / version for version in ("v1", "v2", "v3"))
EXPECTED = json.loads((V1 / "expected.json").read_text())
EXPECTED_3 = json.loads((V3 / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED["fits"])
def test_a_version_1_fit_opens_whole(name, tmp_path):
    fit, expected = ts.load(V1 / name), EXPECTED["fits"][name]
    assert fit.elbo == expected["elbo"] and fit.obs_clusters.tolist() == expected["obs_clusters"]
    assert fit.predict(V1 / "rows.csv").mean_log_density == pytest.approx(expected["log_density"])
    assert fit.observations()["note"].equals(pl.read_csv(V1 / "rows.csv")["note"])
    assert len(fit.atoms(0.9)) == fit.n_obs_clusters
    fit.save(tmp_path / "again")


def test_a_version_1_store_opens_and_its_checkpoint_resumes(tmp_path):
    data = ts.read_table(V1 / "store")
    assert np.array_equal(data.values[data.positions, 0], pl.read_csv(V1 / "rows.csv")["y"])
    checkpoint = shutil.copy(V1 / "checkpoint.safetensors", tmp_path)
    fit = ts.fit(ts.CAM(), data, ts.CAVI(), checkpoint=checkpoint)
    assert fit.history["start"].is_null().all()
    assert fit.elbo == pytest.approx(EXPECTED["resumed_elbo"], abs=0.01)


@pytest.mark.parametrize("name", ["cavi", "gibbs", "pyro"])
def test_a_version_2_fit_opens_whole(name):
    fit, expected = ts.load(V2 / name), json.loads((V2 / "expected.json").read_text())[name]
    assert fit.group_metaclusters.tolist() == expected["group_metaclusters"]
    for level, cut in expected["metaclusters"].items():
        assert fit.summary()["metaclusters"][level] == cut | {"structure": "separate"}
    for of in "kinds", "populations":
        assert fit.metaclusters(of=of)["stability"].is_null().all()
    assert fit.observations()["stray"].is_null().all()
    found = fit.predict(V1 / "rows.csv", all_new=True)
    assert found.obs_metaclusters.tolist() == expected["obs_metaclusters"]
    assert found.mean_log_density == pytest.approx(expected["log_density"], rel=0.01)


def test_the_warnings_of_version_2_get_their_codes(tmp_path):
    fit = ts.load(V2 / "warned")
    codes = "missing_codes", "full_limit", "groups_alone", "cut_too_fine", "not_converged"
    assert fit.warning_codes == codes
    fit.save(tmp_path / "again")
    assert ts.load(tmp_path / "again").summary()["warning_codes"] == list(codes)


def test_a_cut_knows_its_own_warnings_by_their_codes_whatever_their_words(tmp_path):
    ts.load(V2 / "warned").save(tmp_path / "fit")
    manifest = json.loads((path := tmp_path / "fit" / "fit.json").read_text())
    path.write_text(json.dumps(manifest | {"warnings": ["In other words."] * 5}))
    cut = ts.load(tmp_path / "fit").cut(obs=2)
    assert cut.warnings.count("In other words.") == 1 and cut.warning_codes[0] == "missing_codes"
    assert "cut_too_fine" not in cut.warning_codes


def test_a_version_2_checkpoint_of_a_sampler_resumes(tmp_path):
    checkpoint = shutil.copy(V2 / "checkpoint.safetensors", tmp_path)
    whole, data = ts.load(V2 / "gibbs"), ts.read_table(V1 / "rows.csv", "g", "y")
    fit = ts.fit(whole.model, data, whole.method, checkpoint=checkpoint)
    assert len(fit.history) < len(whole.history)
    assert np.array_equal(fit.obs_clusters, whole.obs_clusters)


@pytest.mark.parametrize("name", EXPECTED_3)
def test_a_version_3_fit_predicts_as_it_did(name, tmp_path):
    fit, expected = ts.load(V3 / name), EXPECTED_3[name]
    fit.save(tmp_path / "again", rows=name != "export")
    for each in fit, ts.load(tmp_path / "again"):
        found = each.predict(V3 / expected["new_rows"])
        assert each.elbo == expected["elbo"]
        assert each.group_metaclusters.tolist() == expected["kinds"]
        assert "".join(map(str, found.obs_metaclusters)) == expected["predicted"]
        assert found.mean_log_density == pytest.approx(expected["log_density"])


@pytest.mark.parametrize("run", ["train", "update"])
def test_a_version_3_run_gives_the_tables_that_it_wrote(run):
    fit = ts.load(V3 / run)
    tables = ["groups", "observations", "composition", "batch_offsets", "embedding", "weights"]
    for name in tables + ["changes"] * (run == "update"):
        written = pl.read_csv(V3 / run / f"{name}.csv")
        written = written.rename({"offset_y": "offset_log_y"}, strict=False)
        found = getattr(fit, name)().select(written.columns)
        assert_frame_equal(found, written, check_dtypes=False)


def test_a_version_3_run_gives_its_medians_in_the_users_units():
    written, found = pl.read_csv(V3 / "train" / "medians.csv"), ts.load(V3 / "train").medians()
    np.testing.assert_allclose(found["median_y"], written["median_y"].exp(), rtol=1e-3)
    np.testing.assert_allclose(found["median_marker"], written["median_marker"])


def test_version_3_keeps_its_labels_and_classes():
    assert set(ts.load(V3 / "labels").observations()["population"]) == {"T", "B", "NK"}
    expected = pl.DataFrame(EXPECTED_3["classes"]["shares"])
    assert_frame_equal(ts.load(V3 / "classes").class_sizes(), expected, check_dtypes=False)


def test_a_version_3_store_opens_with_its_batches():
    data = ts.read_table(V3 / "store", sample_sheet=V3 / "sheet1.csv")
    rows = pl.read_csv(V3 / "week1.csv")
    assert np.array_equal(data.values[data.positions, 0], rows["x"])
    fit = ts.fit(ts.FiSAN(max_obs_clusters=8, max_group_clusters=4), data)
    assert_frame_equal(fit.batch_offsets(), ts.load(V3 / "train").batch_offsets(), abs_tol=0.03)
    assert fit.observations()["note"].equals(rows["note"])


@pytest.mark.parametrize("run", ["train", "update"])
def test_a_stopped_version_3_run_resumes(run, cli):
    shutil.copytree(V3 / f"{run}_stopped", "stopped")
    config = Path("stopped/config.yaml")
    config.write_text(config.read_text().replace("/srv/study", str(V3)))  # where it was written
    # Its checksum is of logarithms as its own processor rounded them, which the store has kept.
    rows = [f"data.path={V3 / 'store'}"] if run == "train" else []
    status, said = cli("train", "resume=stopped", *rows)
    assert status == 0 and "afresh" not in said
    fit, whole = ts.load("stopped"), ts.load(V3 / run)
    assert fit.elbo == pytest.approx(whole.elbo, rel=1e-3)
    assert np.array_equal(fit.obs_metaclusters, whole.obs_metaclusters)
