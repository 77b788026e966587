"""Which sampler a model and its settings call for."""

from torchsan.errors import InputError
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.methods.mcmc.hdp import HDPSampler
from torchsan.inference.methods.mcmc.hmfm import HMFMSampler, MarginalHMFMSampler
from torchsan.inference.methods.mcmc.levels import Level, SlicedSticks, Sticks, Telescoping
from torchsan.inference.methods.mcmc.nested import NestedSampler
from torchsan.inference.methods.mcmc.sampler import Sampler
from torchsan.kernels.family import Family
from torchsan.models.settings import FCAM, HDP, HMFM, Model, NestedModel
from torchsan.weights.dirichlet import Dirichlet
from torchsan.weights.law import WeightLaw
from torchsan.weights.stick import StickBreaking


def make_sampler(model: Model, name: str, blocks: Blocks) -> Sampler:
    if isinstance(model, NestedModel):
        upper, lower = (_level(law, sliced=name == "slice") for law in model.laws())
        return NestedSampler(blocks, upper, lower)
    if isinstance(model, FCAM):
        return NestedSampler(blocks, *(_telescoping(model, level) for level in ("group", "obs")))
    if isinstance(model, HDP):
        return HDPSampler(blocks, model)
    assert isinstance(model, HMFM)
    if name != "marginal":
        return HMFMSampler(blocks, model)
    if type(blocks.family).draw_features is not Family.draw_features:
        raise InputError(
            f"kernel={model.kernel.name} has a latent value, so its atoms cannot be integrated "
            "out. Use inference.sampler=conditional."
        )
    return MarginalHMFMSampler(blocks, model)


def _level(law: WeightLaw, sliced: bool) -> Level:
    if isinstance(law, StickBreaking):
        return SlicedSticks(law) if sliced else Sticks(law)
    return Level(law)


def _telescoping(model: FCAM, level: str) -> Telescoping:
    fixed, prior = (getattr(model, f"{level}_concentration{end}") for end in ("", "_prior"))
    law = Dirichlet(getattr(model, f"max_{level}_clusters"), fixed or prior[0] / prior[1])
    return Telescoping(law, None if fixed else prior, model.components_prior)
