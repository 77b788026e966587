"""`torchsan train`: check the config, then hand over to the training run."""

import copy
from dataclasses import dataclass

from torchsan.cli import run_folder
from torchsan.cli.config import (
    Config,
    Device,
    Location,
    Output,
    Seed,
    section,
    take_data,
    take_method,
    take_model,
)
from torchsan.inference.settings import Method
from torchsan.models.settings import Model
from torchsan.settings import Settings


class Options(Settings):
    seed: Seed
    device: Device
    run_dir: str | None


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
        return cls(
            config,
            take_model(rest),
            take_method(rest),
            *take_data(rest),
            Output(**section(rest, "output")),
            Options(**rest),
        )


def run(config: Config) -> None:
    request = Request.parse(config)
    folder = run_folder.choose(request.options.run_dir)

    from torchsan.cli.training import train

    train(request, folder)
