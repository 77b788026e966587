"""Reading a saved fit of any version."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import safetensors.torch

from torchsan.batches.correction import Correction
from torchsan.common.errors import InputError, coded
from torchsan.common.files import checksum_of, user_path
from torchsan.data.holding.rows import Counting
from torchsan.data.holding.spec import Recipe
from torchsan.data.holding.store import scan_open_file
from torchsan.formats import VERSION
from torchsan.formats import fit as layout
from torchsan.formats.fit import MANIFEST, RUN_SUBFOLDER
from torchsan.formats.schema import Schema
from torchsan.inference.engine.packing import Tensors, unnest
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.labels import Labels
from torchsan.inference.posterior.storage import unpack_posterior
from torchsan.inference.runtime.checkpoints import storable
from torchsan.inference.runtime.threads import threaded
from torchsan.inference.settings import Method
from torchsan.io.folder import is_saved_fit
from torchsan.metaclusters.builder import MetaclusterBuilder
from torchsan.metaclusters.checks import OutlierBounds
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.cuts import Candidate, GroupCut, Metaclustering, RowCut
from torchsan.metaclusters.group_means import GroupMeans
from torchsan.metaclusters.naming import Naming
from torchsan.metaclusters.sample import RowSample
from torchsan.metaclusters.settings import Design, Metaclusters
from torchsan.models.settings import Model
from torchsan.results.counting import cross_table
from torchsan.results.cutting import make_kind_builder, make_metacluster_builder
from torchsan.results.groups import GroupResults
from torchsan.results.quantiles import Described, Quantiles
from torchsan.results.result import ClassTables, FitResult, Partition, Preprocessing, Run
from torchsan.results.rows import GroupMoments, RareRows, Reference, RowResults
from torchsan.results.user_tables import RowFingerprint


@dataclass(frozen=True)
class _Saved:
    """A saved fit's files. Only those that its manifest lists count."""

    folder: Path
    manifest: dict[str, Any]

    def has(self, file: str) -> bool:
        return file in self.manifest["checksums"]

    def table(self, file: str) -> pl.DataFrame:
        return pl.read_parquet(self.folder / file, glob=False)

    def archive(self, file: str) -> dict[str, np.ndarray]:
        with np.load(self.folder / file) as arrays:
            return dict(arrays)

    def arrays(self, schema: Schema) -> dict[str, Any]:
        """Those of its arrays that were saved, by attribute, mapped into memory."""
        return {
            attribute: np.load(self.folder / f"{key}.npy", mmap_mode="r")
            for key, attribute in schema.attributes.items()
            if self.has(f"{key}.npy")
        }


def load(path: str | Path) -> FitResult:
    """Read a fit from the folder that `Fit.save` wrote, or from a run folder."""
    folder = user_path(path)
    if not is_saved_fit(folder):
        folder /= RUN_SUBFOLDER
    if not is_saved_fit(folder):
        raise InputError(
            f"{path} holds no saved fit ({MANIFEST} is missing). Give the folder of a finished run."
        )
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        if manifest["format_version"] > VERSION:
            raise InputError(
                f"{folder} was saved in format {manifest['format_version']} by a newer torchsan; "
                f"this one reads up to format {VERSION}. Upgrade torchsan."
            )
        for name, checksum in manifest["checksums"].items():
            if checksum_of(folder / Path(name).name) != checksum:
                raise ValueError(f"{name} does not match its checksum")
        return _read(_Saved(folder, layout.migrated_manifest(manifest)))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, FileNotFoundError) as error:
        raise InputError(
            f"The saved fit in {folder} is damaged ({error}). Restore it from a copy, or fit again."
        ) from None


