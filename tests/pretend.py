"""A device that computes on the CPU, and is as strict as a GPU about where each tensor lives.

It counts what a GPU would be asked for: launches, transfers, waits and bytes.
"""

import weakref
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from unittest import mock

import torch
from torch.utils import backend_registration

from torchsan.backends import target
from torchsan.inference.runtime import devices


def _release(package):
    try:
        return tuple(map(int, metadata.version(package).split(".")[:2]))
    except metadata.PackageNotFoundError:
        return ()


aten = torch.ops.aten
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
# The interpreter of Triton 3.6 turns arrays into numbers in a way that NumPy 2.4 refuses.
INTERPRETS = AVAILABLE and (_release("triton") >= (3, 7) or _release("numpy") < (2, 4))
HOST = torch.device("cpu")
COPIES = aten._to_copy, aten.copy_
# A host tensor may index a device's, at the price of a transfer that waits.
INDEXING = aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_
# These read a result on the host, as do those that torch tags for a value or a shape.
CHECKING = aten._linalg_check_errors, aten.multinomial
WAITING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


@dataclass
class Ledger:
    capacity: int
    has_double: bool
    launches: Counter = field(default_factory=Counter)  # by operator
    waits: Counter = field(default_factory=Counter)
    uploads: int = 0
    bytes_moved: int = 0
    held: int = 0
    peak: int = 0
    refusals: int = 0  # of memory
    storages: weakref.WeakSet = field(default_factory=weakref.WeakSet)

    def claim(self, storage):
        if storage in self.storages:
            return
        if self.held + (size := storage.nbytes()) > self.capacity:
            self.refusals += 1
            error = torch.OutOfMemoryError if self.has_double else RuntimeError  # as on MPS
            raise error(f"The pretend device is out of memory. Tried to allocate {size} bytes.")
        self.storages.add(storage)
        self.held, self.peak = self.held + size, max(self.peak, self.held + size)
        weakref.finalize(storage, self.release, size)

    def release(self, size):
        self.held -= size


class OnDevice(torch.Tensor):
    ledger = None
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = values.shape, values.stride(), values.storage_offset()
        # Inference mode is a property of each tensor, and a view must match its base.
        with torch._C._InferenceMode(values.is_inference()):
            made = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=device())
        made.values_ = values
        return made

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, **_):
        raise TypeError("can't convert a device's tensor to numpy. Use Tensor.cpu() first.")

    def __repr__(self):
        return f"OnDevice({self.values_})"

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(cls.ledger, func, args, kwargs or {})


def _run(ledger, func, args, kwargs):
    if _is_composite(func):  # inference mode hands these over undivided
        return func.decompose(*args, **kwargs)
    given = []

    def unwrapped(x):
        if isinstance(x, torch.Tensor):
            given.append(x)
            return x.values_ if type(x) is OnDevice else x
        if isinstance(x, list | tuple):
            return [unwrapped(each) for each in x]
        return HOST if isinstance(x, torch.device) else x

    def wrapped(x):
        if isinstance(x, list | tuple):
            return type(x)(map(wrapped, x))
        if leaves or not isinstance(x, torch.Tensor):
            return x
        same = next((each for each in given if getattr(each, "values_", None) is x), None)
        if same is not None and same.shape != x.shape:  # as after squeeze_, or a resized `out`
            with torch._C._DisableTorchDispatch():
                same.data = OnDevice(x)
        return _admitted(ledger, x) if same is None else same

    plain, options = unwrapped(args), {key: unwrapped(x) for key, x in kwargs.items()}
    leaves = _account(ledger, func, args, kwargs, given)
    result = wrapped(func(*plain, **options))
    given.clear()  # the closures are a cycle, which would hold these until the next collection
    return result


def _admitted(ledger, values):
    if values.dtype == torch.float64 and not ledger.has_double:
        raise TypeError("This device has no float64.")
    ledger.claim(values.untyped_storage())
    return OnDevice(values)


@cache
def _is_composite(func):
    return func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


@cache
def _waits(func):
    return func.overloadpacket in CHECKING or bool(WAITING_TAGS & {*func.tags})


