"""`torchsan compare`: fit several models to the same rows, and score them on rows held out."""

import copy
import warnings
from itertools import product
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from torchsan import catalogue
from torchsan.catalogue.nested import FSAN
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
from torchsan.common.errors import FitWarning, InputError, suggest
from torchsan.common.settings import Settings
from torchsan.inference.settings import CAVI, Method
from torchsan.models.settings import Capacity, Model, TwoLevelModel

DEFAULT_HOLDOUT = 0.2
Numbers = Annotated[
    tuple[Capacity, ...], BeforeValidator(lambda x: [x] if isinstance(x, int) else x)
]


def _known(name: str) -> str:
    if name not in catalogue.NAMES:
        raise ValueError(f"{name!r} is not a model. {suggest(name, catalogue.NAMES)}"[:-1])
    return name


class Options(Settings):
    models: Annotated[list[Annotated[str, AfterValidator(_known)]], Field(min_length=1)]
    classes: Numbers = ()
    kinds: Numbers = (1,)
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
    options = Options(**rest)
    entrants = _entrants(options, kernel, method)
    wanted = run_folder.choose(options.run_dir)

    with importing(options.threads):
        from torchsan.cli.reading import read_as_typed
        from torchsan.cli.writing import write_table
        from torchsan.fitting import fit
        from torchsan.inference.runtime.threads import threaded
        from torchsan.report import terminal
        from torchsan.results.comparison import compare, compare_classes, scored

    with threaded(options.threads):
        data = read_as_typed(config)
    kernel = take_kernel(copy.deepcopy(config))  # its columns may have been respelt
    entrants = [(model.replace(**kernel), chosen) for model, chosen in entrants]
    terminal.describe_data(data)
    for sentence in _ignored(options, method, output, entrants):
        terminal.warn(sentence)
    train, test = data.split(location.holdout or DEFAULT_HOLDOUT, options.seed)
    fits, scouts, folder = [], [], None
    same: Any = {"seed": options.seed, "device": options.device, "threads": options.threads}
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # printed below
        for model, chosen in entrants:
            scouts.append(fit(model, train, chosen, progress=True, **same))
            # BIC is of all the rows, so a number of classes is fitted twice.
            fits.append(fit(model, data, chosen, **same) if options.classes else scouts[-1])
            name = (
                "classes{1}_kinds{0}".format(*model.fixed_numbers())
                if options.classes
                else model.name
            )
            folder = folder or run_folder.claim(wanted, config)
            fits[-1].save(folder / name)
            for code, warning in zip(fits[-1].warning_codes, fits[-1].warnings, strict=True):
                if code != "dependent_items":  # that is to be expected of too few classes
                    terminal.warn(f"{name}: {warning}")
    assert folder is not None
    path = folder / f"comparison.{output.format}"
    # Scoring calls `predict`, whose warnings advise on "new rows" that this user never gave.
    with threaded(options.threads), warnings.catch_warnings(action="ignore", category=FitWarning):
        if options.classes:
            write_table(table := compare_classes(fits, scored(scouts, test, options.device)), path)
            terminal.describe_classes(table, folder)
        else:
            write_table(table := compare(fits, test, options.device), path)
            terminal.describe_comparison(table, test.n_rows, folder)


def _entrants(options: Options, kernel: Config, method: Method) -> list[tuple[Model, Method]]:
    models: list[Model] = [
        FSAN(**kernel, classes=classes, kinds=kinds)
        for classes, kinds in product(sorted(set(options.classes)), sorted(set(options.kinds)))
        if classes > 1 or kinds == min(options.kinds)  # with one class, all groups are alike
    ]
    if not options.classes:
        if options.kinds != (1,):
            raise InputError(
                "kinds goes with classes. Give both, as in 'classes=[2,3]' 'kinds=[1,2]'."
            )
        limits = options.model_dump(include={"max_group_clusters", "max_obs_clusters"})
        for kind in map(catalogue.named, dict.fromkeys(options.models)):
            models.append(
                kind(**kernel, **{x: limits[x] for x in limits.keys() & kind.model_fields})
            )
    entrants: list[tuple[Model, Method]] = [
        (model, CAVI() if options.variational and model.methods[0] == CAVI.name else method)
        for model in models
    ]
    for pair in entrants:
        check_pair(*pair)
    return entrants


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
