"""The base classes of the models. The models themselves are in `nested` and `hierarchical`."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, InstanceOf

from torchsan.common.errors import InputError
from torchsan.common.settings import Positive, Settings
from torchsan.kernels.settings import Categorical, Gaussian, Kernel, Mixed

if TYPE_CHECKING:
    import numpy as np

    from torchsan.data.grouped import GroupedData
    from torchsan.models.program import Program
    from torchsan.weights.law import WeightLaw

MAX_CLUSTERS = 1000
# With this pseudo-count, exp E log w is nearly the observed share, as it is in EM.
JEFFREYS = 0.5


def _must_be_fixed(value: object) -> object:
    if value is None:
        raise ValueError("only a stick-breaking level can learn its concentration; give a number")
    return value


LIMITS = "max_obs_clusters", "max_group_clusters"  # they grow, unless the user has set them
Capacity = Annotated[int, Field(ge=1, le=MAX_CLUSTERS)]
Concentration = Annotated[float, Field(ge=1e-6, le=1e6)]
FixedConcentration = Annotated[Concentration, BeforeValidator(_must_be_fixed)]
GammaPrior = tuple[Positive, Positive]


class Model(Settings):
    """A prior on the mixtures of all the groups. `max_obs_clusters` is L."""

    section: ClassVar[str] = "model"
    name: ClassVar[str]
    samplers: ClassVar[tuple[str, ...]] = ("blocked",)
    methods: ClassVar[tuple[str, ...]] = ("gibbs",)  # by name; the first is the default
    shares_atoms: ClassVar[bool] = True

    kernel: InstanceOf[Kernel] = Gaussian()
    max_obs_clusters: Capacity = 35

    @abstractmethod
    def variational(self) -> "VariationalModel":
        """The model to fit variationally: this one if possible, or one to start its sampler."""

    @property
    def n_classes(self) -> int | None:
        """The exact number of atoms that was asked for, or None if the fit is to find it."""
        return None

    @property
    def n_kinds(self) -> int | None:
        """The same for the group clusters."""
        return None

    def max_atoms(self) -> int:
        """The most atoms there can be, over all group clusters."""
        return self.max_obs_clusters

    def atoms_in_use(self, counts: "np.ndarray", clusters: "np.ndarray | None") -> int:
        """The number to compare with `max_obs_clusters`, from counts (J, L) and labels (J,)."""
        return counts.shape[1]

    @property
    def chooses_kernel(self) -> bool:
        """Whether the user has left the kernel to the columns."""
        return "kernel" not in self.model_fields_set and self.kernel == Gaussian()

    def suited_to(self, data: "GroupedData", numbers_only: bool = False) -> Self:
        """This model, with a kernel that the columns call for unless it was given one.

        `numbers_only` keeps the normal kernel, whose parameters a user's program may read.
        """
        from torchsan.kernels.columns import column_types

        model = self
        if self.chooses_kernel and not numbers_only:
            types = set(column_types(data, {}))
            if "categorical" in types:
                model = self.replace(kernel=Categorical() if len(types) == 1 else Mixed())
        if data.level_names and not model.kernel.takes_text:
            name = next(iter(data.level_names))
            raise InputError(
                f"kernel={model.kernel.name} takes numbers, and {name!r} is text. Use "
                "kernel=mixed, or leave it out of data.features."
            )
        return model

    def limits(self, sampler: str) -> tuple[str, ...]:
        """The keys that cap the atoms and group clusters, under this sampler or other method."""
        return ("max_obs_clusters",)


class TwoLevelModel(Model):
    """Up to K = `max_group_clusters` group clusters, each with its own weights on the atoms.

    A concentration of None is learned under the Gamma(shape, rate) prior beside it.
    """

    max_group_clusters: Capacity = 30
    group_concentration: Concentration | None = None
    obs_concentration: Concentration | None = None
    group_concentration_prior: GammaPrior = (1.0, 1.0)
    obs_concentration_prior: GammaPrior = (1.0, 1.0)

    @abstractmethod
    def sampled_laws(self, sampler: str) -> tuple["WeightLaw", "WeightLaw"]:
        """The law of π and that of each ω, as this sampler sees them."""

    def concentration_of(self, level: Literal["group", "obs"]) -> dict[str, Any]:
        """A weight law's `concentration` and `prior`. A learned one starts at its prior mean."""
        fixed = getattr(self, f"{level}_concentration")
        if fixed is not None:
            return {"concentration": fixed, "prior": None}
        shape, rate = getattr(self, f"{level}_concentration_prior")
        return {"concentration": shape / rate, "prior": (shape, rate)}

    def limits(self, sampler: str) -> tuple[str, ...]:
        group_law, obs_law = self.sampled_laws(sampler)
        laws = {"max_group_clusters": group_law, "max_obs_clusters": obs_law}
        return tuple(key for key, law in laws.items() if law.truncated)

    def unused_keys(self) -> dict[str, str]:
        return {
            f"{key}_prior": f"model.{key} is fixed, at {getattr(self, key):g}"
            for key in ("group_concentration", "obs_concentration")
            if getattr(self, key) is not None
        }


