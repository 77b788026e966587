"""What a user should know before trusting a fit."""

import shlex
from collections.abc import Iterator
from math import prod

import numpy as np
import polars as pl

from torchsan.common.errors import coded
from torchsan.common.text import first_few, plural, printable
from torchsan.inference.posterior.partition import MIN_DRAW_SHARE
from torchsan.inference.posterior.sampled import SampledPosterior
from torchsan.metaclusters.diagnosis import FEW_GROUPS, mostly_alone
from torchsan.results.counting import cross_table
from torchsan.results.result import FitResult
from torchsan.results.summaries.sheet_columns import sheet_columns_of, untested

# The codes of `warnings_about`, and one that earlier releases gave in place of a note.
OF_THE_OUTCOME = {"full_limit", "groups_alone", "too_few_rows", "cut_too_fine", "not_converged"}
OF_THE_OUTCOME |= {"blank_groups", "batch_confounded"}
OF_THE_OUTCOME |= {"empty_class", "empty_kind", "dependent_items", "not_identified"}
LINED_UP = 0.7  # the adjusted share of same-kind pairs that are in one class
FALSE_DISCOVERIES = 0.05
SHARES_WITH_GAPS = (
    "Some cells are empty, so counts and shares may disagree. A count puts each row in its "
    "likeliest population. A share is estimated, allowing for how uncertain each row is."
)
# The ELBO charges each atom for every feature, so wide data needs many rows for a second atom.
WIDE = 10
ROWS_PER_FEATURE = 30


def renewed(fit: FitResult) -> tuple[str, ...]:
    """The fit's warnings, with those that follow from its outcome worked out again."""
    pairs = zip(fit.run.warnings, fit.run.warning_codes, strict=True)
    return *(text for text, code in pairs if code not in OF_THE_OUTCOME), *warnings_about(fit)


def notes_about(fit: FitResult) -> Iterator[str]:
    """What is normal on real data, and yet worth knowing."""
    for key, noun, limit, trouble in _full_limits(fit):
        if not trouble:
            yield f"All {limit} {noun} are in use, as is usual on real data (model.{key})."
    clusters = fit.groups.clusters
    if clusters is not None and fit.n_groups > FEW_GROUPS and mostly_alone(clusters):
        yield (
            f"Nearly every group is a group cluster of its own ({fit.n_group_clusters} for "
            f"{fit.n_groups}): with enough rows, no two are equal. The kinds say which are alike."
        )
    if fit.groups.weights is not None:
        yield "Shares, means, medians and tests are weighted. Counts of rows are not."
    class_tables = fit.partition.class_tables
    if class_tables is not None:
        yield (
            "Classes overlap, so a share is the model's estimate, and differs from the count of "
            "the rows that are likeliest to be in it."
        )
        if not len(class_tables.item_probabilities):
            yield "The features are taken as numbers. For answers, give kernel=categorical."
    elif np.isnan(fit.sample.values).any():
        yield SHARES_WITH_GAPS
    if class_tables is None and not fit.diagnosis.numeric and hasattr(fit.model, "classes"):
        k = fit.n_obs_metaclusters
        yield (
            f"The fit has {plural(fit.n_obs_clusters, 'atom')} as its latent classes, and a cut "
            "only merges them. A model with fewer classes may have quite other sizes. For exactly "
            f"{k}, with intervals, fit with model.classes={k}; `torchsan compare` helps to choose."
        )
    if len(fit.cuts.groups.batch_shifts):
        yield "The batches still differ in their mix of atoms, so the kinds are found net of that."
    for fact in sheet_columns_of(fit):
        if fit.preprocessing.correction is None and fact.levels and _lines_up(fit, fact.values):
            name = printable(fact.name, 60)
            yield (
                f"The kinds line up with {name!r}. If that is a batch, such as a day or a device, "
                f"and not what you study, fit again with {shlex.quote(f'data.batch={name}')}."
            )
    yield from untested(fit)
    yield from _counts_in_the_draws(fit)
    if fit.rows.strays is not None and (count := int(np.count_nonzero(fit.rows.strays))):
        yield (
            f"Far from all the populations: {plural(count, 'row')}, marked as `stray`. Each is "
            "given the nearest population, but is left out of its description."
        )


def _lines_up(fit: FitResult, classes: np.ndarray) -> bool:
    """Whether the kinds mostly are these classes (J,), or parts of them. NaN is for unknown."""
    known = ~np.isnan(classes)
    if not known.any():
        return False
    kinds = np.unique(fit.cuts.groups.labels[known], return_inverse=True)[1]
    classes = np.unique(classes[known], return_inverse=True)[1]
    table = cross_table(kinds, classes, (kinds.max() + 1, classes.max() + 1))
    in_both, in_kind, in_class, in_all = (
        (n * (n - 1)).sum() for n in (table, table.sum(1), table.sum(0), table.sum())
    )
    if min(table.shape) < 2 or not in_both:
        return False
    # Of the pairs of groups of one kind, the share in one class, beyond what chance gives.
    chance = in_class / in_all
    return bool((in_both / in_kind - chance) / (1 - chance) >= LINED_UP)


