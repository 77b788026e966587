"""What can change without a refit: the numbers of kinds and populations, and the tests' design."""

from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator

from torchsan.common.settings import Names, Settings

AUTO = "auto"
MOST_SETS = 1000


def _auto_or_count(value: object) -> object:
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if value != AUTO and not (whole and 1 <= value <= MOST_SETS):  # type: ignore[operator]
        raise ValueError(f"give auto, or a whole number from 1 to {MOST_SETS}")
    return value


Number = Annotated[Literal["auto"] | int, BeforeValidator(_auto_or_count)]


class Metaclusters(Settings):
    section: ClassVar[str] = "metaclusters"

    groups: Number = "auto"
    obs: Number = "auto"


class Design(Settings):
    """Columns of the sample sheet. Groups are compared within a `block`, such as a patient."""

    section: ClassVar[str] = "tests"

    block: str | None = None
    adjust: Names = ()
