"""The finite shared atoms nested model."""

from typing import TYPE_CHECKING, ClassVar

from torchsan.models.settings import FixedConcentration, NestedModel, dirichlet

if TYPE_CHECKING:
    from torchsan.weights.law import WeightLaw


class FSAN(NestedModel):
    """Finite shared atoms nested model: π and ω both symmetric Dirichlet."""

    name: ClassVar[str] = "fsan"
    group_concentration: FixedConcentration = 0.05
    obs_concentration: FixedConcentration = 0.05

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        return (
            dirichlet(self.max_group_clusters, self.group_concentration),
            dirichlet(self.max_obs_clusters, self.obs_concentration),
        )
