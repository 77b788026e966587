"""The sample statements for a weight law, given the parameters of its prior or of its factor."""

import pyro
import pyro.distributions as dist
from pyro.ops.indexing import Vindex
from torch import Tensor

from torchsan.common.floors import SMALLEST_SHAPE
from torchsan.kernels.family import Parameters, tensor
from torchsan.weights.law import WeightLaw
from torchsan.weights.shared_base import SharedBase
from torchsan.weights.stick import StickBreaking, break_sticks


def weight_parameters(law: WeightLaw, counts: Tensor, prior: bool) -> Parameters:
    """By conjugacy, zero counts give the prior and a fit's counts give its factor."""
    if isinstance(law, SharedBase):
        return _base_parameters(law, counts, prior)
    if not isinstance(law, StickBreaking):
        return {"dirichlet": counts + law.concentration}
    stopped, passed = law.stick_counts(counts)
    parameters = {"stick_a": stopped + 1, "stick_b": passed + law.concentration}
    if law.prior is not None:
        shape, rate = law.prior if prior else (law.shape, law.shape / law.concentration)
        parameters |= {"shape": tensor(shape), "rate": tensor(rate)}
    return parameters


def _base_parameters(law: SharedBase, counts: Tensor, prior: bool) -> Parameters:
    tables = law.pad(tensor([] if prior else law.tables))
    parameters = {"counts": counts, "base": law.cell + tables}
    if law.prior is None:
        return parameters | {"total": tensor(law.concentration)}
    shape, rate = law.prior if prior else (law.shape, law.shape / law.concentration)
    return parameters | {"shape": tensor(shape), "rate": tensor(rate)}


def sample_concentration(name: str, parameters: Parameters) -> Tensor | None:
    """None where it is fixed. With a shared base, it is their product t (..., L)."""
    total = parameters.get("total")
    if "shape" in parameters:
        total = pyro.sample(name, dist.Gamma(parameters["shape"], parameters["rate"]))
    if total is None or "base" not in parameters:
        return total
    base = pyro.sample("base", dist.Dirichlet(parameters["base"]))
    return (total[..., None] * base).clamp(min=SMALLEST_SHAPE)


def sample_weights(
    name: str, parameters: Parameters, concentration: Tensor | None = None
) -> Tensor:
    """log w, from a Dirichlet or from sticks. Categorical(probs=w) would clamp tiny weights."""
    if "base" in parameters:
        assert concentration is not None
        return pyro.sample(name, dist.Dirichlet(concentration + parameters["counts"])).log()
    if "dirichlet" in parameters:
        return pyro.sample(name, dist.Dirichlet(parameters["dirichlet"])).log()
    a, b = parameters["stick_a"], parameters["stick_b"]
    if a.shape[-1] == 0:
        return a.new_zeros(*a.shape[:-1], 1)
    if concentration is not None:
        b = concentration[..., None]
    sticks = pyro.sample(f"{name}_sticks", dist.Beta(a, b).to_event(1))
    return break_sticks(sticks.log(), (-sticks).log1p())


def pick(values: Tensor, index: Tensor, event_dims: int) -> Tensor:
    """Index the plate that lies just left of the event dimensions."""
    return Vindex(values.unsqueeze(-event_dims - 2))[(..., index) + (slice(None),) * event_dims]
