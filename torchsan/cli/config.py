"""From a composed config to checked settings, before the heavy libraries are imported."""

import gc
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import Field, model_validator

from torchsan.common.errors import InputError
from torchsan.common.settings import Names, Positive, Settings
from torchsan.common.workers import asked_by_environment
from torchsan.data.holding.spec import MANY_ROWS, TableSpec
from torchsan.inference.pairing import check_pair, suited_to_size, takes_any_order
from torchsan.inference.settings import SVI, Method
from torchsan.kernels.settings import Gaussian, Kernel
from torchsan.metaclusters.settings import Design, Metaclusters
from torchsan.models.settings import LIMITS, Model

if TYPE_CHECKING:
    from torchsan.results.result import FitResult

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
    examples: bool = False


class Data(TableSpec):
    """The `data.*` keys: which rows to use, besides how to read them."""

    path: str | None = None
    store: str | None = None
    in_place: bool | None = None
    holdout: Annotated[float, Field(gt=0, lt=1)] | None = None

    @model_validator(mode="after")
    def _needs_a_path(self) -> Self:
        changed = TableSpec(**self.reading_options()).model_dump(exclude_defaults=True)
        if self.path is None and changed:
            key, value = next(iter(changed.items()))
            shown = f"[{','.join(map(str, value))}]" if isinstance(value, tuple) else value
            raise ValueError(f"data.{key}={shown} is set but data.path is not. Name the table.")
        return self

    def reading_options(self) -> Config:
        """The arguments of `read_table` that were given."""
        options = self.model_dump(include=set(TableSpec.model_fields), exclude_unset=True)
        return {key: value for key, value in options.items() if value != ()}


class Command(Settings):
    """A command's checked config. A field whose type is `Settings` holds a section's keys."""

    run_dir: str | None = None

    @classmethod
    def parse(cls, config: Config) -> Self:
        values = dict(config)
        for name, field in cls.model_fields.items():
            kind = field.annotation
            if name in config and isinstance(kind, type) and issubclass(kind, Settings):
                keys = _section(config, name)
                if kind in (Model, Method):
                    values[name] = build(keys, kind)
                else:  # null means that the key was not given
                    values[name] = kind(**{key: keys[key] for key in keys if keys[key] is not None})
        return cls(**values)


class LoadsFit(Command):
    run: str
    imports: Names

    def load(self) -> "FitResult":
        from torchsan.io.loading import load

        for module in self.imports:
            import_user_module(module)
        return load(self.run)


class ReadsData(Command):
    data: Data
    threads: Threads = None

    def reading_options(self) -> Config:
        return self.data.reading_options()

    def in_place(self) -> bool | None:
        """As `read_table` takes it."""
        return False


class FitsModels(ReadsData):
    kernel: Kernel | None  # None: chosen from the data
    inference: Method
    chooses_method: bool = False  # whether SVI may take the place of `inference`
    output: Output
    seed: Seed
    device: Device

    @classmethod
    def parse(cls, config: Config) -> Self:
        keys = _section(config, "kernel")
        auto = keys.pop("auto", False)
        kernel = build(keys, Kernel)
        method = _section(config, "inference")
        parsed = {
            "kernel": None if auto and kernel == Gaussian() else kernel,
            "chooses_method": method.pop("auto", False),
            "inference": method,
        }
        return super().parse(config | parsed)

    def with_kernel(self, model: Model) -> Model:
        return model if self.kernel is None else model.replace(kernel=self.kernel)

    def reading_options(self) -> Config:
        """With the columns that the kernel reads."""
        options = self.data.reading_options()
        kernel = self.kernel or Gaussian()
        for key, columns in ("extras", kernel.extra_columns), ("keep", kernel.label_columns):
            if columns:
                options[key] = tuple(dict.fromkeys([*options.get(key, ()), *columns]))
        return options


class Training(FitsModels):
    model: Model
    metaclusters: Metaclusters = Metaclusters()
    tests: Design = Design()
    resume: str | None
    init_from: str | None
    keep_numbers: bool = False
    forget: Annotated[float, Field(ge=0, lt=1)] | None = None
    checkpoint_seconds: Annotated[float, Field(ge=0)]
    timeout_seconds: Positive

    def method_for(self, n_rows: int) -> Method:
        if not self.chooses_method or self.init_from is not None:
            return self.inference
        return suited_to_size(self.inference, self.model, n_rows)

    def in_place(self) -> bool | None:
        """Unless it is asked for, only SVI makes few enough passes to do without a sorted copy."""
        method = self.method_for(MANY_ROWS + 1)
        suits = takes_any_order(self.with_kernel(self.model), method)
        if suits and (self.data.in_place is not None or isinstance(method, SVI)):
            return self.data.in_place
        return False

    @model_validator(mode="after")
    def _model_suits_method(self) -> Self:
        check_pair(self.with_kernel(self.model), self.inference)
        return self


def _section(config: Config, name: str) -> Config:
    values = config[name]
    if not isinstance(values, dict):
        raise InputError(f"{name}={values} cannot be used. Set its keys, as in {name}.key=value.")
    return dict(values)


def design_changes(tests: Design) -> Config:
    """The `tests.*` keys that were given, as arguments of `Fit.cut`."""
    changes = tests.model_dump(exclude_unset=True)
    if tests.block == "none":
        changes["block"] = ""
    return changes


def build(values: Config, base: type[SettingsT]) -> SettingsT:
    """The subclass of `base` that `_target_` names, given the other keys."""
    values = {key: x for key, x in values.items() if x is not None or key not in LIMITS}
    target = values.pop("_target_", "")
    module, _, name = target.rpartition(".")
    kind = getattr(import_user_module(module), name, None) if module else None
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"{base.section}._target_={target} does not name a {base.__name__} class.")
    return kind(**values)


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


@contextmanager
def importing(threads: int | None = None) -> Iterator[None]:
    """Wrap a command's heavy imports, to limit their threads and speed them up, if not yet done."""
    if "polars" in sys.modules:
        yield
        return
    threads = threads or asked_by_environment()
    if threads:
        import pyarrow

        os.environ.setdefault("POLARS_MAX_THREADS", str(threads))  # read only on import
        pyarrow.set_cpu_count(threads)
    # Imports make many objects and no garbage. Freezing them spares the collector, even at exit.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
