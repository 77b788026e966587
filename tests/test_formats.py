"""What an earlier release stored still opens. Add samples for new versions; never replace these."""

import json
import shutil

import numpy as np
import polars as pl
import pytest
from conftest import ROOT

import torchsan as ts

V1 = ROOT / "tests" / "formats" / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())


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
