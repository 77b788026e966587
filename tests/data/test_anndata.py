import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from tables import QUICK, assert_same_fit, by_row, table

import torchsan as ts
from torchsan.data.reading import anndata_files

ROWS = table()
VALUES = ROWS.drop("g").to_numpy()


@pytest.fixture(autouse=True)
def plain_strings():
    """anndata 0.12 cannot write the string type of pandas 3."""
    with pd.option_context("future.infer_string", False):
        yield


def cells_of(kind=np.asarray):
    names = [f"cell{i}" for i in range(len(ROWS))]
    obs = pd.DataFrame({"g": pd.Categorical(ROWS["g"]), "depth": 0.5, "y1": 7}, index=names)
    cells = anndata.AnnData(kind(VALUES), obs, pd.DataFrame(index=["y1", "y2"]))
    cells.raw = anndata.AnnData(kind(VALUES[:, :1] * 3), obs, pd.DataFrame(index=["gene"]))
    cells.layers["counts"], cells.obsm["X_pca"] = kind(VALUES * 2), kind(-VALUES)
    cells.obsm["protein"] = pd.DataFrame(VALUES + 1, names, ["CD4", "CD8"]).assign(panel="a")
    cells.layers["both"] = cells.obsm["both"] = VALUES
    return cells


@pytest.fixture(params=["object", "file", "backed"])
def given(request, tmp_path, monkeypatch):
    monkeypatch.setattr(anndata_files, "batch_rows", lambda width: 50)

    def given(cells):
        if request.param == "object":
            return cells
        cells.write_h5ad(path := tmp_path / "cells.h5ad")
        return path if request.param == "file" else anndata.read_h5ad(path, backed="r")

    return given


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_array])
def test_each_matrix_is_read(given, kind):
    source = given(cells_of(kind))
    for matrix, names, values in (
        (None, ("y1", "y2"), VALUES),
        ("raw", ("gene",), VALUES[:, :1] * 3),
        ("counts", ("y1", "y2"), VALUES * 2),
        ("X_pca", ("X_pca_1", "X_pca_2"), -VALUES),
        ("obsm/protein", ("CD4", "CD8"), VALUES + 1),
    ):
        data = ts.read_table(source, "g", matrix=matrix)
        assert data.feature_names == names and by_row(data) == (
            ROWS["g"].to_list(),
            values.tolist(),
        )


def test_it_gives_the_fit_of_the_table(given):
    assert_same_fit(ts.read_table(given(cells_of()), "g"), ts.read_table(ROWS, "g"))


def test_obs_gives_features_and_kept_columns(given):
    data = ts.read_table(given(cells_of()), "g", ["depth", "obs.y1", "y1"], keep="obs_names")
    assert data.values[0].tolist() == [0.5, 7, VALUES[0, 0]]
    assert data.kept.collect()["obs_names"][-1] == "cell119"


def test_a_matrix_in_doubt_is_refused(given):
    source = given(cells_of())
    with pytest.raises(ts.InputError, match=r"no matrix 'X_umap'.*obsm/X_pca"):
        ts.read_table(source, "g", matrix="X_umap")
    with pytest.raises(ts.InputError, match=r"more than one.*'layers/both', 'obsm/both'"):
        ts.read_table(source, "g", matrix="both")


def test_a_view_is_predicted_from_the_fitted_matrix():
    cells = cells_of()
    fit = ts.fit(ts.FiSAN(), ts.read_table(cells, "g", matrix="counts"), QUICK)
    assert np.array_equal(fit.predict(cells[:40]).obs_clusters, fit.obs_clusters[:40])


def test_a_real_file(public):
    path = public / "field_files" / "Kidney_IgAN_G.h5ad"
    data = ts.read_table(path, "sampleID")
    assert data.n_groups == 634
    assert np.array_equal(data.values[data.positions], anndata.read_h5ad(path).X)


def test_a_mask_makes_empty_cells():
    masked = np.ma.masked_array(VALUES, VALUES > 1)
    cells = anndata.AnnData(masked, {"g": ROWS["g"].to_list()})
    data = ts.read_table(cells, "g", missing="marginalize")
    np.testing.assert_array_equal(by_row(data)[1], masked.filled(np.nan))


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_a_zarr_store_is_read_as_the_file_is(tmp_path, kind):
    cells_of(kind).write_zarr(path := tmp_path / "cells.zarr")
    assert by_row(ts.read_table(path, "g")) == by_row(ts.read_table(ROWS, "g"))
    chunk = max(
        (x for x in (path / "X").rglob("0*") if x.is_file()), key=lambda x: x.stat().st_size
    )
    chunk.write_bytes(chunk.read_bytes()[:40])
    with pytest.raises(ts.InputError, match=r"cells.zarr"):
        ts.read_table(path, "g")


def test_mudata_is_answered_with_its_modalities(tmp_path):
    with h5py.File(path := tmp_path / "a.h5mu", "w", userblock_size=512) as file:
        file.create_group("mod/rna"), file.create_group("obs")
    with path.open("r+b") as file:
        file.write(b"MuData (format-version=0.1.0)")
    mudata = type("MuData", (), dict.fromkeys(("obs", "obsm", "var_names", "mod"), ("rna",)))
    for source in path, mudata():
        with pytest.raises(ts.InputError, match=r"is MuData.*mdata\['rna'\]"):
            ts.read_table(source, "g")


def test_a_file_from_before_version_0_7_is_read(tmp_path):
    with h5py.File(path := tmp_path / "old.h5ad", "w") as file:
        file["X"], file["var"] = VALUES, np.array([("y1",), ("y2",)], [("index", "S2")])
        file["obs"] = np.array(list(enumerate(ROWS["g"])), [("index", "S4"), ("g", "S4")])
    assert by_row(ts.read_table(path, "g")) == by_row(ts.read_table(ROWS, "g"))
