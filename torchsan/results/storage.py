"""A fit on disk: JSON, safetensors, plain arrays and Parquet. Nothing in it can run as code.

docs/formats.md describes the format. Any change to it takes a new FORMAT_VERSION and a migration.
"""

import importlib
import json
import pkgutil
import zlib
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import safetensors.torch

import torchsan.kernels
from torchsan.data.holding.spec import Recipe
from torchsan.data.holding.store import scan_held
from torchsan.errors import InputError
from torchsan.files import is_vacant, recover, replacing_files, user_path
from torchsan.inference.engine import packing
from torchsan.inference.engine.packing import Tensors, nest, unnest
from torchsan.inference.engine.state import BoundModel
from torchsan.inference.settings import Method
from torchsan.kernels.family import Family, tensor
from torchsan.models.settings import Model, NestedModel
from torchsan.results.fit import Fit
from torchsan.results.posterior import Mixture, Posterior
from torchsan.results.sample import RowSample

FORMAT_VERSION = 1
MANIFEST = "fit.json"
RUN_SUBFOLDER = "fit"
SCALARS = ("seed", "elbo", "converged", "fit_seconds")
ROW_ARRAYS = ("row_numbers", "row_groups", "obs_clusters", "obs_probabilities")
MIXTURE_TENSORS = tuple(field.name for field in fields(Mixture) if field.name != "family")


def save(fit: Fit, path: Path) -> None:
    recover(path, MANIFEST)
    if not is_vacant(path, MANIFEST):
        raise InputError(f"{path} already exists and is never overwritten. Choose a new path.")
    with replacing_files(path, MANIFEST) as folder:
        tensors = _pack_posterior(fit.posterior) | nest("extras", fit.extras)
        tensors |= nest("group", {name: tensor(x) for name, x in fit.group_extras.items()})
        (folder / "posterior.safetensors").write_bytes(
            safetensors.torch.save(packing.storable(tensors))
        )
        for name in ROW_ARRAYS:
            np.save(folder / f"{name}.npy", getattr(fit, name))
        np.savez(folder / "sample.npz", **fit.sample._asdict())
        fit.groups().write_parquet(folder / "groups.parquet")
        fit.history.write_parquet(folder / "history.parquet")
        if fit.kept is not None:
            fit.kept.sink_parquet(folder / "kept.parquet")
        manifest = {
            "format_version": FORMAT_VERSION,
            "model": fit.model.to_json(),
            "method": fit.method.to_json(),
            "recipe": fit.recipe and fit.recipe.to_json(),
            "family": type(fit.posterior.family).__name__,
            "n_mixtures": len(fit.posterior.mixtures),
            "feature_names": fit.feature_names,
            "warnings": fit.warnings,
            "notes": fit.notes,
            **{name: getattr(fit, name) for name in SCALARS},
            "checksums": {file.name: _checksum(file) for file in sorted(folder.iterdir())},
        }
        (folder / MANIFEST).write_text(json.dumps(manifest, indent=2), encoding="utf-8")


def is_saved_fit(folder: Path) -> bool:
    return (folder / MANIFEST).is_file()


def load(path: str | Path) -> Fit:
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
        return _read(folder, manifest)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, FileNotFoundError) as error:
        raise InputError(
            f"The saved fit in {folder} is damaged ({error}). Restore it from a copy, or fit again."
        ) from None


def _read(folder: Path, manifest: dict[str, Any]) -> Fit:
    model = Model.from_json(manifest["model"])
    tensors = safetensors.torch.load_file(folder / "posterior.safetensors")
    groups = pl.read_parquet(folder / "groups.parquet", glob=False)
    clustered = groups["group_cluster"].null_count() == 0
    has_kept = "kept.parquet" in manifest["checksums"]
    with np.load(folder / "sample.npz") as sample:
        return Fit(
            model=model,
            method=Method.from_json(manifest["method"]),
            recipe=manifest["recipe"] and Recipe.from_json(manifest["recipe"]),
            posterior=_unpack_posterior(tensors, manifest, model),
            extras=unnest("extras", tensors),
            group_extras={name: x.numpy() for name, x in unnest("group", tensors).items()},
            feature_names=tuple(manifest["feature_names"]),
            warnings=tuple(manifest["warnings"]),
            notes=tuple(manifest["notes"]),
            history=pl.read_parquet(folder / "history.parquet", glob=False),
            sample=RowSample(**sample),
            group_names=groups["group"],
            group_sizes=groups["n_rows"].to_numpy(),
            group_clusters=groups["group_cluster"].to_numpy() if clustered else None,
            group_probabilities=groups["probability"].to_numpy() if clustered else None,
            kept=scan_held(folder / "kept.parquet") if has_kept else None,
            **{name: manifest[name] for name in SCALARS},
            **{name: np.load(folder / f"{name}.npy", mmap_mode="r") for name in ROW_ARRAYS},
        )


def _pack_posterior(posterior: Posterior) -> Tensors:
    tensors = nest("family", packing.pack_family(posterior.family))
    for i, mixture in enumerate(posterior.mixtures):
        tensors |= nest(f"mixture.{i}", {name: getattr(mixture, name) for name in MIXTURE_TENSORS})
        tensors |= nest(f"shared.{i}", packing.pack_shared(mixture.family))
    if posterior.factors is not None:
        tensors |= nest("factors", packing.pack_factors(posterior.factors))
    return tensors


def _unpack_posterior(tensors: Tensors, manifest: dict[str, Any], model: Model) -> Posterior:
    for module in pkgutil.iter_modules(torchsan.kernels.__path__):
        if manifest["family"] not in Family.registry and module.name != "distributions":
            importlib.import_module(f"torchsan.kernels.{module.name}")
    family = Family.registry[manifest["family"]](**unnest("family", tensors))
    mixtures = [
        Mixture(
            replace(family, **unnest(f"shared.{i}", tensors)), **unnest(f"mixture.{i}", tensors)
        )
        for i in range(manifest["n_mixtures"])
    ]
    if not (stored := unnest("factors", tensors)):
        return Posterior(mixtures)
    assert isinstance(model, NestedModel)
    return Posterior(mixtures, packing.unpack_factors(stored, BoundModel(*model.laws(), family)))


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 22):
            checksum = zlib.crc32(chunk, checksum)
    return checksum
