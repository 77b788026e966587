"""`torchsan compare`: fit several models to the same rows, and score them on rows held out."""

import warnings
from itertools import product
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from torchsan.cli import run_folder
from torchsan.cli.config import Config, FitsModels, importing
from torchsan.common.errors import FitWarning, InputError, suggest
from torchsan.inference.pairing import check_pair
from torchsan.inference.settings import CAVI, Method
from torchsan.models import catalogue
from torchsan.models.nested import FSAN
from torchsan.models.settings import Capacity, Model, TwoLevelModel

DEFAULT_HOLDOUT = 0.2
Counts = Annotated[
    tuple[Capacity, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, int) else value),
]


def _known_model(name: str) -> str:
    if name not in catalogue.MODELS:
        raise ValueError(f"{name!r} is not a model. {suggest(name, catalogue.MODELS)}"[:-1])
    return name


class Options(FitsModels):
    models: Annotated[list[Annotated[str, AfterValidator(_known_model)]], Field(min_length=1)]
    classes: Counts = ()
    kinds: Counts = (1,)
    max_group_clusters: Capacity = 30
    max_obs_clusters: Capacity
    variational: bool


def run(config: Config) -> None:
    options = Options.parse(config)
    _candidates(options)  # to refuse a bad pair at once
    wanted = run_folder.choose(options.run_dir)

    with importing(options.threads):
        from torchsan.api.fitting import fit
        from torchsan.cli.comparison import compare, compare_classes, scored
        from torchsan.cli.reading import read_as_typed
        from torchsan.cli.writing import write_table
        from torchsan.inference.runtime.threads import threaded
        from torchsan.report import terminal

    # The fits' warnings are printed below. Those of scoring speak of new rows, and there are none.
    with threaded(options.threads), warnings.catch_warnings(action="ignore", category=FitWarning):
        options, data = read_as_typed(Options, config)
        candidates = _candidates(options)
        terminal.describe_data(data)
        for sentence in _ignored(options, list(candidates.values())):
            terminal.warn(sentence)
        train, test = data.split(options.data.holdout or DEFAULT_HOLDOUT, options.seed)
        shared = options.model_dump(include={"seed", "device", "threads"})
        training_fits = []
        saved_fits = []
        folder = None
        for name, (model, method) in candidates.items():
            result = fit(model, train, method, progress=True, **shared)
            training_fits.append(result)
            if options.classes:  # BIC is of all the rows
                result = fit(model, data, method, **shared)
            saved_fits.append(result)
            folder = folder or run_folder.claim(wanted, config)
            result.save(folder / name)
            for code, warning in zip(result.warning_codes, result.warnings, strict=True):
                if code != "dependent_items":  # that is to be expected of too few classes
                    terminal.warn(f"{name}: {warning}")
        assert folder is not None
        path = folder / f"comparison.{options.output.format}"
        if options.classes:
            table = compare_classes(saved_fits, scored(training_fits, test, options.device))
            write_table(table, path)
            terminal.describe_classes(table, folder)
        else:
            table = compare(training_fits, test, options.device)
            write_table(table, path)
            terminal.describe_comparison(table, test.n_rows, folder)


def _candidates(options: Options) -> dict[str, tuple[Model, Method]]:
    """The models and their methods, by the names of their folders."""
    models: dict[str, Model] = {}
    if options.classes:
        for classes, kinds in product(sorted(options.classes), sorted(options.kinds)):
            if classes > 1 or kinds == min(options.kinds):  # with one class, all groups are alike
                models[f"classes{classes}_kinds{kinds}"] = FSAN(classes=classes, kinds=kinds)
    elif options.kinds != (1,):
        raise InputError("kinds goes with classes. Give both, as in 'classes=[2,3]' 'kinds=[1,2]'.")
    else:
        for name in options.models:
            model_class = catalogue.MODELS[name]
            limits = {"max_group_clusters", "max_obs_clusters"} & set(model_class.model_fields)
            models[name] = model_class(**options.model_dump(include=limits))
    candidates = {}
    for name, model in models.items():
        by_cavi = options.variational and model.methods[0] == CAVI.name
        candidates[name] = options.with_kernel(model), CAVI() if by_cavi else options.inference
        check_pair(*candidates[name])
    return candidates


def _ignored(options: Options, candidates: list[tuple[Model, Method]]) -> list[str]:
    ignored = options.output.ignored({"report": "use `torchsan report` on a fit that this saves"})
    if not any(isinstance(model, TwoLevelModel) for model, _ in candidates):
        ignored += options.ignored({"max_group_clusters": "none of the models has group clusters"})
    asked = options.inference
    if all(method != asked for _, method in candidates):
        reason = "every model is fitted by the default CAVI, unless variational=false"
        ignored += asked.ignored(dict.fromkeys(type(asked).model_fields, reason))
    return ignored
