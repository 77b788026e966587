"""A small file that unpacks hugely is streamed, or refused at a stated limit."""

import bz2
import gzip
import json
import zipfile

import pytest
import xlsxwriter
from tables import table

import torchsan as ts
from torchsan.data.holding import store
from torchsan.data.reading import limits

ROWS = table()


@pytest.mark.parametrize(
    "start", ["", "g,y\n1,", "g,y\n" + "1,2\n" * 200 + '1,"', '{"g": 1}\n{"y": "']
)
def test_an_endless_line_is_refused(tmp_path, start):
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(start.encode() + b"7" * (1 << 25), 1))
    with pytest.raises(ts.InputError, match="over 8,388,608 characters"):
        ts.read_table(path, "g")


def workbook(path, stray=None):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([ROWS.columns, *ROWS.rows()]):
            sheet.write_row(number, 0, row)
        sheet.write("XFD1048576", stray, book.add_format({"bold": True}))
    return path


def test_a_stray_cell_is_refused_and_an_empty_formatted_one_is_not(tmp_path):
    assert ts.read_table(workbook(tmp_path / "a.xlsx"), "g").n_rows == len(ROWS)
    with pytest.raises(ts.InputError, match="row 1,048,576 and column XFD"):
        ts.read_table(workbook(tmp_path / "b.xlsx", "x"), "g")


def test_what_is_read_whole_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_UNPACKED", 1 << 20)
    with zipfile.ZipFile(book := workbook(tmp_path / "a.xlsx"), "a", zipfile.ZIP_DEFLATED) as file:
        file.writestr("xl/more.xml", " " * (1 << 21))
    (r_file := tmp_path / "a.rds").write_bytes(gzip.compress(b"X\n\0\0\0\3" + bytes(1 << 21)))
    (sheet := tmp_path / "sheet.csv.gz").write_bytes(gzip.compress(b"g,a\n" + b"s0,1\n" * 10**5))
    for source, keys in (book, {}), (r_file, {}), (ROWS, {"sample_sheet": sheet}):
        with pytest.raises(ts.InputError, match=r"unpacks to over \d+ MB"):
            ts.read_table(source, "g", **keys)


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 100])
def test_rows_are_streamed_if_they_turn_out_to_be_many(cli, tmp_path, monkeypatch, copies):
    monkeypatch.setattr(store, "LARGE_BYTES", 100_000)
    header, body = ROWS.write_csv().encode().split(b"\n", 1)
    (path := tmp_path / "a.csv.bz2").write_bytes(bz2.compress(header + b"\n" + body * copies))
    keys = "data.group=g", "inference.effort=0.1", "output.report=false", "run_dir=run"
    status, said = cli("train", f"data.path={path}", *keys)
    assert path.stat().st_size < 20_000 and status == 0
    assert ("Streaming from the store" in said) == (copies > 1)
    assert json.loads((tmp_path / "run/summary.json").read_text())["n_rows"] == copies * len(ROWS)