def _counts_in_the_draws(fit: FitResult) -> Iterator[str]:
    """Notes where the reported number of group clusters or atoms is rare in a sampler's draws."""
    traces = fit.posterior.traces() if isinstance(fit.posterior, SampledPosterior) else {}
    for name, noun in ("n_group_clusters", "group cluster"), ("n_obs_clusters", "atom"):
        reported = getattr(fit, name)
        if name in traces and np.mean(traces[name] == reported) < MIN_DRAW_SHARE:
            low, high = np.quantile(
                traces[name], [MIN_DRAW_SHARE, 1 - MIN_DRAW_SHARE], method="nearest"
            )
            usual = plural(int(high), noun)
            if low < high:
                usual = f"{low:.0f} to {usual}"
            yield (
                f"Most draws have {usual}, and the labels use {reported}: the labels are one best "
                "guess, and the number varies between draws. cluster_counts has its posterior."
            )


def _full_limits(fit: FitResult) -> Iterator[tuple[str, str, int, str]]:
    """For each limit that is reached: its key, noun and value, and any sign that it is too low."""
    atoms_in_use = fit.model.atoms_in_use(fit.groups.atom_counts, fit.groups.clusters)
    levels = {
        "max_group_clusters": ("group clusters", fit.n_group_clusters or 0, fit.n_groups, "groups"),
        "max_obs_clusters": ("atoms", atoms_in_use, fit.n_rows, "obs"),
    }
    for key in fit.model.limits(getattr(fit.run.method, "sampler", "auto")):
        noun, in_use, n_members, level = levels[key]
        limit = getattr(fit.model, key)
        if in_use < limit or n_members <= limit:
            continue
        cut = fit.cut_of(level)
        automatic = cut.candidates[0].number
        trouble = ""
        if level == "obs" and fit.consensus is not None:
            # The atoms then set no limit to the populations, but each needs one.
            if cut.structure == "separate" and automatic > limit:
                trouble = f"the rows form {automatic} populations"
        elif automatic == limit:
            trouble = "each stands apart, so there may be more"
        yield key, noun, limit, trouble


def _about_fixed_numbers(fit: FitResult) -> Iterator[str]:
    n_kinds = fit.n_group_clusters or 0
    if n_kinds < fit.n_fixed_kinds:
        text = f"Only {n_kinds} of the {fit.n_fixed_kinds} kinds are any group's likeliest."
        yield coded("empty_kind", f"{text} Lower model.kinds.")
    tables = fit.partition.class_tables
    if tables is None:
        return
    if empty := int((fit.groups.atom_sizes == 0).sum()):
        text = f"No row is likeliest to be in {empty} of the classes. Lower model.classes."
        yield coded("empty_class", text)
    n_levels = tables.item_probabilities.group_by("item").len()["len"] // fit.n_obs_clusters
    n_parameters = tables.criteria["parameters"][0] or 0
    most = n_kinds * prod(n_levels) - 1
    if len(n_levels) == len(fit.feature_names) and n_parameters > most:
        yield coded(
            "not_identified",
            f"The model has {n_parameters} parameters, and these items can tell only {most} apart, "
            "so its classes and their intervals are arbitrary. Add items, or lower model.classes.",
        )
    pairs = tables.item_dependence.filter(pl.col("q") < FALSE_DISCOVERIES).rows()
    if named := [f"{printable(a, 40)} and {printable(b, 40)}" for a, b, *_ in pairs]:
        yield coded(
            "dependent_items",
            f"These items stay dependent within the classes: {first_few(named, 5)}. Try more "
            "classes, "
            "or join or drop items that ask the same thing. item_dependence has every pair.",
        )


def warnings_about(fit: FitResult) -> Iterator[str]:
    for key, noun, limit, trouble in _full_limits(fit):
        if trouble:
            yield coded(
                "full_limit", f"All {limit} {noun} are in use, and {trouble}. Raise model.{key}."
            )
    yield from _about_fixed_numbers(fit)
    if blank := [repr(printable(x, 40)) for x in fit.groups.names.filter(fit.groups.blank)]:
        yield coded(
            "blank_groups",
            f"Every cell is empty in {plural(len(blank), 'group')}: {first_few(blank, 4)}. Such a "
            "group "
            "has no shares and is in no test, and its kind is a guess. Drop it to count the kinds.",
        )
    if (correction := fit.preprocessing.correction) is not None:
        batches = np.where(correction.of_group < 0, np.nan, correction.of_group)
        if _lines_up(fit, batches):
            yield coded(
                "batch_confounded",
                f"The kinds line up with the batches ({correction.column!r}), which this design "
                "cannot tell apart. Their differences in composition were kept, and may be either.",
            )
    n_features = len(fit.feature_names)
    too_few = n_features >= WIDE and fit.n_rows < ROWS_PER_FEATURE * n_features
    if fit.n_obs_clusters == 1 and too_few:
        yield coded(
            "too_few_rows",
            f"One atom describes all the rows, but {fit.n_rows:,} rows in {n_features} features "
            "can hide structure. Try fewer features, and leave the kernel's prior to its default.",
        )
    for level, asked in fit.cuts.asked:
        number = len(fit.cut_of(level))
        if isinstance(asked, int) and number < asked:
            yield coded(
                "cut_too_fine",
                f"metaclusters.{level}={asked} is more than this fit tells apart: it has {number}.",
            )
    if not fit.posterior.converged:
        parts = (
            "The fit has not converged.",
            fit.posterior.convergence_details(),
            fit.run.method.convergence_hint,
        )
        yield coded("not_converged", " ".join(filter(None, parts)))
