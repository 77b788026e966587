"""Variational objects as flat dictionaries of tensors, for checkpoints and saved fits."""

from dataclasses import fields, replace

import torch
from torch import Tensor

from torchsan.inference.engine.state import Factors, Priors, State
from torchsan.kernels.family import Family, tensor

Tensors = dict[str, Tensor]


def nest(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}.{name}": value for name, value in tensors.items()}


def unnest(prefix: str, tensors: Tensors) -> Tensors:
    start = f"{prefix}."
    return {name[len(start) :]: value for name, value in tensors.items() if name.startswith(start)}


def storable(tensors: Tensors) -> Tensors:
    """Copies as safetensors wants them: on the host, contiguous, and sharing no memory."""
    return {
        name: value.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }


def pack_family(family: Family) -> Tensors:
    return {field.name: getattr(family, field.name) for field in fields(family)}


def pack_shared(family: Family) -> Tensors:
    return {name: getattr(family, name) for name in family.shared_fields}


def pack_priors(priors: Priors) -> Tensors:
    """Only what a fit learns; the rest comes from the model and the data."""
    concentrations = tensor([priors.group_law.concentration, priors.obs_law.concentration])
    return {"concentrations": concentrations, **nest("shared", pack_shared(priors.family))}


def unpack_priors(tensors: Tensors, template: Priors) -> Priors:
    alpha, beta = tensors["concentrations"].tolist()
    return Priors(
        template.group_law.with_concentration(alpha),
        template.obs_law.with_concentration(beta),
        replace(template.family, **unnest("shared", tensors)),
    )


def pack_factors(q: Factors) -> Tensors:
    held = {"sizes": q.sizes, "pooled": q.pooled, "statistics": q.statistics}
    return held | pack_priors(q.priors)


def unpack_factors(tensors: Tensors, template: Priors) -> Factors:
    priors = unpack_priors(tensors, template)
    return Factors(priors, tensors["sizes"], tensors["pooled"], tensors["statistics"])


def pack_state(state: State) -> Tensors:
    held = {"rho": state.rho, "counts": state.counts, "statistics": state.statistics}
    scalars = {"row_entropy": tensor(state.row_entropy), "log_base": tensor(state.log_base)}
    return held | scalars | pack_priors(state.priors)


def unpack_state(tensors: Tensors, template: Priors) -> State:
    held = (tensors[name] for name in ("rho", "counts", "statistics"))
    return State.initial(unpack_priors(tensors, template), *held).replace(
        row_entropy=float(tensors["row_entropy"]), log_base=float(tensors["log_base"])
    )
