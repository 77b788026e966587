"""The nested models. Each is a law for the weights π of the group clusters, and one for each ω."""

from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self

from pydantic import model_validator

from torchsan.common.settings import Count, Positive
from torchsan.models.settings import (
    Capacity,
    ClassModel,
    Concentration,
    FixedConcentration,
    GammaPrior,
    NestedModel,
    TwoLevelModel,
    dirichlet,
)

if TYPE_CHECKING:
    import numpy as np

    from torchsan.weights.law import WeightLaw

MAX_LABELS = 2**15 - 1  # a row's label has 16 bits


class FiSAN(ClassModel):
    """The finite-infinite shared atoms nested model, and the one to try first.

    Groups fall into an unknown number of group clusters, with weights π from sticks Beta(1, α).
    Each group cluster has weights ω ~ Dirichlet(b, ..., b) on L atoms that they all share.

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
    classes, kinds : int, optional
        Exactly this many atoms, each a population; and group clusters, each a kind.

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
        obs_law = dirichlet(self.max_obs_clusters, self.obs_concentration)
        return self.or_fixed(self.group_sticks(), obs_law)


class FSAN(ClassModel):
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
        a. A small one leaves the group clusters that are not needed empty.
    obs_concentration : float, default 0.05
        b. A small one lets each group cluster use few atoms.
    group_concentration_prior, obs_concentration_prior : (float, float), default (1, 1)
        The Gamma shape and rate of a concentration that is learned. They have no effect here.
    classes, kinds : int, optional
        Exactly this many atoms, each a population; and group clusters, each a kind.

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
        return self.or_fixed(
            dirichlet(self.max_group_clusters, self.group_concentration),
            dirichlet(self.max_obs_clusters, self.obs_concentration),
        )


class CAM(ClassModel):
    """The common atoms model: π from sticks Beta(1, α), and each ω from sticks Beta(1, β).

    All group clusters favour the same first atoms, so it suits groups that are much alike.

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
    classes, kinds : int, optional
        Exactly this many atoms, each a population; and group clusters, each a kind.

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
        obs_law = self.obs_sticks(n_vectors=self.kinds or self.max_group_clusters)
        return self.or_fixed(self.group_sticks(), obs_law)


class FCAM(TwoLevelModel):
    """The finite common atoms model, with random numbers K' of group clusters and L' of atoms.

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

    def variational(self) -> FiSAN:
        return FiSAN(
            kernel=self.kernel,
            max_obs_clusters=self.max_obs_clusters,
            max_group_clusters=self.max_group_clusters,
        )

    def sampled_laws(self, sampler: str) -> tuple["WeightLaw", "WeightLaw"]:
        from torchsan.weights.dirichlet import Telescoping

        law = partial(Telescoping, size_prior=self.components_prior)
        return (
            law(self.max_group_clusters, **self.concentration_of("group")),
            law(self.max_obs_clusters, **self.concentration_of("obs")),
        )


class NDP(NestedModel):
    """The nested Dirichlet process: as CAM, but each group cluster has atoms of its own.

    Different group clusters never share an atom, so groups that share a population tend to be
    pulled into one group cluster. It is a baseline for the models that share their atoms.

    Parameters
    ----------
    kernel : Kernel, default Gaussian()
        The distribution of a row, given its atom. Left out, text and two-valued features are
        categorical.
    max_obs_clusters : int, default 15
        L, the most atoms of each group cluster.
    max_group_clusters : int, default 30
        K, the most group clusters.
    group_concentration : float or None, default None
        α. A larger one favours more group clusters. None learns it.
    obs_concentration : float or None, default None
        β. A larger one gives a group cluster more atoms. None learns it.
    group_concentration_prior, obs_concentration_prior : (float, float), default (1, 1)
        The Gamma shape and rate of a concentration that is learned.

    References
    ----------
    Rodríguez, Dunson and Gelfand (2008), The nested Dirichlet process.

    Examples
    --------
    >>> fit = ts.fit(ts.NDP(), ts.simulate("san").data)
    >>> fit.n_group_clusters
    3
    """

    name: ClassVar[str] = "ndp"
    methods: ClassVar[tuple[str, ...]] = ("cavi", "gibbs")
    shares_atoms: ClassVar[bool] = False
    max_obs_clusters: Capacity = 15

    @model_validator(mode="after")
    def _labels_fit_in_16_bits(self) -> Self:
        if self.max_atoms() > MAX_LABELS:
            raise ValueError(
                f"The nested DP gives each group cluster its own atoms: {self.max_atoms():,} in "
                f"all, and the limit is {MAX_LABELS:,}. Lower model.max_obs_clusters or "
                "model.max_group_clusters."
            )
        return self

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        from torchsan.weights.own_atoms import OwnAtoms

        obs_law = OwnAtoms(
            self.max_atoms(), n_vectors=self.max_group_clusters, **self.concentration_of("obs")
        )
        return self.group_sticks(), obs_law

    def max_atoms(self) -> int:
        return self.max_group_clusters * self.max_obs_clusters

    def atoms_in_use(self, counts: "np.ndarray", clusters: "np.ndarray | None") -> int:
        """The largest number of atoms that any one group cluster uses."""
        assert clusters is not None
        cluster_of_atom = clusters[counts.argmax(0)].tolist()
        return max(Counter(cluster_of_atom).values())


class HHDP(NestedModel):
    """The hidden HDP: π from sticks Beta(1, α), and each ω ~ Dirichlet(β × base).

    The base is Dirichlet(β₀ / L, ..., β₀ / L) and is learned, so the data decides how far the
    group clusters agree on which atoms are common.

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
        β. A larger one keeps the group clusters' weights nearer to the base. None learns it.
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

        obs_law = SharedBase(
            self.max_obs_clusters,
            base_concentration=self.base_concentration,
            **self.concentration_of("obs"),
        )
        return self.group_sticks(), obs_law
