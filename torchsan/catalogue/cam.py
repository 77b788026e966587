"""The common atoms model."""

from typing import TYPE_CHECKING, ClassVar

from torchsan.models.settings import NestedModel, sticks

if TYPE_CHECKING:
    from torchsan.weights.law import WeightLaw


class CAM(NestedModel):
    """The common atoms model: π from sticks Beta(1, α), and each ω from sticks Beta(1, β).

    All clusters favour the same first atoms, so it suits groups that are much alike.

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
    group_concentration_prior, obs_concentration_prior : (float, float), default (1, 1)
        The Gamma shape and rate of a concentration that is learned.

    References
    ----------
    Denti, Camerlenghi, Guindani and Mira (2023), A common atoms model for the Bayesian
    nonparametric analysis of nested data.

    Examples
    --------
    >>> fit = ts.fit(ts.CAM(max_obs_clusters=10), ts.simulate("san").data)
    >>> fit.n_group_clusters, fit.n_obs_clusters
    (3, 5)
    """

    name: ClassVar[str] = "cam"
    samplers: ClassVar[tuple[str, ...]] = ("blocked", "slice")

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        return self.group_sticks(), sticks(
            self.max_obs_clusters,
            self.obs_concentration,
            self.obs_concentration_prior,
            self.max_group_clusters,
        )
