"""Compiling a function of `language` for this processor, once, and calling it on NumPy arrays."""

import ctypes
import hashlib
import math
import os
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from torchsan.backends.llvm.language import INDEX, POINTER, Array, Value, Writer, writer
from torchsan.common import floors

# For each argument: an array's dtype and number of axes, or None for a whole number.
Signature = tuple[tuple[np.dtype, int] | None, ...]
_compiling = threading.Lock()


class Processor(NamedTuple):
    name: str
    features: str
    vector_bytes: int
    registers: int  # of that size


@cache
def processor() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # some systems do not say, and the name then implies them
        features = llvm.get_host_cpu_features().flatten()
    on_arm = llvm.get_process_triple().startswith(("aarch64", "arm64"))
    if "+avx512f" in features.split(","):
        return Processor(llvm.get_host_cpu_name(), features, vector_bytes=64, registers=32)
    vector_bytes = 32 if "+avx2" in features.split(",") else 16
    return Processor(llvm.get_host_cpu_name(), features, vector_bytes, 32 if on_arm else 16)


def lanes(dtype: Any) -> int:
    return processor().vector_bytes // np.dtype(dtype).itemsize


def workspace(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector lies across two."""
    raw = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    skipped = -raw.ctypes.data % 64
    return raw[skipped : skipped + len(raw) - 64].view(dtype).reshape(shape)


def rounded_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


class Compiled:
    """A decorator. The function takes arrays and whole numbers, and runs without Python's lock.

    It is compiled for each set of dtypes that it meets, which takes a fraction of a second. The
    machine code is kept on disk.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        self._loaded: dict[tuple[Processor, Signature], tuple[Callable[[bytes], None], object]] = {}

    def __call__(self, *arguments: np.ndarray | int) -> None:
        words: list[int] = []
        signature: list[tuple[np.dtype, int] | None] = []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                words.append(argument.ctypes.data if argument.size else 0)
                words += argument.shape
                words += argument.strides
                signature.append((argument.dtype, argument.ndim))
            else:
                words.append(argument)
                signature.append(None)
        key = processor(), tuple(signature)
        if key not in self._loaded:
            with _compiling:
                self._loaded[key] = self._loaded.get(key) or self._load(key[1])
        self._loaded[key][0](struct.pack(f"{len(words)}q", *words))

    def _load(self, signature: Signature) -> tuple[Callable[[bytes], None], object]:
        """The function, and the engine that owns its memory."""
        target = llvmlite.__version__, llvm.get_process_triple(), processor()
        what = _sources(), target, self.function.__name__, signature
        path = cache_folder() / hashlib.sha256(repr(what).encode()).hexdigest()[:32]
        code = _read(path)
        if code is None:
            code = _machine_code(self._assembly(signature))
            _write(path, code)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address("run")
        return ctypes.CFUNCTYPE(None, ctypes.c_char_p)(address), engine

    def _assembly(self, signature: Signature) -> str:
        """LLVM's text for the function. Its one argument points to the words of `__call__`."""
        module = ir.Module()
        module.triple = llvm.get_process_triple()
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER]), "run")
        entry = function.append_basic_block()
        body = function.append_basic_block()
        ir.IRBuilder(entry).branch(body)  # the entry holds only the variables
        builder = ir.IRBuilder(body)
        position = 0

        def word(kind: ir.Type = INDEX) -> ir.Value:
            nonlocal position
            address = builder.gep(function.args[0], [INDEX(position)], source_etype=INDEX)
            position += 1
            return builder.load(address, align=1, typ=kind)

        def array(dtype: np.dtype, n_axes: int) -> Array:
            start = word(POINTER)
            numbers = [Value(word()) for _ in range(2 * n_axes)]
            return Array(start, dtype, numbers[:n_axes], numbers[n_axes:])

        token = writer.set(Writer(builder, processor().vector_bytes))
        try:
            self.function(*(array(*kind) if kind else Value(word()) for kind in signature))
        finally:
            writer.reset(token)
        builder.ret_void()
        return str(module)


def _target() -> llvm.TargetMachine:
    name, features, *_ = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, jit=True)


def _machine_code(text: str) -> bytes:
    module = llvm.parse_assembly(text)
    target = _target()
    module.data_layout = str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.loop_unrolling = False  # the functions do both themselves
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)


@cache
def _sources() -> str:
    """A digest of all that the compiled functions are written from."""
    paths = [*sorted(Path(__file__).parent.glob("*.py")), Path(floors.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home) / "torchsan"


def _read(path: Path) -> bytes | None:
    """The code, if it is there and whole. It follows its own checksum."""
    with suppress(OSError):
        stored = path.read_bytes()
        checksum = stored[:32]
        code = stored[32:]
        if hashlib.sha256(code).digest() == checksum:
            return code
    return None


def _write(path: Path, code: bytes) -> None:
    if not path.is_absolute():  # there is no home folder
        return
    with suppress(OSError):  # without a cache, the next run compiles again
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        Path(file.name).replace(path)
