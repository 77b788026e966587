"""`torchsan export`: copy a saved fit without its rows."""

from torchsan.cli import run_folder
from torchsan.cli.config import Config, LoadsFit, importing
from torchsan.formats.fit import RUN_SUBFOLDER


def run(config: Config) -> None:
    options = LoadsFit.parse(config)
    wanted = run_folder.choose(options.run_dir)

    with importing():
        from torchsan.io.saving import save
        from torchsan.results.export.assembly import without_rows

    fit = without_rows(options.load())
    # The config is only paths, so an empty one marks the folder as taken until the fit does.
    folder = run_folder.claim(wanted, {})
    saved = folder / RUN_SUBFOLDER
    save(fit, saved)
    (folder / run_folder.CONFIG).unlink()
    size = sum(file.stat().st_size for file in saved.iterdir())
    print(f"Wrote the fit without its rows to {folder} ({size / 1000:,.0f} kB).")
