"""Reading the table that a config names, through a store when it is large."""

import hashlib
import json
import re
from pathlib import Path
from typing import TypeVar

from torchsan.cli.as_typed import with_names_rejoined
from torchsan.cli.config import Config, Data, ReadsData
from torchsan.cli.run_folder import RUNS
from torchsan.common.errors import NoSuchColumn
from torchsan.common.files import user_path
from torchsan.data.grouped import GroupedData, read_like, read_table
from torchsan.data.holding import store as stores
from torchsan.data.holding.spec import Recipe, TableSpec
from torchsan.data.holding.store import Store
from torchsan.data.reading.source import reporting_to
from torchsan.data.simulate import simulate
from torchsan.report.screen import ProgressLine

CommandT = TypeVar("CommandT", bound=ReadsData)


def read_as_typed(
    command: type[CommandT], config: Config, like: Recipe | None = None, always_store: bool = False
) -> tuple[CommandT, GroupedData]:
    """The checked config, with its lists of names settled by the table's columns, and the rows."""
    while True:
        options = command.parse(config)
        try:
            reading = options.reading_options()
            return options, read(options.data, reading, like, always_store, options.in_place())
        except NoSuchColumn as error:  # raised on reading the header
            rejoined = with_names_rejoined(config, error.columns)
            if rejoined == config:
                raise
            config = rejoined


def read(
    source: Data, options: Config, like: Recipe | None, always_store: bool, in_place: bool | None
) -> GroupedData:
    """`like` supplies fitted transforms, and the columns that `options` do not name."""
    if source.path is None:
        note = "No data.path was given, so this is a simulation of 4 kinds and 6 populations."
        unused = source.ignored({"store": "there is no file to stream"})
        return read_table(simulate().table(), "group").replace(notes=(note, *unused))
    folder = source.store or _default_store(source.path, options, like)
    store: Store = folder if source.store or always_store else stores.IfLarge(Path(folder))
    notes = []
    if stores.is_store(user_path(source.path)):
        store = None
        notes = source.ignored({"store": "data.path is a store already"})
    with ProgressLine("reading") as line, reporting_to(line.show):
        if like is None:
            data = read_table(source.path, store=store, in_place=in_place, **options)
        else:
            data = read_like(like, source.path, store, in_place=in_place, **options)
    if source.in_place and in_place is False:
        notes += source.ignored({"in_place": "this needs the rows sorted by group"})
    if data.unsorted is not None:
        notes.append("The rows stay in their files, which must not change during the run.")
    elif store and data.folder and stores.is_store(data.folder):
        notes.append(f"Streaming from the store {folder}.")
    return data.replace(notes=(*data.notes, *notes))


def _default_store(path: str, options: Config, like: Recipe | None) -> Path:
    """A folder that is the same for the same files and reading options."""
    source = user_path(path).resolve()
    key: list[object] = [
        str(source),
        TableSpec(**options).model_dump(exclude_defaults=True),
        like and like.transforms,
    ]
    if like and like.projection:
        key.append(like.projection.digest())
    digest = hashlib.sha256(json.dumps(key).encode()).hexdigest()
    name = re.sub(r"[^\w-]", "", source.stem) or "files"
    return RUNS / "stores" / f"{name}-{digest[:10]}"
