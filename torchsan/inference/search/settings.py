"""The search's settings, each with its reason. None can make a fit wrong, only slow or poor."""

import math
from dataclasses import dataclass, replace
from typing import Self, TypeVar

from torchsan.inference.settings import CAVI, SVI

MethodT = TypeVar("MethodT", CAVI, SVI)


@dataclass(frozen=True, kw_only=True)
class SearchSettings:
    """Users set only `effort`, as `inference.effort`. Gains and costs are in nats of ELBO."""

    effort: float = 1.0

    # Few enough rows for a sweep to stay in cache, and enough to show an atom of 0.1% of them.
    first_stage_rows: int = 24_000
    # All the earlier stages together then cost a seventh of the last.
    stage_growth: int = 8
    # A sweep's cost, for each value in the table and each multiplication in the sweep: a second of
    # work must raise a value's log-density by about 0.005.
    cost_of_work: float = 1e-12
    # Its limit for each value, so that large data still converges.
    max_cost: float = 5e-5
    # Its cost for each value once the atoms are saturated, when a higher ELBO helps no label.
    saturated_cost: float = 1e-3
    # Real data leaves a few atoms unused at any moment, so this share of L counts as full.
    full_share: float = 0.75
    # Saturation takes this many atoms, rows for each, and statistics: more than a Gaussian of three
    # features has. A lower L is a chosen number, and smaller problems cost little.
    saturated_atoms: int = 20
    saturated_rows: int = 50
    saturated_statistics: int = 11
    # There an exchange of atoms gains more than CAVI does for its sweeps. So CAVI gets this many
    # cycles at a time, and exchanges go on while they gain this share of their cost.
    saturated_cycles: int = 1
    exchange_cost_share: float = 0.25
    # The final CAVI run may do this much work per atom whatever it gains: a fraction of a second.
    free_work: float = 2e7

    # Successive halving: 4 starts, then 2, then 1.
    starts: int = 4
    # The starts have L, L / 3, L and L / 20 atoms, since many atoms can fragment small data.
    start_atom_divisors: tuple[int, ...] = (1, 3, 1, 20)
    # With fewer rows than statistics, a start has at most one atom for this many rows.
    wide_rows_per_atom: int = 10
    # Enough for k-means cells to become atoms before any weight may fall to zero.
    warm_up_steps: int = 24
    # A group's ξ adapts to its cluster, so now and then it is placed again with ξ summed out.
    warm_up_regroup_every: int = 4
    # Starts need only be ranked, so they get fewer cycles than a trial.
    start_cycles: int = 4

    # Statistics rank proposals only roughly, so this many guesses of each move may fail.
    patience: int = 2
    # A trial that has not won after this many cycles is improving too slowly.
    trial_cycles: int = 10
    # A successful trial takes about this many sweeps.
    trial_sweeps: int = 4
    # Gains shrink about geometrically, so this many times the last one bounds what is to come.
    remaining_gain: float = 4.0
    # A gain must exceed both, or plain CAVI would have brought as much.
    min_gain: float = 0.02
    min_gain_per_row: float = 2e-6
    # A round of moves must gain this many times that, to be followed by another.
    round_gain: float = 10.0

    # To make room, one of this many cheapest merges is taken at random, so that retries differ.
    room_choices: int = 3
    # A merge's exact gain takes a pass over ξ, so each atom is paired only with its nearest.
    merge_neighbours: int = 2
    # On many rows, that pass is skipped if a sample of this many shows that every merge loses.
    merge_sample_rows: int = 100_000
    # Three cycles: enough for an atom's halves to part if there is anything between them.
    atom_split_iterations: int = 9
    # A random cut finds two overlapping populations about two times in three.
    atom_split_attempts: int = 3
    # Dividing a group cluster is cheap but easily stuck, so several seeds run side by side.
    cluster_split_seeds: int = 6
    cluster_split_steps: int = 8
    # A sample of this many of its groups shows how it divides.
    cluster_split_groups: int = 20_000
    # For this many steps an exchange adds a pseudo-count, so that the halves find their rows.
    exchange_steps: int = 4
    exchange_pseudo_count: float = 2.0
    # It then makes at least this many merges for each sweep.
    exchange_min_merges: int = 4
    # New atoms are sought among the worst-fitted row in twenty, up to a limit that bounds k-means.
    birth_one_in: int = 20
    birth_max_rows: int = 2000
    # (n, k): k-means makes k candidates of the worst one in n of those rows.
    birth_candidates: tuple[tuple[int, int], ...] = ((64, 1), (8, 3), (1, 8))
    # Among so many outliers a few lie together by chance, and may gain up to about this much.
    birth_margin: float = 4.0
    # The most groups to propose moving one at a time. The others' gains are too small to try.
    max_single_transfers: int = 100
    # How many perturbations to try, and the most that each adds to, then takes from, every count.
    perturbations: int = 3
    perturbation_rows: float = 3.0
    # CAVI steps with those rows added, and then with them taken away, which acts more slowly.
    perturbation_steps: tuple[int, int] = (6, 9)

    # With a fixed number of classes or kinds, many starts on a subsample replace the moves.
    fixed_rows: int = 30_000
    fixed_class_starts: int = 20
    fixed_kind_starts: int = 8
    fixed_finalists: int = 4
    # The most iterations for every start and for the finalists, and the gain that ends them sooner.
    fixed_iterations: tuple[int, int] = (18, 300)
    fixed_min_gain: float = 0.01
    # The rounds of moves that find the kinds, if only the classes are fixed.
    fixed_max_rounds: int = 5

    # SVI starts from this many stages. A third would cost as much as its steps.
    svi_stages: int = 2
    # It tests for a gain after this many steps, and stops when so many tests in a row fail.
    svi_window: int = 10
    svi_idle_windows: int = 2
    # Each round of moves on all the rows takes several sweeps.
    svi_max_rounds: int = 10

    @classmethod
    def of(cls, method: CAVI | SVI) -> Self:
        """The defaults, or else the settings that were attached to the method; at its effort."""
        return replace(method._search or cls(), effort=method.effort)

    def attached_to(self, method: MethodT) -> MethodT:
        """A copy of the method that searches with these settings. They are never saved."""
        method = method.model_copy()
        method._search = self
        return method

    def stage_sizes(self, n_rows: int) -> list[int]:
        sizes = []
        size = round(self.first_stage_rows * max(self.effort, 1) ** 0.5)
        while 2 * size <= n_rows:
            sizes.append(size)
            size *= self.stage_growth
        return [*sizes, n_rows]

    def fits_first_stage(self, n_rows: int) -> bool:
        return len(self.stage_sizes(n_rows)) == 1

    def patience_for(self, n_rows: int) -> int:
        """On many rows the statistics rank proposals reliably, so guesses take extra effort."""
        if self.fits_first_stage(n_rows):
            return math.ceil(self.patience * max(self.effort, 1) ** 0.5)
        return int(self.effort**0.5 / 2)

    def without_costs(self) -> Self:
        """For a search of a few moves, which may take all the sweeps that it needs."""
        return replace(self, max_cost=0.0, saturated_cost=0.0)
