"""AnnData, as an object or an .h5ad file: the columns of `obs`, and those of one matrix."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from torchsan.common.errors import InputError, require_module, suggest
from torchsan.data.reading.columns import unique_names
from torchsan.data.reading.frames import from_pandas
from torchsan.data.reading.source import Source, batch_rows, damaged, parsing

KIND = "AnnData"
OBS_NAMES = "obs_names"


class AnnDataSource(Source):
    """Only the matrix's columns are default features. A column of `obs` whose name clashes with
    one of them is called `obs.NAME`."""

    keys = ("matrix",)
    measured = True

    def __init__(self, name: str, obs: Any, matrix: Any, variables: list[str]) -> None:
        """`matrix` is (N, len(variables)), dense or sparse by rows, and may still be on disk."""
        if tuple(matrix.shape) != (len(obs), len(variables)):
            raise damaged(name, KIND, f"its matrix has shape {matrix.shape}, for {len(obs)} rows")
        self.name = name
        self.variables = unique_names(variables)
        self.places = {variable: place for place, variable in enumerate(self.variables)}
        obs_columns = {str(obs.index.name or OBS_NAMES): obs.index.to_series(), **obs}
        names = unique_names([f"obs.{x}" if x in self.places else str(x) for x in obs_columns])
        self.obs = dict(zip(names, obs_columns.values(), strict=True))
        self.columns = [*self.obs, *self.variables]
        self.matrix = matrix

    def candidates(self) -> list[str]:
        return self.variables

    def batches(self, columns: list[str]) -> Iterator[pl.DataFrame]:
        obs_columns = pl.DataFrame({x: from_pandas(self.obs[x]) for x in columns if x in self.obs})
        variables = [name for name in columns if name in self.places]
        places = [self.places[name] for name in variables]
        step = batch_rows(len(self.variables))
        for start in range(0, self.matrix.shape[0], step):
            with parsing(self.name, KIND):
                block = self.matrix[start : start + step][:, places]
                block = block.toarray() if hasattr(block, "toarray") else block
                block = np.ma.filled(np.ma.asarray(block, np.float64), np.nan)
                block = np.array(block.T, order="C")
            measured = map(pl.Series, variables, block)
            yield pl.DataFrame([*obs_columns.slice(start, step), *measured])


def is_anndata(source: Any) -> bool:
    return all(hasattr(type(source), name) for name in ("obs", "obsm", "var_names"))


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", "zarr.json"))


def _several_modalities(name: str, modalities: Any) -> InputError:
    first = next(iter(modalities), "rna")
    return InputError(
        f"{name} is MuData, with the modalities {list(modalities)}. Give one of them, such as "
        f"mdata[{first!r}], or save it with mdata[{first!r}].write_h5ad(...)."
    )


def from_object(cells: Any, wanted: str | None, name: str = "The AnnData") -> AnnDataSource:
    if hasattr(type(cells), "mod"):
        raise _several_modalities(name, cells.mod)
    matrices = {"X": cells.X, "raw": cells.raw and cells.raw.X}
    for slot in "layers", "obsm":
        matrices |= {f"{slot}/{key}": x for key, x in getattr(cells, slot).items() if key}
    key = _matrix_key(name, matrices, wanted)
    variables = (cells.raw if key == "raw" else cells).var_names
    matrix = matrices[key]
    with parsing(name, KIND):
        if hasattr(matrix, "to_memory"):
            matrix = _sparse(matrix.group)
        elif sparse.issparse(matrix):
            matrix = matrix.tocsr()
    return _with_names(name, cells.obs, key, matrix, variables)


def from_h5ad(path: Path, wanted: str | None) -> AnnDataSource:
    """An .h5ad file or a .zarr store. The matrix stays on disk, and no other is read."""
    library = "zarr" if path.is_dir() else "h5py"
    io = require_module("anndata.io", f"The file {path.name}")
    store = require_module(library, f"The file {path.name}")
    with parsing(path.name, KIND):
        opener = store.open_group if path.is_dir() else store.File
        file = opener(path.absolute(), mode="r")  # it closes with the last use of the matrix
        if "mod" in file:
            raise _several_modalities(path.name, file["mod"])
        if "obs" not in file:
            raise InputError(
                f"{path.name} has no table `obs`, so is not AnnData. Export it as .h5ad."
            )
        if not isinstance(file["obs"], store.Group):  # as anndata wrote it before version 0.7
            read = io.read_zarr if path.is_dir() else io.read_h5ad
            return from_object(read(path.absolute()), wanted, path.name)
        matrices = {"X": file.get("X"), "raw": file.get("raw/X")}
        for slot in "layers", "obsm":
            matrices |= {f"{slot}/{key}": file[slot][key] for key in file.get(slot, ())}
        key = _matrix_key(path.name, matrices, wanted)
        matrix = matrices[key]
        if isinstance(matrix, store.Group):
            is_table = matrix.attrs.get("encoding-type") == "dataframe"
            matrix = io.read_elem(matrix) if is_table else _sparse(matrix)
        variables = io.read_elem(file["raw/var" if key == "raw" else "var"]).index
        return _with_names(path.name, io.read_elem(file["obs"]), key, matrix, variables)


def _matrix_key(name: str, matrices: Mapping[str, Any], wanted: str | None) -> str:
    """The key of the wanted matrix. It needs `layers/` or `obsm/` only if both have that name."""
    present = [key for key, x in matrices.items() if x is not None]
    wanted = wanted or "X"
    candidates = [key for key in present if wanted in (key, key.partition("/")[2])]
    if wanted in present:
        return wanted
    if len(candidates) == 1:
        return candidates[0]
    if not present:
        raise InputError(f"{name} holds no matrix. Give its `obs` as a table.")
    fault = "more than one" if candidates else "no"
    hint = suggest("", candidates or present)
    raise InputError(f"{name} has {fault} matrix {wanted!r} (data.matrix). {hint}")


def _with_names(name: str, obs: Any, key: str, matrix: Any, variables: Any) -> AnnDataSource:
    if hasattr(matrix, "iloc"):
        matrix = matrix.select_dtypes(["number", "bool"])
        variables = matrix.columns
        matrix = matrix.to_numpy(np.float64, na_value=np.nan)
    elif key.startswith("obsm/"):
        matrix = matrix[:][:, None] if len(matrix.shape) == 1 else matrix
        variables = [f"{key.removeprefix('obsm/')}_{i + 1}" for i in range(matrix.shape[1])]
    return AnnDataSource(name, obs, matrix, list(map(str, variables)))


def _sparse(group: Any) -> Any:
    """A sparse matrix in a file. One that is stored by columns must be read whole."""
    if group.attrs["encoding-type"] == "csr_matrix":
        return _SparseRows(group)
    parts = tuple(group[name][:] for name in ("data", "indices", "indptr"))
    return _checked(sparse.csc_array(parts, tuple(group.attrs["shape"]))).tocsr()


class _SparseRows:
    """Runs of rows from a file. anndata's own class for this breaks with new releases of SciPy."""

    def __init__(self, group: Any) -> None:
        self.group = group
        self.shape = tuple(map(int, group.attrs["shape"]))

    def __getitem__(self, rows: slice) -> Any:
        starts = self.group["indptr"][rows.start : rows.stop + 1]
        cells = (self.group[name][starts[0] : starts[-1]] for name in ("data", "indices"))
        shape = len(starts) - 1, self.shape[1]
        return _checked(sparse.csr_array((*cells, starts - starts[0]), shape))


def _checked(matrix: Any) -> Any:
    """A damaged index would crash SciPy's compiled code."""
    matrix.check_format(full_check=True)
    return matrix
