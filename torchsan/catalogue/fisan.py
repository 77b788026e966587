"""The finite-infinite shared atoms nested model."""

from typing import TYPE_CHECKING, ClassVar

from torchsan.models.settings import FixedConcentration, Model, NestedModel, dirichlet

if TYPE_CHECKING:
    from torchsan.weights.law import WeightLaw


class FiSAN(NestedModel):
    """Finite-infinite shared atoms nested model: π by stick-breaking, ω symmetric Dirichlet."""

    name: ClassVar[str] = "fisan"
    samplers: ClassVar[tuple[str, ...]] = ("blocked", "slice")
    obs_concentration: FixedConcentration = 0.05

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        return self.group_sticks(), dirichlet(self.max_obs_clusters, self.obs_concentration)


def fisan_like(model: Model) -> FiSAN:
    """fiSAN with another model's kernel and limits, to start that model's sampler from."""
    return FiSAN(
        **{key: value for key, value in model if key == "kernel" or key.startswith("max_")}
    )
