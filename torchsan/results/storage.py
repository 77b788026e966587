"""A fit on disk: JSON, safetensors, plain arrays and Parquet. Nothing in it can run as code.

docs/formats.md describes the format. Any change to it takes a new FORMAT_VERSION and a migration.
"""

import importlib
import json
import pkgutil
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl
import safetensors.torch

from torchsan import catalogue, kernels
from torchsan.batches.correction import Correction
from torchsan.common.errors import InputError, coded
from torchsan.common.files import is_vacant, recover, replacing_files, user_path
from torchsan.common.settings import is_ours, module_of
from torchsan.data.holding.spec import Recipe
from torchsan.data.holding.store import scan_held
from torchsan.inference.engine.packing import nest, unnest
from torchsan.inference.posterior.base import Posterior, Stored
from torchsan.inference.posterior.labels import Labels
from torchsan.inference.posterior.sampled import SampledPosterior
from torchsan.inference.posterior.variational import VariationalPosterior
from torchsan.inference.runtime.checkpoints import storable
from torchsan.inference.settings import Method
from torchsan.kernels.family import Family, tensor
from torchsan.legacy.formats import migrated_cut, migrated_manifest
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.cuts import GroupCut, Metaclustering, RowCut
from torchsan.metaclusters.settings import Design, Metaclusters
from torchsan.models.settings import Model
from torchsan.results.clustering import RowFingerprint
from torchsan.results.record import ClassTables, FitRecord, GroupMoments, NoRows, Reference
from torchsan.results.sample import Described, Quantiles, RowSample

FitT = TypeVar("FitT", bound=FitRecord)

FORMAT_VERSION = 4
MANIFEST = "fit.json"
RUN_SUBFOLDER = "fit"
SCALARS = ("seed", "elbo", "converged", "fit_seconds", "run_length")
ROW_ARRAYS = ("row_numbers", "row_groups", "obs_clusters", "obs_probabilities")
OPTIONAL_ARRAYS = {
    "stored_pieces": "obs_pieces.npy",
    "strays": "strays.npy",
    "label_probabilities": "label_probabilities.npy",
    "row_weights": "row_weights.npy",
    "group_weights": "group_weights.npy",
    "expected_counts": "expected_counts.npy",
    "estimated_shares": "estimated_shares.npy",
    "stored_log_densities": "log_densities.npy",
}
MAPPED = {
    "stored_quantiles": ("quantile", Quantiles),
    "group_moments": ("group", GroupMoments),
    "described": ("described", Described),
}
PACKED: dict[str, Any] = {
    "consensus": ("pieces.npz", Consensus),
    "correction": ("batches.npz", Correction),
}
WITHOUT_ROWS = "without_rows.npz"
CUT_TYPES: dict[str, Any] = {"groups": GroupCut, "obs": RowCut}


