"""A `PyroModule` that keeps to its own device, and to its own parameters.

Pyro's store is global and goes by names, so a second program would otherwise be handed the first
one's parameters, and train nothing.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import pyro
import torch
from pyro.nn import PyroModule, pyro_method
from pyro.poutine.messenger import Messenger
from torch import Tensor

from torchsan.kernels.family import Parameters

P = ParamSpec("P")
T = TypeVar("T")
ModuleT = TypeVar("ModuleT", bound="ScopedModule")


class ScopedModule(PyroModule):
    """Its methods that reach a `pyro.param` or make tensors are to be `scoped`."""

    def __init__(self, trainable: bool) -> None:
        super().__init__()
        self.trainable = trainable
        self.register_buffer("_example", torch.zeros((), dtype=torch.float64), persistent=False)
        self._restored: Parameters = {}  # the values of `pyro.param`s that no attribute holds

    def put(self, values: Tensor) -> Tensor:
        """On this module's device and, if they are floats, in its precision."""
        like = self.get_buffer("_example")
        return values.to(like.device, like.dtype if values.is_floating_point() else None)

    def learned(self, run: Callable[[], object]) -> Parameters:
        """Copies on the host of its parameters, and of any other `pyro.param` that `run` reads."""
        with pyro.poutine.block(), pyro.poutine.trace(param_only=True) as tracer:
            run()
        traced: dict[str, Any] = {
            name: tracer.trace.nodes[name]["value"] for name in tracer.trace.param_nodes
        }
        own = dict(self.named_parameters())
        others = {name: x for name, x in traced.items() if _among(own, name) is None}
        found = self._restored | others | own
        return {name: x.detach().to("cpu", torch.float64, copy=True) for name, x in found.items()}

    def restore(self, learned: Parameters) -> None:
        own = dict(self.named_parameters())
        for name, value in learned.items():
            if (parameter := _among(own, name)) is not None:
                parameter.data = self.put(value).to(parameter.dtype, copy=True).contiguous()
            else:
                self._restored[name] = value
                _forget(name)

    def _forget_others(self) -> None:
        own = dict(self.named_parameters())
        for name, stored in list(pyro.get_param_store().named_parameters()):
            if (parameter := _among(own, name)) is not None and parameter is not stored:
                _forget(name)


def scoped(
    method: Callable[Concatenate[ModuleT, P], T],
) -> Callable[Concatenate[ModuleT, P], T]:
    as_pyros = pyro_method(method)

    @wraps(method)
    def in_scope(self: ModuleT, /, *args: P.args, **kwargs: P.kwargs) -> T:
        device = self.get_buffer("_example").device
        self._forget_others()
        with nullcontext() if device.type == "cpu" else device, _OwnValues(self):
            return as_pyros(self, *args, **kwargs)

    return in_scope


class _OwnValues(Messenger):
    """Starts each restored `pyro.param` at its value. If nothing is to train, it stays there."""

    def __init__(self, module: ScopedModule) -> None:
        self.module = module

    def _pyro_param(self, site: Any) -> None:
        name, *initial = site["args"]
        value = initial[0] if initial else None
        is_owned = isinstance(value, torch.nn.Parameter)
        if (restored := self.module._restored.get(name)) is not None and not is_owned:
            value = self.module.put(restored).clone()
            site["args"] = name, value
        if (is_owned or restored is not None) and not self.module.trainable:
            site.update(value=value, done=True, stop=True)  # to every other handler, a constant


def _among(parameters: dict[str, torch.nn.Parameter], name: str) -> torch.nn.Parameter | None:
    """The one that Pyro's store knows by this name."""
    name = name.replace("$$$", ".")
    return parameters.get(name, parameters.get(f"{name}_unconstrained"))


def _forget(name: str) -> None:
    store = pyro.get_param_store()
    if name in store:
        del store[name]
