"""Progress and summaries on the terminal. Users' text is never read as markup."""

from pathlib import Path
from typing import Self

from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchsan.data.grouped import GroupedData
from torchsan.inference.job import Monitor, Progress
from torchsan.results import overview
from torchsan.results.fit import Fit
from torchsan.text import plural, printable

MOST_ROWS = 12
TEXT_COLUMNS = ("group", "main atoms", "members")


def say(message: str, style: str = "") -> None:
    Console(soft_wrap=True).print(Text(printable(message), style))


def warn(message: str) -> None:
    say(f"Warning: {message}", "yellow")


def describe_data(data: GroupedData) -> None:
    names = ", ".join(data.feature_names[:8]) + (", ..." if data.n_features > 8 else "")
    say(f"{plural(data.n_rows, 'row')} in {plural(data.n_groups, 'group')}; features: {names}")
    for note in data.notes:
        say(note)


def describe_fit(fit: Fit, folder: Path) -> None:
    found, how = overview.headline(fit)
    say("")
    say(found, "bold")
    say(how)
    show(overview.group_table(fit, MOST_ROWS, members=3))
    show(overview.atom_table(fit, MOST_ROWS, features=4))
    for warning in fit.warnings:
        warn(warning)
    describe_folder(folder)
    say(f"See the training curves with: tensorboard --logdir {folder}")


def describe_folder(folder: Path) -> None:
    files = sorted(entry.name for entry in folder.iterdir() if not entry.name.startswith("events."))
    say(f"Results are in {folder}: {', '.join(files)}")


def show(table: overview.Table) -> None:
    drawn = Table(
        title=table.title,
        title_justify="left",
        caption=f"and {table.omitted:,} more" if table.omitted else None,
        caption_justify="left",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
    )
    for name in table.header:
        drawn.add_column(Text(name), justify="left" if name in TEXT_COLUMNS else "right")
    for row in table.rows:
        drawn.add_row(*map(Text, row))
    console = Console()
    (console if console.is_terminal else Console(width=120)).print(drawn)


class ProgressBar(Monitor):
    """A live line on a terminal; nothing when the output goes to a file."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(bar_width=20),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[status]}"),
            console=console,
            transient=True,
            disable=not console.is_terminal,
            refresh_per_second=4,
        )
        self._task = self._bar.add_task("starting", total=None, status="")

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def announce(self, phase: str) -> None:
        self.progress(Progress(phase, {}))

    def progress(self, event: Progress) -> None:
        shown = {
            "elbo_per_row": "ELBO/row {:.4f}",
            "clusters/groups": "{:.0f} group clusters",
            "clusters/observations": "{:.0f} atoms",
        }
        parts = [
            form.format(event.scalars[tag]) for tag, form in shown.items() if tag in event.scalars
        ]
        task = self._bar.tasks[0]
        task.total = None if event.done is None else 1  # `update` cannot take a total back to None
        self._bar.update(
            self._task, description=event.phase, completed=event.done or 0, status=", ".join(parts)
        )
