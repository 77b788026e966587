import gzip

import numpy as np
import pytest
from tables import assert_same_fit, by_row, table

import torchsan as ts
from torchsan.data.reading import decoding

LOG = """\
{"unit": 7, "at": {"x": 1, "y": 2.5}, "state": "on"}

{"state": "off", "at": {"y": "3.5", "x": null}, "unit": "7"}
{"unit": "é", "at": {"x": 3}, "state": null, "extra": 1}
"""


@pytest.fixture(params=[10, 1 << 20])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", request.param)

    def read(text, encoding="utf-8"):
        (path := tmp_path / "log.txt").write_text(text, encoding)
        return ts.read_table(path, "unit", ["at.x", "at.y", "state"], missing="marginalize")

    return read


def test_it_gives_the_fit_of_the_table(tmp_path):
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress(table().write_ndjson().encode()))
    assert_same_fit(ts.read_table(tmp_path, "g"), ts.read_table(table(), "g"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_lines_may_differ_in_their_keys_and_types(read, encoding):
    labels, values = by_row(data := read(LOG, encoding))
    assert labels == ["7", "7", "é"]
    np.testing.assert_equal(values, [[1, 2.5, 1], [np.nan, 3.5, 0], [3, np.nan, np.nan]])
    assert ("not read: extra" in " ".join(data.notes)) == (decoding.CHUNK_BYTES == 10)


@pytest.mark.parametrize(
    "last", ['{"unit": 8, "at', "5", "[1]", "null", '{"unit": 1} {"unit": 2}', '{"unit": NaN}']
)
def test_a_faulty_line_is_named(read, last):
    with pytest.raises(ts.InputError, match=r"Line 5 of log\.txt"):
        read(LOG + last)


def test_a_list_of_objects_is_refused(read):
    with pytest.raises(ts.InputError, match="no list round them"):
        read('[{"unit": 1}, {"unit": 2}]')
