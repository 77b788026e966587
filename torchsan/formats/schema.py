"""`Schema`, which keeps the keys in a file apart from the names in the code."""

from collections.abc import Mapping
from typing import Any


class Schema:
    """The keys under which an object's attributes are stored.

    `Schema("centre", far_rows="outliers")` stores the attribute `centre` under its own name, and
    the attribute `outliers` under the key "far_rows".
    """

    def __init__(self, *same: str, **renamed: str) -> None:
        self.attributes = {key: key for key in same} | renamed

    def dump(self, source: object) -> dict[str, Any]:
        """The attributes of `source`, by key."""
        return {key: getattr(source, name) for key, name in self.attributes.items()}

    def load(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """The stored values, by attribute. A missing key is a KeyError."""
        return {name: stored[key] for key, name in self.attributes.items()}
