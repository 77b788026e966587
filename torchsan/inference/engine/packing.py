"""Variational objects as flat dictionaries of tensors, under the keys of `formats.posterior`."""

from dataclasses import replace

from torch import Tensor

from torchsan.formats import posterior as keys
from torchsan.inference.engine.layouts import initial_state
from torchsan.inference.engine.state import BoundModel, Factors, State
from torchsan.kernels.family import Family, tensor
from torchsan.kernels.storage import pack_family, unpack_family

Tensors = dict[str, Tensor]


def nest(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}.{name}": value for name, value in tensors.items()}


def unnest(prefix: str, tensors: Tensors) -> Tensors:
    start = f"{prefix}."
    return {name[len(start) :]: value for name, value in tensors.items() if name.startswith(start)}


def pack_shared(family: Family) -> Tensors:
    return {name: getattr(family, name) for name in family.shared_fields}


def pack_prior(family: Family) -> Tensors:
    """Empty unless the family learns its prior."""
    return nest(keys.FAMILY, pack_family(family)) if family.adapts else {}


def unpack_prior(tensors: Tensors, template: Family) -> Family:
    stored = unnest(keys.FAMILY, tensors)
    return unpack_family(type(template), stored) if stored else template


def pack_factors(q: Factors) -> Tensors:
    return keys.FACTOR_SUMS.dump(q) | _pack_learned(q.bound)


def unpack_factors(tensors: Tensors, template: BoundModel) -> Factors:
    return Factors(_unpack_learned(tensors, template), **keys.FACTOR_SUMS.load(tensors))


def pack_state(state: State) -> Tensors:
    scalars = {key: tensor(value) for key, value in keys.STATE_SCALARS.dump(state).items()}
    return keys.STATE_SUMS.dump(state) | scalars | _pack_learned(state.bound)


def unpack_state(tensors: Tensors, template: BoundModel) -> State:
    sums = keys.STATE_SUMS.load(tensors)
    scalars = {name: float(value) for name, value in keys.STATE_SCALARS.load(tensors).items()}
    bound = _unpack_learned(tensors, template)
    state = initial_state(
        bound, sums["rho_on_device"], sums["counts_on_device"], sums["statistics"]
    )
    return state.replace(**scalars)


def _pack_learned(bound: BoundModel) -> Tensors:
    """Only what a fit learns; the rest comes from the model and the data."""
    return {
        keys.CONCENTRATIONS: tensor([bound.group_law.concentration, bound.obs_law.concentration]),
        **nest(keys.LAW, bound.obs_law.stored()),
        **nest(keys.SHARED, pack_shared(bound.family)),
        **pack_prior(bound.family),
    }


def _unpack_learned(tensors: Tensors, template: BoundModel) -> BoundModel:
    alpha, beta = tensors[keys.CONCENTRATIONS].tolist()
    return BoundModel(
        template.group_law.with_concentration(alpha),
        template.obs_law.with_concentration(beta).restored(unnest(keys.LAW, tensors)),
        replace(unpack_prior(tensors, template.family), **unnest(keys.SHARED, tensors)),
    )
