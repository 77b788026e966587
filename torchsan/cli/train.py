"""`torchsan train`: check the config, then hand over to the training run."""

import shlex
from pathlib import Path

from torchsan.cli import run_folder
from torchsan.cli.config import (
    Config,
    Request,
    allow_user_modules,
    importing,
)
from torchsan.cli.inheritance import inherit
from torchsan.common.files import user_path
from torchsan.data.holding.spec import PACKAGE_PREFIX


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
    paths = (data, "path"), (data, "store"), (data, "sample_sheet"), (request.config, "init_from")
    for values, key in paths:
        if values.get(key) is not None and not str(values[key]).startswith(PACKAGE_PREFIX):
            values[key] = str(user_path(str(values[key])).absolute())
    in_place = resume is not None and (
        run_dir is None or user_path(run_dir).resolve() == Path(resume).resolve()
    )
    folder = None if in_place else run_folder.choose(run_dir, request.config)

    with importing(request.options.threads):
        from torchsan.cli.training import train
        from torchsan.inference.runtime.threads import threaded

    with threaded(request.options.threads):
        train(request, folder, in_place)
