"""Finding a class by the name that a file gives. Only those that are imported already are found."""

from typing import Any


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "torchsan"


def module_of(kind: type) -> str | None:
    """What a file stores beside the name: None for our own classes, which may move."""
    return None if is_ours(kind) else kind.__module__


class Registry(dict[str, Any]):
    """Classes by name. A user's class never takes the place of one of ours."""

    def __init__(self) -> None:
        self._users: dict[str, dict[str, Any]] = {}  # by name, and then by module

    def add(self, name: str, kind: type) -> None:
        if not is_ours(kind):
            self._users.setdefault(name, {})[kind.__module__] = kind
        if is_ours(kind) or name not in self or not is_ours(self[name]):
            self[name] = kind

    def users(self, name: str, module: str | None = None) -> Any:
        """A user's class, or None. Another module's will do, as a script's may have been moved."""
        found = self._users.get(name, {})
        return found.get(module or "") or next(reversed(found.values()), None)
