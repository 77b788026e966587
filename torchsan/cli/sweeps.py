"""A sweep's jobs: their names, their outcomes, and the leaderboard that ranks them."""

import json
import math
import re
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import OmegaConf

from torchsan.cli.as_typed import parse_override
from torchsan.cli.failures import Failure
from torchsan.cli.run_folder import HELD_OUT, HELD_OUT_ERROR
from torchsan.common.text import printable
from torchsan.inference.runtime import launch

if TYPE_CHECKING:
    import numpy as np
    import polars as pl

    from torchsan.data.grouped import GroupedData
    from torchsan.results.result import FitResult

SWEPT = "TORCHSAN_SWEPT"
FIGURES = (  # those of the summary that the leaderboard shows
    HELD_OUT,
    HELD_OUT_ERROR,
    "elbo",
    "n_group_metaclusters",
    "n_obs_metaclusters",
    "n_group_clusters",
    "n_obs_clusters",
    "converged",
    "fit_seconds",
)


class Entry(NamedTuple):
    """A finished job, in plain values."""

    folder: str
    job: int
    overrides: str
    problem: str  # equal for jobs whose scores can be compared
    seed: int  # which also chooses the held-out rows
    figures: dict[str, Any]
    score: float  # for a sweeper to maximise


def is_asked_for(arguments: list[str]) -> bool:
    """Whether a command line starts a sweep. argparse also takes `--multirun` cut short."""
    return any(re.fullmatch(r"-m|--mu[ltirun]*|hydra\.mode=MULTIRUN", text) for text in arguments)


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def note_swept_keys(arguments: list[str]) -> str:
    """An override that tells each job, in whatever process, which keys have several values."""
    overrides = filter(None, map(parse_override, arguments))
    keys = [override.key_or_group for override in overrides if override.is_sweep_override()]
    return f"++hydra.job.env_set.{SWEPT}='{' '.join(keys)}'"


def swept_overrides() -> str:
    """This job's values of the keys that the sweep varies."""
    current: Any = HydraConfig.get()
    swept = {*current.job.env_set.get(SWEPT, "").split()}
    swept |= {key.lstrip("+") for key in current.sweeper.get("params") or ()}
    typed = (text.lstrip("+").partition("=") for text in current.overrides.task)
    return " ".join(f"{key}={value}" for key, _, value in typed if key in swept).replace("'", "")


def announce_job() -> None:
    if in_sweep() and not launch.is_follower():
        print(f"\nJob {HydraConfig.get().job.num}: {printable(swept_overrides())}")


def log_folder(folder: Path) -> Path:
    """TensorBoard names a run after its folder, so a job logs in one named for its overrides."""
    if not in_sweep():
        return folder
    without_folders = re.sub(r"=[^=]*/", "=", swept_overrides())  # the log may be handed on
    name = re.sub(r"[^\w=.,+-]+", "_", without_folders.replace(" ", ","))
    return folder / name[:60]


def problem_of(data: "GroupedData", fit: "FitResult", holdout: float | None) -> str:
    """A density is comparable only on the same values, and never with a count's probability."""
    from torchsan.results.user_tables import RowFingerprint

    # None of these depends on whether a job sorted the rows or left them in their files.
    arrays = data.group_sizes, RowFingerprint.of(data).values
    checksums = [zlib.crc32(array.tobytes()) for array in arrays]
    batches = data.batches and [data.batches.column, data.batches.names]
    discrete = [fit.posterior.family.is_discrete(i) for i in range(data.n_features)]
    return json.dumps([checksums, batches, discrete, holdout])


