"""Writing a fit to a folder."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import safetensors.torch

from torchsan.common.errors import InputError
from torchsan.common.files import checksum_of, is_vacant, recover, replacing_files
from torchsan.common.workers import ordered_map
from torchsan.data.holding.rows import Counting
from torchsan.formats import VERSION
from torchsan.formats import fit as layout
from torchsan.formats.fit import MANIFEST
from torchsan.formats.schema import Schema
from torchsan.inference.engine.packing import nest
from torchsan.inference.posterior.storage import manifest_entries, pack_posterior
from torchsan.inference.runtime.checkpoints import storable
from torchsan.io.folder import is_saved_fit
from torchsan.kernels.family import tensor
from torchsan.metaclusters.cuts import Cut
from torchsan.results.groups import GroupResults
from torchsan.results.result import FitResult, Partition
from torchsan.results.rows import Reference, RowResults


def save(fit: FitResult, path: Path, replace: bool = False) -> None:
    """`replace` lets it take the place of a saved fit, such as that of an unfinished run."""
    recover(path, MANIFEST)
    if not (replace and is_saved_fit(path)) and not is_vacant(path, MANIFEST):
        raise InputError(f"{path} already exists and is never overwritten. Choose a new path.")
    with replacing_files(path, MANIFEST, lambda: _own_files(path) if replace else ()) as folder:
        _write_posterior(fit, folder)
        _write_groups(fit.groups, folder)
        _write_partition(fit.partition, folder)
        if isinstance(fit.row_results, Reference):
            _write_reference(fit.row_results, fit.groups, folder)
        else:
            _write_rows(fit.row_results, folder)
            if len(fit.rows.numbers) < fit.n_rows:
                np.savez(folder / layout.STREAMED_COUNTS, **layout.COUNT_KEYS.dump(fit.groups))
        if fit.preprocessing.correction is not None:
            np.savez(folder / layout.CORRECTION, **fit.preprocessing.correction.pack())
        fit.run.history.write_parquet(folder / layout.HISTORY)
        manifest = _manifest(fit)
        files = sorted(folder.iterdir())
        checksums = zip(files, ordered_map(checksum_of, files), strict=True)
        manifest["checksums"] = {file.name: checksum for file, checksum in checksums}
        (folder / MANIFEST).write_text(json.dumps(manifest, indent=2), encoding="utf-8")


def _own_files(folder: Path) -> list[str]:
    if not is_saved_fit(folder):
        return []
    manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
    return [MANIFEST, *(Path(name).name for name in manifest["checksums"])]


def _manifest(fit: FitResult) -> dict[str, Any]:
    posterior = fit.posterior
    return {
        "format_version": VERSION,
        "model": fit.run.model.to_json(),
        "method": fit.run.method.to_json(),
        **layout.RUN_ENTRIES.dump(fit.run),
        "warning_codes": fit.run.warning_codes,
        "feature_names": fit.feature_names,
        "recipe": fit.recipe and fit.recipe.to_json(),
        "from_stream": fit.has_rows and fit.rows.from_stream,
        "run_length": fit.preprocessing.run_length,
        **manifest_entries(posterior),
        "metaclusters": {
            "asked": layout.ASKED_TAG | layout.ASKED_ENTRIES.dump(fit.cuts.asked),
            "groups": _cut_entries("groups", fit.cuts.groups),
            "obs": _cut_entries("obs", fit.cuts.obs),
        },
        "tests": layout.DESIGN_TAG | layout.DESIGN_ENTRIES.dump(fit.partition.design),
    }


def _cut_entries(level: str, cut: Cut) -> dict[str, Any]:
    return layout.CUT_ENTRIES[level].dump(cut) | {
        "candidates": [[candidate.number, candidate.support] for candidate in cut.candidates],
        "own_naming": cut.own_naming and list(layout.NAMING_ENTRIES.dump(cut.own_naming).values()),
    }


def _write_posterior(fit: FitResult, folder: Path) -> None:
    extras = {name: tensor(values) for name, values in fit.preprocessing.group_extras.items()}
    tensors = pack_posterior(fit.posterior) | nest(layout.GROUP_EXTRAS, extras)
    (folder / layout.POSTERIOR).write_bytes(safetensors.torch.save(storable(tensors)))


def _write_groups(groups: GroupResults, folder: Path) -> None:
    pl.DataFrame(layout.GROUP_COLUMNS.dump(groups)).write_parquet(folder / layout.GROUPS)
    _write_arrays(layout.GROUP_ARRAYS, groups, folder)
    if groups.sheet is not None:
        groups.sheet.write_parquet(folder / layout.SHEET)


def _write_partition(partition: Partition, folder: Path) -> None:
    for level, file in layout.CUTS.items():
        np.savez(folder / file, **layout.CUT_KEYS[level].dump(getattr(partition.cuts, level)))
    if (means := partition.cuts.groups.means) is not None:
        np.savez(folder / layout.GROUP_MEANS, **layout.GROUP_MEANS_KEYS.dump(means))
    if partition.consensus is not None:
        np.savez(folder / layout.CONSENSUS, **partition.consensus.pack())
    if partition.changes is not None:
        partition.changes.write_parquet(folder / layout.CHANGES)
    if partition.class_tables is not None:
        for key, table in layout.CLASS_TABLES.dump(partition.class_tables).items():
            table.write_parquet(folder / f"{key}.parquet")


def _write_rows(rows: RowResults, folder: Path) -> None:
    _write_arrays(layout.ROW_ARRAYS, rows, folder)
    _write_arrays(layout.QUANTILE_ARRAYS, rows.quantiles, folder)
    np.savez(folder / layout.SAMPLE, **layout.SAMPLE_KEYS.dump(rows.sample))
    if rows.group_moments is not None:
        _write_arrays(layout.MOMENT_ARRAYS, rows.group_moments, folder)
    if rows.rare is not None:
        _write_arrays(layout.RARE_ARRAYS, rows.rare, folder)
    if rows.described is not None:
        _write_arrays(layout.DESCRIBED_ARRAYS, rows.described, folder)
    if rows.fingerprint is not None:
        np.savez(folder / layout.FINGERPRINT, **layout.FINGERPRINT_KEYS.dump(rows.fingerprint))
    if rows.kept is not None:
        rows.kept.sink_parquet(folder / layout.KEPT)


def _write_reference(reference: Reference, groups: GroupResults, folder: Path) -> None:
    np.savez_compressed(
        folder / layout.WITHOUT_ROWS,
        **layout.BOUNDS_KEYS.dump(reference.outlier_bounds),
        **layout.REFERENCE_KEYS.dump(reference),
        **layout.COUNT_KEYS.dump(groups),
    )


def _write_arrays(schema: Schema, source: object, folder: Path) -> None:
    for key, array in schema.dump(source).items():
        if array is not None and not isinstance(array, Counting):
            np.save(folder / f"{key}.npy", array)
