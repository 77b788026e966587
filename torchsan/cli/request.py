"""The config of `torchsan train`, checked."""

import copy
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from torchsan.catalogue.pairing import check_pair
from torchsan.cli.config import (
    Config,
    Device,
    Location,
    Output,
    Seed,
    Threads,
    section,
    take_data,
    take_method,
    take_model,
)
from torchsan.common.settings import Positive, Settings
from torchsan.inference.settings import Method
from torchsan.metaclusters.settings import Metaclusters
from torchsan.models.settings import Model


class Options(Settings):
    seed: Seed
    device: Device
    threads: Threads = None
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
    metaclusters: Metaclusters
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
            Metaclusters(**(section(rest, "metaclusters") if "metaclusters" in rest else {})),
            Options(**rest),
        )
