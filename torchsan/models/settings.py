"""The models as users configure them."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import BeforeValidator, Field, InstanceOf

from torchsan.kernels.settings import Gaussian, Kernel
from torchsan.settings import Positive, Settings

if TYPE_CHECKING:
    from torchsan.weights.law import WeightLaw

MAX_CLUSTERS = 1000


def _must_be_fixed(value: object) -> object:
    if value is None:
        raise ValueError("only a stick-breaking level can learn its concentration; give a number")
    return value


Capacity = Annotated[int, Field(ge=1, le=MAX_CLUSTERS)]
Concentration = Annotated[float, Field(ge=1e-6, le=1e6)]
FixedConcentration = Annotated[Concentration, BeforeValidator(_must_be_fixed)]
GammaPrior = tuple[Positive, Positive]


class Model(Settings):
    """A prior on mixtures that share their atoms. `max_obs_clusters` is L."""

    section: ClassVar[str] = "model"
    name: ClassVar[str]

    kernel: InstanceOf[Kernel] = Gaussian()
    max_obs_clusters: Capacity = 35


class NestedModel(Model):
    """Groups fall into K = `max_group_clusters` clusters, each with its own weights on the atoms.

    A concentration of None is learned under the Gamma(shape, rate) prior beside it.
    """

    max_group_clusters: Capacity = 30
    group_concentration: Concentration | None = None
    obs_concentration: Concentration | None = None
    group_concentration_prior: GammaPrior = (1.0, 1.0)
    obs_concentration_prior: GammaPrior = (1.0, 1.0)

    @abstractmethod
    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        """The law of π, the weights of the group clusters, and the law of each ω."""

    def _group_sticks(self) -> "WeightLaw":
        return _sticks(
            self.max_group_clusters, self.group_concentration, self.group_concentration_prior, 1
        )


class FiSAN(NestedModel):
    """Finite-infinite shared atoms nested model: π by stick-breaking, ω symmetric Dirichlet."""

    name: ClassVar[str] = "fisan"
    obs_concentration: FixedConcentration = 0.05

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        return self._group_sticks(), _dirichlet(self.max_obs_clusters, self.obs_concentration)


class FSAN(NestedModel):
    """Finite shared atoms nested model: π and ω both symmetric Dirichlet."""

    name: ClassVar[str] = "fsan"
    group_concentration: FixedConcentration = 0.05
    obs_concentration: FixedConcentration = 0.05

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        return (
            _dirichlet(self.max_group_clusters, self.group_concentration),
            _dirichlet(self.max_obs_clusters, self.obs_concentration),
        )


class CAM(NestedModel):
    """Common atoms model: π and ω both by stick-breaking."""

    name: ClassVar[str] = "cam"

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        return self._group_sticks(), _sticks(
            self.max_obs_clusters,
            self.obs_concentration,
            self.obs_concentration_prior,
            self.max_group_clusters,
        )


def _dirichlet(size: int, concentration: float) -> "WeightLaw":
    from torchsan.weights.dirichlet import Dirichlet

    return Dirichlet(size, concentration)


def _sticks(size: int, fixed: float | None, prior: GammaPrior, n_vectors: int) -> "WeightLaw":
    from torchsan.weights.stick import StickBreaking

    if fixed is not None:
        return StickBreaking(size, fixed)
    return StickBreaking(size, prior[0] / prior[1], prior, n_vectors)
