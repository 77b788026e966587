import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from tables import QUICK, assert_same_fit, by_row, table

import torchsan as ts
from torchsan.data.reading import annotated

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
    cells.obsm["protein"] = pd.DataFrame(VALUES + 1, names, ["CD4", "CD8"])
    cells.layers["both"] = cells.obsm["both"] = VALUES
    return cells


@pytest.fixture(params=["object", "file", "backed"])
def given(request, tmp_path, monkeypatch):
    monkeypatch.setattr(annotated, "batch_rows", lambda width: 50)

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
