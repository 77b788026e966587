"""A file in any format gets a clear error if it is cut short, garbled or lacks its library."""

import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from scipy import sparse
from tables import by_row, fcs, table

import torchsan as ts

ROWS = table().drop("g")


def write_h5ad(path):
    with pd.option_context("future.infer_string", False):
        anndata.AnnData(sparse.csr_matrix(ROWS.to_numpy())).write_h5ad(path)


# Each suffix's writer, library and extra.
KINDS = {
    "fcs": (lambda path: Path(path).write_bytes(fcs(ROWS)), None, None),
    "h5ad": (write_h5ad, "h5py", "anndata"),
    "sav": (lambda path: pyreadstat.write_sav(ROWS, path), "pyreadstat", "surveys"),
    "zsav": (lambda x: pyreadstat.write_sav(ROWS, x, compress=True), "pyreadstat", "surveys"),
    "por": (lambda path: pyreadstat.write_por(ROWS, path), "pyreadstat", "surveys"),
    "dta": (lambda path: pyreadstat.write_dta(ROWS, path), "pyreadstat", "surveys"),
    "sas7bdat": (lambda path: pyreadstat.write_sas7bdat(ROWS, path), "pyreadstat", "surveys"),
    "xpt": (lambda path: pyreadstat.write_xport(ROWS, path), "pyreadstat", "surveys"),
    "rds": (lambda path: rdata.write_rds(path, ROWS.to_pandas(), compression=None), "rdata", "r"),
    "rda": (lambda path: rdata.write_rda(path, {"rows": ROWS.to_pandas()}), "rdata", "r"),
    "jsonl": (ROWS.write_ndjson, None, None),
}


@pytest.fixture(params=KINDS)
def path(request, tmp_path):
    KINDS[request.param][0](str(path := tmp_path / f"rows.{request.param}"))
    return path


def test_a_file_that_is_cut_short_is_named(path):
    whole, content = by_row(ts.read_table(path, layout="files")), path.read_bytes()
    refused = 0
    for length in 0, 3, 9, 41, *(len(content) * np.linspace(0.1, 0.99, 8)).astype(int) | 1:
        path.write_bytes(content[:length].rstrip(b"}\n"))  # a cut between lines leaves no trace
        try:
            # A file may end in padding.
            assert by_row(ts.read_table(path, layout="files")) == whole, length
        except ts.InputError as error:
            refused += path.name in str(error)
        else:
            refused += length > len(content) / 2
    assert refused == 12


def test_garbled_bytes_raise_nothing_else(path):
    content, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for start in np.geomspace(1, len(content) - 9, 20).astype(int):
        path.write_bytes(content[:start] + rng.bytes(8) + content[start + 8 :])
        try:
            ts.read_table(path, layout="files")
        except ts.InputError:
            refused += 1
    assert refused


@pytest.mark.slow
def test_the_command_line_prints_no_traceback(path, cli):
    path.write_bytes(path.read_bytes()[:301])
    status, said = cli("train", f"data.path={path}", "data.layout=files")
    assert status == 2 and path.name in said and "Traceback" not in said


@pytest.mark.parametrize("suffix", ["h5ad", "sav", "rds"])
def test_a_missing_library_is_answered_with_its_command(tmp_path, monkeypatch, suffix):
    write, library, extra = KINDS[suffix]
    write(str(tmp_path / f"rows.{suffix}"))
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ts.InputError, match=rf"pip install -e '\.\[{extra}\]'"):
        ts.read_table(tmp_path, layout="files")
