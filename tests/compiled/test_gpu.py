"""Triton's pass without a GPU: run in the interpreter, and compiled for three kinds of card."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from conftest import ROOT

pytestmark = pytest.mark.slow
# Older Tritons fail these tests: before 3.5 there is no float64 matrix product, some run out of
# registers, and the interpreters of 3.5 and 3.6 do not work with NumPy 2.4.
triton = pytest.importorskip("triton", minversion="3.7")


def test_in_the_interpreter():
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("interpreted.py")]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]


def spilled_bytes(kernel, types, constants, options, capability, folder):
    from triton.backends.compiler import GPUTarget

    signature = {
        x: "constexpr" if x in constants else types.get(x, "i32") for x in kernel.arg_names
    }
    source = triton.compiler.ASTSource(kernel, signature, constants)
    compiled = triton.compile(source, GPUTarget("cuda", capability, 32), options)
    assert not re.search(r"\b(atom|red)\.global|tf32", compiled.asm["ptx"])
    assert compiled.metadata.shared <= 48 * 1024
    (file := folder / "kernel.cubin").write_bytes(compiled.asm["cubin"])
    tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
    usage = subprocess.check_output([tool, "-res-usage", file], text=True)
    return int(re.search(r"STACK:(\d+)", usage)[1])


@pytest.mark.parametrize("capability", [75, 80, 90])
@pytest.mark.parametrize(
    ("real", "n_atoms", "n_clusters"),
    [("fp32", 12, 0), ("fp32", 35, 0), ("fp32", 70, 0), ("fp32", 35, 30), ("fp64", 35, 0)],
)
def test_it_compiles_without_spills_or_atomics(capability, real, n_atoms, n_clusters, tmp_path):
    """The number of features is no part of what is compiled."""
    from torchsan.compiled import gpu

    dtype = torch.float32 if real == "fp32" else torch.float64
    constants = gpu.constants(dtype, n_atoms, n_clusters or n_atoms, n_clusters > 0)
    options = gpu.options(dtype, n_atoms)
    types = dict.fromkeys(["natural", "weights", "lines", "statistics", "totals"], f"*{real}")
    types |= {
        "encoded": "*fp64",
        "by_group": "*fp64",
        "pairs": "*i64",
        "groups": "*i32",
        "offsets": "*i32",
    }
    assert not spilled_bytes(gpu.sweep_rows, types, constants, options, capability, tmp_path)
    sizes = {name: constants[name] for name in ("ROWS", "COLUMNS")}
    assert not spilled_bytes(gpu.add_lines, types, sizes, options, capability, tmp_path)
