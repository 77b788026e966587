"""The folder of a saved fit."""

from pathlib import Path

from torchsan.formats.fit import MANIFEST


def is_saved_fit(folder: Path) -> bool:
    return (folder / MANIFEST).is_file()