def _read(saved: _Saved) -> FitResult:
    tensors = storable(safetensors.torch.load_file(saved.folder / layout.POSTERIOR))
    run = _read_run(saved)
    preprocessing = _read_preprocessing(saved, tensors)
    consensus = None
    if saved.has(layout.CONSENSUS):
        consensus = Consensus.unpack(saved.archive(layout.CONSENSUS))
    rows = _read_reference(saved) if saved.has(layout.WITHOUT_ROWS) else _read_rows(saved)
    posterior = _read_posterior(saved, tensors, run, rows)
    groups = _read_groups(saved, posterior, consensus, rows)
    cuts = _read_cuts(saved)
    builder = None
    if isinstance(rows, RowResults):
        kinds = make_kind_builder(run.model, preprocessing, posterior, groups, rows.sample)
        if cuts is not None and not cuts.groups.by_pieces:
            kinds = replace(kinds, given_blur=cuts.groups.blur, means=cuts.groups.means)
        builder = make_metacluster_builder(kinds, consensus, groups, rows)
        if cuts is None:
            with threaded():
                cuts = builder.cut(Metaclusters())
    if cuts is None:
        raise ValueError("it has neither rows nor cuts")
    return FitResult(
        run=run,
        preprocessing=preprocessing,
        posterior=posterior,
        partition=_read_partition(saved, cuts, consensus, builder),
        groups=groups,
        row_results=rows,
    )


def _read_run(saved: _Saved) -> Run:
    manifest = saved.manifest
    entries = layout.RUN_ENTRIES.load(manifest)
    entries["warnings"] = tuple(map(coded, manifest["warning_codes"], entries["warnings"]))
    entries["notes"] = tuple(entries["notes"])
    return Run(
        model=Model.from_json(manifest["model"]),
        method=Method.from_json(manifest["method"]),
        history=saved.table(layout.HISTORY),
        **entries,
    )


def _read_preprocessing(saved: _Saved, tensors: Tensors) -> Preprocessing:
    manifest = saved.manifest
    correction = None
    if saved.has(layout.CORRECTION):
        correction = Correction.unpack(saved.archive(layout.CORRECTION))
    extras = unnest(layout.GROUP_EXTRAS, tensors)
    return Preprocessing(
        feature_names=tuple(manifest["feature_names"]),
        recipe=manifest["recipe"] and Recipe.from_json(manifest["recipe"]),
        correction=correction,
        group_extras={name: values.numpy() for name, values in extras.items()},
        run_length=manifest["run_length"],
    )


def _read_rows(saved: _Saved) -> RowResults:
    arrays = saved.arrays(layout.ROW_ARRAYS)
    arrays.setdefault("numbers", Counting(len(arrays["atoms"])))
    sample = RowSample(**layout.SAMPLE_KEYS.load(saved.archive(layout.SAMPLE)))
    if stored := saved.arrays(layout.QUANTILE_ARRAYS):
        quantiles = Quantiles(**stored)
    else:
        quantiles = Quantiles.of_sample(sample, len(arrays["numbers"]))
    fingerprint = None
    if saved.has(layout.FINGERPRINT):
        stored = layout.FINGERPRINT_KEYS.load(saved.archive(layout.FINGERPRINT))
        fingerprint = RowFingerprint(**stored)
    moments = saved.arrays(layout.MOMENT_ARRAYS)
    rare = saved.arrays(layout.RARE_ARRAYS)
    described = saved.arrays(layout.DESCRIBED_ARRAYS)
    return RowResults(
        **arrays,
        sample=sample,
        quantiles=quantiles,
        fingerprint=fingerprint,
        from_stream=saved.manifest.get("from_stream", False),
        group_moments=GroupMoments(**moments) if moments else None,
        rare=RareRows(**rare) if rare else None,
        described=Described(**described) if described else None,
        kept=scan_open_file(saved.folder / layout.KEPT) if saved.has(layout.KEPT) else None,
    )


def _read_reference(saved: _Saved) -> Reference:
    arrays = saved.archive(layout.WITHOUT_ROWS)
    return Reference(
        OutlierBounds(**layout.BOUNDS_KEYS.load(arrays)), **layout.REFERENCE_KEYS.load(arrays)
    )


