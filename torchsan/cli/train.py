"""`torchsan train`: check the config, then hand over to the training run."""

import copy
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from torchsan.cli import run_folder
from torchsan.cli.config import (
    Config,
    Device,
    Location,
    Output,
    Seed,
    allow_user_modules,
    section,
    take_data,
    take_method,
    take_model,
)
from torchsan.cli.inheritance import inherit
from torchsan.data.holding.spec import PACKAGE_PREFIX
from torchsan.files import user_path
from torchsan.inference.settings import Method, check_pair
from torchsan.models.settings import Model
from torchsan.settings import Positive, Settings


class Options(Settings):
    seed: Seed
    device: Device
    run_dir: str | None
    resume: str | None
    init_from: str | None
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
    options: Options

    @classmethod
    def parse(cls, config: Config) -> "Request":
        rest = copy.deepcopy(config)
        model, method = take_model(rest), take_method(rest)
        check_pair(model, method)
        return cls(
            config,
            model,
            method,
            *take_data(rest),
            Output(**section(rest, "output")),
            Options(**rest),
        )


def run(config: Config) -> None:
    allow_user_modules()
    if config["resume"] is not None:
        config["resume"] = str(user_path(str(config["resume"])))
    request = Request.parse(inherit(config))
    resume, run_dir = request.options.resume, request.options.run_dir
    if resume is not None and (Path(resume) / "summary.json").exists():
        again = shlex.quote(f"init_from={resume}")
        print(f"{resume} has already finished. To go on with new data, use {again}.")
        return
    # The saved config must mean the same from any working folder.
    data = request.config["data"]
    for values, key in (data, "path"), (data, "store"), (request.config, "init_from"):
        if values.get(key) is not None and not str(values[key]).startswith(PACKAGE_PREFIX):
            values[key] = str(user_path(str(values[key])).absolute())
    in_place = resume is not None and (
        run_dir is None or user_path(run_dir).resolve() == Path(resume).resolve()
    )
    folder = None if in_place else run_folder.choose(run_dir)

    from torchsan.cli.training import train

    train(request, folder, in_place)