class VariationalModel(Model):
    """Two conjugate weight laws and a kernel, which is what variational inference needs."""

    methods: ClassVar[tuple[str, ...]] = ("cavi", "svi", "pyro", "gibbs")

    def variational(self) -> "VariationalModel":
        return self

    @abstractmethod
    def laws(self) -> tuple["WeightLaw", "WeightLaw"]:
        """The law of π, the weights of the group clusters, and the law of each ω."""

    def pyro(
        self, data: "GroupedData", program: "type[Program] | None" = None, seed: int = 0
    ) -> "Program":
        """The model in Pyro, with its prior bound to the data and a guide that is yet to train.

        Parameters
        ----------
        data : GroupedData
            Sets the number of groups, and any part of the kernel's prior that was left as None.
        program : subclass of Program, optional
            For a model that you have extended.
        seed : int, default 0
            Of the guide's start: the best of several k-means partitions of the rows and groups.

        Returns
        -------
        Program
            Its `model` takes `program.batch(data)`, or that batch's `unobserved()` to draw
            rows.

        Examples
        --------
        >>> from pyro.infer import Predictive
        >>> data = ts.simulate("san").data
        >>> program = ts.FiSAN().pyro(data)
        >>> Predictive(program.model, num_samples=4)(program.batch(data).unobserved())["y"].shape
        torch.Size([4, 6, 50, 1])
        """
        from torchsan.api.fitting import unfitted_program

        return unfitted_program(self, data, program, seed)


class NestedModel(VariationalModel, TwoLevelModel):
    """A model with group clusters whose laws also give it a sampler."""

    def sampled_laws(self, sampler: str) -> tuple["WeightLaw", "WeightLaw"]:
        group_law, obs_law = self.laws()
        if sampler == "slice":
            return group_law.sliced(), obs_law.sliced()
        return group_law, obs_law

    def group_sticks(self) -> "WeightLaw":
        """Stick-breaking for π."""
        from torchsan.weights.stick import StickBreaking

        return StickBreaking(self.max_group_clusters, **self.concentration_of("group"))

    def obs_sticks(self, n_vectors: int) -> "WeightLaw":
        """Stick-breaking for this many vectors ω, which share one concentration."""
        from torchsan.weights.stick import StickBreaking

        concentration = self.concentration_of("obs")
        return StickBreaking(self.max_obs_clusters, n_vectors=n_vectors, **concentration)


class ClassModel(NestedModel):
    """A nested model whose atoms may be exactly `classes`, and its group clusters `kinds`."""

    classes: Capacity | None = None
    kinds: Capacity | None = None

    @property
    def n_classes(self) -> int | None:
        return self.classes

    @property
    def n_kinds(self) -> int | None:
        return self.kinds

    def or_fixed(
        self, group_law: "WeightLaw", obs_law: "WeightLaw"
    ) -> tuple["WeightLaw", "WeightLaw"]:
        """These laws, but with Jeffreys's prior at each level whose size is fixed."""
        return (
            dirichlet(self.kinds, JEFFREYS) if self.kinds else group_law,
            dirichlet(self.classes, JEFFREYS) if self.classes else obs_law,
        )

    def max_atoms(self) -> int:
        return self.classes or self.max_obs_clusters

    def suited_to(self, data: "GroupedData", numbers_only: bool = False) -> Self:
        model = super().suited_to(data, numbers_only)
        kernel = model.kernel
        if self.classes and type(kernel) is Categorical and not kernel.model_fields_set:
            return model.replace(kernel=Categorical(concentration=JEFFREYS))
        return model

    def limits(self, sampler: str) -> tuple[str, ...]:
        return tuple(key for key in super().limits(sampler) if key not in self.unused_keys())

    def unused_keys(self) -> dict[str, str]:
        return super().unused_keys() | {
            key.format(level): f"model.{name} fixes that level"
            for name, level in (("kinds", "group"), ("classes", "obs"))
            if getattr(self, name)
            for key in ("max_{}_clusters", "{}_concentration", "{}_concentration_prior")
        }


def dirichlet(size: int, concentration: float) -> "WeightLaw":
    """The laws need torch, so they are imported only when one is asked for."""
    from torchsan.weights.dirichlet import Dirichlet

    return Dirichlet(size, concentration)
