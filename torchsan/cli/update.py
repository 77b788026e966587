"""`torchsan update`: `train` on new rows, from a saved fit's settings and statistics."""

from torchsan.cli import requeueing, sweeps, train
from torchsan.cli.config import Config, FromRun, as_config, importing
from torchsan.common.errors import InputError
from torchsan.formats.config import with_public_names


def run(config: Config) -> sweeps.Entry | None:
    source = FromRun(run=config.pop("run"), imports=config.pop("imports"), run_dir=None)
    if (data := config["data"])["path"] is None:
        raise InputError("Name the new rows with data.path. See `torchsan update --help`.")
    if config["resume"] not in (None, requeueing.AUTO):
        raise InputError("update takes only resume=auto. Use `torchsan train resume=DIR`.")
    config["resume"] = requeueing.run_to_resume(config)
    with importing(config["threads"]):
        fit = source.load()
    if fit.recipe is not None and data["describe"] is None:
        data["describe"] = list(fit.recipe.spec.describe)
    settings = {"model": fit.model, "kernel": fit.model.kernel, "inference": fit.method}
    config |= {name: as_config(own) for name, own in settings.items()}
    config |= {"init_from": source.run, "keep_numbers": True}
    return train.run_as_given(with_public_names(config), automatic=True)
