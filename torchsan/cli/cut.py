"""`torchsan cut`: copy a saved fit to a new run, with other numbers of populations or kinds."""

import json
import shutil
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from torchsan.cli import run_folder, sweeps
from torchsan.cli.config import Config, LoadsFit, Output, design_changes, importing
from torchsan.common.files import user_path
from torchsan.common.settings import Names
from torchsan.formats.config import read_training_config
from torchsan.metaclusters.settings import Design, Metaclusters

if TYPE_CHECKING:
    from torchsan.cli.writing import RunWriter
    from torchsan.results.result import FitResult


class Options(LoadsFit):
    metaclusters: Metaclusters
    names: str | None = None
    split: Names = ()
    tests: Design
    output: Output


def run(config: Config) -> None:
    options = Options.parse(config)
    source = user_path(options.run)
    trained = read_training_config(source) or {}
    inherited = trained.get("output", {}) | {"examples": False}  # rows are quoted only on request
    output = Output(**inherited | options.output.model_dump(exclude_unset=True))
    folder = run_folder.choose(options.run_dir)

    with importing():
        from torchsan.cli.writing import RunWriter
        from torchsan.results.editing import recut

    before = options.load()
    before.check_has_rows()
    counts = options.metaclusters.model_dump(exclude_unset=True)
    design = design_changes(options.tests)
    fit = recut(before, **counts, **design, names=options.names, split=options.split)
    # With the training run's config, the new folder serves `init_from` as the old one does.
    changes = {
        "metaclusters": dict(fit.cuts.asked),
        "tests": fit.partition.design.model_dump(mode="json"),
        "output": dict(output),
        "run_dir": options.run_dir,
    }
    folder = run_folder.claim(folder, (trained or config) | changes)
    with closing(RunWriter(folder, output, sweeps.log_folder(folder))) as writer:
        drawn = writer.start_drawing(fit)
        writer.results(fit)
        if before.piece_populations.tolist() == fit.piece_populations.tolist():
            for table in source.glob("probabilities.*"):  # for other populations they need the data
                shutil.copyfile(table, folder / table.name)
        writer.fcs(fit, trained.get("data", {}).get("path"))
        writer.finish(fit, drawn(), _carry_held_out(source, fit, writer))
    writer.describe(fit)


def _carry_held_out(source: Path, fit: "FitResult", writer: "RunWriter") -> dict[str, float]:
    """Relabel the held-out rows for the new cut. Probabilities need the data, so are left empty."""
    import polars as pl

    from torchsan.cli.writing import unescape_formulas

    if (source / "heldout.parquet").is_file():
        table = pl.scan_parquet(source / "heldout.parquet", glob=False)
    elif (source / "heldout.csv").is_file():
        types = {"row": pl.Int64, "obs_cluster": pl.Int64, "log_density": pl.Float64}
        table = unescape_formulas(
            pl.scan_csv(
                source / "heldout.csv", glob=False, infer_schema=False, schema_overrides=types
            )
        )
    else:
        return {}
    pieces = pl.col("obs_cluster" if fit.consensus is None else "obs_piece").cast(pl.Int64)
    labels = pieces.replace_strict(dict(enumerate(fit.piece_populations.tolist())))
    unknown = pl.lit(None, pl.Float64)
    table = table.with_columns(obs_metacluster=labels, metacluster_probability=unknown)
    cut = fit.cuts.obs
    if any(cut.naming.names):
        texts = {piece: cut.naming.texts()[place] for piece, place in enumerate(cut.of_piece)}
        table = table.with_columns(population=pieces.replace_strict(texts))
    writer.table("heldout", iter(table.collect_batches()))
    summary = source / "summary.json"
    figures = json.loads(summary.read_text(encoding="utf-8")) if summary.is_file() else {}
    return {key: value for key, value in figures.items() if key.startswith("heldout_")}
