"""The finite-infinite shared atoms nested model."""

from typing import TYPE_CHECKING, ClassVar

from torchsan.models.settings import FixedConcentration, Model, NestedModel, dirichlet

if TYPE_CHECKING:
    from torchsan.weights.law import WeightLaw


class FiSAN(NestedModel):
    """The finite-infinite shared atoms nested model, and the one to try first.

    Groups fall into an unknown number of clusters, with weights π from sticks Beta(1, α). Each
    cluster has weights ω ~ Dirichlet(b, ..., b) on L atoms that all clusters share.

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
    obs_concentration : float, default 0.05
        b. A small one lets each group cluster use few atoms.
    group_concentration_prior, obs_concentration_prior : (float, float), default (1, 1)
        The Gamma shape and rate of a concentration that is learned. The second has no effect
        here.

    References
    ----------
    D'Angelo and Denti (2024), A finite-infinite shared atoms nested model for the Bayesian
    analysis of large grouped data.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(max_obs_clusters=10), ts.simulate("san").data)
    >>> fit.n_group_clusters, fit.n_obs_clusters
    (3, 5)
    """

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