def entry_of(result: "FitResult", scores: dict[str, float], folder: Path, problem: str) -> Entry:
    """This job's entry. `scores` are those of the held-out rows, if there are any."""
    import numpy as np

    from torchsan.api.fit import Fit

    fit = Fit(result)
    summary = fit.summary() | scores
    figures = {name: summary.get(name) for name in FIGURES}
    for name, size in ("kind", "n_groups"), ("population", "n_rows"):
        table = fit.metaclusters(of=f"{name}s").drop_nulls("stability")
        mean = np.average(table["stability"], weights=table[size]) if table[size].sum() else None
        figures[f"{name}_stability"] = mean
    figures["warnings"] = " ".join(fit.warning_codes) or None
    elbo_per_row = -math.inf if fit.elbo is None else fit.elbo / summary["n_rows"]
    score = scores.get(HELD_OUT, elbo_per_row)
    job = int(HydraConfig.get().job.num)
    return Entry(str(folder), job, swept_overrides(), problem, result.run.seed, figures, score)


def record(outcome: Entry | Failure | None, outcomes: Path) -> None:
    """Leave this job's outcome in the folder `outcomes`, for `conclude`."""
    current = HydraConfig.get()
    stored: dict[str, Any] = {"entry": outcome}
    if isinstance(outcome, Failure):
        overrides: Any = OmegaConf.to_container(current.overrides.task)
        job = f"job {current.job.num} ({' '.join(overrides)})"
        failure = Failure(f"{job} failed: {outcome.message}", outcome.status)
        failure.show()
        stored = {"failure": failure}
    (outcomes / str(current.job.num)).write_text(json.dumps(stored), "ascii")


def conclude(outcomes: Path) -> None:
    """Rank the jobs that finished, and exit with a list of any that failed."""
    files = sorted(outcomes.iterdir(), key=lambda file: int(file.name))
    jobs = [json.loads(file.read_bytes()) for file in files]
    entries = [Entry(*job["entry"]) for job in jobs if job.get("entry")]
    failures = [Failure(*job["failure"]) for job in jobs if "failure" in job]
    if entries:
        from torchsan.cli.writing import write_table
        from torchsan.report import terminal

        table = leaderboard(entries)
        path = write_table(table, Path(entries[0].folder).parent / "leaderboard.csv")
        terminal.describe_leaderboard(table, path)
    # Only rank 0 fails: torchrun would stop all ranks, and rank 0 may still be writing results.
    if failures and not launch.is_follower():
        listed = "\n".join(f"  {failure.message}" for failure in failures)
        status = max(failure.status for failure in failures)
        Failure(f"{len(failures)} of {len(jobs)} jobs failed:\n{listed}", status).exit()


def leaderboard(entries: list[Entry]) -> "pl.DataFrame":
    """Jobs with the same `comparable` number are ranked together, the best first."""
    import polars as pl

    rows = []
    for number, problem in enumerate(dict.fromkeys(entry.problem for entry in entries)):
        ranked = [entry for entry in entries if entry.problem == problem]
        ranked.sort(key=lambda entry: -entry.score)
        for rank, entry in enumerate(ranked, 1):
            gap, error = _gap_to_best(entry, ranked[0])
            rows.append(
                {
                    "comparable": number,
                    "rank": rank if entry.score > -math.inf else None,  # a sampler has no ELBO
                    "job": entry.job,
                    "overrides": entry.overrides,
                    **entry.figures,
                    "behind_best": gap,
                    "behind_best_error": error,
                }
            )
    return pl.DataFrame(rows, infer_schema_length=None)


def _gap_to_best(entry: Entry, best: Entry) -> tuple[float | None, float | None]:
    """With its standard error, which is much smaller if both jobs held out the same rows."""
    if entry.figures[HELD_OUT] is None or best.figures[HELD_OUT] is None:
        return None, None
    gap = best.score - entry.score
    if entry.seed != best.seed:
        return gap, math.hypot(entry.figures[HELD_OUT_ERROR], best.figures[HELD_OUT_ERROR])
    differences = _held_out_log_densities(entry) - _held_out_log_densities(best)
    return gap, float(differences.std() / math.sqrt(len(differences)))


def _held_out_log_densities(entry: Entry) -> "np.ndarray":
    import polars as pl

    file = next(Path(entry.folder).glob("heldout.*"))
    read = pl.read_csv if file.suffix == ".csv" else pl.read_parquet
    return read(file, columns=["log_density"], glob=False).to_numpy()
