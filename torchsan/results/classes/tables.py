"""The tables of a latent class analysis, under the numbers and names of the fit's cut."""

import polars as pl

from torchsan.common.errors import InputError
from torchsan.results.result import FitResult


def class_table(fit: FitResult, name: str) -> pl.DataFrame:
    if fit.partition.class_tables is None:
        raise InputError("This is for a fixed number of classes. Fit with model.classes.")
    table = getattr(fit.partition.class_tables, name)
    if "obs_metacluster" not in table:
        return table
    if not fit.has_classes:
        raise InputError("This cut has merged the model's classes. Fit with fewer model.classes.")
    places = pl.Series(fit.cuts.obs.of_piece).gather(table["obs_metacluster"])
    table = table.with_columns(obs_metacluster=places)
    return fit.with_numbers(table.sort("obs_metacluster", maintain_order=True))


def effect_table(fit: FitResult, against: int | None) -> pl.DataFrame:
    table = class_table(fit, "class_effects")
    if not len(table):
        raise InputError("This fit has no covariates, or only one class. Give data.covariates.")
    numbers = pl.Series(fit.piece_populations)
    table = table.with_columns(against=numbers.gather(table["against"]))
    if against is not None and against not in numbers:
        raise InputError(f"There is no class {against!r}. Choose from {sorted(numbers)}.")
    table = table.sort("against", maintain_order=True)
    return table if against is None else table.filter(against=against)
