import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchsan.cli.main import main

# Tests are small and run side by side, where threads only get in each other's way.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def public():
    """The authors' public data, which is not part of the project (see docs/benchmarks.md)."""
    folder = Path(os.environ.get("TORCHSAN_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the authors' public data is absent; set TORCHSAN_DATA to its folder")
    return folder


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in a scratch folder, and return its status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run
