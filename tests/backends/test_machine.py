"""The language's arithmetic, the compiled matrices, and the cache of machine code."""

import numpy as np
import pytest

from torchsan.backends.llvm import machine
from torchsan.backends.llvm import matrices as llvm_matrices
from torchsan.backends.llvm.language import exp2, log2, loop
from torchsan.backends.torch import matrices as torch_matrices
from torchsan.common import floors


def exp_and_log(x, powers, logs):
    for i in loop(0, x.shape[0], x.lanes):
        powers[i, ...] = power = exp2(x[i, ...])
        logs[i, ...] = log2(power)


def run(x):
    powers, logs = np.empty_like(x), np.empty_like(x)
    machine.Compiled(exp_and_log)(x, powers, logs)
    return powers, logs


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "torchsan"


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 120), (np.float64, 1000)])
def test_exp2_and_log2_are_right_to_the_last_digits(dtype, reach):
    x = np.r_[np.linspace(-reach, reach, 4000), np.linspace(-1, 1, 95), np.nan].astype(dtype)
    powers, logs = run(x)
    tolerance = 3 * np.finfo(dtype).eps
    np.testing.assert_allclose(powers, np.exp2(x.astype(float)), rtol=tolerance)
    np.testing.assert_allclose(logs, np.log2(powers.astype(float)), rtol=tolerance)


def test_code_is_kept_and_a_damaged_copy_is_made_again(cache, monkeypatch):
    compiled, compile_ = [], machine._machine_code
    monkeypatch.setattr(machine, "_machine_code", lambda text: compiled.append(1) or compile_(text))
    for _ in range(2):
        assert run(np.full(16, 3.0))[0][0] == 8 and len(compiled) == 1
    (file,) = cache.iterdir()
    file.write_bytes(file.read_bytes()[:-50])
    assert run(np.full(16, 3.0))[0][0] == 8 and len(compiled) == 2


@pytest.mark.parametrize("changed", ["triple", "floors"])
def test_code_is_not_reused_for_another_system_or_other_floors(changed, cache, monkeypatch):
    run(np.full(16, 3.0))
    if changed == "triple":
        arch, _, *rest = machine.llvm.get_process_triple().split("-")
        monkeypatch.setattr(
            machine.llvm, "get_process_triple", lambda: "-".join([arch, "pc", *rest])
        )
    else:
        (edited := cache.parent / "floors.py").write_text("EXPONENT_32 = -50.0")
        monkeypatch.setattr(floors, "__file__", str(edited))
        monkeypatch.setattr(machine, "_sources", machine._sources.__wrapped__)
    assert run(np.full(16, 3.0))[0][0] == 8 and len(list(cache.iterdir())) == 2


def test_it_runs_where_no_cache_can_be_written(cache):
    cache.write_text("a file is in the way")
    assert run(np.full(16, 3.0))[0][0] == 8


@pytest.mark.parametrize("size", [1, 2, 13])
@pytest.mark.parametrize("backend", [llvm_matrices, torch_matrices], ids=["llvm", "torch"])
def test_determinants_and_inverses_are_lapacks(size, backend):
    roots = np.random.default_rng(0).normal(size=(3, 7, size, size + 2))
    matrices, (i, j) = roots @ roots.swapaxes(2, 3), np.triu_indices(size)
    matrices[1, 2] *= -1
    expected = np.linalg.slogdet(matrices)[1]
    expected[1, 2] = np.nan
    packed = np.ascontiguousarray(matrices[..., i, j])
    for invert in False, True:
        logs = backend.log_determinants(packed, size, invert)
        np.testing.assert_allclose(logs, expected, rtol=1e-11)
    sound = np.isfinite(expected)
    np.testing.assert_allclose(-packed[sound], np.linalg.inv(matrices)[..., i, j][sound], rtol=1e-8)
