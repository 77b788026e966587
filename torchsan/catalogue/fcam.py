"""The finite common atoms model."""

from typing import TYPE_CHECKING, ClassVar

from torchsan.catalogue.fisan import fisan_like
from torchsan.models.settings import GammaPrior, NestedModel, TwoLevelModel
from torchsan.settings import Count, Positive

if TYPE_CHECKING:
    from torchsan.weights.law import WeightLaw


class FCAM(TwoLevelModel):
    """Finite common atoms model: π ~ Dirichlet(α / K) and ω ~ Dirichlet(β / L), K and L random.

    K − 1 and L − 1 are beta-negative-binomial(r, a, b) by `components_prior`, cut off at the
    maxima.
    """

    name: ClassVar[str] = "fcam"
    samplers: ClassVar[tuple[str, ...]] = ("telescoping",)
    group_concentration_prior: GammaPrior = (10.0, 10.0)
    obs_concentration_prior: GammaPrior = (10.0, 10.0)
    components_prior: tuple[Count, Positive, Positive] = (1, 4.0, 3.0)

    def nearest_nested(self) -> NestedModel:
        return fisan_like(self)

    def sampled_laws(self, sampler: str) -> tuple["WeightLaw", "WeightLaw"]:
        return (
            self._law(
                self.max_group_clusters, self.group_concentration, self.group_concentration_prior
            ),
            self._law(self.max_obs_clusters, self.obs_concentration, self.obs_concentration_prior),
        )

    def _law(self, size: int, fixed: float | None, prior: GammaPrior) -> "WeightLaw":
        from torchsan.weights.telescoping import Telescoping

        start = fixed or prior[0] / prior[1]
        return Telescoping(size, start, None if fixed else prior, self.components_prior)
