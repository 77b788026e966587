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
from torchsan.api.fit import Fit
from torchsan.api.fitting import fit
from torchsan.api.prediction import Prediction
from torchsan.backends import interface
from torchsan.data.grouped import GroupedData
from torchsan.data.simulate import simulate
from torchsan.inference.events import Monitor, Progress
from torchsan.inference.runtime import devices
from torchsan.inference.runtime.checkpoints import Snapshot
from torchsan.inference.settings import CAVI, SVI, Gibbs, Method, Pyro
from torchsan.models.nested import FiSAN

ResultT = TypeVar("ResultT", Fit, Prediction)

LEAST_AGREEMENT = 0.98  # of the rows
ELBO_TOLERANCE = {True: 1e-6, False: 1e-3}  # nats per row, by whether the fit is in float64
TIMED_FEATURES = 10
TIMED_STEPS = 12
ROWS = 1200
ATOMS = 3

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
    gpus = {"mps": "Apple's GPU"} if torch.backends.mps.is_available() else {}
    for index in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(index)
        gpus[f"cuda:{index}"] = (
            f"{gpu.name}, {gpu.total_memory / 2**30:.0f} GB, capability {gpu.major}.{gpu.minor}"
        )
    return gpus


class Checkup:
    """Each device is compared with the truth and with the CPU. Time the CPU first."""

    def __init__(self, timed_rows: int) -> None:
        rng = np.random.default_rng(0)
        self.groups = np.arange(ROWS) % 12
        self.atoms = self.groups % 2 + rng.integers(2, size=ROWS)
        self.normal = GroupedData(rng.normal(8 * self.atoms, size=(2, ROWS)).T, self.groups)
        self.counts = GroupedData(rng.poisson(np.array([12, 60, 160])[self.atoms]), self.groups)
        self.timed = simulate(
            n_groups=timed_rows // 250, group_size=250, n_features=TIMED_FEATURES
        ).data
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
        return _without_fallback(fit(model, data, method, device=device))

    def _on_cpu(self, name: str) -> Fit:
        if name not in self.fits:
            self.fits[name] = self._fitted(name, "cpu")
        return self.fits[name]

    def _fit(self, name: str, device: str) -> tuple[bool, str]:
        reference = self._on_cpu(name)
        result = reference if device == "cpu" else self._fitted(name, device)
        confusion = np.zeros((ATOMS, max(ATOMS, result.n_obs_clusters)))
        np.add.at(confusion, (self.atoms, result.obs_clusters), 1)
        accuracy = min(confusion.max(0).sum(), confusion.max(1).sum()) / ROWS
        passed = accuracy >= LEAST_AGREEMENT
        remark = f"{accuracy:.1%} of rows right"
        if device != "cpu" and result.elbo is not None:
            _, method = FITS[name]
            exact = _has_double(device) and method.precision != "float32" and method.name != "pyro"
            gap = _elbo_gap(result, reference)
            passed &= gap <= ELBO_TOLERANCE[exact]
            remark += f"; ELBO {gap:.0e} a row from the CPU's"
        return bool(passed), remark

    def _predict(self, device: str) -> tuple[bool, str]:
        fitted = self._on_cpu("cavi")
        reference = fitted.predict(self.normal, all_new=True, device="cpu")
        result = _without_fallback(fitted.predict(self.normal, all_new=True, device=device))
        gap = np.abs(reference.log_density - result.log_density).max()
        agreement = np.mean(result.obs_clusters == fitted.obs_clusters)
        remark = f"{agreement:.1%} of labels as fitted"
        if device != "cpu":
            remark += f"; log-densities within {gap:.0e}"
        return bool(gap < 1e-8 and agreement >= LEAST_AGREEMENT), remark

    def _resume(self, device: str) -> tuple[bool, str]:
        """A fit that is stopped on this device must go on there, and on the CPU."""
        whole = self._on_cpu("cavi")
        run = partial(fit, whole.model, self.normal, whole.method)
        gaps = []
        for resumed_on in dict.fromkeys([device, "cpu"]):
            with TemporaryDirectory() as folder:
                checkpoint = Path(folder, "checkpoint.safetensors")
                with suppress(_Stopped):
                    run(device=device, checkpoint=checkpoint, monitors=[_Stop()])
                if not checkpoint.exists():
                    return False, "no checkpoint was written"
                resumed = _without_fallback(run(device=resumed_on, checkpoint=checkpoint))
                gaps.append(_elbo_gap(resumed, whole))
        gap = max(gaps)
        return gap <= ELBO_TOLERANCE[
            _has_double(device)
        ], f"ELBO {gap:.0e} a row from a whole fit's"

    def _fused(self, device: str) -> tuple[bool, str]:
        """Beside torch's operators on the same device, in each precision."""
        if devices.resolve(device).type == "mps":
            return True, "there is none for this device"
        passed = True
        remarks = []
        for precision in "float32", "float64":
            fused, seconds = self._timed_fit(device, precision=precision, backend="fused")
            plain, plain_seconds = self._timed_fit(device, precision=precision, backend="torch")
            if interface.NO_TRITON in str(_without_fallback(fused).notes):
                return True, f"there is none, since {interface.NO_TRITON}"
            gap = _elbo_gap(fused, plain)
            passed &= gap <= ELBO_TOLERANCE[precision == "float64"]
            remarks.append(
                f"in {precision} {plain_seconds / seconds:.1f} times as fast as torch's "
                f"operators, with an ELBO {gap:.0e} a row from theirs"
            )
        return passed, "; ".join(remarks)

    def _speed(self, device: str) -> tuple[bool, str]:
        """Time each precision, since a consumer GPU is far slower in float64."""
        remarks = []
        for precision in ["float32", "float64"] if _has_double(device) else ["float32"]:
            _, seconds = self._timed_fit(device, precision=precision)
            remark = f"{precision} {1000 * seconds:.0f} ms"
            if device == "cpu":
                self.step_seconds[precision] = seconds
            else:
                remark += f", {self.step_seconds[precision] / seconds:.1f} times the CPU's speed"
            remarks.append(remark)
        return True, f"a step on {self.timed.n_rows:,} × {TIMED_FEATURES}: {'; '.join(remarks)}"

    def _timed_fit(self, device: str, **settings: str) -> tuple[Fit, float]:
        """With the median time between its steps, each of which ends in a wait for the device."""
        method = CAVI(moves=False, starts=1, max_iterations=TIMED_STEPS).replace(**settings)
        clock = _Clock()
        result = fit(FiSAN(), self.timed, method, device=device, monitors=[clock])
        return result, float(np.median(np.diff(clock.times)))


def _has_double(device: str) -> bool:
    return devices.has_double(devices.resolve(device))


def _without_fallback(result: ResultT) -> ResultT:
    """A check must not pass on torch's operators because the fused pass was wrong or broken."""
    for note in result.notes:
        if interface.WRONG_SUMS in note or interface.CANNOT_RUN in note:
            raise RuntimeError(note)
    return result


def _elbo_gap(one: Fit, other: Fit) -> float:
    """In nats a row."""
    assert one.elbo is not None and other.elbo is not None
    return abs(one.elbo - other.elbo) / one.n_rows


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
