"""Folders that Hugging Face's `datasets` wrote, which hold more files than the table's own."""

import json
import re
import shlex
from pathlib import Path

from torchsan.common.errors import InputError

# As on the Hub, and in the library's cache of downloads.
SPLIT = re.compile(r"(?:^|-)(train|test|validation)(?:-\d{5}-of-\d{5}.*\.parquet|[-\dof]*\.arrow)$")


def saved_files(folder: Path) -> list[Path] | None:
    """A dataset's own files, without those that `map` has cached. None for any other folder."""
    if (listing := folder / "dataset_dict.json").is_file():
        splits = _entry(listing, "splits")
        _refuse(folder, [folder / split for split in splits])
        return saved_files(folder / splits[0])
    if not (folder / "dataset_info.json").is_file():
        return None
    if not (state := folder / "state.json").is_file():
        return [file for file in folder.glob("*.arrow") if not file.name.startswith("cache-")]
    files = [folder / Path(each["filename"]).name for each in _entry(state, "_data_files")]
    if absent := [file.name for file in files if not file.is_file()]:
        raise InputError(f"{folder} lacks {absent[0]}, which its state.json lists. Copy it again.")
    return files


def refuse_several_splits(folder: Path, files: list[Path]) -> None:
    """Splits that are known by their files' names."""
    found = (match for file in files if (match := SPLIT.search(file.name)))
    patterns = {f"*{match[1]}*{Path(match.string).suffix}" for match in found}
    _refuse(folder, [folder / "**" / pattern for pattern in sorted(patterns)])


def _refuse(folder: Path, splits: list[Path]) -> None:
    if len(splits) > 1:
        keys = " or ".join(shlex.quote(f"data.path={split}") for split in splits)
        raise InputError(f"{folder} holds {len(splits)} splits of a dataset. Choose one: {keys}.")


def _entry(file: Path, key: str) -> list:
    try:
        return json.loads(file.read_bytes())[key]
    except (ValueError, KeyError) as error:
        raise InputError(f"{file} is damaged ({error}). Save the dataset again.") from None
