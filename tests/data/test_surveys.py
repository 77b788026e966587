"""SPSS, Stata and SAS files."""

import gzip
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from tables import QUICK, assert_same_fit, by_row, table

import torchsan as ts

WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda *given: pyreadstat.write_sav(*given, compress=True),
    "dta": pyreadstat.write_dta,
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sas7bdat": pyreadstat.write_sas7bdat,
    "xpt": pyreadstat.write_xport,
}
ANSWERS = pd.DataFrame(
    {
        "school": [1, 1, 2, 2, 3, 4],
        "vote": [1, 2, 1, 9, 2, 1],
        "trust": [1, 4, 7, 2, 1, 7],
        "score": [0.5, 1.5, 2.5, 3.5, 4.5, 5.5],
    },
    dtype=float,
)
LABELS = {
    "school": {1: "Hill", 2: "Lincoln", 3: "Lincoln"},
    "vote": {1: "yes", 2: "no", 9: "refused"},
    "trust": {1: "none", 7: "full"},
}


@pytest.mark.slow
@pytest.mark.parametrize("suffix", WRITERS)
def test_each_gives_the_fit_of_the_table(tmp_path, suffix):
    WRITERS[suffix](table().to_pandas(), str(tmp_path / f"rows.{suffix}"))
    assert_same_fit(ts.read_table(tmp_path, "g"), ts.read_table(table(), "g"))


def test_a_portable_file_is_read(tmp_path):
    pyreadstat.write_por(ANSWERS, str(tmp_path / "a.por"))
    assert (
        by_row(ts.read_table(tmp_path, "school", "score"))[1] == ANSWERS[["score"]].values.tolist()
    )


@pytest.fixture(params=["sav", "dta"])
def answers(request, tmp_path):
    """With the answer 9 declared missing, each as its program does that."""
    path = str(tmp_path / f"answers.{request.param}")
    if request.param == "sav":
        pyreadstat.write_sav(
            ANSWERS, path, variable_value_labels=LABELS, missing_ranges={"vote": [9]}
        )
    else:
        frame = ANSWERS.astype({"school": "int32", "trust": "int32"})
        frame["vote"] = pd.Series([1, 2, 1, "a", 2, 1], dtype=object)
        pyreadstat.write_dta(
            frame, path, variable_value_labels=LABELS, missing_user_values={"vote": ["a"]}
        )
    return path


def test_labels_name_groups_and_levels(answers):
    data = ts.read_table(answers, "school", ["vote", "trust"], missing="marginalize", keep="vote")
    assert data.group_names.to_list() == ["Hill", "Lincoln (2)", "Lincoln (3)", "4"]
    assert data.level_names == {"vote": ["no", "yes"]}
    np.testing.assert_equal(data.values.T, [[1, 0, 1, np.nan, 0, 1], ANSWERS["trust"]])
    assert data.kept.collect()["vote"].to_list() == ["yes", "no", "yes", None, "no", "yes"]
    assert "'trust' (1: none, 7: full)" in " ".join(data.notes)


def test_codes_are_default_features_only_on_request(answers):
    assert ts.read_table(answers, "school").feature_names == ("trust", "score")
    data = ts.read_table(answers, "school", value_labels=False, missing="drop")
    assert by_row(data) == (list("11234"), ANSWERS.drop(index=3, columns="school").values.tolist())


def test_new_data_is_read_as_the_fit_was_whatever_labels_it_uses(answers, tmp_path):
    fit = ts.fit(ts.FiSAN(), ts.read_table(answers, "school", ["trust", "score"]), QUICK)
    pyreadstat.write_sav(ANSWERS.iloc[[0, 2]], tmp_path / "new.sav", variable_value_labels=LABELS)
    found = fit.predict(tmp_path / "new.sav")
    assert found.known.all()
    assert found.log_density == pytest.approx(fit.predict(answers).log_density[[0, 2]])


def test_sas_labels_come_from_the_catalogue_beside_the_file(tmp_path, monkeypatch):
    path = str(tmp_path / "a.sas7bdat")
    pyreadstat.write_sas7bdat(ANSWERS, path, variable_format={"vote": "VOTE"})
    (tmp_path / "formats.sas7bcat").write_bytes(b"cut short")
    with pytest.raises(ts.InputError, match=r"formats\.sas7bcat cannot be read"):
        ts.read_table(path, "school", "vote")
    # Only SAS itself can write a catalogue.
    catalogue = None, SimpleNamespace(value_labels={"VOTE": LABELS["vote"]})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: catalogue)
    assert ts.read_table(path, "school", "vote").level_names == {"vote": ["no", "refused", "yes"]}


def test_a_real_file(public):
    data = ts.read_table(public / "field_files" / "hsb.sav", "schid")
    assert (data.n_rows, data.n_groups) == (7185, 160)


def test_a_labelled_code_can_be_named_as_missing(tmp_path):
    pyreadstat.write_sav(ANSWERS, tmp_path / "a.sav", variable_value_labels=LABELS)
    data = ts.read_table(tmp_path, "school", "vote", missing="drop", missing_codes=[9])
    assert data.level_names == {"vote": ["no", "yes"]} and data.n_rows == 5


def test_a_scale_is_not_a_category_for_the_ends_in_its_first_file(tmp_path):
    for name, rows in ("a", ANSWERS.iloc[[0, 2]]), ("b", ANSWERS):
        pyreadstat.write_sav(rows, tmp_path / f"{name}.sav", variable_value_labels=LABELS)
    with pytest.raises(ts.InputError, match=r"'trust' has a label in a\.sav, but not in b\.sav"):
        ts.read_table(tmp_path, features="trust", layout="files")


def test_durations_do_not_wrap_at_a_day(tmp_path):
    rows = pd.DataFrame({"dur": [3600.0, 90000.0], "x": [1.5, 2.5]})
    pyreadstat.write_sav(rows, str(path := tmp_path / "a.sav"), variable_format={"dur": "TIME11"})
    assert ts.read_table(path, "dur").group_names.to_list() == ["01:00:00", "25:00:00"]


def test_a_compressed_file_is_to_be_unpacked(tmp_path):
    pyreadstat.write_sav(table(), str(path := tmp_path / "a.sav"))
    (packed := tmp_path / "a.sav.gz").write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(ts.InputError, match="unpack"):
        ts.read_table(packed, "g")
