"""From a composed config to checked settings, before the heavy libraries are imported."""

import copy
import gc
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import Field

from torchsan.catalogue.pairing import check_pair
from torchsan.common.errors import InputError
from torchsan.common.settings import Names, Positive, Settings
from torchsan.common.workers import asked_by_environment
from torchsan.data.holding.spec import TableSpec
from torchsan.inference.settings import Method
from torchsan.kernels.settings import Gaussian, Kernel
from torchsan.metaclusters.settings import Design, Metaclusters
from torchsan.models.settings import Model

if TYPE_CHECKING:
    from torchsan.results.fit import Fit

Config = dict[str, Any]
SettingsT = TypeVar("SettingsT", bound=Settings)
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Threads = Annotated[int, Field(ge=1, le=1024)] | None
Device = Annotated[str, Field(pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$")]


class Output(Settings):
    section: ClassVar[str] = "output"

    format: Literal["csv", "parquet"] = "csv"
    report: bool = True
    corrected: bool = False
    fcs: bool = False
    probabilities: bool = False
    row_map: bool = False


class Location(Settings):
    """The `data.*` keys that say which rows to use, as opposed to how to read them."""

    section: ClassVar[str] = "data"

    path: str | None = None
    store: str | None = None
    holdout: Annotated[float, Field(gt=0, lt=1)] | None = None


class FromRun(Settings):
    """The keys of a command that starts from a saved fit."""

    run: str
    imports: Names
    run_dir: str | None

    def load(self) -> "Fit":
        from torchsan.results.fit import load

        for module in self.imports:
            import_user_module(module)
        return load(self.run)


def section(config: Config, name: str) -> Config:
    """Take one group of keys out of the config."""
    values = config.pop(name)
    if not isinstance(values, dict):
        raise InputError(f"{name}={values} cannot be used. Set its keys, as in {name}.key=value.")
    return dict(values)


def take_changes_of_design(config: Config) -> Config:
    """The `tests.*` keys that were given, as arguments of `Fit.cut`."""
    given = {key: x for key, x in section(config, "tests").items() if x is not None}
    given = dict(Design(**given).model_dump(include=set(given)))
    return given | ({"block": ""} if given.get("block") == "none" else {})


def build(values: Config, kind: type[SettingsT], **more: Any) -> SettingsT:
    """The settings class that `_target_` names, given the other keys."""
    values = dict(values)
    target = values.pop("_target_", "")
    module, _, name = target.rpartition(".")
    found = getattr(import_user_module(module), name, None) if module else None
    if not (isinstance(found, type) and issubclass(found, kind)):
        raise InputError(f"{kind.section}._target_={target} does not name a {kind.__name__} class.")
    return found(**values, **more)


def as_config(settings: Settings) -> Config:
    """The inverse of `build`, without a model's kernel."""
    target = f"{type(settings).__module__}.{type(settings).__name__}"
    return {"_target_": target} | settings.model_dump(mode="json", exclude={"kernel"})


def allow_user_modules() -> None:
    """Let configs name kernels and programs that are defined in the working folder."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def import_user_module(name: str) -> Any:
    allow_user_modules()
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise InputError(f"{error}. Put it in this folder, or install it.") from None


def take_model(config: Config) -> Model:
    return build(section(config, "model"), Model, **take_kernel(config))


def take_kernel(config: Config) -> dict[str, Kernel]:
    """A model's `kernel` argument. It is empty if the kernel is to be chosen from the data."""
    values = section(config, "kernel")
    auto, kernel = values.pop("auto", False), build(values, Kernel)
    return {} if auto and kernel == Gaussian() else {"kernel": kernel}


def take_method(config: Config) -> Method:
    return build(section(config, "inference"), Method)


def take_data(config: Config) -> tuple[Location, Config]:
    """The table's location, and the reading options that were given. Both are checked."""
    values = section(config, "data")
    location = Location(**{key: values.pop(key) for key in Location.model_fields if key in values})
    options = {key: value for key, value in values.items() if value not in (None, [])}
    given = TableSpec(**options).model_dump(exclude_defaults=True)
    if location.path is None and given:
        key, value = next(iter(given.items()))
        shown = f"[{','.join(map(str, value))}]" if isinstance(value, tuple) else value
        raise InputError(f"data.{key}={shown} is set but data.path is not. Name the table.")
    return location, options


def with_kernel_columns(options: Config, kernel: Kernel) -> Config:
    """The reading options, extended by the columns that the kernel reads."""
    spec, wanted = (
        TableSpec(**options),
        {"extras": kernel.extra_columns, "keep": kernel.label_columns},
    )
    return options | {
        key: tuple(dict.fromkeys([*getattr(spec, key), *columns]))
        for key, columns in wanted.items()
        if columns
    }


class Options(Settings):
    seed: Seed
    device: Device
    threads: Threads = None
    run_dir: str | None
    resume: str | None
    init_from: str | None
    keep_numbers: bool = False
    forget: Annotated[float, Field(ge=0, lt=1)] | None = None
    checkpoint_seconds: Annotated[float, Field(ge=0)]
    timeout_seconds: Positive


@dataclass(frozen=True)
class Request:
    """A checked config."""

    config: Config
    model: Model
    method: Method
    location: Location
    reading: Config
    output: Output
    metaclusters: Metaclusters
    options: Options
    design: Design = field(default_factory=Design)

    @classmethod
    def parse(cls, config: Config) -> "Request":
        rest = copy.deepcopy(config)
        model, method = take_model(rest), take_method(rest)
        check_pair(model, method)
        design = Design(**(section(rest, "tests") if "tests" in rest else {}))
        return cls(
            config,
            model,
            method,
            *take_data(rest),
            Output(**section(rest, "output")),
            Metaclusters(**(section(rest, "metaclusters") if "metaclusters" in rest else {})),
            Options(**rest),
            design,
        )


@contextmanager
def importing(threads: int | None = None) -> Iterator[None]:
    """Wrap a command's heavy imports, to limit their threads and speed them up, if not yet done."""
    if "polars" in sys.modules:
        yield
        return
    if most := threads or asked_by_environment():
        import pyarrow

        os.environ.setdefault("POLARS_MAX_THREADS", str(most))  # read only on import
        pyarrow.set_cpu_count(most)
    # Imports make many objects and no garbage. Freezing them spares the collector, even at exit.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
