"""`torchsan report`: write a saved fit's report."""

from torchsan.cli import run_folder
from torchsan.cli.config import Config, FromRun, importing
from torchsan.common.errors import InputError
from torchsan.common.files import user_path


def run(config: Config) -> None:
    options = FromRun(**config)
    elsewhere = run_folder.choose(options.run_dir)

    with importing():
        from torchsan.report.html import is_report, write_report

    fit = options.load()
    # A report depends only on the fit, so overwriting it loses nothing.
    folder = user_path(options.run) if elsewhere is None else run_folder.claim(elsewhere, config)
    if (page := folder / "report.html").exists() and not is_report(page):
        raise InputError(f"{page} is not a torchsan report. Move it, or give a new run_dir.")
    write_report(fit, page, run=user_path(options.run))
    print(f"Wrote {page}")
