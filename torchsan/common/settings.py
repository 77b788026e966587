"""The base class of all user-facing settings: typed, frozen, and checked on construction.

Settings never import torch, so the command line can refuse a bad value at once.
"""

from inspect import Parameter, Signature
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from torchsan.common.errors import InputError, suggest


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "torchsan"


def module_of(kind: type) -> str | None:
    """The module to save beside a class's name. None for our own classes, which may move."""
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
        """A user's class, or None. If `module` lacks it, take any other's: scripts get moved."""
        by_module = self._users.get(name, {})
        return by_module.get(module or "") or next(reversed(by_module.values()), None)


def _array_as_list(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _scalar_as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


Real = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Reals = Annotated[Real | list[Real], BeforeValidator(_array_as_list)]
Positives = Annotated[Positive | list[Positive], BeforeValidator(_array_as_list)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Steps = Annotated[NotNegative | list[NotNegative], BeforeValidator(_array_as_list)]
Matrix = Annotated[Positive | list[Positive] | list[list[Real]], BeforeValidator(_array_as_list)]
Numbers = Annotated[tuple[Real, ...], BeforeValidator(_scalar_as_list)]
Names = Annotated[tuple[str, ...], BeforeValidator(_scalar_as_list)]


class Settings(BaseModel):
    """Keyword-only settings. `section` prefixes the keys in messages, as on the command line."""

    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)
    section: ClassVar[str] = ""
    registry: ClassVar[Registry] = Registry()

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        Settings.registry.add(f"{cls.section}.{cls.__name__}", cls)
        # The docstring gives the types in words, so `help` shows only the names and the defaults.
        parameters = []
        for name, field in cls.model_fields.items():
            default = Parameter.empty if field.is_required() else field.default
            parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default))
        cls.__signature__ = Signature(parameters)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(self._explain(error, values)) from None

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some settings changed."""
        given = {key: value for key, value in self if key in self.model_fields_set}
        return type(self)(**given | changes)

    def unused_keys(self) -> dict[str, str]:
        """The keys that cannot matter, given the others, each with the reason."""
        return {}

    def ignored(self, unused: dict[str, str] | None = None) -> list[str]:
        """A sentence for each key in `unused` (by default, `unused_keys`) that the user changed."""
        prefix = f"{self.section}." if self.section else ""
        return [
            f"{prefix}{key} has no effect: {reason}."
            for key, reason in (self.unused_keys() if unused is None else unused).items()
            if getattr(self, key) != type(self).model_fields[key].default
        ]

    def to_json(self) -> dict[str, Any]:
        """Plain values that `from_json` turns back into these settings."""
        values = {
            key: value.to_json() if isinstance(value, Settings) else value for key, value in self
        }
        users = {"_module": module} if (module := module_of(type(self))) else {}
        return {"_class": f"{self.section}.{type(self).__name__}", **users, **values}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """Only classes that are already imported are built: a file never names code to run."""
        values: dict[str, Any] = {
            key: Settings.from_json(value)
            if isinstance(value, dict) and "_class" in value
            else value
            for key, value in stored.items()
        }
        name = values.pop("_class")
        module = values.pop("_module", None)
        kind: Any = cls.registry.get(name)
        users_kind = cls.registry.users(name, module)
        # Older files store no module. There, only the keys can tell a user's class from ours.
        keys = set(values)
        if module or (
            users_kind and set(users_kind.model_fields) == keys != set(kind.model_fields)
        ):
            kind = users_kind
        if kind is None or not issubclass(kind, cls):
            raise InputError(
                f"This was made with {name}, which is not part of torchsan. Import the module "
                "that defines it first; on the command line, add imports=[that_module]."
            )
        return kind(**values)

    @classmethod
    def _explain(cls, error: ValidationError, values: dict[str, Any]) -> str:
        lines: dict[str, str] = {}
        for problem in error.errors():
            reason = problem["msg"].removeprefix("Value error, ")
            if not problem["loc"]:
                lines[reason] = reason
                continue
            name = str(problem["loc"][0])
            key = f"{cls.section}.{name}" if cls.section else name
            if problem["type"] == "extra_forbidden":
                lines[key] = f"{key} is not a setting. {suggest(name, cls.model_fields)}"
            else:
                reason = reason.replace("Input should", "it should")
                lines.setdefault(key, f"{key}={values.get(name)!r} cannot be used: {reason}.")
        return "\n".join(lines.values())
