from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tables import QUICK, assert_same_fit, fcs, one_file_a_group, table

import torchsan as ts

EVENTS = np.array([[0, 512, 10], [1, 256, 20], [2, 1023, 40]])
PANEL = {"P1N": "Time", "P2N": "FL1-A", "P2S": "CD4", "P3N": "FSC-A"}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.fcs").write_bytes(content)
        return ts.read_table(tmp_path / "a.fcs", layout="files", **options)

    return read


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [{}, {"version": "2.0", "kind": ">f4"}, {"version": "3.0", "kind": "<f8", "overshoot": 1}],
)
def test_a_folder_of_them_gives_the_fit_of_the_table(tmp_path, form):
    rows = table()
    one_file_a_group(rows, tmp_path, lambda x, to: to.write_bytes(fcs(x, **form)), "FCS")
    (tmp_path / "metadata.csv").write_text("file,age\ns0,30\n")
    data = ts.read_table(tmp_path, layout="files")
    assert_same_fit(data, ts.read_table(rows, "g"))
    assert "other formats: metadata.csv" in data.notes[0]


def test_amplification_and_gain_are_undone(read):
    data = read(fcs(EVENTS, "2.0", ">u2", **PANEL, P2E="4,0", P3G=2.5))
    assert data.feature_names == ("CD4", "FSC-A")
    np.testing.assert_allclose(data.values, [[100, 4], [10, 8], [10 ** (4 * 1023 / 1024), 16]])
    floats = read(fcs(EVENTS, **PANEL, P2E="4,1"))
    assert floats.values[:, 0].tolist() == [512, 256, 1023] and "as linear" in floats.notes[-1]


def test_a_channel_answers_to_its_marker_and_its_detector(read):
    for name in "CD4", "cd4", "FL1-A":
        assert read(fcs(EVENTS, **PANEL), features=name).values[:, 0].tolist() == [512, 256, 1023]
    assert read(fcs(EVENTS, **PANEL), features="Time").values[:, 0].tolist() == [0, 1, 2]
    twice = fcs(EVENTS, **PANEL, P3S="CD4")
    assert read(twice).feature_names == ("CD4 (FL1-A)", "CD4 (FSC-A)")
    with pytest.raises(ts.InputError, match="no column 'CD4'"):
        read(twice, features="CD4")
    with pytest.raises(ts.InputError, match="named twice"):
        read(fcs(EVENTS, **PANEL), features=["CD4", "FL1-A"])


@pytest.mark.parametrize("name", ["TIME", "Event #", "Event_length", "EventCount", "HDR-T"])
def test_what_times_or_counts_events_is_no_default_feature(read, name):
    assert read(fcs(EVENTS, P1N=name, P2N="TIM-3")).feature_names == ("TIM-3", "y3")


@pytest.mark.parametrize("channels", ["FSC-A,FL1-A", "3,2"])
def test_compensation_recovers_the_signals(read, tmp_path, channels):
    mixed = EVENTS.astype(float)
    mixed[:, 1] += 0.25 * EVENTS[:, 2]
    mixed[:, 2] += 0.5 * EVENTS[:, 1]
    content = fcs(mixed, **PANEL, SPILLOVER=f"2,{channels},1,0.25,0.5,1")
    assert "data.compensate=true" in read(content).notes[-1]
    data = read(content, features="CD4", compensate=True)
    np.testing.assert_allclose(data.values[:, 0], EVENTS[:, 1])
    fit = ts.fit(ts.FiSAN(), data, QUICK)
    assert fit.predict(tmp_path / "a.fcs").mean_log_density == fit.predict(data).mean_log_density


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({}, "no spillover matrix"),
        ({"SPILLOVER": "2,y1,y9,1,0,0,1"}, "no detector is called 'y9'"),
        ({"SPILLOVER": "2,y1,y2,1,1,1,1"}, "no inverse"),
        ({"SPILLOVER": "2,y1,y2,1,0,0"}, "matrix of a.fcs cannot be used"),
        ({"TOT": 4}, "3 events, and says 4"),
        ({"BYTEORD": "3,4,1,2"}, "byte order"),
        ({"NEXTDATA": 4096}, "ends before its next data set"),
        ({"PAR": 4, "TOT": 2}, "does not describe its channel 4"),
        ({"TOT": 1, "P1B": 32}, "room for 3 events, and says 1"),
        ({"MODE": "U"}, "histograms"),
        ({"P1B": 10, "DATATYPE": "I"}, "channel 1 in a way that is not read"),
        ({"P2G": "high"}, "P2G is 'high'"),
        ({"BEGINDATA": 2044, "ENDDATA": 2079}, "two places for its events, and both fit"),
        ({"SPILLOVER": "2,y1,y2"}, "need 4 numbers, and it has 0"),
        ({"COMP": "2,1,0.5,0,1"}, "COMP names no channels"),
    ],
)
def test_what_would_be_misread_is_refused(read, keywords, cause):
    with pytest.raises(ts.InputError, match=cause):
        read(fcs(EVENTS, **keywords), compensate=not keywords.keys() & {"BYTEORD", "P2G"})


