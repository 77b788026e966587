"""The interface of a kernel: a conjugate exponential family, split into four classes by use.

`Conjugate` is all that CAVI, SVI and prediction need. The other three are optional.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints, transform_to

from torchsan.backends.interface import Terms
from torchsan.common.errors import InputError
from torchsan.common.settings import Registry
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Rows
from torchsan.kernels.gaps import Gaps
from torchsan.kernels.quadratic import Quadratic, batched

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

Parameters = dict[str, Tensor]
Put = Callable[[Tensor], Tensor]
Predictor = Callable[[Tensor], Tensor]
# What the optional methods are needed for, as an error says it.
SAMPLING = "the samplers, credible intervals and density plots"
PYRO = "inference=pyro and simulation"


class Unsupported(InputError, NotImplementedError):
    """A kernel was asked for an optional part that it does not have."""


class Conjugate(ABC):
    """log p(y | θ) = natural(θ) · features(y) + log_base(y), with a conjugate prior on θ.

    An atom's `statistics` are the weighted sum of its rows' features, so they add up, and zero
    statistics give the prior. Shapes: n rows, L atoms, S statistics; `...` is any batch.

    `features`, `add_log_density` and `statistics` run on the sweep's device and dtype; everything
    else runs on the host.
    """

    discrete: ClassVar[bool] = False
    # Whether a search may sweep in float32. The first feature must then be the constant 1.
    single_precision: ClassVar[bool] = False
    # Whether rows may have empty cells. It then has `gaps` and `impute`, and its `log_base` and
    # `log_predictive` leave out a NaN.
    takes_gaps: ClassVar[bool] = False
    predicts_on_device: ClassVar[bool] = False
    # Whether `log_base` gives one value for every row, given no empty cells or extra columns.
    has_constant_base: ClassVar[bool] = False
    # Whether `products` describes the features, so that the fused pass can make them itself.
    fuses: ClassVar[bool] = False
    # Whether `adapt` learns the prior. Checkpoints then keep the whole family.
    adapts: ClassVar[bool] = False
    # Fields that belong to all atoms at once and are learned, such as regression coefficients.
    shared_fields: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def encode(self, rows: Rows) -> Tensor:
        """Rows in the family's own well-scaled units: (c, n)."""

    @abstractmethod
    def features(self, encoded: Tensor) -> Tensor:
        """(c, n) → (S, n)."""

    @abstractmethod
    def log_base(self, rows: Rows) -> Tensor:
        """The part of a row's log-density that no atom changes, Jacobian included: (n,)."""

    def width(self, data: GroupedData) -> int:
        """How many features a row of this data has."""
        return len(self.features(self.encode(data.rows(slice(0, 1)))))

    def n_statistics(self, data: GroupedData) -> int:
        """S. It is the `width`, unless a latent value makes statistics from other features."""
        features = self.features(self.encode(data.rows(slice(0, 1))))
        return self.initial_statistics(features.new_ones(1, 1), features).shape[1]

    def coordinates(self, encoded: Tensor) -> Tensor:
        """Points (c', n) with meaningful Euclidean distances, to seed starts and splits."""
        return encoded

    @abstractmethod
    def expected_natural(self, statistics: Tensor) -> Tensor:
        """E natural(θ) under each atom's posterior: (..., L, S)."""

    def add_log_density(
        self, logits: Tensor, natural: Tensor, features: Tensor, factor: float = 1.0
    ) -> Tensor:
        """Add factor × the log-densities, without `log_base`, to `logits` (P, L, n) in place.

        `natural` is (L, S). The rows come in P parts, so `features` is (P, S, n).
        """
        return logits.baddbmm_(natural.expand(len(logits), -1, -1), features, alpha=factor)

    def log_density(self, natural: Tensor, features: Tensor) -> Tensor:
        """(L, n) for features (S, n), without `log_base`."""
        zeros = features.new_zeros(1, len(natural), features.shape[1])
        return self.add_log_density(zeros, natural, features[None])[0]

    def statistics(self, weights: Tensor, features: Tensor, natural: Tensor) -> Tensor:
        """Statistics (L, S) of rows (P, S, n) that have these weights (P, L, n) on the atoms."""
        return batched(features, weights.mT).sum(0).T

    def quadratic(self) -> Quadratic | None:
        """The log-density as a quadratic form, if the features are a row's products with itself."""
        return None

    def products(self) -> np.ndarray:
        """(S, 2): for each feature, the two coordinates of x = (1, encoded row) that make it.

        Only a class that `fuses` has it.
        """
        raise NotImplementedError

    def gaps(self) -> Gaps:
        """What empty cells add to `add_log_density`, `statistics` and `draw_features`."""
        raise NotImplementedError

    def initial_statistics(self, weights: Tensor, features: Tensor) -> Tensor:
        """`statistics` before there are any atoms. Override it to guess a latent value."""
        return weights @ features.T

    @abstractmethod
    def evidence(self, statistics: Tensor) -> Tensor:
        """log ∫ exp(natural(θ) · statistics) p(θ) dθ: (..., L). NaN for impossible statistics."""

    def evidence_and_natural(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """Every iteration needs both; override this where they share work."""
        return self.evidence(statistics), self.expected_natural(statistics)

    def update(self, statistics: Tensor) -> Self:
        """The family after a coordinate step on the factor of its shared fields."""
        return self

    def adapt(self, statistics: Tensor) -> Self:
        """The family with a prior that gives atoms (L, S) a higher ELBO, or else itself."""
        return self

    def shared_term(self) -> float:
        """Minus the KL divergence of the shared fields' factor from its prior."""
        return 0.0

    def log_predictive(self, statistics: Tensor, encoded: Tensor) -> Tensor:
        """Each atom's posterior predictive log-density (L, n), without `log_base`."""
        if self.has("predictor"):
            return self.predictor(statistics, Tensor.cpu)(encoded)
        pieces = encoded.split(max(1, (1 << 20) // statistics.numel()), 1)
        joined = [self.evidence(statistics[:, None] + self.features(part).T) for part in pieces]
        return torch.cat(joined, -1) - self.evidence(statistics)[:, None]

    def predictor(self, statistics: Tensor, put: Put) -> Predictor:
        """`log_predictive` of encoded rows with no gaps, on the device that `put` sends tensors to.

        A class that `predicts_on_device` has it. Unless `log_predictive` is overridden, it serves
        as that too, and so must then handle any gaps.
        """
        raise NotImplementedError

    def predictive_terms(self, statistics: Tensor) -> Terms | None:
        """`log_predictive` of rows with no gaps, for the fused pass, if it has that form."""
        return None

    def impute(self, statistics: Tensor, rows: Rows, weights: Tensor) -> Tensor:
        """Values (n, d) for the gaps in rows that have these probabilities (L, n) of the atoms."""
        raise NotImplementedError

    def has(self, *methods: str) -> bool:
        """Whether this family implements all of these optional methods."""
        return all(getattr(type(self), name) is not getattr(Family, name) for name in methods)

    def _lacks(self, method: str, purposes: str) -> Unsupported:
        return Unsupported(
            f"{type(self).__name__} has no `{method}`, which is needed for {purposes}. Add that "
            "method, as docs/kernels.md describes, or use another kernel."
        )


class Describing(Conjugate):
    """Atoms in tables and plots. By default they are shown as their natural parameters."""

    def point_estimate(self, statistics: Tensor) -> Parameters:
        """A central value of every atom, with the keys of `draw`."""
        return {"natural": self.expected_natural(statistics)}

    def describe(self, atoms: Parameters, names: Sequence[str]) -> Parameters:
        """Atoms as table columns (..., L). `names` are the features'."""
        if "natural" not in atoms:
            raise self._lacks("describe", "the tables of a family with its own `point_estimate`")
        return {f"natural_{i}": x for i, x in enumerate(atoms["natural"].unbind(-1))}

    def marginal_density(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        """Each atom's density of one feature at the grid's points: (..., L, G)."""
        raise self._lacks("marginal_density", "density plots")

    def moments(self, atoms: Parameters) -> tuple[Tensor, Tensor] | None:
        """Normal atoms' means (L, d), and covariances (L, d, d) or variances (L, d).

        With None, populations are found from the `coordinates` of rows simulated from each atom.
        """
        return None

    def normal_features(self, n_features: int) -> list[int]:
        """The continuous features, in their order in `moments`, where they come first."""
        return [] if self.discrete else list(range(n_features))

    def is_discrete(self, feature: int) -> bool:
        return self.discrete

    def levels_of(self, feature: int) -> np.ndarray | None:
        """A categorical feature's values; None for any other."""
        return None

    def comparable(self, rows: Rows) -> np.ndarray:
        """Rows (n, d) as they would be at `typical_extras`, to draw beside the densities."""
        return rows.values

    def typical_extras(self) -> dict[str, float]:
        """Values of the extra columns at which densities are drawn and new groups simulated."""
        return {}

    def notes(self, names: Sequence[str]) -> list[str]:
        """Notes for the user on how the features, which have these names, were treated."""
        return []

    def shared_point(self) -> Parameters:
        """The shared fields' central values, with the keys of `pyro_shared`."""
        return {}


class Sampling(Conjugate):
    """Draws of the atoms, for the Gibbs samplers and for credible intervals."""

    def for_sampler(self) -> Self:
        """The family to sample. If atoms choose between priors, it has a mixture of those."""
        return self

    def draw(self, statistics: Tensor) -> Parameters:
        """A posterior draw of every atom, each parameter (..., L, *), in the data's units."""
        raise self._lacks("draw", SAMPLING)

    def natural(self, atoms: Parameters) -> Tensor:
        """The natural parameters of drawn atoms: (..., L, S)."""
        raise self._lacks("natural", SAMPLING)

    def draw_features(self, features: Tensor, natural: Tensor, labels: Tensor) -> Tensor:
        """Features (C, S, n) of rows with these labels (C, n), any latent part drawn."""
        return features.expand(len(labels), -1, -1)

    def draw_shared(self, statistics: Tensor, atoms: Parameters) -> Self:
        """The family with its shared fields drawn from their full conditional."""
        return self


class PyroSites(Conjugate):
    """The family as Pyro's sample statements, for `inference=pyro` and for simulation."""

    # Pyro's constraint for a key of `posterior`. Those left out are read from `pyro_atoms`.
    parameter_constraints: ClassVar[Mapping[str, Any]] = {}

    def posterior(self, statistics: Tensor) -> Parameters:
        """Parameters of each atom's posterior in the data's units, as `pyro_atoms` takes them."""
        raise self._lacks("posterior", PYRO)

    def priors(self, statistics: Tensor) -> Parameters:
        """As `posterior`, for each atom's prior. A family that `adapts` may give each its own."""
        return self.posterior(torch.zeros_like(statistics))

    def pyro_atoms(self, parameters: Parameters) -> Parameters:
        """Sample statements for the atoms, given `posterior`'s parameters. Keys as in `draw`."""
        raise self._lacks("pyro_atoms", PYRO)

    def constrained(self, known: Mapping[str, Any]) -> Self:
        """A copy with these `parameter_constraints`, which are not a field and are not saved."""
        family = copy.copy(self)
        object.__setattr__(family, "parameter_constraints", known)
        return family

    def displace(self, name: str, value: Tensor, offset: Tensor) -> Tensor:
        """A guide parameter moved by an unconstrained, unit-free offset, within its constraint."""
        constraint = self.parameter_constraints.get(name, constraints.positive)
        elementwise = getattr(constraint, "base_constraint", constraint)
        if elementwise is constraints.real:
            # A location: an offset of 1 moves it by a tenth of its sd across the atoms.
            return value + offset * (float(value.std(correction=0)) or 1.0) / 10
        unbounded_above = not hasattr(elementwise, "upper_bound")
        if unbounded_above and getattr(elementwise, "lower_bound", None) == 0:
            return value * offset.exp()
        transform = transform_to(constraint)
        return transform(transform.inv(value) + offset)

    def pyro_shared(self, parameters: Parameters) -> Parameters:
        """Sample statements for the shared fields, given `shared_parameters`."""
        return {}

    def shared_parameters(self, prior: bool) -> Parameters:
        """Parameters of the shared fields' prior or variational factor."""
        return {}

    def pyro_likelihood(self, atoms: Parameters, extras: Parameters) -> "TorchDistribution":
        """The distribution of a row (event shape d), given its atom and its extras."""
        raise self._lacks("pyro_likelihood", PYRO)


@dataclass(frozen=True)
class Family(Describing, Sampling, PyroSites):
    """Subclass this as a frozen dataclass of float64 tensors, which a saved fit then stores."""

    registry: ClassVar[Registry] = Registry()

    def __init_subclass__(cls) -> None:
        Family.registry.add(cls.__name__, cls)
        # A subclass may change the features, so it must make these promises again.
        for flag in "single_precision", "takes_gaps", "predicts_on_device", "fuses":
            setattr(cls, flag, vars(cls).get(flag, False))

    def stored(self) -> Parameters:
        """What a saved fit keeps of a family of your own: by default, its fields."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_stored(cls, tensors: Parameters) -> Self:
        return cls(**tensors)


def encode_around_gaps(family: Family, rows: Rows) -> tuple[Tensor, Tensor | None]:
    """The encoding (c, n) with 0 in empty cells, and a mask (d, n) of those, if there are any."""
    encoded = family.encode(rows)
    empty = np.isnan(rows.values)
    return (encoded.nan_to_num(0), tensor(empty.T)) if empty.any() else (encoded, None)


def score_rows(family: Family, natural: Tensor, rows: Rows) -> Tensor:
    """`log_density` (L, n) of rows on the host, which may have gaps."""
    encoded, empty = encode_around_gaps(family, rows)
    features = family.features(encoded)
    logs = family.log_density(natural, features)
    return logs if empty is None else logs + family.gaps().log_density(natural, features, empty)


def sum_rows(family: Family, natural: Tensor, rows: Rows, weights: Tensor) -> Tensor:
    """`statistics` (L, S) of rows on the host, which may have gaps, with these weights (L, n)."""
    encoded, empty = encode_around_gaps(family, rows)
    features = family.features(encoded)
    sums = family.statistics(weights[None], features[None], natural)
    if empty is None:
        return sums
    return sums + family.gaps().statistics(weights, natural, features, empty)


def tensor(values: Any) -> Tensor:
    """A float64 copy of numbers or of an array."""
    return torch.from_numpy(np.array(values, dtype=np.float64))


def per_feature(key: str, value: Any, default: Any, n_features: int) -> Tensor:
    """A prior setting as (d,): its default if None, and a scalar broadcast."""
    values = tensor(default if value is None else value)
    if values.shape not in ((), (1,), (n_features,)):
        raise InputError(
            f"kernel.{key} has {values.numel()} entries where {n_features} are needed. "
            f"Give one number, or {n_features}."
        )
    return values.expand(n_features).clone()
