"""`torchsan report`: write a saved fit's report."""

from pathlib import Path

from torchsan.cli import run_folder
from torchsan.cli.config import Config, FromRun


def run(config: Config) -> None:
    options = FromRun(**config)
    elsewhere = run_folder.choose(options.run_dir)
    fit = options.load()

    from torchsan.report.html import write_report

    # A report follows from the fit alone, so writing it again in place loses nothing.
    folder = Path(options.run) if elsewhere is None else run_folder.claim(elsewhere, config)
    write_report(fit, folder.expanduser() / "report.html")
    print(f"Wrote {folder / 'report.html'}")
