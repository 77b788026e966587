import csv
import gzip
import io
import subprocess
import sys
import uuid
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest
import torch
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather
from scipy.special import ndtri
from tables import by_row

import torchsan as ts
from torchsan.data.reading import decoding

CLEAN = "artist,plays,energy\nBeyoncé,1200.5,0.25\n007,-3,0.5\nNan,45000,0.125\n7,8,1e-3\n"
CLEAN += "None,2,4\n007,1,2\n"
LABELS = ["Beyoncé", "007", "Nan", "7", "None", "007"]
VALUES = [[1200.5, 0.25], [-3, 0.5], [45000, 0.125], [8, 0.001], [2, 4], [1, 2]]
LINES = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, group="artist", **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ts.read_table(path, group, **options)

    return read


def numbered(header, delimiter=","):
    body = [
        f'"{i + 1}"{delimiter}{line.replace(",", delimiter)}' for i, line in enumerate(LINES[1:])
    ]
    return "\n".join([header + LINES[0].replace(",", delimiter), *body])


FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "excel's hint": "sep=;\n" + EUROPEAN,
    "thousands": CLEAN.replace("1200.5", '"1,200.5"').replace("45000", '"45,000"'),
    "european thousands": EUROPEAN.replace("1200,5", "1.200,5").replace("45000", "45.000"),
    "spaced thousands": EUROPEAN.replace("1200,5", "1\u202f200,5").replace("45000", "45 000"),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in LINES),
    "quoted and spaced": "\n".join('"' + line.replace(",", '", "') + '"' for line in LINES),
    "padded": CLEAN.replace(",", " , "),
    "blank rows": "\n\n" + CLEAN.replace("\nNan", "\n\n,,\n  \nNan") + ",,\n\n",
    "title": "Plays by artist, 2020\n\n" + CLEAN,
    "padded title": "artist,,\n,,\n" + CLEAN,
    "other case": CLEAN.replace("artist,plays,energy", " Artist ,PLAYS,Energy"),
    "trailing delimiter": "\n".join([LINES[0], *(line + "," for line in LINES[1:])]),
    "pandas index": numbered(","),
    "pandas index, saved twice": numbered("Unnamed: 0,"),
    "r write.csv": numbered('"",'),
    "r write.table": numbered("", " "),
    "typographic minus": CLEAN.replace("-3", "−3"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("features", [None, ["plays", "energy"]])
def test_every_form_reads_like_the_clean_file(read, form, features):
    data = read(FORMS[form], features=features)
    assert by_row(data) == (LABELS, VALUES)
    assert data.row_numbers.tolist() == list(range(6))


def test_every_container_reads_alike(tmp_path):
    columns = {"artist": LABELS, "plays": [v[0] for v in VALUES], "energy": [v[1] for v in VALUES]}
    frame, table = (
        pl.DataFrame(columns, strict=False),
        pd.DataFrame(columns, index=[5, 3, 9, 1, 0, 2]),
    )
    table.to_parquet(tmp_path / "a.parquet")
    frame.write_ipc(tmp_path / "a.arrow")
    frame.write_ipc_stream(tmp_path / "a.arrows")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        book.add_worksheet("About").write(0, 0, "Exported on Monday")
        sheet = book.add_worksheet("Data")
        for row, cells in enumerate([["Plays"], [], frame.columns, *frame.rows()]):
            sheet.write_row(row, 1, cells)
    frames = (
        frame,
        frame.lazy(),
        table,
        table.set_index("artist"),
        table.astype({"artist": "category"}),
    )
    for source in *tmp_path.iterdir(), *frames:
        assert by_row(ts.read_table(source, "artist")) == (LABELS, VALUES), source
    assert by_row(ts.GroupedData.from_frame(table, group="artist")) == (LABELS, VALUES)
    for values in VALUES, np.array(VALUES), torch.tensor(VALUES, dtype=torch.float64):
        assert by_row(ts.GroupedData(values, LABELS)) == (LABELS, VALUES)
    assert by_row(ts.GroupedData([[1, 2], np.array([3])])) == (["0", "0", "1"], [[1], [2], [3]])
    assert list(ts.GroupedData([1, 2, 3], torch.tensor([10, 9, 10])).group_names) == ["9", "10"]


def test_a_workbook_keeps_every_digit_and_asks_which_sheet(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        for name in "2019", "2020":
            sheet = book.add_worksheet(name)
            sheet.write_row(0, 0, ["g", "y"])
            sheet.write_row(1, 0, [int(name), 1.234567891e-12])
    with pytest.raises(ts.InputError, match=r"data\.sheet"):
        ts.read_table(tmp_path / "a.xlsx", "g")
    assert by_row(ts.read_table(tmp_path / "a.xlsx", "g", sheet=2020)) == (
        ["2020"],
        [[1.234567891e-12]],
    )


@pytest.mark.slow
@settings(max_examples=150)
@given(
    rows=st.lists(
        st.tuples(
            st.text('aZé7 0,;\t|"=-#', min_size=1, max_size=6).map(str.strip).filter(bool),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=12,
    ),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.booleans(),
)
def test_a_table_is_read_right_or_refused_as_ambiguous(
    tmp_path_factory, rows, delimiter, decimal, encoding, line_end, quoting, title
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    writer.writerows([["My export"], []] * title + [["name", "y"]])
    writer.writerows((label, repr(value).replace(".", decimal)) for label, value in rows)
    path = tmp_path_factory.mktemp("table") / "a.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    try:
        data = ts.read_table(path, "name", "y")
    except ts.InputError as error:
        assert "data.decimal=" in str(error) or "data.encoding=" in str(error)
        data = ts.read_table(path, "name", "y", decimal=decimal, encoding=encoding)
    assert by_row(data) == ([label for label, _ in rows], [[value] for _, value in rows])


@pytest.mark.slow
@settings(max_examples=200)
@given(
    content=st.binary(max_size=40) | st.text('g,y\n\r";1.\t \ufeff', max_size=40).map(str.encode)
)
def test_no_bytes_give_a_traceback(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("table") / "a.csv"
    for prefix in b"", b"g,y\n", b"PAR1", b"\x1f\x8b", b"PK\x03\x04", b"ARROW1":
        path.write_bytes(prefix + content)
        try:
            assert np.isfinite(ts.read_table(path, "g").values).all()
        except ts.InputError as error:
            assert str(error)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("g;y\na;1.234\nb;5.678\n", {}, r"'1.234'.*row 0.*data\.decimal=point"),
        ('g,y\na,12\nb,"5,678"\n', {}, r"'5,678'.*row 1.*data\.decimal=point"),
        ("g;y\na;1,5\nb;2,5\nc;3.5\n", {}, r"'3.5'.*row 2"),
        ("g,y\na,1\nb,2\nc,12 kg\n", {}, r"'12 kg' in column 'y', row 2"),
        ("g,y,z\na,$1,1\nb,$2,2\n", {}, r"'\$1' in column 'y', row 0"),
        ("g,y\na,1\nb,2\nc,3,4\n", {}, r"Row 2 .* 3 fields"),
        ('g,y,t\na,1,"x\nb,2,y\nc,3,z"\n', {}, r"quote in column 't', row 0"),
        ("g,y,y\na,1,2\n", {"features": "y"}, r"2 columns called 'y'"),
        ("g,energy\na,1\n", {"features": "enrgy"}, r"no column 'enrgy'.*'energy'"),
        ("g,y\na,1\n", {"features": ["y", "g"]}, "named twice"),
        ("g,y\na,1\nb,2\nTotal,3\n", {}, r"line of totals.*row 2"),
        ("g,y\n", {}, "no usable rows"),
        ("", {}, "is empty"),
        ("g,t\na,b\n", {}, "no numeric column"),
        ("g,y\na,1\nb,0\n", {"transform": "log"}, r"not above 0.*row 1"),
        ("g,y\na,1\n", {"transform": "lgo"}, r"'log'"),
        ("g,y\na,1\n", {"transform": {"z": "log"}}, r"'z', which is not a feature"),
        ("g,y\na,1\n", {"min_group_size": 2}, r"data\.min_group_size"),
        ("g,y\na,1\n", {"encoding": "klingon"}, r"data\.encoding=klingon"),
        (gzip.compress(b"g,y\n" + b"a,1\n" * 999, mtime=0)[:-12], {}, "cannot be read"),
    ],
)
def test_what_cannot_be_read_safely_is_refused_with_a_hint(read, content, options, expected):
    with pytest.raises(ts.InputError, match=expected):
        read(content, "g", **options)


def test_keys_settle_what_is_ambiguous(read):
    assert by_row(read("g;y\na;1.234\n", "g", decimal="comma"))[1] == [[1234]]
    assert by_row(read("g;y\na;1.234\n", "g", decimal="point"))[1] == [[1.234]]
    assert by_row(read("g,y\nПривет,1\n".encode("cp1251"), "g", encoding="cp1251"))[0] == ["Привет"]
    assert "'Beyoncé' looks wrong" in read(FORMS["cp1252"]).notes[-1]


def test_a_column_that_changes_far_down_is_read_right_or_refused_with_the_row(read, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 1000)
    head = "g;y;t\n" + '1;2;"two\nlines"\n' * 3000
    labels, values = by_row(read((head + "é;2,5;x\n").encode("cp1252"), "g", features="y"))
    assert (labels[-2:], values[-2:], len(labels)) == (["1", "é"], [[2], [2.5]], 3001)
    with pytest.raises(ts.InputError, match="'oops' in column 'y', row 3000"):
        read(head + "1;oops;x\n", "g")


def test_missing_values_are_refused_or_dropped_with_their_rows_kept(read):
    content = "g,y,t\na,1,A\na,,B\n,3,C\nb,inf,D\nb,NA,E\nb,6,F\n"
    with pytest.raises(ts.InputError, match=r"4 rows.*3 with.*'y', first in row 1.*missing=drop"):
        read(content, "g")
    data = read(content, "g", missing="drop", keep="t")
    assert "Dropped 4 rows" in data.notes[-1]
    assert data.row_numbers.tolist() == [0, 5] and data.kept.collect()["t"].to_list() == ["A", "F"]


@pytest.mark.parametrize(
    ("values", "groups"),
    [
        ([1, np.nan], [0, 1]),
        ([1, 2], [0]),
        ([1, 2], ["a", None]),
        (["x"], [0]),
        ([], []),
        ([1], None),
    ],
)
def test_bad_arrays_are_refused(values, groups):
    with pytest.raises(ts.InputError):
        ts.GroupedData(values, groups)


def test_several_columns_form_the_group(read):
    data = read("a,b,y\nx|y,z,1\nx,y|z,2\nx,1,3\nx,1,4\n", ["a", "b"])
    assert data.group_sizes.tolist() == [1, 1, 2] and data.group_names[2] == "x|1"


@pytest.mark.parametrize("corner", ["taxon,", ",", ""])
def test_an_abundance_table_keeps_its_row_names(read, corner):
    data = read(f"{corner}s1,s2\nE. coli,0,5\nB. fragilis,2,7\n", None, layout="wide")
    assert by_row(data) == (["s1", "s2", "s1", "s2"], [[0], [5], [2], [7]])
    assert data.row_numbers.tolist() == [0, 0, 1, 1]
    assert data.kept.collect().to_series().to_list() == ["E. coli"] * 2 + ["B. fragilis"] * 2


def test_transforms_and_size_filters(read):
    content = "g,a,b,c,d\nx,1,0,2,10\nx,10,9,4,20\nx,100,99,9,50\nsmall,5,5,500,900\n"
    transform = {"a": "log", "b": "log1p", "C": "standardise", "d": "minmax_probit"}
    data = read(content, "g", transform=transform, min_group_size=2)
    logs, c = np.log([1, 10, 100]), np.array([2, 4, 9])
    expected = np.c_[logs, logs, (c - 5) / c.std(), ndtri([1 / 6, 0.25, 5 / 6])]
    assert data.values == pytest.approx(expected) and "Left out 1 group" in data.notes[-1]


@pytest.mark.slow
def test_the_raw_spotify_table_becomes_the_papers_from_one_config(cli, public):
    quick = "inference.moves=false", "inference.starts=1", "inference.max_iterations=10"
    cli(
        "train",
        "data=spotify_raw",
        f"data.path={public}/spotify_raw.csv",
        *quick,
        "output.report=false",
        "run_dir=a",
    )
    ours, theirs = pl.read_csv("a/observations.csv"), pl.read_csv(public / "spotify.csv")
    assert set(ours["group"]) == set(theirs["artist"]) and "name" in ours.columns
    medians = np.median(ts.load("a")._result.sample.values, 0)
    assert medians == pytest.approx(theirs[:, 2:].median().row(0), abs=0.05)


@pytest.mark.parametrize(
    "content", ["id,g,x\n1,a,2,5\n2,a,3,7\n", "n\tg\tx\ns1\ta\t2.5\t10\ns2\tb\t1\t7\n"]
)
def test_a_stray_cell_on_every_row_is_not_taken_for_row_names(read, content):
    with pytest.raises(ts.InputError, match="4 fields where the header has 3"):
        read(content, "g", features="x")


def test_aligned_columns_and_cells_of_several_lines(read):
    assert by_row(read(' g    x  \n "a  b"  1.5\n c   2\n', "g")) == (["a  b", "c"], [[1.5], [2]])
    assert by_row(read('g,x,t\na,1.5,"Flat 2\n12, High St, Leeds"\nb,2,x\n', "g"))[1] == [
        [1.5],
        [2],
    ]


def test_totals_titles_and_identifiers_in_a_wide_table_are_not_data(read):
    content = "Study 4,2020,,\n#OTU ID,A,B,Total\n1001,1,2,3\n1002,3,4,7\nTotal,4,6,10\n"
    with pytest.raises(ts.InputError, match="line of totals"):
        read(content, None, layout="wide")
    data = read(content, None, layout="wide", missing="drop")
    assert by_row(data) == (["A", "B"] * 2, [[1], [2], [3], [4]])
    assert by_row(read("Study 4,2020\nid,A,B\n7,1,2\n8,3,4\n", None, layout="wide")) == by_row(data)


def test_true_numbers_beside_text_keep_their_value(tmp_path):
    rows = [("g", "x", "y", "z"), ("a", 1.125, "1,5", 2.375), ("b", 4, "2,5", "NA")]
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(rows):
            sheet.write_row(i, 0, row)
    assert by_row(ts.read_table(tmp_path / "a.xlsx", "g", missing="drop"))[1] == [
        [1.125, 1.5, 2.375]
    ]
    frame = pd.DataFrame(rows[1:], columns=rows[0], dtype=object)
    assert by_row(ts.read_table(frame, "g", ["x", "y"]))[1] == [[1.125, 1.5], [4, 2.5]]


@pytest.mark.parametrize(
    "labels",
    [
        pd.to_datetime(["2020-01-01", "2020-02-01"]),
        pd.to_datetime(["2020-01-01 10:30", "2020-01-01 11:30"]),
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.cut([1, 9], [0, 5, 10]),
        [True, False],
        [0.5, 1.5],
    ],
)
def test_typed_labels_are_spelt_as_in_the_file_that_pandas_writes(read, labels):
    frame = pd.DataFrame({"g": labels, "y": [1, 2], "unused": pd.arrays.SparseArray([0, 1])})
    expected = by_row(read(frame.to_csv(), "g", features="y"))
    for source in frame, frame.set_index("g"):
        assert by_row(ts.read_table(source, "g", "y")) == expected
    assert by_row(ts.GroupedData([1, 2], frame["g"])) == expected


def odd_table():
    """A table of columns that Polars cannot take as they are, and each one's first label."""
    times = pd.to_datetime(["2020-01-01 10:30+05:30", "2020-01-01 11:30+05:30"])
    huge = [Decimal(10**60 + 1), Decimal(10**60 + 2)]
    columns = {
        "period": (pa.array(pd.period_range("2020-01", periods=2, freq="M").array), "2020-01"),
        "zoned": (pa.array(times), "2020-01-01 10:30:00+05:30"),
        "nested": (pa.array([[t] for t in times], pa.list_(pa.timestamp("us", "+05:30"))), None),
        "wide": (pa.array([Decimal("1.25"), Decimal("2.50")], pa.decimal256(50, 2)), "1.25"),
        "huge": (pa.array(huge, pa.decimal256(70)), str(huge[0])),
        "uuid": (pa.array([bytes(16), b"1" * 16], pa.uuid()), str(uuid.UUID(int=0))),
    }
    if hasattr(pa, "json_"):
        columns["json"] = pa.array(['{"a":1}', '{"a":2}'], pa.json_()), '{"a":1}'
    table = pa.table({"g": ["a", "b"], "y": [1.0, 2.0]} | {k: v[0] for k, v in columns.items()})
    return table, {name: label for name, (_, label) in columns.items() if label}


@pytest.mark.parametrize("container", ["parquet", "arrow", "memory"])
def test_every_arrow_type_is_read_if_used_and_harmless_if_not(tmp_path, container):
    source, labels = odd_table()
    if container != "memory":
        write = pyarrow.parquet.write_table if container == "parquet" else feather.write_feather
        write(source, source := tmp_path / "table")
    data = ts.read_table(source, "g", keep=["nested", "zoned"])
    assert data.feature_names == ("y", "wide", "huge")
    assert data.values[0].tolist() == [1, 1.25, 1e60]
    for name, label in labels.items():
        names = ts.read_table(source, name, "y").group_names
        assert len(names) == 2 and names[0] == label


@pytest.mark.slow
def test_periods_are_read_where_pandas_has_not_been_imported(tmp_path):
    pyarrow.parquet.write_table(odd_table()[0], tmp_path / "a.parquet")
    code = "import torchsan as ts; print(*ts.read_table('a.parquet', 'period', 'y').group_names)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed == "2020-01 2020-02\n"


def test_an_unused_pandas_column_never_matters():
    class Unprintable:
        def __str__(self):
            raise RuntimeError

    zoned = pd.to_datetime(["2020-01-01 10:30+05:30"] * 2)
    frame = pd.DataFrame({"g": ["a", "b"], "y": [1, 2], "t": zoned, "z": [1j, 2j]})
    assert by_row(ts.read_table(frame, "g")) == (["a", "b"], [[1], [2]])
    assert ts.read_table(frame.assign(o=Unprintable()), "t", "y").n_groups == 1


def test_every_index_column_is_left_out(read, tmp_path):
    frame = pd.DataFrame({"g": list("ababab"), "X": [4, 1, 9, 2, 30, 7], "y": [0.5] * 6})
    for _ in range(3):
        content = frame.to_csv()
        assert read(content, "g").feature_names == ("X", "y")
        frame = pd.read_csv(io.StringIO(content))
    shuffled = frame.sample(5, random_state=0).reset_index().reset_index()
    assert read(shuffled.to_csv(), "g").feature_names == ("X", "y")
    from_r = '"","X.1","X","g","y"\n' + "".join(f'"{i}",{i},{i},"a",0.5\n' for i in (1, 2, 3))
    assert read(from_r, "g").feature_names == ("y",)
    frame.rename_axis("id").sample(5, random_state=0).to_parquet(tmp_path / "a.parquet")
    assert ts.read_table(tmp_path / "a.parquet", "g").feature_names == ("X", "y")


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp949", ["뵈맴성 꾸껙", "Old Mill"]),
        ("cp949", ["남", "여"]),
        ("cp949", ["서울1", "부산2"]),
        ("cp949", ["A동", "B동"]),
        ("gbk", ["A组", "B组"]),
        ("gbk", ["男", "女"]),
        ("gbk", ["患者01", "对照02"]),
        ("big5", ["台北", "中文"]),
        ("cp932", ["テスト", "サンプル"]),
        ("cp932", ["東京", "大阪"]),
        ("euc_jp", ["東京", "大阪"]),
        ("cp1251", ["да", "нет"]),
        ("cp1253", ["Αθήνα", "Πάτρα"]),
        ("cp1256", ["مصر", "عمان"]),
        ("cp874", ["ชาย", "หญิง"]),
    ],
)
def test_another_script_is_never_misread_silently(read, encoding, labels):
    """Two short words can pass for Western text. The groups are then right, and a note warns."""
    content = "site,y\n{},2\n{},3\n".format(*labels).encode(encoding)
    assert by_row(read(content, "site", encoding=encoding))[0] == labels
    try:
        data = read(content, "site")
    except ts.InputError as error:
        assert "data.encoding=" in str(error)
    else:
        assert data.n_groups == 2 and "looks wrong" in data.notes[-1]


@pytest.mark.parametrize("n_plain_rows", [0, 30_000])
@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", "Москва Казань Пермь"),
        ("cp1253", "Αθήνα Πάτρα Βόλος"),
        ("gbk", "北京 上海 广州 深圳"),
        ("cp949", "서울 부산 대구 인천"),
        ("cp932", "東京 大阪 京都"),
    ],
)
def test_another_script_is_refused_however_late_it_comes(read, encoding, words, n_plain_rows):
    content = "g,y\n" + "a,1.5\n" * n_plain_rows + "".join(f"{x},2.5\n" for x in words.split())
    with pytest.raises(ts.InputError, match=r"data\.encoding=cp1251"):
        read(content.encode(encoding), "g")


