"""The monitor that records a fit's objective at each step."""

import polars as pl

from torchsan.inference.events import Monitor, Progress

SCHEMA = {"phase": pl.String, "start": pl.Int64, "move": pl.String, "value": pl.Float64}


class History(Monitor):
    """Records each step's objective: the ELBO per row, or a sampler's log-likelihood per row."""

    def __init__(self) -> None:
        self._steps: list[tuple] = []

    def progress(self, event: Progress) -> None:
        value = event.scalars.get("elbo_per_row", event.scalars.get("log_likelihood_per_row"))
        if value is not None:
            self._steps.append((event.phase, event.start, event.move, value))

    def table(self) -> pl.DataFrame:
        return pl.DataFrame(self._steps, schema=SCHEMA, orient="row")
