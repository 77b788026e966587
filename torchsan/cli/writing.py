"""Writing a run's files. Plots and TensorBoard are slow to import, so `RunWriter` does it late."""

import importlib.util
import json
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import takewhile
from pathlib import Path
from queue import SimpleQueue
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from torchsan.cli.config import Output
from torchsan.cli.run_folder import HELD_OUT, HELD_OUT_ERROR, NAMES
from torchsan.common.errors import require_module
from torchsan.common.files import atomic
from torchsan.common.text import ESCAPED_FORMULA, FORMULA_START
from torchsan.common.workers import meanwhile
from torchsan.formats.fit import RUN_SUBFOLDER
from torchsan.report.screen import warn_on_failure

if TYPE_CHECKING:
    from torchsan.data.grouped import GroupedData
    from torchsan.results.predicted import Predicted
    from torchsan.results.result import FitResult

# Row groups this small stay in cache while they are encoded.
PARQUET: dict[str, Any] = {"compression": "snappy", "row_group_size": 1 << 16}
BLOCK_GROUPS = 1 << 14
REPORT = "report.html"
WRITING_REPORT = f"Writing {REPORT}"
NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def write_table(
    blocks: pl.DataFrame | Iterable[pl.DataFrame], path: Path, header: bool = True
) -> Path:
    """CSV or Parquet by the path's suffix, a block at a time."""
    remaining = iter([blocks] if isinstance(blocks, pl.DataFrame) else blocks)
    # Pass an open file, since a path such as `a:b` would be read as a URI.
    with atomic(path) as scratch, scratch.open("wb") as file:
        if path.suffix == ".parquet":
            _write_parquet(remaining, file)
        else:
            for number, block in enumerate(map(escape_formulas, remaining)):
                block.write_csv(file, include_header=header and number == 0)
    return path


def _write_parquet(blocks: Iterator[pl.DataFrame], file: IO[bytes]) -> None:
    """Polars encodes on all its threads. The blocks are made on this one, which hears Ctrl-C."""
    first = next(blocks)
    wanted = threading.Semaphore(0)
    handed: SimpleQueue[pl.DataFrame | None] = SimpleQueue()

    def received(*_: object) -> Iterator[pl.DataFrame]:
        yield first
        wanted.release()
        while (block := handed.get()) is not None:
            wanted.release()
            yield block

    table = register_io_source(received, schema=first.schema)
    with ThreadPoolExecutor(1) as thread:
        writing = thread.submit(lambda: table.sink_parquet(file, **PARQUET))
        writing.add_done_callback(lambda _: wanted.release())
        try:
            for block in takewhile(lambda _: not writing.done(), blocks):
                wanted.acquire()
                handed.put(block)
        finally:
            handed.put(None)
        writing.result()


def escape_formulas(table: pl.DataFrame) -> pl.DataFrame:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def safe(column: pl.Series) -> pl.Series:
        if column.dtype.is_nested():
            column = pl.Series([json.dumps(cell, default=str) for cell in column.to_list()])
        if column.dtype == pl.Binary:
            column = column.bin.encode("hex")
        if column.dtype.is_numeric():
            return column
        text = column.dt.to_string() if column.dtype == pl.Duration else column.cast(pl.String)
        risky = text.str.contains(FORMULA_START)
        if not risky.any():
            return text
        return ("'" + text).zip_with(risky & ~text.str.contains(NUMBER), text)

    def header(name: str) -> str:
        return f"'{name}" if re.match(FORMULA_START, name) and not re.match(NUMBER, name) else name

    return pl.DataFrame([safe(column).alias(header(column.name)) for column in table])


def unescape_formulas(table: pl.LazyFrame) -> pl.LazyFrame:
    """A table from one of our CSV files, with its text as it was before `escape_formulas`."""
    table = table.with_columns(pl.col(pl.String).str.replace(ESCAPED_FORMULA, "$1"))
    return table.rename(lambda name: re.sub(ESCAPED_FORMULA, r"\1", name))


def write_json(values: dict[str, Any], path: Path) -> None:
    text = json.dumps(values, indent=2, ensure_ascii=False)
    with atomic(path) as scratch:
        scratch.write_text(f"{text}\n", "utf-8", "backslashreplace")


class Drawn(NamedTuple):
    page: str | None
    pictures: dict[str, np.ndarray] | None
    failures: list[str]


