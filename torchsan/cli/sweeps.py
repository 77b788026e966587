"""What tells a sweep's jobs apart, and the leaderboard that ranks them."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode

if TYPE_CHECKING:
    import polars as pl

    from torchsan.data.grouped import GroupedData
    from torchsan.results.fit import Fit

SWEPT = "TORCHSAN_SWEPT"
HELD_OUT, ERROR = "heldout_log_density", "heldout_standard_error"
FIGURES: tuple[str, ...] = (HELD_OUT, ERROR, "elbo", "n_group_metaclusters", "n_obs_metaclusters")
FIGURES += ("n_group_clusters", "n_obs_clusters", "converged", "fit_seconds")


class Entry(NamedTuple):
    """A finished job, in plain values."""

    folder: str
    job: int
    overrides: str
    problem: str  # equal for jobs whose scores can be compared
    seed: int  # which also chooses the held-out rows
    figures: dict[str, Any]
    score: float  # for a sweeper to maximise


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def note_swept_keys(arguments: list[str]) -> str:
    """An override that tells each job, in whatever process, which keys have several values."""
    keys = []
    for argument in arguments:
        with suppress(HydraException):  # such as --multirun
            override = OverridesParser.create().parse_override(argument)
            keys += [override.key_or_group] * override.is_sweep_override()
    return f"++hydra.job.env_set.{SWEPT}='{' '.join(keys)}'"


def own_overrides() -> str:
    """This job's values of the keys that the sweep varies."""
    current: Any = HydraConfig.get()
    swept = {*current.job.env_set.get(SWEPT, "").split()}
    swept |= {key.lstrip("+") for key in current.sweeper.get("params") or ()}
    typed = (text.lstrip("+").partition("=") for text in current.overrides.task)
    return " ".join(f"{key}={value}" for key, _, value in typed if key in swept).replace("'", "")


def log_folder(folder: Path) -> Path:
    """TensorBoard names a run after its folder, so a job logs in one named for its overrides."""
    overrides = re.sub(r"=[^=]*/", "=", own_overrides()) if in_sweep() else ""  # no user's folder
    name = re.sub(r"[^\w=.,+-]+", "_", overrides.replace(" ", ","))
    return folder / name[:60]


def problem_of(data: "GroupedData", fit: "Fit", holdout: float | None) -> str:
    """A density is comparable only on the same values, and never with a count's probability."""
    from torchsan.inference.runtime.checkpoints import identify_problem

    own = identify_problem(data, 0)
    discrete = [fit.posterior.family.is_discrete(i) for i in range(data.n_features)]
    return json.dumps([own["data"], own["all rows"][0], own["batch"], discrete, holdout])


def entry_of(fit: "Fit", more: dict[str, float], folder: Path, problem: str) -> Entry:
    import numpy as np

    summary = fit.summary() | more
    figures = {name: summary.get(name) for name in FIGURES}
    for level, name, size in ("groups", "kind", "n_groups"), ("obs", "population", "n_rows"):
        own = fit.metaclusters(level).drop_nulls("stability")
        mean = np.average(own["stability"], weights=own[size]) if own[size].sum() else None
        figures[f"{name}_stability"] = mean
    figures["warnings"] = " ".join(fit.warning_codes) or None
    score = more.get(HELD_OUT, -np.inf if fit.elbo is None else fit.elbo / fit.n_rows)
    job = int(HydraConfig.get().job.num)
    return Entry(str(folder), job, own_overrides(), problem, fit.seed, figures, score)


def leaderboard(entries: list[Entry]) -> "pl.DataFrame":
    """Jobs with the same `comparable` number are ranked together, the best first."""
    import polars as pl

    problems, rows = list(dict.fromkeys(entry.problem for entry in entries)), []
    for number, problem in enumerate(problems):
        ranked = sorted((x for x in entries if x.problem == problem), key=lambda x: -x.score)
        for rank, entry in enumerate(ranked, 1):
            scored = entry.score > -float("inf")  # a sampler has no ELBO
            place = {"comparable": number, "rank": rank if scored else None, "job": entry.job}
            rows.append(
                {**place, "overrides": entry.overrides} | entry.figures | _behind(entry, ranked[0])
            )
    return pl.DataFrame(rows, infer_schema_length=None)


def _behind(entry: Entry, best: Entry) -> dict[str, float | None]:
    """On the same held-out rows, the difference is much surer than either score."""
    import polars as pl

    gap = error = None
    if entry.figures[HELD_OUT] is not None and best.figures[HELD_OUT] is not None:
        gap = best.score - entry.score
        error = (entry.figures[ERROR] ** 2 + best.figures[ERROR] ** 2) ** 0.5
    if gap is not None and entry.seed == best.seed:
        files = (next(Path(x.folder).glob("heldout.*")) for x in (entry, best))
        own, top = (
            (pl.read_csv if file.suffix == ".csv" else pl.read_parquet)(
                file, columns=["log_density"], glob=False
            ).to_numpy()
            for file in files
        )
        error = float((own - top).std() / len(own) ** 0.5)
    return {"behind_best": gap, "behind_best_error": error}
