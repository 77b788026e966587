"""The posterior of `inference=pyro`: the user's program, with the guide that was trained.

Its labels, predictions, densities and simulations come from that program. The tables of atoms and
weights, and the ELBO, describe the conjugate model at those labels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsan.common.draws import SUMMARY_SEED, seeded
from torchsan.common.errors import InputError
from torchsan.data.holding.rows import Rows
from torchsan.formats import posterior as keys
from torchsan.inference.engine.packing import Tensors
from torchsan.inference.posterior.mixture import ClusteredWeights, Draw, Mixture
from torchsan.inference.posterior.variational import VariationalPosterior
from torchsan.kernels.family import Parameters, tensor
from torchsan.models.origin import Origin

if TYPE_CHECKING:  # Pyro takes a second to import, and a saved fit opens without it
    from torchsan.models.program import Program
    from torchsan.models.sites import Globals

GUIDE_DRAWS = 32  # the predictive is their average, and costs a pass over the rows for each
MARGINAL_ROWS = 4000  # simulated from each atom, where a marginal density has no formula
MARGINAL_WINDOW = 0.15  # half its width, in interquartile ranges: about right for that many rows


@dataclass(frozen=True, eq=False)
class ProgramMixture(Mixture):
    """One draw from the guide, whose rows follow the program's own likelihood."""

    thread_safe = False  # a program may use Pyro's handlers, which all threads share

    program: "Program"
    drawn: "Globals"

    @classmethod
    def of(cls, program: "Program", drawn: "Globals") -> "ProgramMixture":
        """For scoring new groups alone. All its atoms are reported as one, as are its clusters."""
        n_clusters, n_atoms = drawn.log_omega.shape
        like = drawn.log_pi
        weights = ClusteredWeights(
            drawn.log_omega.exp(), like.exp(), like.exp()[None], like.new_ones(n_clusters, 1)
        )
        statistics = like.new_zeros(n_atoms, program.origin.statistics.shape[1])
        return cls(program.family, statistics, weights, like.new_ones(n_atoms, 1), program, drawn)

    @torch.no_grad()
    def log_densities(self, rows: Rows) -> tuple[Tensor, Tensor]:
        logs = self.program.score_rows(self.drawn, rows)
        return logs.T.contiguous(), logs.new_zeros(())

    @torch.no_grad()
    def marginal_densities(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        if self.program.is_conjugate:
            return super().marginal_densities(atoms, feature, grid)
        extras = {name: tensor(value) for name, value in self.family.typical_extras().items()}
        likelihood = self.program.row_distribution(self.drawn._replace(atoms=atoms), extras)
        if likelihood.event_shape == (1,):
            points = grid[:, None, None]
            support: Any = likelihood.support
            inside = support.check(points).reshape(len(grid), -1).all(1)
            densities = grid.new_zeros(len(self.statistics), len(grid))
            densities[:, inside] = likelihood.log_prob(points[inside]).exp().T
            return densities
        with seeded(SUMMARY_SEED):  # the same noise in every draw, so that it widens no band
            rows = likelihood.sample((MARGINAL_ROWS,))[..., feature].T.sort().values.contiguous()
        iqr = rows[:, 3 * MARGINAL_ROWS // 4, None] - rows[:, MARGINAL_ROWS // 4, None]
        if self.family.is_discrete(feature):
            half_width = torch.full_like(iqr, 0.5)
        else:
            half_width = MARGINAL_WINDOW * iqr
        below_upper = torch.searchsorted(rows, grid + half_width)
        below_lower = torch.searchsorted(rows, grid - half_width)
        return (below_upper - below_lower) / (2 * half_width * MARGINAL_ROWS)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainedPosterior(VariationalPosterior):
    kind = keys.TRAINED

    program_name: str | None  # None for torchsan's own
    origin: Origin
    parameters: Tensors  # the trained value of every `pyro.param`
    # The class itself, since a notebook may later define another with the same name.
    program_class: "type[Program] | None" = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy finds its program by name, as a saved fit does."""
        state = vars(self) | {"program_class": None}
        return {name: value for name, value in state.items() if name != "_guide_draws"}

    def program(self, trainable: bool = False) -> "Program":
        from torchsan.models.program import Program

        program_class = self.program_class or Program.named(self.program_name)
        if program_class is None:  # never import a module just because a saved file names it
            module = str(self.program_name).rpartition(".")[0]
            raise InputError(
                f"This fit was trained with {self.program_name}. Import {module} first; on the "
                f"command line, add imports=[{module}]."
            )
        program = program_class(*self.factors.bound, *self.origin, trainable)
        return program.trained_to(self.parameters)

    @property
    def has_own_likelihood(self) -> bool:
        return self.program_name is not None

    def predictive(self) -> Sequence[Mixture]:
        """torchsan's own program is conjugate, and a few draws would miss its exact tails."""
        return self._guide_draws if self.has_own_likelihood else self.mixtures

    def density_draws(self, n: int) -> Iterator[Draw]:
        return (Draw(mixture, mixture.drawn.atoms) for mixture in self._guide_draws[:n])

    @cached_property
    def _guide_draws(self) -> list[ProgramMixture]:
        """Each has all K group clusters and L atoms. The fit's own come first."""
        program = self.program()
        group_law, obs_law, family = self.factors.bound

        def padded(table: Tensor, n_rows: int) -> Tensor:
            """With rows of zeros in place of the last, which stands for all the empty ones."""
            return pad(table[:-1], (0, 0, 0, n_rows - len(table) + 1))

        statistics = padded(self.mixtures[0].statistics, obs_law.size)
        atom_overlap = padded(self.mixtures[0].atom_overlap, obs_law.size)
        weights = replace(
            self.weights,
            membership=padded(self.weights.membership.T, group_law.size).T,
            cluster_overlap=padded(self.weights.cluster_overlap, group_law.size),
        )
        with seeded(SUMMARY_SEED), torch.no_grad():
            draws = [program.draw_globals() for _ in range(GUIDE_DRAWS)]
        return [
            ProgramMixture(
                family,
                statistics,
                replace(weights, pi=drawn.log_pi.exp(), omega=drawn.log_omega.exp()),
                atom_overlap,
                program,
                drawn,
            )
            for drawn in draws
        ]
