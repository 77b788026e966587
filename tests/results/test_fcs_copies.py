"""Labels back into FCS files. FlowIO reads the copies, so the writer is checked independently."""

from pathlib import Path

import flowio
import numpy as np
import polars as pl
import pytest
from tables import QUICK, fcs, one_file_a_group, table

import torchsan as ts

FORMS = {
    "floats": {"SPILLOVER": "2,y1,y2,1,0.25,0,1", "P1S": "CD4||CD8", "P2G": 2, "CYT": "Made up"},
    "integers": {"version": "2.0", "kind": ">u2", "P1E": "4,1", "CYT": "Made up"},
}


def samples(folder, form="floats"):
    rows = table().with_columns(pl.col("^y.*$") * 20 + 400)
    return one_file_a_group(
        rows, folder, lambda x, to: to.write_bytes(fcs(x, **FORMS[form])), "fcs"
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_copy_has_the_same_events_and_their_populations(tmp_path, form):
    folder = samples(tmp_path / "in", form)
    keys = {"layout": "files", "compensate": form == "floats", "cofactor": 150}
    train, _ = ts.read_table(folder, **keys).split(0.2)
    fit = ts.fit(ts.FiSAN(), train, QUICK).cut(names={0: "T cells"})
    for path in fit.write_fcs(folder, tmp_path / "out"):
        copy, original = (flowio.FlowData(str(x)) for x in (path, folder / path.name))
        np.testing.assert_allclose(copy.as_array()[:, :2], original.as_array(), 1e-6)
        rows, wanted = fit.observations().filter(group=path.stem), np.full(20, -1)
        wanted[rows["file_row"]] = rows["obs_metacluster"]
        assert copy.as_array()[:, 2].tolist() == wanted.tolist()
        assert copy.pns_labels == [*original.pns_labels, "population"]
        assert copy.text["cyt"] == "Made up" and copy.text["population 0"] == "T cells"
        assert copy.text.get("spillover") == original.text.get("spillover")
    assert ts.read_table(tmp_path / "out", **keys).feature_names == fit.feature_names


def test_no_original_is_overwritten_and_a_changed_one_is_refused(tmp_path):
    folder = samples(tmp_path / "in")
    fit = ts.fit(ts.FiSAN(), ts.read_table(folder, layout="files"), QUICK)
    before = (folder / "s0.fcs").read_bytes()
    with pytest.raises(ts.InputError, match="never overwritten"):
        fit.write_fcs(folder, folder)
    assert (folder / "s0.fcs").read_bytes() == before
    (folder / "s5.fcs").write_bytes(before)
    with pytest.raises(ts.InputError, match=r"s5\.fcs has changed"):
        fit.write_fcs(folder, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_each_command_can_write_them(cli):
    samples(Path("in"))
    keys = "data.path=in", "data.layout=files", "inference.effort=0.1", "output.report=false"
    assert cli("train", *keys, "output.fcs=true", "run_dir=a")[0] == 0
    assert cli("cut", "run=a", "metaclusters.obs=2", "run_dir=b")[0] == 0
    assert cli("predict", "run=b", "data.path=in/s1.fcs", "output.fcs=true", "run_dir=c")[0] == 0
    for run in "abc":
        rows = pl.read_csv(f"{run}/observations.csv").filter(group="s1")
        events = flowio.FlowData(f"{run}/fcs/s1.fcs").as_array()
        assert events[:, 2].tolist() == rows["obs_metacluster"].to_list()
