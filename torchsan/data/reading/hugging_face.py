"""Hugging Face's datasets: the objects, and their folders, which hold other files too."""

import json
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

from torchsan.common.errors import InputError

# As on the Hub, and in the library's cache of downloads.
SPLIT = re.compile(r"(?:^|-)(train|test|validation)(?:-\d{5}-of-\d{5}.*\.parquet|[-\dof]*\.arrow)$")


def as_arrow(dataset: Any) -> pa.Table:
    """A `Dataset`'s present rows. They stay mapped from disk unless it was shuffled or filtered."""
    if isinstance(dataset, Mapping):
        first = next(iter(dataset), "train")
        raise InputError(f"This has the splits {list(dataset)}. Give one: dataset[{first!r}].")
    if not hasattr(dataset, "num_rows"):
        raise InputError("A streamed dataset cannot be read. Load it without streaming=True.")
    return dataset.with_format("arrow")[:]


def saved_files(folder: Path) -> list[Path] | None:
    """A dataset's own files, without those that `map` has cached. None for any other folder."""
    listing = folder / "dataset_dict.json"
    if listing.is_file():
        splits = _entry(listing, "splits")
        _refuse_if_several(folder, [folder / split for split in splits])
        return saved_files(folder / splits[0])
    if not (folder / "dataset_info.json").is_file():
        return None
    state = folder / "state.json"
    if not state.is_file():
        return [file for file in folder.glob("*.arrow") if not file.name.startswith("cache-")]
    files = [folder / Path(each["filename"]).name for each in _entry(state, "_data_files")]
    if absent := [file.name for file in files if not file.is_file()]:
        raise InputError(f"{folder} lacks {absent[0]}, which its state.json lists. Copy it again.")
    return files


def refuse_several_splits(folder: Path, files: list[Path]) -> None:
    """Splits that are known by their files' names."""
    matches = filter(None, (SPLIT.search(file.name) for file in files))
    patterns = {f"*{match[1]}*{Path(match.string).suffix}" for match in matches}
    _refuse_if_several(folder, [folder / "**" / pattern for pattern in sorted(patterns)])


def _refuse_if_several(folder: Path, splits: list[Path]) -> None:
    if len(splits) > 1:
        keys = " or ".join(shlex.quote(f"data.path={split}") for split in splits)
        raise InputError(f"{folder} holds {len(splits)} splits of a dataset. Choose one: {keys}.")


def _entry(file: Path, key: str) -> list:
    try:
        return json.loads(file.read_bytes())[key]
    except (ValueError, KeyError) as error:
        raise InputError(f"{file} is damaged ({error}). Save the dataset again.") from None