def _group_columns(saved: _Saved) -> dict[str, Any]:
    columns = layout.GROUP_COLUMNS.load(saved.table(layout.GROUPS).to_dict())
    for name in "sizes", "clusters", "probabilities":
        columns[name] = None if columns[name].null_count() else columns[name].to_numpy()
    return columns


def _read_posterior(
    saved: _Saved, tensors: Tensors, run: Run, rows: RowResults | Reference
) -> Posterior:
    manifest = saved.manifest
    groups = _group_columns(saved)
    if isinstance(rows, RowResults):
        row_labels = rows.atoms, rows.probabilities
    else:
        row_labels = np.zeros(0, np.int16), np.zeros(0, np.float32)
    labels = Labels(groups["clusters"], groups["probabilities"], *row_labels)
    return unpack_posterior(manifest, tensors, run.model, run.method, labels)


def _read_groups(
    saved: _Saved, posterior: Posterior, consensus: Consensus | None, rows: RowResults | Reference
) -> GroupResults:
    columns = _group_columns(saved)
    if isinstance(rows, Reference) or saved.has(layout.STREAMED_COUNTS):
        file = layout.WITHOUT_ROWS if isinstance(rows, Reference) else layout.STREAMED_COUNTS
        counts = layout.COUNT_KEYS.load(saved.archive(file))
        atom_counts = counts["atom_counts"]
        piece_counts = None if consensus is None else counts["piece_counts"]
    else:
        n_groups = len(columns["names"])
        n_atoms = posterior.mixtures[0].atom_overlap.shape[1]
        atom_counts = cross_table(rows.groups, rows.atoms, (n_groups, n_atoms))
        piece_counts = None
        if consensus is not None:
            piece_counts = cross_table(rows.groups, rows.pieces, (n_groups, len(consensus)))
    return GroupResults(
        **columns,
        **saved.arrays(layout.GROUP_ARRAYS),
        sheet=saved.table(layout.SHEET) if saved.has(layout.SHEET) else None,
        atom_counts=atom_counts,
        second_fit_counts=piece_counts,
    )


def _read_cuts(saved: _Saved) -> Metaclustering | None:
    if (entries := saved.manifest["metaclusters"]) is None:
        return None
    means = None
    if saved.has(layout.GROUP_MEANS):
        means = GroupMeans(**layout.GROUP_MEANS_KEYS.load(saved.archive(layout.GROUP_MEANS)))
    return Metaclustering(
        Metaclusters(**layout.ASKED_ENTRIES.load(entries["asked"])),
        GroupCut(**_cut_fields(saved, "groups"), means=means),
        RowCut(**_cut_fields(saved, "obs")),
    )


def _cut_fields(saved: _Saved, level: str) -> dict[str, Any]:
    stored = saved.manifest["metaclusters"][level] | saved.archive(layout.CUTS[level])
    stored = layout.migrated_cut(level, stored)
    fields = layout.CUT_ENTRIES[level].load(stored) | layout.CUT_KEYS[level].load(stored)
    fields["candidates"] = tuple(Candidate(*pair) for pair in stored["candidates"])
    if stored["own_naming"]:
        values = (tuple(item) if isinstance(item, list) else item for item in stored["own_naming"])
        naming: Any = dict(zip(layout.NAMING_ENTRIES.attributes.values(), values, strict=True))
        fields["own_naming"] = Naming(**naming)
    return fields


def _read_partition(
    saved: _Saved,
    cuts: Metaclustering,
    consensus: Consensus | None,
    builder: MetaclusterBuilder | None,
) -> Partition:
    tables = {
        attribute: saved.table(f"{key}.parquet")
        for key, attribute in layout.CLASS_TABLES.attributes.items()
        if saved.has(f"{key}.parquet")
    }
    return Partition(
        cuts=cuts,
        consensus=consensus,
        builder=builder,
        design=Design(**layout.DESIGN_ENTRIES.load(saved.manifest["tests"])),
        changes=saved.table(layout.CHANGES) if saved.has(layout.CHANGES) else None,
        class_tables=ClassTables(**tables) if tables else None,
    )
