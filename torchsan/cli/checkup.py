"""Small fits with known answers, by which a device is compared with the CPU."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import numpy as np
import torch

from torchsan import kernels
from torchsan.catalogue.nested import FiSAN
from torchsan.data.grouped import GroupedData
from torchsan.data.simulate import simulate
from torchsan.fitting import fit
from torchsan.inference.engine import gpu_trials
from torchsan.inference.events import Monitor, Progress
from torchsan.inference.runtime import devices
from torchsan.inference.runtime.checkpoints import Snapshot
from torchsan.inference.settings import CAVI, SVI, Gibbs, Method, Pyro
from torchsan.results.fit import Fit
from torchsan.results.prediction import Prediction

ResultT = TypeVar("ResultT", Fit, Prediction)

LEAST_AGREEMENT = 0.98  # of the rows
ELBO_TOLERANCE = {True: 1e-6, False: 1e-3}  # nats per row, by whether the fit is in float64
TIMED_FEATURES, TIMED_STEPS = 10, 12
ROWS, ATOMS = 1200, 3

BRIEF = CAVI(effort=0.25)
# On so few rows a GPU would use only torch's operators, so two fits ask for the fused pass.
FITS: dict[str, tuple[kernels.Kernel, Method]] = {
    "cavi": (kernels.Gaussian(), BRIEF.replace(backend="fused")),
    "cavi, float32": (kernels.Gaussian(), BRIEF.replace(precision="float32")),
    "cavi, poisson": (kernels.Poisson(), BRIEF),
    "cavi, rounded": (kernels.Rounded(), BRIEF),
    "svi, diagonal": (
        kernels.Diagonal(),
        SVI(effort=0.25, batch_rows=400, max_steps=20, backend="fused"),
    ),
    "gibbs": (kernels.Gaussian(), Gibbs(effort=0.25, burn_in=10, draws=20)),
    "pyro": (kernels.Gaussian(), Pyro(effort=0.25, steps=5)),
}
CHECKS = *FITS, "predict", "resume", "fused pass", "speed"


def present_devices() -> dict[str, str]:
    """A description of each GPU, keyed by its name in the `device` setting."""
    found = {"mps": "Apple's GPU"} if torch.backends.mps.is_available() else {}
    for index in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(index)
        found[f"cuda:{index}"] = (
            f"{gpu.name}, {gpu.total_memory / 2**30:.0f} GB, capability {gpu.major}.{gpu.minor}"
        )
    return found


class Checkup:
    """Each device is compared with the truth and with the CPU. Time the CPU first."""

    def __init__(self, timed_rows: int) -> None:
        rng, self.timed_rows = np.random.default_rng(0), timed_rows
        self.groups = np.arange(ROWS) % 12
        self.atoms = self.groups % 2 + rng.integers(2, size=ROWS)
        self.normal = GroupedData(rng.normal(8 * self.atoms, size=(2, ROWS)).T, self.groups)
        self.counts = GroupedData(rng.poisson(np.array([12, 60, 160])[self.atoms]), self.groups)
        sizes = {"n_groups": timed_rows // 250, "group_size": 250, "n_features": TIMED_FEATURES}
        self.timed = simulate(**sizes).data  # type: ignore[arg-type]
        self.fits: dict[str, Fit] = {}
        self.step_seconds: dict[str, float] = {}  # the CPU's, by precision

    def check(self, name: str, device: str) -> tuple[bool, str]:
        """Whether it passed, and its figures or its error."""
        checks: dict[str, Callable[[str], tuple[bool, str]]] = {
            "predict": self._predict,
            "resume": self._resume,
            "fused pass": self._fused,
            "speed": self._speed,
        }
        try:
            with warnings.catch_warnings(action="ignore"):
                warnings.filterwarnings("error", "Pyro's steps run on the CPU")
                return checks.get(name, partial(self._fit, name))(device)
        except Exception as error:  # any error is a failed check, to be reported
            return False, f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"

    def _fitted(self, name: str, device: str) -> Fit:
        kernel, method = FITS[name]
        data = self.counts if isinstance(kernel, kernels.Poisson | kernels.Rounded) else self.normal
        model = FiSAN(kernel=kernel, max_group_clusters=4, max_obs_clusters=6)
        return _by_triton(fit(model, data, method, device=device))

    def _on_cpu(self, name: str) -> Fit:
        if name not in self.fits:
            self.fits[name] = self._fitted(name, "cpu")
        return self.fits[name]

    def _fit(self, name: str, device: str) -> tuple[bool, str]:
        reference = self._on_cpu(name)
        found, method = reference if device == "cpu" else self._fitted(name, device), FITS[name][1]
        table = np.zeros((ATOMS, max(ATOMS, found.n_obs_clusters)))
        np.add.at(table, (self.atoms, found.obs_clusters), 1)
        right = min(table.max(0).sum(), table.max(1).sum()) / ROWS
        passed, remark = right >= LEAST_AGREEMENT, f"{right:.1%} of rows right"
        if device != "cpu" and found.elbo is not None:
            exact = devices.has_double(devices.resolve(device)) and method.precision != "float32"
            gap = _elbo_gap(found, reference)
            passed &= gap <= ELBO_TOLERANCE[exact and not isinstance(method, Pyro)]
            remark += f"; ELBO {gap:.0e} a row from the CPU's"
        return bool(passed), remark

    def _predict(self, device: str) -> tuple[bool, str]:
        score = partial(self._on_cpu("cavi").predict, self.normal, all_new=True)
        here, there = score(device="cpu"), _by_triton(score(device=device))
        gap = np.abs(here.log_density - there.log_density).max()
        same = np.mean(there.obs_clusters == self._on_cpu("cavi").obs_clusters)
        remark = f"{same:.1%} of labels as fitted" + f"; log-densities within {gap:.0e}" * (
            device != "cpu"
        )
        return bool(gap < 1e-8 and same >= LEAST_AGREEMENT), remark

    def _resume(self, device: str) -> tuple[bool, str]:
        """A fit that is stopped on this device must go on there, and on the CPU."""
        whole = self._on_cpu("cavi")
        problem, gaps = (whole.model, self.normal, whole.method), []
        for then in dict.fromkeys([device, "cpu"]):
            with TemporaryDirectory() as folder:
                checkpoint = Path(folder, "checkpoint.safetensors")
                with suppress(_Stopped):
                    fit(*problem, device=device, checkpoint=checkpoint, monitors=[_Stop()])
                if not checkpoint.exists():
                    return False, "no checkpoint was written"
                resumed = _by_triton(fit(*problem, device=then, checkpoint=checkpoint))
                gaps.append(_elbo_gap(resumed, whole))
        exact = devices.has_double(devices.resolve(device))
        return max(gaps) <= ELBO_TOLERANCE[exact], f"ELBO {max(gaps):.0e} a row from a whole fit's"

    def _fused(self, device: str) -> tuple[bool, str]:
        """Beside torch's operators on the same device, in each precision."""
        if devices.resolve(device).type == "mps":
            return True, "there is none for this device"
        passed, remarks = True, []
        for precision in "float32", "float64":
            method = CAVI(moves=False, starts=1, max_iterations=TIMED_STEPS, precision=precision)
            (fused, seconds), (plain, plain_seconds) = (
                _timed_fit(self.timed, method.replace(backend=backend), device)
                for backend in ("fused", "torch")
            )
            if gpu_trials.ABSENT in str(_by_triton(fused).notes):
                return True, f"there is none, since {gpu_trials.ABSENT}"
            gap = _elbo_gap(fused, plain)
            passed &= gap <= ELBO_TOLERANCE[precision == "float64"]
            remarks.append(
                f"in {precision} {plain_seconds / seconds:.1f} times as fast as torch's "
                f"operators, with an ELBO {gap:.0e} a row from theirs"
            )
        return passed, "; ".join(remarks)

    def _speed(self, device: str) -> tuple[bool, str]:
        """Time each precision, since a consumer GPU is far slower in float64."""
        precisions = ["float32"] + ["float64"] * devices.has_double(devices.resolve(device))
        remarks = []
        for precision in precisions:
            method = CAVI(moves=False, starts=1, max_iterations=TIMED_STEPS)
            _, seconds = _timed_fit(self.timed, method.replace(precision=precision), device)
            remarks.append(f"{precision} {1000 * seconds:.0f} ms")
            if device == "cpu":
                self.step_seconds[precision] = seconds
            else:
                remarks[-1] += (
                    f", {self.step_seconds[precision] / seconds:.1f} times the CPU's speed"
                )
        return True, f"a step on {self.timed_rows:,} × {TIMED_FEATURES}: {'; '.join(remarks)}"


def _by_triton(result: ResultT) -> ResultT:
    """A check must not pass on torch's operators because the fused pass was wrong or broken."""
    for note in result.notes:
        if gpu_trials.WRONG in note or gpu_trials.BROKEN in note:
            raise RuntimeError(note)
    return result


def _elbo_gap(one: Fit, other: Fit) -> float:
    """In nats a row."""
    assert one.elbo is not None and other.elbo is not None
    return abs(one.elbo - other.elbo) / one.n_rows


def _timed_fit(data: GroupedData, method: CAVI, device: str) -> tuple[Fit, float]:
    """With the median time between its steps, each of which ends in a wait for the device."""
    found = fit(FiSAN(), data, method, device=device, monitors=[clock := _Clock()])
    return found, float(np.median(np.diff(clock.times)))


class _Stopped(Exception):
    pass


class _Stop(Monitor):
    """Ends a fit at the first point that it could resume from."""

    def snapshot(self, snapshot: Snapshot) -> None:
        raise _Stopped


class _Clock(Monitor):
    def __init__(self) -> None:
        self.times: list[float] = []

    def progress(self, event: Progress) -> None:
        self.times.append(time.perf_counter())
