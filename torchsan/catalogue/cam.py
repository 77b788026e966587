"""The common atoms model."""

from typing import TYPE_CHECKING, ClassVar

from torchsan.models.settings import NestedModel, sticks

if TYPE_CHECKING:
    from torchsan.weights.law import WeightLaw


class CAM(NestedModel):
    """Common atoms model: π and ω both by stick-breaking."""

    name: ClassVar[str] = "cam"
    samplers: ClassVar[tuple[str, ...]] = ("blocked", "slice")

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        return self.group_sticks(), sticks(
            self.max_obs_clusters,
            self.obs_concentration,
            self.obs_concentration_prior,
            self.max_group_clusters,
        )
