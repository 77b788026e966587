"""The models as users configure them."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import BeforeValidator, Field, InstanceOf

from torchsan.kernels.settings import Gaussian, Kernel
from torchsan.settings import Count, Positive, Settings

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
    samplers: ClassVar[tuple[str, ...]] = ("blocked",)

    kernel: InstanceOf[Kernel] = Gaussian()
    max_obs_clusters: Capacity = 35

    def nearest_nested(self) -> "NestedModel":
        """The model whose variational fit starts this one's sampler."""
        return FiSAN(
            kernel=self.kernel,
            max_obs_clusters=self.max_obs_clusters,
            max_group_clusters=getattr(self, "max_group_clusters", 30),
        )


class TwoLevelModel(Model):
    """Groups fall into K = `max_group_clusters` clusters, each with its own weights on the atoms.

    A concentration of None is learned under the Gamma(shape, rate) prior beside it.
    """

    max_group_clusters: Capacity = 30
    group_concentration: Concentration | None = None
    obs_concentration: Concentration | None = None
    group_concentration_prior: GammaPrior = (1.0, 1.0)
    obs_concentration_prior: GammaPrior = (1.0, 1.0)

    def idle(self) -> dict[str, str]:
        return {
            f"{key}_prior": f"model.{key} is fixed, at {value:g}"
            for key in ("group_concentration", "obs_concentration")
            if (value := getattr(self, key)) is not None
        }


class NestedModel(TwoLevelModel):
    """Two conjugate weight laws and a kernel, which is what variational inference needs."""

    def nearest_nested(self) -> "NestedModel":
        return self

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
    samplers: ClassVar[tuple[str, ...]] = ("blocked", "slice")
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
    samplers: ClassVar[tuple[str, ...]] = ("blocked", "slice")

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        return self._group_sticks(), _sticks(
            self.max_obs_clusters,
            self.obs_concentration,
            self.obs_concentration_prior,
            self.max_group_clusters,
        )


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


class HDP(Model):
    """Hierarchical Dirichlet process, truncated at L atoms. It has no group clusters.

    The global weights have `concentration` γ. Each group's weights scatter about them with a
    concentration that is Gamma(γ, `concentration_rate`).
    """

    name: ClassVar[str] = "hdp"
    concentration: Concentration = 1.0
    concentration_rate: Concentration = 0.1


class HMFM(Model):
    """Hierarchical mixture of finite mixtures. It has no group clusters.

    There are 1 + Poisson(Λ) atoms, and group j has weights Dirichlet(γⱼ). Λ has the prior mean Λ₀
    and variance V given here, and `concentration_guess` is γ₀. `max_obs_clusters` bounds only the
    chains' start.
    """

    name: ClassVar[str] = "hmfm"
    samplers: ClassVar[tuple[str, ...]] = ("conditional", "marginal")
    components_mean: Annotated[float, Field(gt=0, le=MAX_CLUSTERS)] = 5.0
    components_variance: Annotated[float, Field(gt=0, le=1e4)] = 5.0
    concentration_guess: Concentration = 0.5

    def hyperprior(self, n_groups: int) -> tuple[float, float, float, float]:
        """(a, b, a', b') of Λ ~ Gamma(a, b) and γⱼ ~ Gamma(a', b' Λ)."""
        rate = self.components_mean / self.components_variance
        shape = self.components_mean * rate
        each = shape / n_groups
        return shape, rate, each, each / (self.concentration_guess * self.components_mean)


def _dirichlet(size: int, concentration: float) -> "WeightLaw":
    from torchsan.weights.dirichlet import Dirichlet

    return Dirichlet(size, concentration)


def _sticks(size: int, fixed: float | None, prior: GammaPrior, n_vectors: int) -> "WeightLaw":
    from torchsan.weights.stick import StickBreaking

    if fixed is not None:
        return StickBreaking(size, fixed)
    return StickBreaking(size, prior[0] / prior[1], prior, n_vectors)
