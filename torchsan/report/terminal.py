"""Progress and summaries on the terminal. Users' text is never read as markup."""

import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import polars as pl
from rich.text import Text

from torchsan.common.text import plural, printable
from torchsan.data.grouped import GroupedData
from torchsan.inference.events import Monitor, Progress
from torchsan.report import overview
from torchsan.report.screen import ProgressLine, Screen, warn_on_failure
from torchsan.results.predicted import Predicted
from torchsan.results.result import FitResult
from torchsan.results.summaries.warnings import notes_about

MOST_ROWS = 12
_SCORES = (
    "Separation: how far each stands apart. Stability: how well it recurs in a subsample. "
    "1 is best."
)
_MAIN_FILES = {
    "report": "the results in pictures; open it in a browser",
    "groups": "each group's kind, in the column group_metacluster",
    "observations": "each row's population, in the column obs_metacluster",
    "class_sizes": "each class's share, with its interval",
    "item_probabilities": "each class's probability of each answer",
    "class_effects": "odds ratios of the classes, for each covariate",
    "probabilities": "each row's probability of every population",
    "composition": "each group's share of each population",
    "names": "fill in names here, and give the file to torchsan cut as names=FILE",
    "changes": "what appeared, vanished, split or merged",
    "associations": "tests of the sample sheet's columns",
    "batch_offsets": "what was taken off each batch's features",
}


def say(message: str, style: str = "") -> None:
    Screen(soft_wrap=True).print(Text(printable(message), style))


def warn(message: str) -> None:
    say(f"Warning: {message}", "yellow")


def describe_data(data: GroupedData) -> None:
    names = ", ".join(data.feature_names[:8]) + (", ..." if data.n_features > 8 else "")
    say(f"{plural(data.n_rows, 'row')} in {plural(data.n_groups, 'group')}; features: {names}")
    for note in data.notes:
        say(note)


def describe_fit(fit: FitResult, folder: Path, mishaps: Sequence[str] = ()) -> None:
    found, detail = overview.headline(fit)
    say("")
    say(found, "bold")
    for line in overview.reasons(fit):
        say(line)
    show(overview.kind_table(fit, MOST_ROWS, members=3))
    show(overview.population_table(fit, MOST_ROWS))
    say("")
    for line in _SCORES, detail, *notes_about(fit):
        say(line)
    for warning in *fit.run.warnings, *mishaps:
        warn(warning)
    say("")
    say(f"Results are in {folder}. Start with:")
    for stem, content in _MAIN_FILES.items():
        for file in sorted(folder.glob(f"{stem}.*")):
            say(f"  {file.name:<24}  {content}")
    run = shlex.quote(f"run={folder}")
    say("To choose how many kinds (N) and populations (M), without fitting again:")
    say(f"  torchsan cut {run} metaclusters.groups=N metaclusters.obs=M")
    say(f"To see how the fit went: tensorboard --logdir {shlex.quote(str(folder))}")


def describe_folder(folder: Path) -> None:
    files = sorted(entry.name for entry in folder.iterdir() if not entry.name.startswith("events."))
    say(f"Results are in {folder}: {', '.join(files)}")


def describe_prediction(prediction: Predicted, folder: Path) -> None:
    for note in prediction.notes:
        say(note)
    new = int((~prediction.known).sum())
    unseen = f"Judged as new: {plural(new, 'group')}." if new else "The fit knows every group."
    score, training = prediction.mean_log_density, prediction.training_log_density
    against = "" if training is None else f", against {training:.4f} for the fitted rows"
    row = "row" if prediction.raw_log_density is None else "transformed row"
    say(f"{unseen} Mean log-density of a {row}: {score:.4f}{against}")
    odd = prediction.group_table().sort("mean_log_density").head(5)
    rows = [
        [printable(group, 40), f"{size:,}", f"{score:.3f}"]
        for group, size, score in odd.select("group", "n_rows", "mean_log_density").rows()
    ]
    # A row with gaps is scored on fewer features, so a ranking would mislead.
    if not prediction.has_gaps and len(rows) > 1:
        show(overview.Table("The least typical groups", ["group", "rows", "log-density"], rows, 0))
    for warning in prediction.warnings:
        warn(warning)
    describe_folder(folder)


def describe_comparison(table: pl.DataFrame, n_rows: int, folder: Path) -> None:
    rows = [
        [
            model,
            method,
            f"{score:.4f}",
            f"{gap:.4f} ± {error:.4f}",
            str(clusters or "none"),
            str(atoms),
        ]
        for model, method, score, gap, error, clusters, atoms, *_ in table.rows()
    ]
    header = ["model", "inference", "log-density", "behind the best", "group clusters", "atoms"]
    show(
        overview.Table(
            f"Mean over {plural(n_rows, 'held-out row')}; higher is better", header, rows, 0
        )
    )
    say("A gap under twice its standard error is no reason to prefer a model.")
    describe_folder(folder)


