"""The moves, and the order in which each part of a fit tries them."""

from torchsan.inference.search.moves import clusters, fewer_atoms, more_atoms, own_atoms
from torchsan.inference.search.moves.proposal import Move, Room
from torchsan.weights.law import Layout

SHARED = (Layout.SHARED,)
OWN_WEIGHTS = (Layout.OWN_WEIGHTS,)
OWN_ATOMS = (Layout.OWN_ATOMS,)

FREE_CLUSTER = Room(lambda state: state.n_clusters == state.bound.group_law.size, clusters.merges)
FREE_ATOM = Room(lambda state: state.n_atoms == state.bound.obs_law.size, fewer_atoms.merges)

MERGE_CLUSTERS = Move("merge_clusters", clusters.merges, repeats=True, layouts=SHARED)
SPLIT_CLUSTERS = Move("split_clusters", clusters.splits, needs=FREE_CLUSTER, layouts=SHARED)
MOVE_GROUPS = Move("move_groups", clusters.transfers, repeats=True, layouts=SHARED)
# Merging may show that the atoms are not saturated after all. An exchange can find better ones.
MERGE_ATOMS = Move("merge_atoms", fewer_atoms.merges, repeats=True, when_saturated="any gain")
SPLIT_ATOMS = Move("split_atoms", more_atoms.splits)
EXCHANGE_ATOMS = Move(
    "exchange_atoms", more_atoms.exchanges, layouts=SHARED + OWN_WEIGHTS, when_saturated="one guess"
)
DELETE_ATOM = Move("delete_atom", fewer_atoms.deletions)
NEW_ATOMS = Move("new_atoms", more_atoms.births, needs=FREE_ATOM)
CLOSE_WEIGHT = Move("close_weight", clusters.weight_removals, layouts=SHARED)
PERTURB_WEIGHTS = Move("shake_weights", clusters.weight_perturbations)
MERGE_WITH_ATOMS = Move("merge_clusters", own_atoms.merges, repeats=True, layouts=OWN_ATOMS)
SPLIT_WITH_ATOMS = Move("split_clusters", own_atoms.splits, layouts=OWN_ATOMS)

# Merges come first, since they make every later sweep cheaper.
EVERY_MOVE = (
    MERGE_CLUSTERS,
    MERGE_WITH_ATOMS,
    MERGE_ATOMS,
    SPLIT_ATOMS,
    EXCHANGE_ATOMS,
    SPLIT_CLUSTERS,
    SPLIT_WITH_ATOMS,
    MOVE_GROUPS,
    DELETE_ATOM,
    NEW_ATOMS,
    CLOSE_WEIGHT,
    PERTURB_WEIGHTS,
)
CLUSTER_MOVES = MERGE_CLUSTERS, SPLIT_CLUSTERS, MOVE_GROUPS
START_MOVES = MERGE_CLUSTERS, MERGE_ATOMS
FINALIST_MOVES = SPLIT_CLUSTERS, MOVE_GROUPS  # for the better half of the starts
# A trial after SVI may sweep all the rows, so it has only moves whose gain is estimated first.
SVI_MOVES = MERGE_CLUSTERS, SPLIT_CLUSTERS, MERGE_ATOMS, NEW_ATOMS
# For chains that start away from the variational fit: the multiple of its numbers of group
# clusters and atoms to begin with, and the moves to run from there.
DISTANT_STARTS = (
    (2.0, (MERGE_ATOMS, MERGE_CLUSTERS, MERGE_WITH_ATOMS, DELETE_ATOM)),
    (0.5, (SPLIT_ATOMS, SPLIT_CLUSTERS, SPLIT_WITH_ATOMS, MERGE_ATOMS, NEW_ATOMS)),
)
