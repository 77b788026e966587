"""The hidden hierarchical Dirichlet process."""

from typing import TYPE_CHECKING, ClassVar

from torchsan.models.settings import Concentration, NestedModel

if TYPE_CHECKING:
    from torchsan.weights.law import WeightLaw


class HHDP(NestedModel):
    """The hidden HDP: π from sticks Beta(1, α), and each ω ~ Dirichlet(β × base).

    The base is Dirichlet(β₀ / L, ..., β₀ / L) and is learned, so the clusters agree on which atoms
    are common as far as the data says that they do.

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
        β. A larger one keeps the clusters' weights nearer to the base. None learns it.
    group_concentration_prior, obs_concentration_prior : (float, float), default (1, 1)
        The Gamma shape and rate of a concentration that is learned.
    base_concentration : float, default 1
        β₀. A larger one spreads the base over more atoms.

    References
    ----------
    Lijoi, Prünster and Rebaudo (2023), Flexible clustering via hidden hierarchical Dirichlet
    priors.

    Examples
    --------
    >>> fit = ts.fit(ts.HHDP(max_obs_clusters=10), ts.simulate("san").data)
    >>> fit.n_group_clusters, fit.n_obs_clusters
    (3, 5)
    """

    name: ClassVar[str] = "hhdp"
    methods: ClassVar[tuple[str, ...]] = ("cavi", "svi", "gibbs")
    base_concentration: Concentration = 1.0

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        from torchsan.weights.shared_base import SharedBase

        size, fixed, prior = (
            self.max_obs_clusters,
            self.obs_concentration,
            self.obs_concentration_prior,
        )
        start = fixed or prior[0] / prior[1]
        return self.group_sticks(), SharedBase(
            size, start, self.base_concentration, None if fixed else prior
        )
