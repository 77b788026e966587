import numpy as np
import pandas as pd
import pytest
import rdata
from rdata.conversion import convert_python_to_r_data
from rdata.conversion.to_r import ConverterFromPythonToR
from tables import assert_same_fit, table

import torchsan as ts

ROWS = table()


def frame():
    return ROWS.to_pandas().astype({"g": "category"})


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        {},
        {"compression": "xz"},
        {"compression": "bzip2"},
        {"compression": None, "format_version": 2},
    ],
)
def test_each_gives_the_fit_of_the_table(tmp_path, form):
    rdata.write_rds(tmp_path / "a.rds", frame(), **form)
    objects = {"rows": frame(), "ages": pd.DataFrame({"age": [1.5]}), "n": 3}
    rdata.write_rda(tmp_path / "a.RData", objects, **form)
    for name in "a.rds", "a.RData":
        assert_same_fit(ts.read_table(tmp_path / name, "g"), ts.read_table(ROWS, "g"))


def test_a_data_frame_in_doubt_is_asked_for(tmp_path):
    rdata.write_rda(path := tmp_path / "a.rda", {"all": frame(), "few": frame()[:5]})
    with pytest.raises(ts.InputError, match=r"data.sheet: \['all', 'few'\]"):
        ts.read_table(path, "g")
    with pytest.raises(ts.InputError, match="no data frame 'fwe'"):
        ts.read_table(path, "g", sheet="fwe")
    assert ts.read_table(path, "g", sheet="few").n_rows == 5


def test_columns_mean_what_their_classes_say(tmp_path):
    columns = {
        "day": [0.0, 1.0, 1.0],
        "big": np.array([2**60 + 1, 5, 6]).view(float),
        "age": [30.0, 99.0, -2.0],
        "grade": pd.Categorical(["2", None, "10"]),
    }
    attributes = [
        {"class": "Date"},
        {"class": "integer64"},
        {"class": "haven_labelled_spss", "na_values": 99.0, "na_range": np.array([-9.0, -1])},
    ]
    stored = convert_python_to_r_data(
        pd.DataFrame(columns, index=pd.Index(["a", "b", "c"], dtype=object))
    )
    for column, own in zip(stored.object.value, attributes, strict=False):
        column.attributes = ConverterFromPythonToR().convert_to_r_attributes(own)
        column.info.object = column.info.attributes = True
    rdata.unparser.unparse_file(path := tmp_path / "a.rds", stored)
    data = ts.read_table(
        path, "day", ["age", "grade"], keep=["big", "row.names"], missing="marginalize"
    )
    assert data.group_names.to_list() == ["1970-01-01", "1970-01-02"]
    assert data.level_names == {"grade": ["2", "10"]}
    np.testing.assert_equal(data.values.T, [[30, np.nan, np.nan], [0, np.nan, 1]])
    assert data.kept.collect().row(0) == (2**60 + 1, "a")


def test_another_object_is_refused_with_the_way_to_export_it(tmp_path):
    rdata.write_rds(tmp_path / "a.rds", np.zeros(3))
    with pytest.raises(ts.InputError, match=r"holds no data frame.*saveRDS"):
        ts.read_table(tmp_path / "a.rds", "g")


def test_a_real_single_cell_experiment(public):
    with pytest.raises(ts.InputError, match="writeH5AD"):
        ts.read_table(public / "field_files" / "example_SCE.rda", "g")
