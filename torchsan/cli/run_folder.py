"""Choosing and claiming a run folder. An earlier run's results are never overwritten."""

import atexit
import itertools
import shlex
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from torchsan.cli.config import Config, Output
from torchsan.common.errors import InputError
from torchsan.common.files import atomic, discard, leftovers, user_path
from torchsan.formats.config import FILE as CONFIG
from torchsan.formats.config import read_training_config, to_yaml
from torchsan.inference.runtime import launch

RUNS = Path("runs")
CHECKPOINT = "checkpoint.safetensors"
NAMES = "names.csv"
PART = "part-"  # and a number: a file in the folder of a table that several processes wrote
HELD_OUT = "heldout_log_density"  # this and the next are keys of summary.json
HELD_OUT_ERROR = "heldout_standard_error"
TABLES = (  # of a training run
    *("groups", "observations", "group_metaclusters", "obs_metaclusters", "composition"),
    *("medians", "medians_by_group", "loadings", "associations", "atoms", "weights", "heldout"),
    *("cluster_counts", "diagnostics", "coefficients", "batch_offsets", "corrected", "embedding"),
    *("changes", "misfits", "probabilities", "class_sizes", "class_effects"),
    *("item_probabilities", "item_dependence", "examples"),
)
RESULTS = (  # the stems of the files that any command writes
    *TABLES,
    "config",
    "summary",
    "fit",
    "report",
    "checkpoint",
    "comparison",
    "simulation",
    "names",
)
# The config's keys that decide the fit, those that decide its files, and those that place them.
FIT_KEYS = ("data", "model", "kernel", "inference", "seed", "init_from")
RESULT_KEYS = (*FIT_KEYS, "metaclusters", "tests", "output", "keep_numbers", "forget")
FOLDER_KEYS = ("resume", "run_dir")


def sweep_folder(run_dir: str | None, now: str) -> str:
    """The folder of a --multirun, which holds one numbered run folder for each job."""
    if launch.is_follower():
        # Rank 0 writes the results, but Hydra needs a folder on the other ranks too.
        scratch = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        return scratch
    if run_dir is not None:
        folder = user_path(str(run_dir))
        # Hydra writes multirun.yaml even for a sweep that it then refuses to start.
        if (folder / "multirun.yaml").exists() and any(folder.glob("[0-9]*/")):
            raise InputError(f"{run_dir} holds an earlier sweep. Give run_dir a new folder.")
        return str(folder)
    return str(next(path for path in _numbered_folders(f"{now}_sweep") if not path.exists()))


def run_dir_asked(run_dir: str | None) -> str | None:
    """`run_dir`, or else Hydra's own key for it, `hydra.run.dir`."""
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN or hydra.run.dir == ".":
        return run_dir
    hydra_dir = Path(hydra.runtime.output_dir)
    if run_dir is None:
        return str(hydra_dir)
    if user_path(str(run_dir)).resolve() != hydra_dir.resolve():
        with suppress(OSError):
            hydra_dir.rmdir()  # only if it is empty
        raise InputError("run_dir and hydra.run.dir name different folders. Give only run_dir.")
    return run_dir


def choose(run_dir: str | None) -> Path | None:
    """Check the folder asked for, before any work is done. With None, `claim` picks a name."""
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        run_dir = str(Path(hydra.runtime.output_dir) / str(hydra.job.num))
    if run_dir is None:
        return None
    folder = user_path(run_dir)
    if folder.exists() and not folder.is_dir():
        raise _taken(folder)
    present = [entry.name for entry in folder.glob("*") if entry.stem in RESULTS]
    if present == [CONFIG]:
        raise InputError(
            f"{folder} already holds a {CONFIG}, which is never overwritten. Give run_dir a new "
            f"folder, or delete that file. If it is an interrupted run's, use resume={folder}."
        )
    if present:
        raise _taken(folder)
    return folder