def _account(ledger, func, args, kwargs, given):
    """Count the call, refuse it if it mixes devices, and say whether its result is the host's."""
    kind = func.overloadpacket
    here = [x for x in given if type(x) is not OnDevice]
    leaves = kind is aten._to_copy and (kwargs.get("device") or device()).type == "cpu"
    leaves |= kind is aten.copy_ and not isinstance(args[0], OnDevice)
    if kind in COPIES and (here or leaves):
        source = args[kind is aten.copy_]
        eager = kwargs.get("non_blocking") or (kind is aten.copy_ and args[2:] == (True,))
        ledger.uploads += not leaves
        ledger.bytes_moved += source.numel() * source.element_size()
        ledger.waits["download" if leaves else "upload"] += leaves or not eager
        return leaves
    strangers = [x for x in here if x.dim()]
    if kind in INDEXING and isinstance(args[0], OnDevice):
        indices = [x for x in args[1] if x is not None]
        ledger.waits[str(kind)] += any(x.dtype == torch.bool or x.is_cpu for x in indices)
        strangers = [x for x in strangers if not any(x is index for index in indices)]
    elif _waits(func):
        ledger.waits[str(kind)] += 1
    if strangers or (here and args and here[0] is args[0] and func._schema.is_mutable):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {func}.")
    ledger.launches[func] += not func.is_view
    return False


def _empty(size, dtype=None, **_):
    return _admitted(OnDevice.ledger, torch.empty(size, dtype=dtype, device=HOST))


def _empty_strided(size, stride, dtype=None, **_):
    return _admitted(OnDevice.ledger, torch.empty_strided(size, stride, dtype=dtype, device=HOST))


def _copy_from(source, destination, non_blocking=False):
    """torch.tensor(..., device=) switches Python's dispatch off, and comes here."""
    OnDevice.ledger.uploads += 1
    OnDevice.ledger.waits["upload"] += 1
    destination.values_.copy_(source)
    return destination


@cache
def device():
    """All other operators begin from one of these, or from a tensor that is there already."""
    backend_registration._setup_privateuseone_for_python_backend("pretend")
    # It stays torch's accelerator from now on, so `fork_rng` asks for its generator: the host's.
    torch.pretend.get_rng_state = lambda _: torch.get_rng_state()
    torch.pretend.set_rng_state = lambda state, _: torch.set_rng_state(state)
    device.library = library = torch.library.Library("aten", "IMPL")
    library.impl("empty.memory_format", _empty, "PrivateUse1")
    library.impl("empty_strided", _empty_strided, "PrivateUse1")
    library.impl("_copy_from", _copy_from, "PrivateUse1")
    return torch.device("pretend", 0)


@contextmanager
def pretending(capacity=1 << 34, has_double=True, said_to_be_free=None):
    """Makes `device="cuda"` mean this one; without `has_double` it is as Apple's is."""
    ledger = OnDevice.ledger = Ledger(capacity, has_double)

    def free_bytes(_):
        return said_to_be_free or ledger.capacity - ledger.held

    def with_double(device):
        return has_double or device.type == "cpu"

    with (
        # Autograd makes its devices' threads once, which may be before this device exists.
        torch.autograd.set_multithreading_enabled(False),
        mock.patch.object(devices, "resolve", lambda name: HOST if name == "cpu" else device()),
        mock.patch.object(devices, "free_bytes", free_bytes),
        mock.patch.object(devices, "has_double", with_double),
        mock.patch.object(target, "has_double", with_double),
    ):
        yield ledger


@contextmanager
def interpreting(tile_rows=None):
    """Lets the pretend device run Triton's kernels, given TRITON_INTERPRET=1 in the environment.

    Gives a count of their launches, by name. The interpreter takes a fixed time for each tile,
    so whole fits want more `tile_rows` than a card could take.
    """
    from torchsan.backends.triton import checks
    from torchsan.backends.triton import sweep as gpu

    launches, real_launch = Counter(), gpu.launch

    def launch(kernel, grid, *arguments, **options):
        launches[kernel.__name__] += 1
        plain = [x.values_ if isinstance(x, torch.Tensor) else x for x in arguments]
        real_launch(kernel, grid, *plain, **options)

    def taller(tilings):
        return {dtype: tiling._replace(rows=tile_rows) for dtype, tiling in tilings.items()}

    softmax_tiles, tiles = gpu.softmax_tiles, {}
    if tile_rows:
        tiles = {"PADDED_TO": tile_rows, "SCORING": taller(gpu.SCORING)}
        tiles |= {"SUMMING": taller(gpu.SUMMING)}
        tiles |= {"softmax_tiles": lambda *sizes: softmax_tiles(*sizes) | {"ROWS": tile_rows}}

    runs_triton = property(lambda place: not place.on_host)
    with (
        mock.patch.multiple(gpu, launch=launch, **tiles),
        mock.patch.object(checks, "verdicts", {}),
        mock.patch.object(target.Target, "runs_triton", runs_triton),
    ):
        yield launches
