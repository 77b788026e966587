"""`torchsan doctor`: versions, and each device's answers and speed beside the CPU's."""

import os
import platform
import shutil
import sys
from collections.abc import Iterator
from importlib import metadata
from typing import Annotated

from pydantic import Field

from torchsan.cli.config import Command, Config, Device, importing
from torchsan.common.workers import usable_cores

PACKAGES = (
    "torchsan",
    "torch",
    "pyro-ppl",
    "numpy",
    "scipy",
    "polars",
    "pyarrow",
    "hydra-core",
    "llvmlite",
    "triton",
)
VARIABLES = "CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS", "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE"


class Options(Command):
    devices: list[Device] | None
    rows: Annotated[int, Field(ge=1000)]


def run(config: Config) -> None:
    options = Options.parse(config)
    with importing():
        from torchsan.cli.checkup import CHECKS, Checkup, present_devices

    present = present_devices()
    devices = [name for name in options.devices or present if name != "cpu"]
    print("## torchsan doctor\n")
    for line in describe_machine(present):
        print(f"- {line}")
    checkup = Checkup(options.rows)
    failed = False
    print("\n| device | check | result |\n| --- | --- | --- |")
    for device in "cpu", *devices:
        for name in CHECKS:
            passed, remark = checkup.check(name, device)
            failed |= not passed
            print(f"| {device} | {name} | {'ok' if passed else 'FAILED'}: {remark} |", flush=True)
    if failed:
        print("\nSome checks failed. Until that is understood, fit with device=cpu.")
        sys.exit(1)
    print("\nAll checks passed." if devices else "\nAll checks passed. No GPU was found.")


def describe_machine(devices: dict[str, str]) -> Iterator[str]:
    import torch

    yield f"Python {platform.python_version()} on {platform.platform()}"
    builds = {"torch": torch.__version__}  # which names the build too, such as +cu132
    yield ", ".join(f"{name} {builds.get(name) or _version(name)}" for name in PACKAGES)
    cuda = torch.version.cuda
    yield f"torch was built for CUDA {cuda}" if cuda else "torch was built without CUDA"
    compiler = os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")
    yield f"C compiler, which Triton needs on a GPU: {compiler or 'none found'}"
    yield f"cpu: {platform.machine()}, {usable_cores()} usable cores"
    yield from (f"{name}: {description}" for name, description in devices.items())
    yield from (f"{name}={os.environ[name]}" for name in VARIABLES if name in os.environ)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(not installed)"
