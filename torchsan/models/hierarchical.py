"""The models without group clusters, in which each group has its own weights on shared atoms."""

from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import Field

from torchsan.models.nested import FiSAN
from torchsan.models.settings import MAX_CLUSTERS, Concentration, Model, VariationalModel, dirichlet

if TYPE_CHECKING:
    from torchsan.weights.law import WeightLaw
    from torchsan.weights.shared_base import BaseOfGroups


class HDP(VariationalModel):
    """The hierarchical Dirichlet process, truncated at L atoms. It has no group clusters.

    Each group's weights scatter about global ones. `fit` samples it unless it is given `CAVI` or
    `SVI`, which are far quicker.

    Parameters
    ----------
    kernel : Kernel, default Gaussian()
        The distribution of a row, given its atom. Left out, text and two-valued features are
        categorical.
    max_obs_clusters : int, default 35
        L, the most atoms. The fit finds how many it needs.
    concentration : float, default 1
        γ, of the global weights.
    concentration_rate : float, default 0.1
        b₀. The groups' concentration is Gamma(γ, b₀).

    References
    ----------
    Teh, Jordan, Beal and Blei (2006), Hierarchical Dirichlet processes.

    Das, Niu, Ni, Mallick and Pati (2024), Blocked Gibbs sampler for hierarchical Dirichlet
    processes.

    Examples
    --------
    >>> fit = ts.fit(ts.HDP(), ts.simulate("san").data, ts.CAVI())
    >>> fit.weights().columns
    ['group', 'obs_cluster', 'weight']
    """

    name: ClassVar[str] = "hdp"
    methods: ClassVar[tuple[str, ...]] = ("gibbs", "cavi", "svi")
    concentration: Concentration = 1.0
    concentration_rate: Concentration = 0.1

    def laws(self) -> tuple["WeightLaw", "BaseOfGroups"]:
        """The upper level is one dummy group cluster, since each group has its own weights."""
        from torchsan.weights.shared_base import BaseOfGroups

        obs_law = BaseOfGroups(
            size=self.max_obs_clusters,
            concentration=self.concentration / self.concentration_rate,
            base_concentration=self.concentration,
            prior=(self.concentration, self.concentration_rate),
        )
        return dirichlet(1, 1.0), obs_law


class HMFM(Model):
    """The hierarchical mixture of finite mixtures. It has no group clusters.

    There are 1 + Poisson(Λ) atoms, and group j has weights Dirichlet(γⱼ, ..., γⱼ). It is fitted
    by `Gibbs`.

    Parameters
    ----------
    kernel : Kernel, default Gaussian()
        The distribution of a row, given its atom. Left out, text and two-valued features are
        categorical.
    max_obs_clusters : int, default 35
        The most atoms that a chain starts with. It may grow beyond that.
    components_mean, components_variance : float, default 5
        Λ₀ and V, the prior mean and variance of Λ.
    concentration_guess : float, default 0.5
        γ₀, about which the γⱼ are centred.

    References
    ----------
    Colombi, Argiento, Camerlenghi and Paci (2024), Hierarchical mixture of finite mixtures.

    Examples
    --------
    >>> fit = ts.fit(ts.HMFM(), ts.simulate("san").data, ts.Gibbs(burn_in=20, draws=40))
    >>> fit.group_clusters is None
    True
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
        gamma_shape = shape / n_groups
        gamma_rate = gamma_shape / (self.concentration_guess * self.components_mean)
        return shape, rate, gamma_shape, gamma_rate

    def variational(self) -> FiSAN:
        return FiSAN(kernel=self.kernel, max_obs_clusters=self.max_obs_clusters)

    def limits(self, sampler: str) -> tuple[str, ...]:
        return ()
