"""`Program`: the generative model, with a guide that starts at closed-form factors."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Protocol, Self
from warnings import warn

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide.initialization import init_to_value
from pyro.nn import PyroModule
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor
from torch.nn.functional import pad

from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.common.errors import InputError
from torchsan.common.floors import IMPOSSIBLE
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.counting_sort import sorted_by_group
from torchsan.kernels.distributions import with_constraints
from torchsan.kernels.family import Family, Parameters, score_rows
from torchsan.kernels.storage import pack_family, unpack_family
from torchsan.models.generative import PARALLEL, GenerativeModel
from torchsan.models.origin import Origin
from torchsan.models.scoped import scoped
from torchsan.models.sites import (
    Batch,
    Globals,
    pick,
    sample_concentration,
    sample_weights,
    weight_parameters,
)
from torchsan.weights.law import WeightLaw

LEAST_WEIGHT = 1e-6  # at an autoguide's start
OFFSETS = "offsets."  # begins the names of the guide's parameters, but not in a saved fit


class Binding(Protocol):
    """What a program knows of the data that its prior was set from."""

    def admit(self, data: GroupedData) -> GroupedData: ...

    def to_fit(self, program: "Program", data: GroupedData, guide: Callable | None) -> Any: ...


class Program(GenerativeModel):
    """A nested model in Pyro, with its guide. It is a `PyroModule`.

    Get one from `FiSAN().pyro(data)` or `Fit.pyro()`. `model` and `guide` take
    `program.batch(data)`, and are enumerated by `TraceEnum_ELBO(max_plate_nesting=2)`. To go
    beyond conjugacy, subclass it, and override `likelihood` (and `extend` for new latents).

    Parameters
    ----------
    group_law, obs_law : WeightLaw
        Of π, and of each ω.
    family : Family
        The kernel, bound to the data.
    rho : (J, K') tensor
        The groups' probabilities of the K' group clusters that the guide starts with.
    counts_by_cluster : (K', L') tensor
        Each group cluster's expected number of rows in each atom.
    statistics : (L', S) tensor
        Each atom's sufficient statistics.
    trainable : bool, default False
        Whether the guide has parameters to train, which start at the closed form.

    Examples
    --------
    >>> from pyro.infer import SVI, TraceEnum_ELBO
    >>> from pyro.optim import Adam
    >>> data = ts.simulate("san").data
    >>> program = ts.FiSAN().pyro(data)
    >>> svi = SVI(program.model, program.guide, Adam({"lr": 0.05}), TraceEnum_ELBO())
    >>> losses = [svi.step(program.batch(data)) for _ in range(3)]
    >>> program.to_fit(data).n_groups
    6
    """

    registry: ClassVar[dict[str, type["Program"]]] = {}
    binding: Binding | None = None

    def __init__(
        self,
        group_law: WeightLaw,
        obs_law: WeightLaw,
        family: Family,
        rho: Tensor,
        counts_by_cluster: Tensor,
        statistics: Tensor,
        trainable: bool = False,
    ) -> None:
        super().__init__(trainable)
        self.group_law = group_law
        self.obs_law = obs_law
        self.family = self.host_family = family
        self.origin = Origin(*(x.clone() for x in (rho, counts_by_cluster, statistics)))
        self.n_groups = len(rho)

        sizes = group_law.pad(rho.sum(0))
        counts = obs_law.pad(group_law.pad(counts_by_cluster.T).T)
        statistics = pad(statistics, (0, 0, 0, self.n_atoms - len(statistics)))
        no_counts = counts.new_zeros(group_law.size, obs_law.size)
        # An atom's choice of prior may depend on its statistics.
        self.prior = self._factor_parameters(0 * sizes, no_counts, statistics, prior=True)
        self.factors = self._factor_parameters(sizes, counts, statistics, prior=False)
        self._event_dims = {
            name: value.dim() - 1 for name, value in family.point_estimate(statistics).items()
        }
        self.offsets: PyroModule | None = None
        if trainable:
            self._add_offsets()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Program.registry[str(cls.dotted_name())] = cls

    @scoped
    def guide(self, batch: Batch) -> None:
        """q(π) q(ω) q(θ), and then the labels of an observed batch, to be enumerated."""
        if not isinstance(batch, Batch):
            raise InputError("A program takes `program.batch(data)`, or one of `program.batches`.")
        # `SVI.step` traces with `param_only`, so this warns in training but not in `loss`.
        if not self.trainable and any(getattr(x, "param_only", False) for x in _PYRO_STACK):
            warn("This guide is constant. To train it, use fit.pyro(trainable=True).", stacklevel=1)
        drawn = self.draw_globals()
        if batch.values is None:
            return  # new groups: the model draws their labels
        log_rho, log_xi = self._label_logits(drawn, batch)
        with self.groups(batch):
            # q(zⱼ)
            z = pyro.sample("group_cluster", dist.Categorical(logits=log_rho), infer=PARALLEL)
            with self.rows(batch):
                # q(aᵢⱼ | zⱼ)
                pyro.sample("obs_cluster", dist.Categorical(logits=log_xi(z)), infer=PARALLEL)

    @scoped
    def draw_globals(self) -> Globals:
        """The guide's sample statements for all that the groups share."""
        q = self.guide_parameters()
        sample_concentration("alpha", q["pi"])
        beta = sample_concentration("beta", q["omega"])
        log_pi = sample_weights("pi", q["pi"])
        with pyro.plate("clusters", self.group_law.size, dim=-1):
            log_omega = sample_weights("omega", q["omega"], beta if "base" in q["omega"] else None)
        return Globals(log_pi, log_omega, *self._sample_atoms(q, in_guide=True))

    @scoped
    def guide_parameters(self) -> dict[str, Parameters]:
        """The closed-form parameters, moved by any learned offsets."""
        if self.offsets is None:
            return self.factors

        def moved(part: str, name: str, value: Tensor) -> Tensor:
            offset = getattr(getattr(self.offsets, part), name)
            # The prior is already right for an empty component, so its gradient is only noise.
            offset = offset.where(self._is_occupied(part, value), offset.detach())
            if part in ("pi", "omega"):  # all positive
                return value * offset.exp()
            return self.family.displace(name, value, offset)

        return {
            part: {name: moved(part, name, value) for name, value in parameters.items()}
            for part, parameters in self.factors.items()
        }

    def batch(
        self,
        data: GroupedData,
        groups: np.ndarray | None = None,
        most_rows: int | None = None,
        rng: np.random.Generator | None = None,
    ) -> Batch:
        """These groups (by default all), with at most `most_rows` of each, on the module's device.

        Examples
        --------
        >>> fit.pyro().batch(data, [0, 5], most_rows=20).values.shape
        torch.Size([2, 20, 2])
        """
        return Batch.of(self._admitted(data), groups, most_rows, rng).moved(self.put)

    def batches(
        self,
        data: GroupedData,
        n_groups: int = 32,
        most_rows: int | None = None,
        seed: int | np.random.Generator = 0,
    ) -> Iterator[Batch]:
        """Batches without end, each of `n_groups` random groups. Pyro's plates scale them up.

        Examples
        --------
        >>> next(fit.pyro().batches(data, n_groups=4, most_rows=20)).values.shape
        torch.Size([4, 20, 2])
        """
        data = self._admitted(data)
        rng = np.random.default_rng(seed)
        while True:
            groups = rng.choice(data.n_groups, min(n_groups, data.n_groups), replace=False)
            yield Batch.of(data, groups, most_rows, rng).moved(self.put)

    @property
    def init_loc(self) -> Callable[[Any], Tensor]:
        """An autoguide's `init_loc_fn`, which starts it at a draw from this program's guide.

        Examples
        --------
        >>> from pyro.infer.autoguide import AutoNormal
        >>> program = fit.pyro()
        >>> guide = AutoNormal(program.sample_prior, init_loc_fn=program.init_loc)
        """
        with pyro.poutine.block(), seeded(SUMMARY_SEED), torch.no_grad():
            trace = pyro.poutine.trace(self.draw_globals).get_trace()
        sites = trace.iter_stochastic_nodes()
        return init_to_value(values={name: _off_the_boundary(site) for name, site in sites})

    def to_fit(self, data: GroupedData, guide: Callable | None = None) -> Any:
        """The `Fit` of these rows, labelled under the program's guide as it now is.

        Parameters
        ----------
        data : GroupedData
            Usually the rows that it was trained on.
        guide : callable, optional
            Another guide to the global variables, such as a trained `AutoNormal`.

        Examples
        --------
        >>> fit.pyro().to_fit(data).n_obs_clusters == fit.n_obs_clusters
        True
        """
        if self.binding is None:
            raise InputError("Only a program from `model.pyro` or `fit.pyro` can become a fit.")
        return self.binding.to_fit(self, data, guide)

    @classmethod
    def dotted_name(cls) -> str | None:
        """What `named` knows it by."""
        return None if cls is Program else f"{cls.__module__}.{cls.__qualname__}"

    @staticmethod
    def named(name: str | None) -> "type[Program] | None":
        """The subclass of this dotted name, if it has been imported. No name means `Program`."""
        return Program if name is None else Program.registry.get(name)

    def trained_parameters(self) -> Parameters:
        """All that a saved fit keeps of the training."""

        def read_them_all() -> None:
            extras = {k: self.put(torch.tensor(x)) for k, x in self.family.typical_extras().items()}
            self.sample_prior()
            self.row_distribution(self.draw_globals(), extras)

        with seeded(SUMMARY_SEED), torch.no_grad():
            learned = self.learned(read_them_all)
        return {name.removeprefix(OFFSETS): value for name, value in learned.items()}

    def trained_to(self, parameters: Parameters) -> Self:
        """This program, at the `trained_parameters` of another."""
        if self.offsets is None:
            self._add_offsets()
        own = dict(self.named_parameters())
        self.restore({OFFSETS * (OFFSETS + k in own) + k: x for k, x in parameters.items()})
        self.get_submodule("offsets").requires_grad_(self.trainable)
        return self

    def _add_offsets(self) -> None:
        self.family = with_constraints(self.family, self.factors["atoms"], self.factors["shared"])
        self.offsets = PyroModule()
        for part, parameters in self.factors.items():
            offsets = PyroModule()
            for name, value in parameters.items():
                offsets.register_parameter(name, torch.nn.Parameter(value.new_zeros(value.shape)))
            self.offsets.add_module(part, offsets)

    def _is_occupied(self, part: str, like: Tensor) -> Tensor:
        """Which entries of a factor's parameter belong to the origin's clusters and atoms."""
        n_clusters, n_atoms = self.origin.counts_by_cluster.shape
        sizes = {"pi": [n_clusters], "omega": [n_clusters, n_atoms], "atoms": [n_atoms]}
        is_occupied = torch.zeros_like(like, dtype=torch.bool)
        is_occupied[tuple(map(slice, sizes.get(part, [])[: like.dim()]))] = True
        return is_occupied

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to` also moves the prior, the closed-form factors and the family."""

        def moved(parts: dict[str, Any]) -> dict[str, Any]:
            return {k: moved(x) if isinstance(x, dict) else fn(x) for k, x in parts.items()}

        self.prior = moved(self.prior)
        self.factors = moved(self.factors)
        family = unpack_family(type(self.family), moved(pack_family(self.family)))
        self.family = family.constrained(self.family.parameter_constraints)
        return super()._apply(fn, recurse)

    def _admitted(self, data: GroupedData) -> GroupedData:
        return sorted_by_group(data if self.binding is None else self.binding.admit(data))

    def _factor_parameters(
        self, sizes: Tensor, counts_by_cluster: Tensor, statistics: Tensor, prior: bool
    ) -> dict[str, Parameters]:
        return {
            "pi": weight_parameters(self.group_law, sizes, prior),
            "omega": weight_parameters(self.obs_law, counts_by_cluster, prior),
            "atoms": (self.family.priors if prior else self.family.posterior)(statistics),
            "shared": self.family.shared_parameters(prior),
        }

    @torch.no_grad()
    def _label_logits(
        self, drawn: Globals, batch: Batch
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """log ρ (..., B, 1, K'), and log ξ (..., B, m, L') as a function of the groups' clusters.

        Only the origin's group clusters and atoms are offered, which spares enumerating the rest.
        A guide with offsets takes the labels' exact posterior given the drawn globals. That needs
        no conjugacy and no local parameters, and at that optimum its own gradient is 0.
        """
        if self.offsets is None:
            rho = self.origin.rho[batch.groups.cpu()]
            log_omega = self.obs_law.expected_log(self.origin.counts_by_cluster)
            log_xi = self.put(self._atom_scores(batch) + (rho @ log_omega)[:, None])
            return self.put(rho.log().clamp(min=IMPOSSIBLE))[:, None], lambda _: log_xi
        drawn = drawn.first(*self.origin.counts_by_cluster.shape)
        # The atoms go to the left of the plates and of any particles, as if they were enumerated.
        n_dims = max(drawn.log_pi.dim() - 1, 2)
        assert batch.values is not None
        every_atom = torch.arange(drawn.log_omega.shape[-1]).view(-1, *[1] * n_dims)
        likelihood = self._likelihood_at(batch, drawn.atoms, drawn.shared, every_atom)
        scores = likelihood.log_prob(batch.values).movedim(0, -1).log_softmax(-1)
        log_omega = drawn.log_omega
        under_clusters = scores.exp() @ log_omega.exp().mT  # (..., B, m, K)
        under_clusters = under_clusters.clamp(min=torch.finfo(scores.dtype).tiny).log()
        totals = (under_clusters * batch.mask[..., None]).sum(-2, keepdim=True)
        if batch.scale is not None:
            totals *= batch.scale[..., None]
        return drawn.log_pi + totals, lambda z: scores + pick(log_omega, z, 1)

    def _atom_scores(self, batch: Batch) -> Tensor:
        """E log p(y | θ) of each row under each atom of the origin: (B, m, L'), on the host."""
        with torch.device("cpu"):
            natural = self.host_family.expected_natural(self.origin.statistics)
            scores = score_rows(self.host_family, natural, batch.rows())
        return scores.T.reshape(*batch.mask.shape, -1)


def _off_the_boundary(site: Any) -> Tensor:
    """An empty component's weight is 0 to within rounding, and so has no unconstrained value."""
    value = site["value"]
    support = getattr(site["fn"], "support", None)  # a plate has none
    support = getattr(support, "base_constraint", support)
    if support is dist.constraints.simplex:
        value = value.clamp(min=LEAST_WEIGHT)
        return value / value.sum(-1, keepdim=True)
    if support is dist.constraints.unit_interval:
        return value.clamp(LEAST_WEIGHT, 1 - LEAST_WEIGHT)
    return value
