"""`torchsan report`: write a saved fit's report."""

from torchsan.cli import run_folder
from torchsan.cli.config import Config, LoadsFit, Output, design_changes, importing
from torchsan.common.errors import InputError
from torchsan.common.files import user_path
from torchsan.metaclusters.settings import Design


class Options(LoadsFit):
    tests: Design
    output: Output


def run(config: Config) -> None:
    options = Options.parse(config)
    design = design_changes(options.tests)
    elsewhere = run_folder.choose(options.run_dir)

    with importing():
        from torchsan.api.fit import Fit
        from torchsan.cli.writing import write_table
        from torchsan.report.html import is_report, write_report
        from torchsan.results.editing import recut

    fit = options.load()
    fit.check_has_rows()
    if design:
        if elsewhere is None:
            raise InputError(
                "With other tests, the report would contradict the run's own associations table. "
                "Give it a new run_dir, or use torchsan cut for a whole new run folder."
            )
        fit = recut(fit, **design)
    # A report depends only on the fit, so overwriting it loses nothing.
    folder = user_path(options.run) if elsewhere is None else run_folder.claim(elsewhere, config)
    page = folder / "report.html"
    if page.exists() and not is_report(page):
        raise InputError(f"{page} is not a torchsan report. Move it, or give a new run_dir.")
    if design and fit.groups.sheet is not None:
        write_table(Fit(fit).associations(), folder / "associations.csv")
    output = options.output
    write_report(fit, page, None, user_path(options.run), output.row_map, output.examples)
    print(f"Wrote {page}")