def test_a_file_that_changes_its_encoding_far_down_is_refused(read):
    content = ("g,y\n" + "é,1.5\n" * 2000).encode() + "é,2.5\n".encode("cp1252")
    with pytest.raises(ts.InputError, match=r"data\.encoding"):
        read(content, "g")


@pytest.mark.parametrize("label", ["→", "Я", "Ж", "✓ß", "α男", "😀😀"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-32"])
def test_unicode_is_read_however_odd_it_looks(read, label, encoding):
    assert by_row(read(f"g,y\n{label},1\n".encode(encoding), "g"))[0] == [label]


@pytest.mark.parametrize(
    "label",
    ["Conceição", "Größe", "Jyväskylää", "à", "5\u00a0€", "«\u00a0été\u00a0»", "½L", "£££", "¿Él?"],
)
def test_western_text_is_read(read, label):
    content = "g,y\n" + f"{label},1\n" * 50
    assert by_row(read(content.encode("cp1252"), "g"))[0] == [label] * 50


@pytest.mark.parametrize("form", ["{}–99 €", "£{}", "{}.5 °C", "Jyväskylä {}", "très élevé {}"])
def test_many_western_labels_are_read(read, form):
    labels = [form.format(number) for number in range(100)]
    content = "g,y\n" + "".join(f"{label},1.5\n" for label in labels)
    assert by_row(read(content.encode("cp1252"), "g"))[0] == labels


def test_dropping_names_the_groups_that_vanish_and_counts_what_it_does_not_list(read):
    header, full = "g," + ",".join(f"x{i}" for i in range(8)), ",1" * 8
    content = "\n".join([header, "kept" + full, "kept" + "," * 8, "gone" + "," * 8, "7" + full])
    dropped, lost = read(content, "g", missing="drop").notes[-2:]
    assert "'x4'" in dropped and "3 more such faults in other columns" in dropped
    assert lost == "1 group lost every row: 'gone'."
    with pytest.raises(ts.InputError, match="3 more such faults"):
        read(content, "g")


@pytest.mark.parametrize(
    "twin", ["Site\u00a0É-A", "Site  É-A", "Site É\u200b-A", "Site E\u0301-A", "Site É–\u0410"]
)
def test_labels_that_look_the_same_are_named(read, twin):
    labels = ["Site É-A", twin, "Site É-B"]
    table = "g,y\n" + "".join(f"{label},1\n" for label in labels)
    for data in read(table, "g", features="y"), ts.GroupedData([1, 2, 3], labels):
        (note,) = data.notes
        assert data.n_groups == 3 and f"{labels[0]!a} and {twin!a}." in note
    assert not ts.GroupedData([1, 2], labels[1:]).notes


@pytest.mark.parametrize("twin", ["ANN", "Ann."])
def test_labels_that_differ_in_case_or_a_full_stop_are_named(twin):
    (note,) = ts.GroupedData([1, 2, 3], ["Ann", twin, "Bo"]).notes
    assert "'Ann'" in note and repr(twin) in note and "Bo" not in note


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_chunks_may_end_anywhere(read, monkeypatch, encoding, line_end):
    rows = 'é,1.5,"two\nlines"\n日本,2.5,x\n' * 10 + 'é,3.5,5" disk\n'
    content = f"A title\n\n\ng,y,t\n{rows}".replace("\n", line_end).encode(encoding)
    for size in 12, 17, 40:
        monkeypatch.setattr(decoding, "CHUNK_BYTES", size)
        monkeypatch.setattr(decoding, "HEAD_BYTES", len(content))
        assert by_row(read(content, "g", features="y"))[1] == [[1.5], [2.5]] * 10 + [[3.5]]


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8", "utf-16"])
def test_a_sample_sheet_is_unicode_or_in_the_code_page_of_the_data(read, tmp_path, encoding):
    (tmp_path / "sheet.csv").write_text("g,town\nда,Пермь\n", encoding)
    content = "g,y\nда,1\n".encode("cp1251")
    data = read(content, "g", encoding="cp1251", sample_sheet=tmp_path / "sheet.csv")
    assert data.facts["town"].to_list() == ["Пермь"]


@pytest.mark.parametrize("encodings", [("utf-8", "cp1252"), ("cp1252", "utf-8")])
@pytest.mark.parametrize("rows", [5, 500])
def test_files_that_were_joined_in_two_encodings_do_not_split_a_group(encodings, rows, tmp_path):
    parts = [("Zürich,1\nGenève,2\n" * rows).encode(encoding) for encoding in encodings]
    (path := tmp_path / "joined.csv").write_bytes(b"".join([b"g,y\n", *parts]))
    with pytest.raises(ts.InputError, match="ave all of it as UTF-8"):
        ts.read_table(path, "g")
