"""`torchsan compare`: fit several models to the same rows, and score them on rows held out."""

import copy
import warnings
from typing import Annotated

from pydantic import AfterValidator, Field

from torchsan import catalogue
from torchsan.catalogue.pairing import check_pair
from torchsan.cli import run_folder
from torchsan.cli.config import (
    Config,
    Device,
    Output,
    Seed,
    Threads,
    importing,
    section,
    take_data,
    take_kernel,
    take_method,
)
from torchsan.common.errors import FitWarning, suggest
from torchsan.common.settings import Settings
from torchsan.inference.settings import CAVI, Method
from torchsan.models.settings import Capacity, Model, TwoLevelModel

DEFAULT_HOLDOUT = 0.2


def _known(name: str) -> str:
    if name not in catalogue.NAMES:
        raise ValueError(f"{name!r} is not a model. {suggest(name, catalogue.NAMES)}"[:-1])
    return name


class Options(Settings):
    models: Annotated[list[Annotated[str, AfterValidator(_known)]], Field(min_length=1)]
    max_group_clusters: Capacity = 30
    max_obs_clusters: Capacity
    variational: bool
    seed: Seed
    device: Device
    threads: Threads = None
    run_dir: str | None


def run(config: Config) -> None:
    rest = copy.deepcopy(config)
    kernel, method = take_kernel(rest), take_method(rest)
    (location, _), output = take_data(rest), Output(**section(rest, "output"))
    options, entrants = Options(**rest), []
    for name in dict.fromkeys(options.models):
        kind = catalogue.named(name)
        model = kind(**kernel, **{key: x for key, x in options if key in kind.model_fields})
        entrants.append(
            (model, CAVI() if options.variational and model.methods[0] == CAVI.name else method)
        )
        check_pair(*entrants[-1])
    wanted = run_folder.choose(options.run_dir)

    with importing(options.threads):
        from torchsan.cli.reading import read_as_typed
        from torchsan.cli.writing import write_table
        from torchsan.fitting import fit
        from torchsan.inference.runtime.threads import threaded
        from torchsan.report import terminal
        from torchsan.results.comparison import compare

    with threaded(options.threads):
        data = read_as_typed(config)
    kernel = take_kernel(copy.deepcopy(config))  # its columns may have been respelt
    entrants = [(model.replace(**kernel), chosen) for model, chosen in entrants]
    terminal.describe_data(data)
    for sentence in _ignored(options, method, output, entrants):
        terminal.warn(sentence)
    train, test = data.split(location.holdout or DEFAULT_HOLDOUT, options.seed)
    fits, folder = [], None
    for model, chosen in entrants:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # printed below
            fits.append(
                fit(
                    model,
                    train,
                    chosen,
                    seed=options.seed,
                    device=options.device,
                    progress=True,
                    threads=options.threads,
                )
            )
        folder = folder or run_folder.claim(wanted, config)
        fits[-1].save(folder / model.name)
        for warning in fits[-1].warnings:
            terminal.warn(f"{model.name}: {warning}")
    assert folder is not None
    with threaded(options.threads):
        table = compare(fits, test, options.device)
    write_table(table, folder / f"comparison.{output.format}")
    terminal.describe_comparison(table, test.n_rows, folder)


def _ignored(
    options: Options, method: Method, output: Output, entrants: list[tuple[Model, Method]]
) -> list[str]:
    ignored = output.ignored({"report": "use `torchsan report` on a fit that this saves"})
    if not any(isinstance(model, TwoLevelModel) for model, _ in entrants):
        ignored += options.ignored({"max_group_clusters": "none of the models has group clusters"})
    if all(chosen != method for _, chosen in entrants):
        reason = "every model is fitted by the default CAVI, unless variational=false"
        ignored += method.ignored(dict.fromkeys(type(method).model_fields, reason))
    return ignored
