"""Finding out, from Pyro, which values each parameter of a family's posterior may take."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import constraints

from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.kernels.family import Family, Parameters

Sites = Callable[[Parameters], Parameters]


def with_constraints(family: Family, atoms: Parameters, shared: Parameters) -> Family:
    """The family, with `parameter_constraints` filled in for whatever it does not declare."""
    with seeded(SUMMARY_SEED), pyro.poutine.block(), pyro.validation_enabled(True):
        found = _constraints(family.pyro_atoms, atoms) | _constraints(family.pyro_shared, shared)
    knowing = copy.copy(family)
    vars(knowing)["parameter_constraints"] = found | dict(family.parameter_constraints)
    return knowing


def _constraints(sites: Sites, parameters: Parameters) -> dict[str, Any]:
    """A parameter that is handed to a distribution as it is takes that argument's constraint.

    One that is worked on first is real if the distributions accept it when negative.
    """
    own = {name: value.clone() for name, value in parameters.items()}
    stated = {_memory(value): constraint for value, constraint in _arguments(sites, own)}
    found = {}
    for name, value in own.items():
        if (constraint := stated.get(_memory(value))) is None:
            negative = _accepts(sites, own | {name: -value.abs() - 1})
            constraint = constraints.real if negative else constraints.positive
        found[name] = constraint
    return found


def _arguments(sites: Sites, parameters: Parameters) -> list[tuple[Tensor, Any]]:
    trace = pyro.poutine.trace(sites).get_trace(parameters)
    return [
        (argument, constraint)
        for _, site in trace.iter_stochastic_nodes()
        for distribution in _layers(site["fn"])
        for name, constraint in distribution.arg_constraints.items()
        if isinstance(argument := vars(distribution).get(name), Tensor)
        and not constraints.is_dependent(constraint)
    ]


def _layers(distribution: Any) -> Iterator[Any]:
    """A distribution, and those that `to_event` or a transform has wrapped in it."""
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def _accepts(sites: Sites, parameters: Parameters) -> bool:
    try:
        return all(bool(value.isfinite().all()) for value in sites(parameters).values())
    except (ValueError, torch.linalg.LinAlgError):
        return False


def _memory(value: Tensor) -> int:
    """The same for a tensor and for the views that broadcasting makes of it."""
    return value.untyped_storage().data_ptr()
