"""Progress and summaries on the terminal. Users' text is never read as markup."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl
from rich.text import Text

from torchsan.common.text import plural, printable
from torchsan.data.grouped import GroupedData
from torchsan.inference.events import Monitor, Progress
from torchsan.report import overview
from torchsan.report.overview import Table
from torchsan.report.screen import ProgressLine, Screen
from torchsan.results.predicted import Predicted
from torchsan.results.result import FitResult
from torchsan.results.summaries.examples import text_column
from torchsan.results.summaries.warnings import notes_about
from torchsan.results.summaries.words import descriptions_from_texts, is_of_vectors

MOST_TABLE_ROWS = 12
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
    "examples": "typical rows of each population and kind",
    "names": "fill in names here, and give the file to torchsan cut as names=FILE",
    "changes": "what appeared, vanished, split or merged",
    "associations": "tests of the sample sheet's columns",
    "batch_offsets": "what was taken off each batch's features",
}
_CLASS_COLUMNS = (  # each with its heading and format
    ("classes", "classes", "d"),
    ("kinds", "kinds", "d"),
    ("log_likelihood", "log-likelihood", ",.1f"),
    ("parameters", "parameters", "d"),
    ("bic", "BIC", ",.1f"),
    ("elbo", "ELBO", ",.1f"),
    ("heldout_log_density", "held-out", ".4f"),
    ("entropy", "entropy", ".2f"),
    ("smallest_class", "smallest class", ".1%"),
)


def say(message: str, style: str = "") -> None:
    Screen(soft_wrap=True).print(Text(printable(message), style))


def warn(message: str) -> None:
    say(f"Warning: {message}", "yellow")


def describe_data(data: GroupedData) -> None:
    names = ", ".join(data.feature_names[:8]) + (", ..." if data.n_features > 8 else "")
    say(f"{plural(data.n_rows, 'row')} in {plural(data.n_groups, 'group')}; features: {names}")
    for note in data.notes:
        say(note)


def describe_fit(fit: FitResult, folder: Path, failed_outputs: Sequence[str] = ()) -> None:
    say("")
    say(overview.headline(fit), "bold")
    for line in overview.reasons(fit):
        say(line)
    show(overview.kind_table(fit, MOST_TABLE_ROWS, 3, descriptions_from_texts))
    show(overview.population_table(fit, MOST_TABLE_ROWS, descriptions_from_texts))
    if is_of_vectors(fit) or text_column(fit):  # others are described by their features
        for table in overview.example_tables(fit, MOST_TABLE_ROWS, n=2, width=80):
            show(table)
    if is_of_vectors(fit) and not text_column(fit):
        say("For descriptions in words, carry the rows' texts along, as in data.keep=text.")
    say("")
    for line in _SCORES, overview.technical_detail(fit), *notes_about(fit):
        say(line)
    for warning in *fit.run.warnings, *failed_outputs:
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
    n_new = int((~prediction.known).sum())
    new = f"Judged as new: {plural(n_new, 'group')}." if n_new else "The fit knows every group."
    unit = "row" if prediction.raw_log_density is None else "transformed row"
    line = f"{new} Mean log-density of a {unit}: {prediction.mean_log_density:.4f}"
    if prediction.training_log_density is not None:
        line += f", against {prediction.training_log_density:.4f} for the fitted rows"
    say(line)
    worst = prediction.group_table().sort("mean_log_density").head(5)
    rows = [
        [printable(group, 40), f"{size:,}", f"{score:.3f}"]
        for group, size, score in worst["group", "n_rows", "mean_log_density"].rows()
    ]
    # A row with gaps is scored on fewer features, so a ranking would mislead.
    if not prediction.has_gaps and len(rows) > 1:
        show(Table(["group", "rows", "log-density"], rows, "The least typical groups"))
    for warning in prediction.warnings:
        warn(warning)
    describe_folder(folder)


def describe_comparison(table: pl.DataFrame, n_rows: int, folder: Path) -> None:
    rows = []
    for model, method, score, gap, error, n_clusters, n_atoms, *_ in table.rows():
        scores = f"{score:.4f}", _with_error(gap, error)
        rows.append([model, method, *scores, str(n_clusters or "none"), str(n_atoms)])
    header = ["model", "inference", "log-density", "behind the best", "group clusters", "atoms"]
    show(Table(header, rows, f"Mean over {plural(n_rows, 'held-out row')}; higher is better"))
    say("A gap under twice its standard error is no reason to prefer a model.")
    describe_folder(folder)


def describe_classes(table: pl.DataFrame, folder: Path) -> None:
    rows = [
        [_formatted(row[column], spec) for column, _, spec in _CLASS_COLUMNS]
        for row in table.rows(named=True)
    ]
    header = [heading for _, heading, _ in _CLASS_COLUMNS]
    show(Table(header, rows, "A lower BIC is better, and a higher ELBO or held-out log-density"))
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
    for jobs in sets:
        rows = [_leaderboard_row(job, held_out) for job in jobs[:MOST_TABLE_ROWS].rows(named=True)]
        title = f"Leaderboard, set {jobs['comparable'][0]}" if len(sets) > 1 else "Leaderboard"
        show(Table(header, rows, title, len(jobs)))
    if len(sets) > 1:
        say("The sets differ in their rows, features or units, so compare jobs only within a set.")
    if held_out:
        say("A gap under twice its standard error is no reason to prefer a job.")
    else:
        say("The ELBO is only a rough guide. To rank by held-out rows, add data.holdout=0.2.")
    say(f"The whole table is in {path}")


def _leaderboard_row(job: dict[str, Any], held_out: bool) -> list[str]:
    row = [str(job["rank"] or ""), str(job["job"]), printable(job["overrides"])]
    if held_out:
        row.append(_with_error(job["heldout_log_density"], job["heldout_standard_error"]))
        row.append(_with_error(job["behind_best"], job["behind_best_error"]))
    else:
        row.append(_formatted(job["elbo"], ",.1f"))
    row += [str(job["n_group_metaclusters"]), str(job["n_obs_metaclusters"])]
    return [*row, f"{job['fit_seconds']:.1f}"]


def _formatted(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)


def _with_error(value: float | None, error: float) -> str:
    return "" if value is None else f"{value:.4f} ± {error:.4f}"


def show(table: Table) -> None:
    title, header, *rows = table.lines()
    console = Screen()
    console.print(Text(f"\n{title}", "bold"))
    for line in Text(header, "dim"), *map(Text, rows):
        if console.is_terminal:
            console.print(line, no_wrap=True, overflow="ellipsis")
        else:  # a file has no width to cut a line to
            console.print(line, soft_wrap=True)


class ProgressBar(ProgressLine, Monitor):
    """Shows a fit's progress on one line."""

    _status = ""

    def announce(self, phase: str) -> None:
        """Show a phase that follows the fitting steps, keeping the last step's figures."""
        self.show(phase, None, self._status)

    def progress(self, event: Progress) -> None:
        formats = {
            "elbo_per_row": "ELBO/row {:.4f}",
            "clusters/groups": "{:.0f} group clusters",
            "clusters/observations": "{:.0f} atoms",
        }
        tags = [tag for tag in formats if tag in event.scalars]
        self._status = ", ".join(formats[tag].format(event.scalars[tag]) for tag in tags)
        self.show(event.phase, event.done, self._status)