NUMBERS = np.array([[100, 200], [101, 201], [300, 7]])
MIXED = np.rec.fromarrays(NUMBERS.T, formats="<f4,<u4").tobytes()
THREE_BYTES = NUMBERS.astype(">u4").view(np.uint8).reshape(-1, 4)[:, 1:].tobytes()
OWN = {"PAR": 2, "TOT": 3}
SOUND = {
    "a type for each channel": fcs(MIXED, "3.2", **OWN, P2DATATYPE="I", MODE=None),
    "a float among integers": fcs(MIXED, "3.2", "<u4", **OWN, P1DATATYPE="F"),
    "24 bits": fcs(THREE_BYTES, "3.0", ">u4", **OWN, P1B=24, P2B=24),
    "8 and 16 bits": fcs(
        np.rec.fromarrays(NUMBERS.T, formats="<u2,u1").tobytes(), kind="<u2", **OWN, P2B=8
    ),
    "digits": fcs(b"100200101201300  7", "2.0", **OWN, DATATYPE="A", P1B=3, P2B=3),
    "flags above the range": fcs(NUMBERS + 0x8000, kind="<u2"),
    "an end at the start": fcs(NUMBERS, overshoot=-23),
    "a checksum counted in": fcs(NUMBERS, overshoot=8) + b"00000000",
    "a start that is one early": fcs(NUMBERS, BEGINDATA=2047),
    "an end that is one late in the header": fcs(NUMBERS, overshoot=1, ENDDATA=2071),
    "a next data set at the end": fcs(NUMBERS, NEXTDATA=2072),
    "no count": fcs(NUMBERS, "2.0", TOT=None),
    "no names": fcs(NUMBERS, "3.0", P1N=None, P2N=None, P1S="CD3"),
    "padded numbers": fcs(NUMBERS, TOT=" 3  ", P1G="1,00", P1E="0,0,0,0", P2R="1.024E3"),
}


@pytest.mark.parametrize("quirk", SOUND)
def test_what_instruments_write_is_read(read, quirk):
    np.testing.assert_array_equal(read(SOUND[quirk]).values, NUMBERS)


def test_an_empty_value_swallows_no_keyword_and_a_doubled_delimiter_is_kept(read):
    keys = {
        "P1S": "",
        "P1E": None,
        "P2S": "CD4||CD8",
        "SRC": "",
        "note_": "",
        "SPILL_": "2,y1,y2,1,0.5,0,1",
    }
    data = read(fcs([[512, 512]], kind="<u2", **keys | {"p1e": "4,1", "P1G": 8}), compensate=True)
    assert data.feature_names == ("y1", "CD4|CD8")
    np.testing.assert_allclose(data.values, [[100, 512 - 50]])  # no gain on a logarithmic channel


def test_a_matrix_with_decimal_commas_or_among_the_later_keywords(read):
    later = b"|$SPILLOVER|2,y1,y2,1,0.5,0,1|"
    for content in (
        fcs(NUMBERS, SPILLOVER="2,1,2,1,000,0,500,0,000,1,000"),
        fcs(NUMBERS, BEGINSTEXT=2072, ENDSTEXT=2071 + len(later)) + later,
    ):
        assert read(content, compensate=True).values[0].tolist() == [100, 150]


def test_a_coulter_files_finer_copy_and_a_plates_wells(read):
    coarse = fcs(NUMBERS // 4, "2.0", "<u2", NEXTDATA=2060, P1S="CD3")
    data = read(coarse + fcs(NUMBERS, "3.0"))
    assert data.values.tolist() == NUMBERS.tolist() and data.feature_names == ("CD3", "y2")
    wells = (fcs(NUMBERS + i, WELLID=f"A{i}", NEXTDATA=2072 * (i < 3)) for i in (1, 2, 3))
    data = read(b"".join(wells))
    assert data.group_names.to_list() == ["a/A1", "a/A2", "a/A3"] and data.values[6, 0] == 103


@pytest.mark.parametrize("keys", [{}, {"compensate": True}])
def test_only_the_files_that_need_it_are_compensated(tmp_path, keys):
    matrix = {"SPILL_": "2,y1,y2,1,0.5,0,1"}
    (tmp_path / "a.fcs").write_bytes(fcs(NUMBERS @ [[1, 0.5], [0, 1]], **matrix))
    (tmp_path / "b.fcs").write_bytes(fcs(NUMBERS, P1N="FJComp-y1", P2N="FJComp-y2"))
    (tmp_path / "c.fcs").write_bytes(fcs(NUMBERS, P1N="Comp-y1", P2N="Comp-y2", **matrix))
    data = ts.read_table(tmp_path, layout="files", **keys)
    np.testing.assert_allclose(data.values, np.tile(NUMBERS, (3, 1)))
    assert data.recipe.spec.compensate


VALUES = st.text("0123456789,.-|$FIDAL ", max_size=8) | st.sampled_from([None, 10**20, -1, "²"])
KEYS = "PAR TOT DATATYPE BYTEORD BEGINDATA ENDDATA NEXTDATA BEGINSTEXT ENDSTEXT TIMESTEP SPILLOVER"
KEYS = [*KEYS.split(), *(f"P1{x}" for x in [*"BRENGS", "DATATYPE"])]


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=3),
    st.lists(st.tuples(st.integers(8, 423), st.integers(0, 255)), max_size=3),
    st.sampled_from(["<f4", ">u2"]),
    st.booleans(),
)
def test_any_keywords_and_bytes_give_a_table_or_a_clear_error(tmp_path, keys, edits, kind, mixed):
    content = bytearray(fcs(NUMBERS, kind=kind, start=400, **keys))
    for place, byte in edits:
        content[place % len(content)] = byte
    (tmp_path / "a.fcs").write_bytes(content)
    try:
        data = ts.read_table(tmp_path / "a.fcs", layout="files", compensate=mixed)
    except ts.InputError as error:
        assert keys or edits or mixed, error
    else:
        assert np.isfinite(data.values).all() and data.values.size <= len(content)


