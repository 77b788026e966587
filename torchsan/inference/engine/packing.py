"""Variational objects as flat dictionaries of tensors, for checkpoints and saved fits."""

from dataclasses import replace

from torch import Tensor

from torchsan.inference.engine.layouts import initial_state
from torchsan.inference.engine.state import BoundModel, Factors, State
from torchsan.kernels.family import Family, tensor

Tensors = dict[str, Tensor]


def nest(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}.{name}": value for name, value in tensors.items()}


def unnest(prefix: str, tensors: Tensors) -> Tensors:
    start = f"{prefix}."
    return {name[len(start) :]: value for name, value in tensors.items() if name.startswith(start)}


def pack_family(family: Family) -> Tensors:
    return family.stored()


def pack_shared(family: Family) -> Tensors:
    return {name: getattr(family, name) for name in family.shared_fields}


def pack_prior(family: Family) -> Tensors:
    """Empty unless the family learns its prior."""
    return nest("family", family.stored()) if family.adapts else {}


def unpack_prior(tensors: Tensors, template: Family) -> Family:
    stored = unnest("family", tensors)
    return template.from_stored(stored) if stored else template


def pack_learned(bound: BoundModel) -> Tensors:
    """Only what a fit learns; the rest comes from the model and the data."""
    concentrations = tensor([bound.group_law.concentration, bound.obs_law.concentration])
    of_kernel = nest("shared", pack_shared(bound.family)) | pack_prior(bound.family)
    return {
        "concentrations": concentrations,
        **nest("weights", bound.obs_law.stored()),
        **of_kernel,
    }


def unpack_learned(tensors: Tensors, template: BoundModel) -> BoundModel:
    alpha, beta = tensors["concentrations"].tolist()
    return BoundModel(
        template.group_law.with_concentration(alpha),
        template.obs_law.with_concentration(beta).restored(unnest("weights", tensors)),
        replace(unpack_prior(tensors, template.family), **unnest("shared", tensors)),
    )


def pack_factors(q: Factors) -> Tensors:
    held = {"sizes": q.sizes, "pooled": q.counts_by_cluster, "statistics": q.statistics}
    return held | pack_learned(q.bound)


def unpack_factors(tensors: Tensors, template: BoundModel) -> Factors:
    bound = unpack_learned(tensors, template)
    return Factors(bound, tensors["sizes"], tensors["pooled"], tensors["statistics"])


def pack_state(state: State) -> Tensors:
    held = {"rho": state.held_rho, "counts": state.held_counts, "statistics": state.statistics}
    scalars = {"row_entropy": tensor(state.row_entropy), "log_base": tensor(state.log_base)}
    return held | scalars | pack_learned(state.bound)


def unpack_state(tensors: Tensors, template: BoundModel) -> State:
    held = (tensors[name] for name in ("rho", "counts", "statistics"))
    return initial_state(unpack_learned(tensors, template), *held).replace(
        row_entropy=float(tensors["row_entropy"]), log_base=float(tensors["log_base"])
    )
