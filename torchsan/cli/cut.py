"""`torchsan cut`: copy a saved fit to a new run, with other numbers of populations or kinds."""

import copy
import json
import shutil
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from torchsan.cli import run_folder
from torchsan.cli.config import Config, FromRun, Output, importing, section, take_changes_of_design
from torchsan.common.files import user_path
from torchsan.common.settings import Names
from torchsan.formats.config import read_training_config
from torchsan.metaclusters.settings import Metaclusters

if TYPE_CHECKING:
    from torchsan.cli.writing import RunWriter
    from torchsan.results.fit import Fit


class Options(FromRun):
    names: str | None = None
    split: Names = ()


def run(config: Config) -> None:
    rest = copy.deepcopy(config)
    wanted, shown = (
        {key: value for key, value in section(rest, name).items() if value is not None}
        for name in ("metaclusters", "output")
    )
    Metaclusters(**wanted)
    design = take_changes_of_design(rest)
    options = Options(**rest)
    source = user_path(options.run)
    trained = read_training_config(source) or {}
    output = Output(**trained.get("output", {}) | shown)
    folder = run_folder.choose(options.run_dir)

    with importing():
        from torchsan.cli.writing import RunWriter

    fit = (before := options.load()).cut(
        **wanted, **design, names=options.names, split=options.split
    )
    # With the training run's config, the new folder serves `init_from` as the old one does.
    changes = {
        "metaclusters": dict(fit.cuts.asked),
        "tests": fit.design.model_dump(mode="json"),
        "output": dict(output),
        "run_dir": options.run_dir,
    }
    folder = run_folder.claim(folder, (trained or config) | changes)
    with closing(RunWriter(folder, output)) as writer:
        writer.results(fit)
        old, new = (x.namings["obs"].numbered(x.cuts.obs.of_piece).tolist() for x in (before, fit))
        if old == new:
            for table in source.glob("probabilities.*"):  # for other populations they need the data
                shutil.copyfile(table, folder / table.name)
        writer.fcs(fit, trained.get("data", {}).get("path"))
        writer.finish(fit, _carry_held_out(source, fit, writer))
    writer.describe(fit)


def _carry_held_out(source: Path, fit: "Fit", writer: "RunWriter") -> dict[str, float]:
    """Relabel the held-out rows for the new cut. Probabilities need the data, so are left empty."""
    import polars as pl

    from torchsan.cli.writing import undefuse

    if (path := source / "heldout.parquet").is_file():
        table = pl.scan_parquet(path, glob=False)
    elif (path := source / "heldout.csv").is_file():
        numbers = dict.fromkeys(("row", "obs_cluster"), pl.Int64) | {"log_density": pl.Float64}
        table = pl.scan_csv(path, glob=False, infer_schema=False, schema_overrides=numbers)
        table = undefuse(table)
    else:
        return {}
    pieces = pl.col("obs_cluster" if fit.consensus is None else "obs_piece").cast(pl.Int64)
    naming, of_piece = fit.cuts.obs.naming, fit.cuts.obs.of_piece
    labels = pieces.replace_strict(dict(enumerate(naming.numbered(of_piece).tolist())))
    unknown = pl.lit(None, pl.Float64)
    table = table.with_columns(obs_metacluster=labels, metacluster_probability=unknown)
    if any(naming.names):
        texts = {piece: naming.texts()[place] for piece, place in enumerate(of_piece)}
        table = table.with_columns(population=pieces.replace_strict(texts))
    writer.table("heldout", iter(table.collect_batches()))
    summary = source / "summary.json"
    figures = json.loads(summary.read_text(encoding="utf-8")) if summary.is_file() else {}
    return {key: value for key, value in figures.items() if key.startswith("heldout_")}