def claim(folder: Path | None, config: Config) -> Path:
    """Create the folder and write the resolved config, which marks it as this run's."""
    if folder is None:
        RUNS.mkdir(exist_ok=True)
        folder = next(filter(_created, _numbered_folders(time.strftime("%Y-%m-%d_%H-%M-%S"))))
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with atomic(folder / CONFIG, new=True) as scratch:
            scratch.write_text(to_yaml(config), encoding="utf-8")
    except FileExistsError:
        raise _taken(folder) from None
    return folder


def _changed_keys(folder: Path, config: Config, keys: tuple[str, ...]) -> list[str]:
    saved = read_training_config(folder) or {}
    return [key for key in keys if _given(saved.get(key)) != _given(config.get(key))]


def _given(value: object) -> object:
    """A section without its null keys, which an earlier release's config may lack."""
    if not isinstance(value, dict):
        return value
    return {key: inner for key, inner in value.items() if inner is not None}


def check_same_results(folder: Path, config: Config) -> None:
    """A finished run is a requeued job's only if it was asked for the same results."""
    if changed := _changed_keys(folder, config, RESULT_KEYS):
        raise InputError(
            f"{folder} holds a finished run with a different {changed[0]}, which is never "
            "overwritten. Give run_dir a new folder."
        )


def check_fit_is_kept(folder: Path, config: Config, same_rows: bool) -> None:
    """A folder that holds a fit can be resumed only to write that fit's other files."""
    if changed := _changed_keys(folder, config, FIT_KEYS):
        raise InputError(
            f"{folder} holds a saved fit with a different {changed[0]}, which is never "
            f"overwritten. Add a new run_dir, or resume with the same {changed[0]}."
        )
    if not same_rows:
        raise InputError(
            f"The data has changed since the fit in {folder} was made, and that is never "
            "overwritten. Add a new run_dir to fit the data as it is now, or write the saved "
            f"fit's tables with: torchsan cut {shlex.quote(f'run={folder}')}"
        )


def reopen(folder: Path, config: Config, has_fit: bool) -> Path:
    """Reuse an interrupted run's folder: write this config, and remove any partial results."""
    saved = read_training_config(folder) or {}
    if not has_fit:  # it is saved first, so a file with a result's name must be the user's
        for entry in sorted(folder.iterdir()):
            is_result = entry.stem in RESULTS and entry.stem not in ("config", "checkpoint", "fit")
            if is_result and entry.suffix in (".csv", ".parquet", ".json", ".html"):
                raise InputError(
                    f"{entry} is in the way, and this run did not write it. Move it, or resume "
                    "into a new run_dir."
                )
    output = Output(**saved.get("output", {}))
    partial_results = [f"{name}.{output.format}" for name in TABLES] + [NAMES]
    if output.report:
        partial_results.append("report.html")
    for name in partial_results:
        _remove_table(folder / name)
    for scratch in leftovers(folder, lambda name: Path(name).stem in RESULTS):
        discard(scratch)
    with atomic(folder / CONFIG) as scratch:
        unchanged = {key: saved.get(key) for key in FOLDER_KEYS}
        scratch.write_text(to_yaml(config | unchanged), encoding="utf-8")
    return folder


def _remove_table(path: Path) -> None:
    if path.is_symlink():
        return
    if not path.is_dir():
        path.unlink(missing_ok=True)
        return
    for part in path.glob(f"{PART}[0-9]*.parquet"):
        part.unlink()
    path.rmdir()


def _numbered_folders(name: str) -> Iterator[Path]:
    return (RUNS / (f"{name}_{n}" if n > 1 else name) for n in itertools.count(1))


def _created(folder: Path) -> bool:
    try:
        folder.mkdir()
    except FileExistsError:
        return False
    return True


def _taken(folder: Path) -> InputError:
    return InputError(
        f"{folder} already holds results, and they are never overwritten. Give run_dir a new "
        "folder, or leave it out to get one."
    )
