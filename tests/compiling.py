"""Compiling the GPU's kernels as they would be launched, with no card, and reading their code."""

import re
import subprocess
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from torchsan.backends.triton import sweep as gpu

TOOLS = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"
POINTERS = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32"}


class Code(NamedTuple):
    name: str
    options: dict
    assembly: str
    registers: int
    spilled_bytes: int
    shared_bytes: int


def compile_launch(capability, kernel, arguments, options):
    """As Triton's launcher does, it tells the compiler which arguments are multiples of 16."""
    constants = {name: options[name] for name in kernel.arg_names if name in options}
    signature, aligned = dict.fromkeys(kernel.arg_names, "constexpr"), {}
    for place, (parameter, value) in enumerate(zip(kernel.params, arguments, strict=False)):
        is_tensor = isinstance(value, torch.Tensor)
        signature[parameter.name] = POINTERS[value.dtype] if is_tensor else "i32"
        if (value.data_ptr() if is_tensor else value) % 16 == 0 and not parameter.do_not_specialize:
            aligned[(place,)] = [["tt.divisibility", 16]]
    source = triton.compiler.ASTSource(kernel, signature, constants, aligned)
    rest = {name: value for name, value in options.items() if name not in constants}
    compiled = triton.compile(source, GPUTarget("cuda", capability, 32), rest)
    with NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output([TOOLS / "cuobjdump", "-res-usage", file.name], text=True)
        assembly = subprocess.check_output(
            [TOOLS / "nvdisasm", "-c", file.name], text=True, stderr=subprocess.DEVNULL
        )
    registers, stack = (int(re.search(rf"{key}:(\d+)", usage)[1]) for key in ("REG", "STACK"))
    return Code(kernel.__name__, options, assembly, registers, stack, compiled.metadata.shared)


def compile_sweep(capability, dtype, n_features, n_atoms):
    """The `Code` of every kernel that a sweep under Gaussian atoms may launch."""
    codes = []

    def launch(kernel, grid, *arguments, **options):
        codes.append(compile_launch(capability, kernel, arguments, options))

    features = gpu.Features(np.column_stack(np.triu_indices(n_features + 1)), lambda x: x)
    natural = torch.zeros(n_atoms, features.width, dtype=dtype)
    log_weights = natural.new_zeros(2, n_atoms)
    offsets = torch.tensor([0, 1, 2], dtype=torch.int32)
    rows = gpu.Rows.of(natural.new_zeros(n_features, 2), offsets, None, 1)
    with mock.patch.object(gpu, "launch", launch):
        logits = features.scorer(natural)(rows.x)
        gpu.normalise(rows, logits, log_weights)
        gpu.score_groups(rows._replace(largest_group=10**6), logits, log_weights)
        features.statistics(rows.x, logits)
    return codes
