"""The public surface of the torchsan that is on the path, as plain values.

To pin a release, run `python tests/surface.py tests/released/COMMIT` with that release first on
PYTHONPATH, and copy its example kernel and program into that folder.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import yaml

import torchsan as ts
from torchsan.cli.main import config_folder, main

# What extensions import and subclass, besides the exported names.
EXTENSION_POINTS = {
    "torchsan.data.grouped": ["GroupedData", "Rows"],
    "torchsan.data.simulate": ["Simulation"],
    "torchsan.estimator": ["GroupedMixture"],
    "torchsan.inference.job": ["Monitor", "Progress", "Snapshot"],
    "torchsan.kernels.columns": ["FittedGroups"],
    "torchsan.kernels.family": ["Family", "Rows", "per_feature", "tensor"],
    "torchsan.kernels.settings": ["Kernel"],
    "torchsan.models.program": ["Batch", "Globals", "Program"],
    "torchsan.report.tensorboard": ["TensorBoard"],
    "torchsan.results.prediction": ["Prediction"],
}
# Pinned under paths that the manual does not show.
MOVED = {
    "torchsan.data.grouped.Rows": "torchsan.data.holding.rows.Rows",
    "torchsan.inference.job.Progress": "torchsan.Progress",
    "torchsan.kernels.extras.FittedGroups": "torchsan.kernels.columns.FittedGroups",
}
QUICK = "inference.effort=0.1", "model.max_obs_clusters=6"
BRIEF = "inference=gibbs", "inference.burn_in=5", "inference.draws=10"


def plain(value):
    return json.loads(json.dumps(value, default=lambda other: type(other).__name__))


def parameters(function):
    """Each as its name, its kind, and its default if it has one."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [plain(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(thing):
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    own = [base for base in thing.__mro__ if base.__module__.startswith("torchsan")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing)}
    members = {
        name: parameters(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
        for name in sorted(names)
        if not name.startswith(("_", "model_"))
        for member in [getattr(thing, name, None)]
    }
    described = {"members": members, "abstract": sorted(getattr(thing, "__abstractmethods__", ()))}
    if hasattr(thing, "model_fields"):
        described["settings"] = {name: plain(f.default) for name, f in thing.model_fields.items()}
    elif not issubclass(thing, Exception):
        described["parameters"] = parameters(thing)
    return described


def find(path):
    path = MOVED.get(path, path)
    module, _, name = path.rpartition(".")
    exported = {"torchsan.plots": ts.plots, "torchsan.priors": ts.priors}
    return getattr(exported.get(module) or importlib.import_module(module), name)


def names():
    listed = EXTENSION_POINTS | {"torchsan": ts.__all__}
    listed |= {f"torchsan.{m}": getattr(ts, m).__all__ for m in ("kernels", "plots", "priors")}
    paths = [f"{module}.{name}" for module, names in listed.items() for name in names]
    return {path: describe(find(path)) for path in paths if not inspect.ismodule(find(path))}


def config_keys():
    """Each config file's keys, with their defaults."""

    def leaves(values, prefix=""):
        for key, value in values.items():
            if isinstance(value, dict):
                yield from leaves(value, f"{prefix}{key}.")
            else:
                yield f"{prefix}{key}", value

    return {
        path.relative_to(config_folder()).as_posix(): {
            key: value
            for key, value in leaves(yaml.safe_load(path.read_text(encoding="utf-8")))
            if key != "defaults" and not key.startswith("hydra.")
        }
        for path in sorted(config_folder().rglob("*.yaml"))
    }


def results():
    """The files that each command writes and the tables that a fit gives, with their columns."""
    table = ts.simulate("san", n_features=2, group_size=20).table()
    reading = "data.path=rows.csv", "data.group=group"
    train = "train", *reading, *QUICK
    regression = "kernel=regression", "data.features=[y1]", "kernel.covariates=[y2]"
    commands = {
        "cavi": [*train, "data.holdout=0.2", "data.transform=standardize"],
        "gibbs": [*train, *BRIEF, *regression, "output.report=false"],
        "hdp": [*train, *BRIEF, "model=hdp", "output.report=false"],
        "predict": ["predict", "run=cavi", "data.path=rows.csv"],
        "compare": ["compare", *reading, "models=[fisan,fsan]", "max_obs_clusters=6"],
        "simulate": ["simulate", "n_groups=4"],
        "cut": ["cut", "run=cavi", "metaclusters.obs=2", "output.report=false"],
        "sheet": [
            *train,
            "data.sample_sheet=sheet.csv",
            "data.components=1",
            "output.report=false",
        ],
    }
    found = {}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        table.write_csv("rows.csv")
        pl.DataFrame({"group": range(6), "ill": [1, 1, 1, 0, 0, 0]}).write_csv("sheet.csv")
        for name, command in commands.items():
            with contextlib.redirect_stdout(io.StringIO()):
                main([*command, f"run_dir={name}"])
            for path in sorted(Path(name).iterdir()):
                if path.suffix == ".csv":
                    found[path.as_posix()] = pl.read_csv(path).columns
                elif path.suffix == ".json":
                    found[path.as_posix()] = list(json.loads(path.read_text()))
                elif not path.name.startswith("events."):
                    found[path.as_posix()] = []
        fit, grid = ts.load("cavi"), np.zeros(1)
        tables = {
            "atoms": fit.atoms(0.9),
            "weights": fit.weights(0.9),
            "cluster_densities": fit.cluster_densities(grid=grid),
            "group_densities": fit.group_densities(grid=grid),
            "similar_groups": fit.similar_groups("0"),
            "simulate": fit.simulate(1, 1),
            "history": fit.history,
            "misfits_groups": fit.misfits("groups"),
            "misfits_obs": fit.misfits("obs"),
        }
        return found | {f"Fit.{name}": table.columns for name, table in tables.items()}


def as_lines(entries):
    """A JSON object with an entry on each line."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    return "{\n" + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    parts = {"names": names(), "config_keys": config_keys(), "results": results()}
    sections = ",\n".join(f'"{part}": {as_lines(entries)}' for part, entries in parts.items())
    (folder / "surface.json").write_text("{" + sections + "}\n")