def test_a_changed_panel_is_named(tmp_path):
    (tmp_path / "a.fcs").write_bytes(fcs(EVENTS, **PANEL))
    (tmp_path / "b.fcs").write_bytes(fcs(EVENTS, **PANEL | {"P2S": "CD8"}))
    with pytest.raises(ts.InputError, match=r"b\.fcs lacks 'CD4'"):
        ts.read_table(tmp_path, layout="files")


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("facscalibur_data1", (13_367, 7)),
        ("attune_G11", (5_785, 11)),
        ("PBMC8_30min_patient1_BCR-XL", (2_838, 33)),
    ],
)
def test_real_files(public, name, shape):
    data = ts.read_table(public / "field_files" / f"{name}.fcs", layout="files")
    assert data.values.shape == shape and data.group_names.equals(pl.Series([name]))


@pytest.mark.slow
def test_compensation_is_never_lost_on_the_way_to_new_data(cli):
    write = lambda rows, path: path.write_bytes(fcs(rows, SPILLOVER="2,y1,y2,1,0.25,0,1"))  # noqa: E731
    one_file_a_group(table(), Path("samples"), write, "fcs")
    keys, quick = (
        ("data.path=samples", "data.layout=files"),
        ("inference.effort=0.1", "output.report=false"),
    )
    assert (
        cli("train", *keys, *quick, "data.compensate=true", "data.store=mixed", "run_dir=a")[0] == 0
    )
    assert cli("train", *keys, *quick, "init_from=a/fit", "run_dir=b")[0] == 0
    assert ts.load("b").elbo == pytest.approx(ts.load("a").elbo, abs=0.1)
    assert (
        "prepared with data.compensate=True"
        in cli("train", "data.path=mixed", "data.compensate=false")[1]
    )
    cli("prepare", *keys, "data.store=plain")
    for command in ("predict", "run=a"), ("train", "init_from=a/fit", *quick):
        assert "read with data.compensate=False" in cli(*command, "data.path=plain")[1]


def test_markers_that_swap_detectors_are_named_after_an_unstained_control(tmp_path):
    for name, markers in (
        ("a", {}),
        ("b", {"P1S": "CD3", "P2S": "CD4"}),
        ("c", {"P1S": "CD4", "P2S": "CD3"}),
    ):
        (tmp_path / f"{name}.fcs").write_bytes(fcs(EVENTS, **markers))
    change = "'y1' is 'CD3' in b.fcs, and 'CD4' in c.fcs"
    with pytest.raises(ts.InputError, match=change):
        ts.read_table(tmp_path, layout="files")
    assert change in ts.read_table(tmp_path, features="y1", layout="files").notes[-1]


def test_a_cofactor_may_be_given_by_detector(read):
    data = read(fcs(EVENTS, **PANEL), cofactor={"FL1-A": 100})
    np.testing.assert_allclose(data.values[:, 0], np.arcsinh(EVENTS[:, 1] / 100))


def test_the_keywords_may_come_last(tmp_path):
    events = np.arange(600, dtype="<f4").reshape(200, 3)
    whole = fcs(events, "2.0")
    text, data = whole[58 : int(whole[18:26]) + 1], events.tobytes()
    offsets = 58 + len(data), 57 + len(data) + len(text), 58, 57 + len(data), 0, 0
    header = "FCS2.0    " + "".join(f"{offset:8}" for offset in offsets)
    (path := tmp_path / "a.LMD").write_bytes(header.encode() + data + text)
    assert np.array_equal(ts.read_table(path, layout="files").values, events)
    path.write_bytes(header.encode() + data + text.replace(b"TOT|200", b"TOT|201"))
    with pytest.raises(ts.InputError, match="it has 200 events, and says 201"):
        ts.read_table(path, layout="files")
