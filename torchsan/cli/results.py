"""Filling a run folder from a fit."""

import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from torchsan.cli.config import Output
from torchsan.cli.writing import write_json, write_table
from torchsan.inference.posterior.sampled import SampledPosterior
from torchsan.report import terminal
from torchsan.report.html import draw_pictures, write_report
from torchsan.report.screen import dispensable
from torchsan.report.tensorboard import TensorBoard
from torchsan.results import storage
from torchsan.results.fit import Fit


class RunWriter:
    """`mishaps` collects what could not be written or shown, which then joins the warnings."""

    def __init__(self, folder: Path, output: Output, afresh: bool = False) -> None:
        self.folder, self.output = folder, output
        self.mishaps: list[str] = []
        self.board = TensorBoard(folder, self.mishaps.append, afresh)

    def close(self) -> None:
        self.board.close()

    def table(self, name: str, table: pl.DataFrame | Iterator[pl.DataFrame]) -> None:
        write_table(table, self.folder / f"{name}.{self.output.format}")

    def results(self, fit: Fit) -> None:
        """The fit comes first, so that nothing after it can cost it."""
        # A resumed run may have got this far before, with another cut.
        storage.save(fit, self.folder / storage.RUN_SUBFOLDER, replace=True)
        self.table("groups", fit.groups())
        self.table("observations", fit.observation_blocks())
        self.table("group_metaclusters", fit.metaclusters("groups"))
        self.table("obs_metaclusters", fit.metaclusters("obs"))
        self.table("composition", fit.composition())
        self.table("medians", fit.medians())
        if fit.quantiles.by_group:
            self.table("medians_by_group", fit.medians(by_group=True))
        self.table("atoms", fit.atoms())
        self.table("weights", fit.weights())
        if fit.facts is not None:
            with dispensable("Testing the sample sheet's columns", self.mishaps.append):
                self.table("associations", fit.associations())
        if fit.recipe and fit.recipe.projection:
            self.table("loadings", fit.loadings())
        if fit.model.kernel.covariate_names:
            self.table("coefficients", fit.coefficients())
        if isinstance(fit.posterior, SampledPosterior):
            self.table("cluster_counts", fit.cluster_counts())
            if importlib.util.find_spec("arviz"):
                with dispensable("ArviZ's table of diagnostics", self.mishaps.append):
                    self.table("diagnostics", fit.diagnostics())

    def finish(self, fit: Fit, more: dict[str, Any]) -> None:
        """`summary.json`, with `more` in it, comes last and marks the run as finished."""
        pictures = None
        if self.output.report:
            pictures = draw_pictures(fit, self.mishaps.append)
            with dispensable("Writing report.html", self.mishaps.append):
                write_report(fit, self.folder / "report.html", pictures, self.folder)
        self.board.finish(fit, pictures)
        summary = fit.summary() | more
        summary["warnings"] += self.mishaps
        summary["warning_codes"] += ["output_failed"] * len(self.mishaps)
        write_json(summary, self.folder / "summary.json")

    def describe(self, fit: Fit) -> None:
        with dispensable(f"Summing up the results in {self.folder}", terminal.warn):
            terminal.describe_fit(fit, self.folder, self.mishaps)
