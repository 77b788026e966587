"""The sample statements for a weight law, given the parameters of its prior or of its factor."""

import pyro
import pyro.distributions as dist
from pyro.ops.indexing import Vindex
from torch import Tensor

from torchsan.kernels.family import Parameters, tensor
from torchsan.weights.law import WeightLaw
from torchsan.weights.stick import StickBreaking, break_sticks


def weight_parameters(law: WeightLaw, counts: Tensor, prior: bool) -> Parameters:
    """By conjugacy, zero counts give the prior and a fit's counts give its factor."""
    if not isinstance(law, StickBreaking):
        return {"dirichlet": counts + law.concentration}
    stopped, passed = law.stick_counts(counts)
    parameters = {"stick_a": stopped + 1, "stick_b": passed + law.concentration}
    if law.prior is not None:
        shape, rate = law.prior if prior else (law.shape, law.shape / law.concentration)
        parameters |= {"shape": tensor(shape), "rate": tensor(rate)}
    return parameters


def sample_concentration(name: str, parameters: Parameters) -> Tensor | None:
    """None where the concentration is fixed."""
    if "shape" not in parameters:
        return None
    return pyro.sample(name, dist.Gamma(parameters["shape"], parameters["rate"]))


def sample_weights(
    name: str, parameters: Parameters, concentration: Tensor | None = None
) -> Tensor:
    """log w, from a Dirichlet or from sticks. Categorical(probs=w) would clamp tiny weights."""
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
