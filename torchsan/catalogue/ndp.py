"""The nested Dirichlet process."""

from typing import TYPE_CHECKING, ClassVar, Self

from pydantic import model_validator

from torchsan.models.settings import Capacity, NestedModel, sticks

if TYPE_CHECKING:
    import numpy as np

    from torchsan.inference.engine.blocks import Blocks
    from torchsan.inference.methods.mcmc.own_atoms import OwnAtomsSampler
    from torchsan.weights.law import WeightLaw

MOST_ATOMS = 2**15 - 1  # a row's label has 16 bits


class NDP(NestedModel):
    """The nested Dirichlet process: as CAM, but each group cluster has atoms of its own.

    Rows of different clusters never share an atom, and groups that share a population are drawn
    into one cluster. It is a baseline for the models that share their atoms.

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
    def _can_be_labelled(self) -> Self:
        if self.most_atoms() > MOST_ATOMS:
            raise ValueError(
                f"Each of the nested DP's clusters has its own atoms, and {self.most_atoms():,} "
                f"in all is over {MOST_ATOMS:,}. Lower model.max_obs_clusters or "
                "model.max_group_clusters."
            )
        return self

    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        from torchsan.weights.own_atoms import OwnAtoms

        fixed, prior = self.obs_concentration, self.obs_concentration_prior
        start, learned = fixed or prior[0] / prior[1], None if fixed else prior
        return self.group_sticks(), OwnAtoms(
            self.most_atoms(), start, learned, self.max_group_clusters
        )

    def own_sampler(self, name: str, blocks: "Blocks") -> "OwnAtomsSampler":
        from torchsan.inference.methods.mcmc.own_atoms import OwnAtomsSampler

        prior = self.obs_concentration_prior
        own = sticks(self.max_obs_clusters, self.obs_concentration, prior, self.max_group_clusters)
        return OwnAtomsSampler(blocks, self.group_sticks(), own)

    def most_atoms(self) -> int:
        return self.max_group_clusters * self.max_obs_clusters

    def atoms_in_use(self, counts: "np.ndarray", clusters: "np.ndarray") -> int:
        """By the cluster that has most."""
        owners = clusters[counts.argmax(0)].tolist()
        return max(map(owners.count, set(owners)))
