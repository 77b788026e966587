"""Reading the table that a config names, through a store when it is large."""

import copy
import hashlib
import json
from pathlib import Path
from typing import Any

from torchsan.cli.as_typed import respelling
from torchsan.cli.config import Config, Location, take_data, take_kernel, with_kernel_columns
from torchsan.cli.run_folder import RUNS
from torchsan.common.files import user_path
from torchsan.data.grouped import GroupedData, read_like, read_table
from torchsan.data.holding import store as stores
from torchsan.data.holding.spec import Recipe, TableSpec
from torchsan.data.reading.reader import Store
from torchsan.data.reading.source import reporting_to
from torchsan.data.simulate import simulate
from torchsan.report.screen import ProgressLine


def read_as_typed(config: Config, like: Recipe | None = None, **defaults: Any) -> GroupedData:
    """Read a command's data. Column names in `config` are respelt in place to match the table."""

    def attempt() -> GroupedData:
        rest = copy.deepcopy(config)
        location, options = take_data(rest)
        if "kernel" in rest and (kernel := take_kernel(rest)):
            options = with_kernel_columns(options, kernel["kernel"])
        return read(location, defaults | options, like)

    return respelling(config, attempt)


def read(location: Location, options: Config, like: Recipe | None = None) -> GroupedData:
    """`like` supplies fitted transforms, and the columns that `options` do not name."""
    if location.path is None:
        note = "No data.path was given, so this is a simulation of 4 kinds and 6 populations."
        unused = location.ignored({"store": "there is no file to stream"})
        return read_table(simulate().table(), "group").replace(notes=(note, *unused))
    store: Store = location.store
    notes = []
    if stores.is_store(user_path(location.path)):
        store, notes = None, location.ignored({"store": "data.path is a store already"})
    elif store is None:
        store = stores.IfLarge(usual_store(location.path, options, like))
    with ProgressLine("reading") as line, reporting_to(line.show):
        if like is None:
            data = read_table(location.path, store=store, **options)
        else:
            data = read_like(like, location.path, store, **options)
    if store and data.folder:
        folder = store.folder if isinstance(store, stores.IfLarge) else store
        notes.append(f"Streaming from the store {folder}.")
    return data.replace(notes=(*data.notes, *notes))


def usual_store(path: str, options: Config, like: Recipe | None = None) -> Path:
    """The default store folder for these files and reading options."""
    source = user_path(path).resolve()
    key: list[object] = [
        str(source),
        TableSpec(**options).model_dump(exclude_defaults=True),
        like and like.transforms,
    ]
    key += [like.projection.digest()] if like and like.projection else []
    name = "".join(c for c in source.stem if c.isalnum() or c in "-_") or "files"
    return RUNS / "stores" / f"{name}-{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:10]}"
