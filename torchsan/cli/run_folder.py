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
TABLES = (  # of a training run
    *("groups", "observations", "group_metaclusters", "obs_metaclusters", "composition"),
    *("medians", "medians_by_group", "loadings", "associations", "atoms", "weights", "heldout"),
    *("cluster_counts", "diagnostics", "coefficients", "batch_offsets", "corrected", "embedding"),
    *("changes", "misfits", "probabilities", "class_sizes", "class_effects"),
    *("item_probabilities", "item_dependence"),
)
RESULTS: tuple[str, ...] = (
    *TABLES,
    "config",
    "summary",
    "fit",
    "report",
    "checkpoint",
    "comparison",
    "simulation",
)
RESULTS += ("names",)
WRITTEN = (".csv", ".parquet", ".json", ".html")
OF_THE_FIT = ("data", "model", "kernel", "inference", "seed", "init_from")
OF_THE_FOLDER = ("resume", "run_dir")


def sweep_folder(run_dir: str | None, now: str) -> str:
    """The folder of a --multirun, which holds one numbered run folder for each job."""
    if launch.follows():
        # Rank 0 writes the results, but Hydra needs a folder on the other ranks too.
        atexit.register(shutil.rmtree, scratch := tempfile.mkdtemp(), ignore_errors=True)
        return scratch
    if run_dir is not None:
        folder = user_path(str(run_dir))
        # Hydra writes multirun.yaml even for a sweep that it then refuses to start.
        if (folder / "multirun.yaml").exists() and any(folder.glob("[0-9]*/")):
            raise InputError(f"{run_dir} holds an earlier sweep. Give run_dir a new folder.")
        return str(folder)
    return str(next(path for path in _candidates(f"{now}_sweep") if not path.exists()))


def run_dir_asked(run_dir: str | None) -> str | None:
    """`run_dir`, or else Hydra's own key for it, `hydra.run.dir`."""
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN or hydra.run.dir == ".":
        return run_dir
    made = Path(hydra.runtime.output_dir)
    if run_dir is None:
        return str(made)
    if user_path(str(run_dir)).resolve() != made.resolve():
        with suppress(OSError):
            made.rmdir()  # only if it is empty
        raise InputError("run_dir and hydra.run.dir name different folders. Give only run_dir.")
    return run_dir


def choose(run_dir: str | None, config: Config | None = None) -> Path | None:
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
    if present == [CONFIG] and _is_start_of(folder / CONFIG, config or {}):
        (folder / CONFIG).unlink(missing_ok=True)
    elif present == [CONFIG]:
        raise InputError(
            f"{folder} already holds a {CONFIG}, which is never overwritten. Give run_dir a new "
            f"folder, or delete that file. If it is an interrupted run's, use resume={folder}."
        )
    elif present:
        raise _taken(folder)
    return folder


def _is_start_of(path: Path, config: Config) -> bool:
    """Whether the file is this config cut short, which older releases left on a full disk."""
    found, whole = path.read_bytes(), to_yaml(config).encode()
    return len(found) < len(whole) and whole.startswith(found)


def claim(folder: Path | None, config: Config) -> Path:
    """Create the folder and write the resolved config, which marks it as this run's."""
    if folder is None:
        RUNS.mkdir(exist_ok=True)
        folder = next(filter(_created, _candidates(time.strftime("%Y-%m-%d_%H-%M-%S"))))
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with atomic(folder / CONFIG, new=True) as scratch:
            scratch.write_text(to_yaml(config), encoding="utf-8")
    except FileExistsError:
        raise _taken(folder) from None
    return folder


def check_fit_is_kept(folder: Path, config: Config, same_rows: bool) -> None:
    """A folder that holds a fit can be resumed only to write that fit's other files."""
    saved = read_training_config(folder) or {}
    if changed := [key for key in OF_THE_FIT if saved.get(key) != config[key]]:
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
    # The fit is saved first. If it is absent, a file with a result's name must be the user's.
    for entry in () if has_fit else sorted(folder.iterdir()):
        if entry.stem in set(RESULTS) - {"config", "checkpoint", "fit"} and entry.suffix in WRITTEN:
            raise InputError(
                f"{entry} is in the way, and this run did not write it. Move it, or resume into "
                "a new run_dir."
            )
    output = Output(**saved.get("output", {}))
    begun = [f"{name}.{output.format}" for name in TABLES] + [NAMES]
    begun += ["report.html"] * output.report
    for entry in (folder / name for name in begun):
        if not entry.is_symlink():
            entry.unlink(missing_ok=True)
    for scratch in leftovers(folder, lambda name: Path(name).stem in RESULTS):
        discard(scratch)
    with atomic(folder / CONFIG) as scratch:
        own = {key: saved.get(key) for key in OF_THE_FOLDER}
        scratch.write_text(to_yaml(config | own), encoding="utf-8")
    return folder


def _candidates(name: str) -> Iterator[Path]:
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
