"""What the benchmarks share: the peer's timing, the authors' data, and the truth as a start."""

import atexit
import compileall
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture

import torchsan as ts
from torchsan.data.simulate import Simulation
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import BoundModel, State

ari = adjusted_rand_score

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("TORCHSAN_DATA", ROOT.parent / "shared" / "data"))
RELEASE = "1585c2c"
SPOTIFY_MODEL = ts.FiSAN(
    max_group_clusters=30,
    max_obs_clusters=35,
    kernel=ts.kernels.Gaussian(mean=0, mean_precision=0.01, dof=8, scale=1),
)
_LARGE = {"n_features": 3, "n_group_clusters": 8, "n_obs_clusters": 12, "n_groups": 2000}
_LARGE |= {"separation": 3.0, "group_size": 250}
LARGE_CASES = {
    "250 rows a group": _LARGE,
    "1 to 10,000 rows a group": _LARGE
    | {"group_size": 1, "max_group_size": 10_000, "n_groups": 460},
    "a cluster with 1% of groups": _LARGE | {"rare_cluster_share": 0.01},
    "an atom with 0.5% of rows": _LARGE | {"rare_atom_share": 0.005},
    "no structure": _LARGE | {"n_group_clusters": 1, "n_obs_clusters": 1},
}


def public(name: str) -> Path:
    if not (DATA / name).exists():
        sys.exit(f"{DATA / name} is absent. docs/benchmarks.md says where the data comes from.")
    return DATA / name


def spotify() -> ts.GroupedData:
    return ts.read_table(public("spotify.csv"), "artist", ["duration", "energy", "speechiness"])


def replicates(
    name: str, most: int | None = None, setting: int | None = None
) -> Iterator[Simulation]:
    """The first replicates of one of the authors' simulations."""
    table = pl.read_csv(public(f"simulations/{name}.csv.gz"), infer_schema_length=None)
    if setting is not None:
        table = table.filter(setting=setting)
    for part in table.partition_by("replicate")[:most]:
        clusters = part.unique("group").sort("group")["true_group_cluster"].to_numpy()
        values = part.select("^y\\d*$").to_numpy()
        yield Simulation(
            values, part["group"].to_numpy() - 1, clusters, part["true_cluster"].to_numpy()
        )


def agreement(fit: ts.Fit, truth: Simulation) -> tuple[float, float]:
    """Adjusted Rand indices of the groups and of the rows."""
    return ari(fit.group_clusters, truth.group_clusters), ari(fit.obs_clusters, truth.obs_clusters)


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median of several timings, after one run to warm up."""
    work()
    timings = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        timings.append(time.perf_counter() - began)
    return float(np.median(timings))


def ratio(work: Callable[[], Any], other: Callable[[], Any], repeats: int) -> float:
    """The median of one's time over the other's, in turns since the machine's speed drifts."""
    return float(np.median([seconds(work, 1) / seconds(other, 1) for _ in range(repeats)]))


def megabytes(field: str, process: int | str = "self") -> float:
    """A memory figure of a process from Linux's /proc, or 0 if the process has ended."""
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) / 1024 if found else 0.0


def sklearn_iteration(values: np.ndarray, n_atoms: int, covariance: str = "full") -> float:
    """Seconds for one iteration of BayesianGaussianMixture, without its set-up or labelling."""
    stamps = []

    class Timed(BayesianGaussianMixture):
        def _print_verbose_msg_iter_end(self, *_: Any) -> None:
            stamps.append(time.perf_counter())

    iterations = int(np.clip(4e5 // len(values), 3, 20))
    peer = Timed(
        n_components=n_atoms,
        covariance_type=covariance,
        max_iter=iterations,
        tol=0,
        init_params="random",
        random_state=0,
    )
    with warnings.catch_warnings(action="ignore"):
        peer.fit(np.asarray(values, dtype=np.float64))
    return float(np.median(np.diff(stamps)))


def flowsom(
    values: np.ndarray, n_clusters: int, seed: int, repeats: int = 1, **env: str
) -> tuple[np.ndarray, float]:
    """FlowSOM's labels and seconds. It pins many libraries, so it may have its own interpreter."""
    python = os.environ.get("FLOWSOM_PYTHON", sys.executable)
    with tempfile.TemporaryDirectory() as scratch:
        files = Path(scratch) / "values.npy", Path(scratch) / "labels.npy"
        np.save(files[0], np.ascontiguousarray(values))
        command = [python, "-W", "ignore", ROOT / "benchmarks" / "one_flowsom.py", *files]
        command += map(str, (n_clusters, seed, repeats))
        printed = subprocess.check_output(command, env=os.environ | env)
        return np.load(files[1]), float(printed.split()[-1])


@cache
def released(commit: str = RELEASE) -> Path:
    """The source of a release to compare with, unpacked until this process ends."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return as_installed(Path(folder))


def as_installed(code: Path) -> Path:
    """With its bytecode, which pip would have made."""
    compileall.compile_dir(code / "torchsan", quiet=1)
    return code


def bind(model: Any, data: ts.GroupedData) -> tuple[BoundModel, Blocks]:
    data = model.kernel.admit(data)
    family = model.kernel.bind(data)
    return BoundModel(*model.laws(), family), Blocks(data, family)


def from_the_truth(model: Any, truth: Simulation) -> State:
    """CAVI run to convergence from the true labels, with clusters in their best order."""
    data = truth.data
    bound, blocks = bind(model, data)
    atoms, clusters = (
        torch.from_numpy(np.argsort(np.argsort(-np.bincount(labels)))[labels])
        for labels in (truth.obs_clusters, truth.group_clusters)
    )
    features = bound.family.features(bound.family.encode(data.rows(slice(None)))).T
    statistics = features.new_zeros(int(atoms.max()) + 1, features.shape[1])
    counts = features.new_zeros(data.n_groups, len(statistics))
    counts.index_put_((torch.tensor(truth.groups), atoms), features[:, 0], accumulate=True)
    rho = torch.nn.functional.one_hot(clusters).double()
    state = State.initial(bound, rho, counts, statistics.index_add_(0, atoms, features))
    for _ in range(2):
        state = cavi.step(state.with_adapted_prior(), blocks)
        state = cavi.converge(state, blocks, 1e-8 * data.n_rows, 500)[0]
    return state


def show(*cells: Any) -> None:
    """A row of a Markdown table."""
    print(
        "|",
        " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def run(cases: dict[str, Callable[[], None]]) -> None:
    """Run the cases named on the command line, or else all of them."""
    for name in sys.argv[1:] or cases:
        print(f"\n## {name}", flush=True)
        cases[name]()
