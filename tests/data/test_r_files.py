import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from rdata.conversion import convert_python_to_r_data
from rdata.conversion.to_r import ConverterFromPythonToR
from tables import assert_same_fit, by_row, table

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


def write(path, columns, attributes):
    """A data frame whose first columns have R's attributes."""
    names = pd.Index(list("abc"), dtype=object)
    stored = convert_python_to_r_data(pd.DataFrame(columns, index=names))
    for column, own in zip(stored.object.value, attributes, strict=False):
        set_attributes(column, own)
    rdata.unparser.unparse_file(path, stored)
    return stored


class Converter(ConverterFromPythonToR):
    def convert_to_r_object(self, data):
        return data if isinstance(data, rdata.parser.RObject) else super().convert_to_r_object(data)


def set_attributes(thing, attributes):
    thing.attributes = Converter().convert_to_r_attributes(attributes)
    thing.info.object, thing.info.attributes = "class" in attributes, True
    return thing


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
    write(path := tmp_path / "a.rds", columns, attributes)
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


@pytest.mark.parametrize(
    ("attributes", "factor"),
    [
        ({"class": "ts", "tsp": np.array([1.0, 3, 1])}, 1),
        ({"dim": np.array([3, 1], np.int32), "scaled:center": 2.0}, 1),
        ({"class": "difftime", "units": "days"}, 86400),
        ({"class": "difftime", "units": "hours"}, 3600),
    ],
)
def test_odd_columns_keep_their_values_and_durations_are_seconds(tmp_path, attributes, factor):
    columns = {"x": [10.0, 20.0, 35.0], "day": [0, np.inf, 1.0], "g": [1, 1, 2]}
    write(path := tmp_path / "a.rds", columns, [attributes, {"class": "Date"}])
    assert ts.read_table(path, "g").values.tolist() == [[x * factor] for x in columns["x"]]


def test_labelled_codes_are_read_as_in_spss(tmp_path):
    columns, labels = {"edu": [1.0, 2.0, 9.0], "g": [1, 1, 2]}, {1: "low", 2: "high", 9: "refused"}
    codes = Converter().convert_to_r_object(np.array(list(labels), float))
    set_attributes(codes, {"names": np.array(list(labels.values()))})
    write(tmp_path / "a.rds", columns, [{"class": "haven_labelled", "labels": codes}])
    pyreadstat.write_sav(
        pd.DataFrame(columns), str(tmp_path / "a.sav"), variable_value_labels={"edu": labels}
    )
    ours, spss = (ts.read_table(tmp_path / name, "g", "edu") for name in ("a.rds", "a.sav"))
    assert ours.level_names == spss.level_names == {"edu": ["high", "low", "refused"]}
    assert by_row(ours) == by_row(spss)
    assert ts.read_table(tmp_path / "a.rds", "g", value_labels=False).values[2] == 9


def test_two_columns_of_one_name_are_refused(tmp_path):
    stored = write(path := tmp_path / "a.rds", {"x": [1.5] * 3, "y": [2.5] * 3, "g": 1}, [])
    set_attributes(stored.object, {"names": np.array(["x", "x", "g"]), "class": "data.frame"})
    rdata.unparser.unparse_file(path, stored)
    with pytest.raises(ts.InputError, match="2 columns called 'x'"):
        ts.read_table(path, "g")


def test_a_frame_beside_a_model_is_read_from_zstandard(tmp_path):
    stored = Converter().convert_to_r_data({"rows": frame(), "fit": {"n": 1.5}}, file_type="rda")
    set_attributes(stored.object.value[1].value[0], {"class": "factor"})  # one that cannot be read
    rdata.unparser.unparse_file(
        path := tmp_path / "a.RData", stored, file_type="rda", compression=None
    )
    path.write_bytes(pa.compress(path.read_bytes(), "zstd", asbytes=True))
    assert by_row(ts.read_table(path, "g")) == by_row(ts.read_table(ROWS, "g"))
