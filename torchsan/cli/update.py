"""`torchsan update`: `train` on new rows, from a saved fit's settings and statistics."""

from torchsan.cli import requeueing, sweeps, train
from torchsan.cli.config import Config, LoadsFit, importing
from torchsan.common.errors import InputError
from torchsan.common.settings import Settings


def run(config: Config) -> sweeps.Entry | None:
    source = LoadsFit(run=config.pop("run"), imports=config.pop("imports"))
    data = config["data"]
    if data["path"] is None:
        raise InputError("Name the new rows with data.path. See `torchsan update --help`.")
    if config["resume"] not in (None, requeueing.AUTO):
        raise InputError("update takes only resume=auto. Use `torchsan train resume=DIR`.")
    config["resume"] = requeueing.run_to_resume(config)
    with importing(config["threads"]):
        fit = source.load()
    if fit.recipe is not None and data["describe"] is None:
        data["describe"] = list(fit.recipe.spec.describe)
    config["model"] = _as_section(fit.model)
    config["kernel"] = _as_section(fit.model.kernel)
    config["inference"] = _as_section(fit.run.method)
    config["init_from"] = source.run
    config["keep_numbers"] = True
    return train.run_as_given(config, automatic=True)


def _as_section(settings: Settings) -> Config:
    """The inverse of `build`, without a model's kernel."""
    target = f"{type(settings).__module__}.{type(settings).__name__}"
    return {"_target_": target} | settings.model_dump(mode="json", exclude={"kernel"})
