"""The finite shared atoms nested model."""

from typing import TYPE_CHECKING, ClassVar

from torchsan.models.settings import FixedConcentration, NestedModel, dirichlet

if TYPE_CHECKING:
    from torchsan.weights.law import WeightLaw


class FSAN(NestedModel):
    """The finite shared atoms nested model: π ~ Dirichlet(a, ..., a) and ω ~ Dirichlet(b, ..., b).

    Parameters
    ----------
    kernel : Kernel, default Gaussian()
        The distribution of a row, given its atom. Left out, text and two-valued features are
        categorical.
    max_obs_clusters : int, default 35
        L, the most atoms. The fit finds how many it needs.
    max_group_clusters : int, default 30
        K, the most group clusters.
    group_concentration : float, default 0.05
        a. A small one leaves the clusters that are not needed empty.
    obs_concentration : float, default 0.05
        b. A small one lets each group cluster use few atoms.
    group_concentration_prior, obs_concentration_prior : (float, float), default (1, 1)
        The Gamma shape and rate of a concentration that is learned. They have no effect here.

    References
    ----------
    D'Angelo and Denti (2024), A finite-infinite shared atoms nested model for the Bayesian
    analysis of large grouped data.

    Examples
    --------
    >>> fit = ts.fit(ts.FSAN(max_obs_clusters=10), ts.simulate("san").data)
    >>> fit.n_group_clusters, fit.n_obs_clusters
    (3, 5)
    """

    name: ClassVar[str] = "fsan"
    group_concentration: FixedConcentration = 0.05
    obs_concentration: FixedConcentration = 0.05

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        return (
            dirichlet(self.max_group_clusters, self.group_concentration),
            dirichlet(self.max_obs_clusters, self.obs_concentration),
        )