class RunWriter:
    """Writes a run folder. Each of `failed_outputs` is a message, which joins the warnings."""

    def __init__(self, folder: Path, output: Output, log_dir: Path, afresh: bool = False) -> None:
        from torchsan.report.tensorboard import TensorBoard

        if output.row_map:  # now, and not after the fit
            require_module("sklearn.manifold", "output.row_map")
        self.folder = folder
        self.output = output
        self.failed_outputs: list[str] = []
        self.board = TensorBoard(log_dir, self.failed_outputs.append, afresh)

    def close(self) -> None:
        self.board.close()

    def path_of(self, name: str) -> Path:
        return self.folder / f"{name}.{self.output.format}"

    def table(self, name: str, table: pl.DataFrame | Iterator[pl.DataFrame]) -> None:
        write_table(table, self.path_of(name))

    def results(self, result: "FitResult", with_rows: bool = True) -> None:
        """Save the fit and then its tables, so that a failing table cannot lose the fit."""
        from torchsan.api.fit import Fit
        from torchsan.data.holding.rows import slices
        from torchsan.io.saving import save

        # A resumed run may have got this far before, with another cut.
        save(result, self.folder / RUN_SUBFOLDER, replace=True)
        fit = Fit(result)
        self.table("groups", fit.groups())
        if with_rows:
            self.table("observations", fit.observation_blocks())
        self.table("group_metaclusters", fit.metaclusters(of="kinds"))
        self.table("obs_metaclusters", fit.metaclusters(of="populations"))
        write_table(fit.names(), self.folder / NAMES)  # always a CSV, to be edited
        self.table("examples", fit.examples())
        self.table("composition", map(result.composition, slices(fit.n_groups, BLOCK_GROUPS)))
        self.table("medians", fit.medians())
        if result.rows.quantiles.by_group:
            self.table("medians_by_group", fit.medians(by_group=True))
        self.table("misfits", fit.misfits(of="kinds"))
        self.table("embedding", fit.embedding())
        self.table("atoms", fit.atoms())
        self.table("weights", fit.weights())
        if result.groups.sheet is not None:
            with warn_on_failure("Testing the sample sheet's columns", self.failed_outputs.append):
                self.table("associations", fit.associations())
        class_tables = result.partition.class_tables
        if class_tables is not None and result.has_classes:
            self.table("class_sizes", fit.class_sizes())
            if len(class_tables.item_probabilities):
                self.table("item_probabilities", fit.item_probabilities())
                self.table("item_dependence", fit.item_dependence())
            if len(class_tables.class_effects):
                self.table("class_effects", fit.class_effects(None))
        if result.partition.changes is not None:
            self.table("changes", fit.changes())
        if result.preprocessing.correction is not None:
            self.table("batch_offsets", fit.batch_offsets())
        if result.recipe and result.recipe.projection:
            self.table("loadings", fit.loadings())
        if fit.model.kernel.covariate_names:
            self.table("coefficients", fit.coefficients())
        if result.posterior.kind == "sampled":
            self.table("cluster_counts", fit.cluster_counts())
            if importlib.util.find_spec("arviz"):
                with warn_on_failure("ArviZ's table of diagnostics", self.failed_outputs.append):
                    self.table("diagnostics", fit.diagnostics())

    def fcs(self, fit: "FitResult", source: str | None) -> None:
        from torchsan.results.fcs_copies import write_copies

        if self.output.fcs:
            with warn_on_failure("Copying the FCS files", self.failed_outputs.append):
                write_copies(fit, source or "", self.folder / "fcs")

    def score(self, fit: "FitResult", held_out: "GroupedData", device: str) -> dict[str, float]:
        """Write the held-out rows' table, and return the entries to add to the summary."""
        from torchsan.cli.comparison import standard_error
        from torchsan.data.conform import conform
        from torchsan.report import terminal
        from torchsan.results.prediction import predict

        with warn_on_failure("Scoring the held-out rows", self.failed_outputs.append):
            held_out = conform(held_out, fit.feature_names, fit.recipe)
            prediction = predict(fit, held_out, device=device)
            for warning in prediction.warnings:
                terminal.warn(f"Of the held-out rows: {warning}")
            self.table("heldout", _with_pieces(prediction))
            score = prediction.mean_log_density
            rows = f"{held_out.n_rows:,} held-out rows"
            if prediction.raw_log_density is not None:
                rows += ", as transformed"
            terminal.say(f"Mean log-density of the {rows}: {score:.4f}")
            error = standard_error(prediction.log_density, prediction.rows.weights)
            return {HELD_OUT: score, HELD_OUT_ERROR: error}
        return {}

    def start_drawing(self, fit: "FitResult") -> Callable[[], Drawn]:
        """The report's page and pictures are made in memory, while the tables are written."""
        from torchsan.inference.runtime.threads import in_callers_mode

        return meanwhile(in_callers_mode(partial(self._draw, fit)))

    def _draw(self, fit: "FitResult") -> Drawn:
        from torchsan.report.html import draw_pictures, page_of

        output = self.output
        if not output.report:
            return Drawn(None, None, [])
        failures: list[str] = []
        pictures = draw_pictures(fit, failures.append)
        page = None
        with warn_on_failure(WRITING_REPORT, failures.append):
            path = self.folder / REPORT
            page = page_of(fit, path, pictures, self.folder, output.row_map, output.examples)
        return Drawn(page, pictures, failures)

    def finish(self, fit: "FitResult", drawn: Drawn, scores: dict[str, Any]) -> None:
        """`summary.json`, with the held-out `scores`, comes last and marks the run as finished."""
        from torchsan.report.html import write_page
        from torchsan.results.summaries.metaclusters import summary_of

        self.failed_outputs += drawn.failures
        if drawn.page is not None:
            with warn_on_failure(WRITING_REPORT, self.failed_outputs.append):
                write_page(drawn.page, self.folder / REPORT)
        self.board.finish(fit, drawn.pictures, self.output.examples, scores.get(HELD_OUT))
        summary = summary_of(fit) | scores
        summary["warnings"] += self.failed_outputs
        summary["warning_codes"] += ["output_failed"] * len(self.failed_outputs)
        write_json(summary, self.folder / "summary.json")

    def describe(self, fit: "FitResult") -> None:
        from torchsan.report import terminal

        with warn_on_failure(f"Summing up the results in {self.folder}", terminal.warn):
            terminal.describe_fit(fit, self.folder, self.failed_outputs)


def _with_pieces(prediction: "Predicted") -> Iterator[pl.DataFrame]:
    """The predicted rows, with any column that `torchsan cut` needs to relabel them."""
    pieces = prediction.rows.second_fit_pieces
    start = 0
    for block in prediction.row_blocks():
        if pieces is not None:
            block = block.with_columns(obs_piece=np.array(pieces[start : start + len(block)]))
        start += len(block)
        yield block