def save(fit: FitRecord, path: Path, replace: bool = False) -> None:
    """`replace` lets it take the place of a saved fit, such as that of an unfinished run."""
    recover(path, MANIFEST)
    if not (replace and is_saved_fit(path)) and not is_vacant(path, MANIFEST):
        raise InputError(f"{path} already exists and is never overwritten. Choose a new path.")
    with replacing_files(path, MANIFEST, lambda: _own_files(path) if replace else ()) as folder:
        tensors = fit.posterior.tensors()
        tensors |= nest("group", {name: tensor(x) for name, x in fit.group_extras.items()})
        (folder / "posterior.safetensors").write_bytes(safetensors.torch.save(storable(tensors)))
        if fit.stored_reference is None:
            for name in ROW_ARRAYS:
                np.save(folder / f"{name}.npy", getattr(fit, name))
            np.savez(folder / "sample.npz", **fit.sample._asdict())
        else:
            counts: Any = {"atoms": fit.group_atom_counts, "pieces": fit.group_piece_counts}
            np.savez_compressed(folder / WITHOUT_ROWS, **fit.stored_reference._asdict(), **counts)
        for name, file in OPTIONAL_ARRAYS.items():
            if getattr(fit, name) is not None:
                np.save(folder / file, getattr(fit, name))
        for field, (file, _) in PACKED.items():
            if getattr(fit, field) is not None:
                np.savez(folder / file, **getattr(fit, field).pack())
        if fit.witnesses is not None:
            np.savez(folder / "witnesses.npz", **fit.witnesses._asdict())
        for field, (prefix, _) in MAPPED.items():
            own = getattr(fit, field)
            for name, array in own._asdict().items() if own else ():
                np.save(folder / f"{prefix}_{name}.npy", array)
        cuts: dict[str, Any] = {"asked": fit.cuts.asked.to_json()}
        for level in CUT_TYPES:
            cuts[level], arrays = getattr(fit.cuts, level).pack()
            np.savez(folder / f"{level}_cut.npz", **arrays)
        fit.groups().write_parquet(folder / "groups.parquet")
        fit.history.write_parquet(folder / "history.parquet")
        if fit.kept is not None:
            fit.kept.sink_parquet(folder / "kept.parquet")
        if fit.facts is not None:
            fit.facts.write_parquet(folder / "facts.parquet")
        if fit.stored_changes is not None:
            fit.stored_changes.write_parquet(folder / "changes.parquet")
        for name, table in fit.class_tables._asdict().items() if fit.class_tables else ():
            table.write_parquet(folder / f"{name}.parquet")
        manifest = {
            "format_version": FORMAT_VERSION,
            "model": fit.model.to_json(),
            "method": fit.method.to_json(),
            "recipe": fit.recipe and fit.recipe.to_json(),
            "family": type(fit.posterior.family).__name__,
            "family_module": module_of(type(fit.posterior.family)),
            "posterior": fit.posterior.kind,
            "metaclusters": cuts,
            "tests": fit.design.to_json(),
            "n_mixtures": len(fit.posterior.mixtures),
            "feature_names": fit.feature_names,
            "warnings": fit.warnings,
            "warning_codes": fit.warning_codes,
            "notes": fit.notes,
            **{name: getattr(fit, name) for name in SCALARS},
            "checksums": {file.name: _checksum(file) for file in sorted(folder.iterdir())},
        }
        (folder / MANIFEST).write_text(json.dumps(manifest, indent=2), encoding="utf-8")


def _own_files(folder: Path) -> list[str]:
    if not is_saved_fit(folder):
        return []
    manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
    return [MANIFEST, *(Path(name).name for name in manifest["checksums"])]


def is_saved_fit(folder: Path) -> bool:
    return (folder / MANIFEST).is_file()


def read(path: str | Path, kind: type[FitT]) -> FitT:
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
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} was saved in format {manifest['format_version']} by a newer torchsan; "
                f"this one reads up to format {FORMAT_VERSION}. Upgrade torchsan."
            )
        for name, checksum in manifest["checksums"].items():
            if _checksum(folder / Path(name).name) != checksum:
                raise ValueError(f"{name} does not match its checksum")
        return _read(folder, migrated_manifest(manifest), kind)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, FileNotFoundError) as error:
        raise InputError(
            f"The saved fit in {folder} is damaged ({error}). Restore it from a copy, or fit again."
        ) from None


def _read(folder: Path, manifest: dict[str, Any], kind: type[FitT]) -> FitT:
    catalogue.every_model()  # a file can name only classes that have been imported
    model, method = Model.from_json(manifest["model"]), Method.from_json(manifest["method"])
    tensors = storable(safetensors.torch.load_file(folder / "posterior.safetensors"))
    groups = pl.read_parquet(folder / "groups.parquet", glob=False)
    rows = _read_rows(folder, manifest["checksums"])
    for name, file in OPTIONAL_ARRAYS.items():
        if file in manifest["checksums"]:
            rows[name] = np.load(folder / file, mmap_mode="r")
    clusters, probabilities = (
        None if groups[name].null_count() else groups[name].to_numpy()
        for name in ("group_cluster", "probability")
    )
    labels = Labels(
        clusters, probabilities, rows.pop("obs_clusters"), rows.pop("obs_probabilities")
    )
    family = _family_class(manifest, model).from_stored(unnest("family", tensors))
    outcome = manifest["n_mixtures"], labels, manifest["elbo"], manifest["converged"]
    stored = Stored(model, method, family, tensors, *outcome)
    posterior = _posterior_class(manifest["posterior"]).restore(stored)
    has_kept, has_facts, has_changes = (
        f"{name}.parquet" in manifest["checksums"] for name in ("kept", "facts", "changes")
    )
    return kind(
        model=model,
        method=method,
        recipe=manifest["recipe"] and Recipe.from_json(manifest["recipe"]),
        posterior=posterior,
        extras=posterior.extras(),
        stored_cuts=_read_cuts(folder, manifest.get("metaclusters")),
        design=Design.from_json(manifest["tests"]) if "tests" in manifest else Design(),
        **{field: _packed(folder, manifest["checksums"], *x) for field, x in PACKED.items()},
        **{field: _mapped(folder, manifest["checksums"], *x) for field, x in MAPPED.items()},
        class_tables=_read_class_tables(folder, manifest["checksums"]),
        witnesses=_read_witnesses(folder, manifest["checksums"]),
        group_extras={name: x.numpy() for name, x in unnest("group", tensors).items()},
        feature_names=tuple(manifest["feature_names"]),
        warnings=tuple(map(coded, manifest["warning_codes"], manifest["warnings"])),
        notes=tuple(manifest["notes"]),
        history=pl.read_parquet(folder / "history.parquet", glob=False),
        group_names=groups["group"],
        group_sizes=groups["n_rows"].to_numpy(),
        kept=scan_held(folder / "kept.parquet") if has_kept else None,
        facts=pl.read_parquet(folder / "facts.parquet", glob=False) if has_facts else None,
        stored_changes=pl.read_parquet(folder / "changes.parquet", glob=False)
        if has_changes
        else None,
        **{name: manifest[name] for name in SCALARS},
        **labels._asdict(),
        **rows,
    )


