"""The finite common atoms model."""

from typing import TYPE_CHECKING, ClassVar

from torchsan.catalogue.fisan import fisan_like
from torchsan.common.settings import Count, Positive
from torchsan.models.settings import GammaPrior, NestedModel, TwoLevelModel

if TYPE_CHECKING:
    from torchsan.weights.law import WeightLaw


class FCAM(TwoLevelModel):
    """The finite common atoms model, whose numbers of components K' and L' are random.

    π ~ Dirichlet(α / K', ...) and ω ~ Dirichlet(β / L', ...). It is fitted by `Gibbs`.

    Parameters
    ----------
    kernel : Kernel, default Gaussian()
        The distribution of a row, given its atom. Left out, text and two-valued features are
        categorical.
    max_obs_clusters : int, default 35
        L, the most atoms. The fit finds how many it needs.
    max_group_clusters : int, default 30
        K, the most group clusters.
    group_concentration : float or None, default None
        α. A larger one favours more group clusters. None learns it.
    obs_concentration : float or None, default None
        β. A larger one lets a group cluster use more atoms. None learns it.
    group_concentration_prior, obs_concentration_prior : (float, float), default (10, 10)
        The Gamma shape and rate of a concentration that is learned.
    components_prior : (int, float, float), default (1, 4, 3)
        K' − 1 and L' − 1 are beta-negative-binomial(r, a, b), cut off at K and L.

    References
    ----------
    D'Angelo, Canale, Yu and Guindani (2023), Bayesian nonparametric analysis for the detection
    of spikes in noisy calcium imaging data.

    Examples
    --------
    >>> fit = ts.fit(ts.FCAM(), ts.simulate("san").data, ts.Gibbs(burn_in=20, draws=40))
    >>> fit.traces()["n_obs_components"].shape
    (4, 40)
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
