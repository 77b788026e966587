"""Triton's pass without a GPU: run in the interpreter, and compiled for real cards."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pretend
import pytest
import torch
from conftest import ROOT

pytestmark = pytest.mark.slow
pytest.importorskip("triton", minversion="3.6")
interprets = pytest.mark.skipif(
    not pretend.INTERPRETS, reason="this Triton cannot run on the pretend device"
)


@interprets
def test_in_the_interpreter():
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("interpreted.py")]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]


@interprets
def test_the_gpu_check_is_rehearsed_and_goes_on_after_a_failure():
    keys = "ARGS=--rehearse --seconds 800 data.path=absent.csv data.group=g"
    command = ["make", "gpu-check", keys, "BIN=absent", f"PYTHON={sys.executable}"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    lines = dict(re.findall(r"^\| (.*?) \| (ok|FAILED) \|", done.stdout, re.MULTILINE))
    failed = [check for check, result in lines.items() if result == "FAILED"]
    assert done.returncode and failed == ["your table, cuda"], done.stdout[-3000:]
    assert {"svi, diagonal", "gibbs", "pyro", "predict", "resume"} < set(lines)
    assert list(lines)[-1] == "1,000 × 2, populations"


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n_features", "n_atoms"), [(3, 35), (20, 35), (50, 35), (20, 12)])
def test_every_kernel_compiles_to_tensor_cores_with_no_spills_or_atomics(
    capability, dtype, n_features, n_atoms
):
    from compiling import compile_sweep

    codes = compile_sweep(capability, dtype, n_features, n_atoms)
    assert ("score_forms" in {code.name for code in codes}) == (n_features == 50)
    product = r"HG?MMA\S*TF32" if dtype == torch.float32 else "DMMA"
    for code in codes:
        assert not code.spilled_bytes and code.shared_bytes <= 64 * 1024, code.name
        assert not re.search(r"\b(ATOMG?|REDG?)\b", code.assembly)
        assert code.name == "add_subtotals" or re.search(product, code.assembly)


def test_the_atoms_are_padded_by_little():
    from torchsan.backends.triton.sweep import atom_tiles

    for n_atoms in range(1, 256):
        n_tiles, main, extra = atom_tiles(n_atoms)
        assert n_atoms <= n_tiles * (main + extra) < max(17, n_atoms + 8 * n_tiles)


def test_a_kernel_is_launched_on_the_card_that_holds_its_rows():
    from torchsan.backends.triton import sweep as gpu

    current = [0]

    @contextmanager
    def device_of(tensor):
        current.append(tensor.card)
        yield
        current.pop()

    launched = []
    kernel = {(1,): lambda *_: launched.append(current[-1])}
    with mock.patch.object(torch.cuda, "device_of", device_of):
        gpu.launch(kernel, (1,), SimpleNamespace(card=1), np.empty(0))
    assert launched == [1] and current == [0]