def _read_rows(folder: Path, files: Collection[str]) -> dict[str, Any]:
    if WITHOUT_ROWS not in files:
        rows = {name: np.load(folder / f"{name}.npy", mmap_mode="r") for name in ROW_ARRAYS}
        with np.load(folder / "sample.npz") as sample:
            return rows | {"sample": RowSample(**sample)}
    with np.load(folder / WITHOUT_ROWS) as arrays:
        return dict.fromkeys([*ROW_ARRAYS, "sample"], NoRows()) | {
            "stored_reference": Reference(*(arrays[name] for name in Reference._fields)),
            "stored_atom_counts": arrays["atoms"],
            "stored_piece_counts": arrays["pieces"],
        }


def _read_cuts(folder: Path, stored: dict[str, Any] | None) -> Metaclustering | None:
    if stored is None:
        return None
    cuts = {}
    for level, cut_type in CUT_TYPES.items():
        with np.load(folder / f"{level}_cut.npz") as arrays:
            cuts[level] = cut_type.unpack(*migrated_cut(level, stored[level], dict(arrays)))
    return Metaclustering(Metaclusters.from_json(stored["asked"]), **cuts)


def _packed(folder: Path, files: Collection[str], file: str, cls: Any) -> Any:
    if file not in files:
        return None
    with np.load(folder / file) as arrays:
        return cls.unpack(dict(arrays))


def _mapped(folder: Path, files: Collection[str], prefix: str, cls: Any) -> Any:
    """A named tuple of memory-mapped arrays, or None if it was not saved."""
    names = [f"{prefix}_{name}.npy" for name in cls._fields]
    if names[0] not in files:
        return None
    return cls(*(np.load(folder / name, mmap_mode="r") for name in names))


def _read_class_tables(folder: Path, files: Collection[str]) -> ClassTables | None:
    names = [f"{name}.parquet" for name in ClassTables._fields]
    if names[0] not in files:
        return None
    return ClassTables(*(pl.read_parquet(folder / name, glob=False) for name in names))


def _read_witnesses(folder: Path, files: Collection[str]) -> RowFingerprint | None:
    if "witnesses.npz" not in files:
        return None
    with np.load(folder / "witnesses.npz") as arrays:
        return RowFingerprint(**arrays)


def _family_class(manifest: dict[str, Any], model: Model) -> type[Family]:
    name, source = manifest["family"], manifest.get("family_module")
    # Earlier releases stored no module, but only a user's kernel can bind to a user's family.
    may_be_users = source if "family_module" in manifest else not is_ours(type(model.kernel))
    if may_be_users and (found := Family.registry.users(name, source)):
        return found
    if source:
        raise InputError(
            f"This was made with {name}, which is not part of torchsan. Import {source} first; on "
            f"the command line, add imports=[{source}]."
        )
    for module in pkgutil.iter_modules(kernels.__path__):
        needs_pyro = module.name == "distributions"  # and so is slow to import
        if not (needs_pyro or is_ours(Family.registry.get(name, object))):
            importlib.import_module(f"torchsan.kernels.{module.name}")
    return Family.registry[name]


def _posterior_class(kind: str) -> type[Posterior]:
    if kind == "trained":
        from torchsan.inference.posterior.trained import TrainedPosterior  # it imports Pyro

        return TrainedPosterior
    return {known.kind: known for known in (VariationalPosterior, SampledPosterior)}[kind]


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 22):
            checksum = zlib.crc32(chunk, checksum)
    return checksum