def describe_classes(table: pl.DataFrame, folder: Path) -> None:
    forms = {"classes": "d", "kinds": "d", "log_likelihood": ",.1f", "parameters": "d"}
    forms |= {"bic": ",.1f", "elbo": ",.1f", "heldout_log_density": ".4f", "entropy": ".2f"}
    forms |= {"smallest_class": ".1%"}
    rows = [
        ["" if row[name] is None else format(row[name], form) for name, form in forms.items()]
        for row in table.rows(named=True)
    ]
    header = ["classes", "kinds", "log-likelihood", "parameters", "BIC", "ELBO", "held-out"]
    title = "A lower BIC is better, and a higher ELBO or held-out log-density"
    show(overview.Table(title, [*header, "entropy", "smallest class"], rows, 0))
    best = table.sort("bic", -pl.col("elbo"), nulls_last=True).row(0, named=True)
    say(f"The best by BIC is model.classes={best['classes']} model.kinds={best['kinds']}.")
    if best["classes"] == table["classes"].max():
        say("That is the most classes that were tried, so try more.")
    describe_folder(folder)


def describe_leaderboard(table: pl.DataFrame, path: Path) -> None:
    held_out = table["heldout_log_density"].is_not_null().any()
    score = ["log-density", "behind the best"] if held_out else ["ELBO"]
    header = ["rank", "job", "overrides", *score, "kinds", "populations", "seconds"]
    sets = table.partition_by("comparable")
    for own in sets:
        rows = [_leaderboard_row(job, held_out) for job in own.head(MOST_ROWS).rows(named=True)]
        title = "Leaderboard" + f", set {own['comparable'][0]}" * (len(sets) > 1)
        show(overview.Table(title, header, rows, len(own) - len(rows)))
    if len(sets) > 1:
        say("The sets differ in their rows, features or units, so compare jobs only within a set.")
    if held_out:
        say("A gap under twice its standard error is no reason to prefer a job.")
    else:
        say("The ELBO is only a rough guide. To rank by held-out rows, add data.holdout=0.2.")
    say(f"The whole table is in {path}")


def _leaderboard_row(job: dict[str, Any], held_out: bool) -> list[str]:
    scores = ["" if job["elbo"] is None else f"{job['elbo']:,.1f}"]
    if held_out:
        pairs = (
            ("heldout_log_density", "heldout_standard_error"),
            ("behind_best", "behind_best_error"),
        )
        scores = [
            "" if job[x] is None else f"{job[x]:.4f} ± {job[error]:.4f}" for x, error in pairs
        ]
    counts = str(job["n_group_metaclusters"]), str(job["n_obs_metaclusters"])
    place = str(job["rank"] or ""), str(job["job"]), printable(job["overrides"])
    return [*place, *scores, *counts, f"{job['fit_seconds']:.1f}"]


def show(table: overview.Table) -> None:
    title, header, *rows = overview.table_lines(table)
    console = Screen()
    console.print(Text(f"\n{title}", "bold"))
    for line in Text(header, "dim"), *map(Text, rows):
        if console.is_terminal:
            console.print(line, no_wrap=True, overflow="ellipsis")
        else:  # a file has no width to cut a line to
            console.print(line, soft_wrap=True)


class ProgressBar(ProgressLine, Monitor):
    """Shows a fit's progress on one line."""

    _figures = ""

    def announce(self, phase: str) -> None:
        """Show a phase that follows the fitting steps, keeping the last step's figures."""
        self.show(phase, None, self._figures)

    def progress(self, event: Progress) -> None:
        shown = {
            "elbo_per_row": "ELBO/row {:.4f}",
            "clusters/groups": "{:.0f} group clusters",
            "clusters/observations": "{:.0f} atoms",
        }
        parts = [
            form.format(event.scalars[tag]) for tag, form in shown.items() if tag in event.scalars
        ]
        self._figures = ", ".join(parts)
        self.show(event.phase, event.done, self._figures)


class WarnOnFailure(Monitor):
    """Passes the progress on to another monitor until that fails, and then calls `tell`."""

    def __init__(self, monitor: Monitor, what: str, tell: Callable[[str], object]) -> None:
        self.monitor, self.what, self.tell = monitor, what, tell

    def progress(self, event: Progress) -> None:
        monitor, self.monitor = self.monitor, Monitor()
        with warn_on_failure(self.what, self.tell):
            monitor.progress(event)
            self.monitor = monitor
