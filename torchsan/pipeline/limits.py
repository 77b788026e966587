"""Raising the default limits on atoms and group clusters, where the data plainly needs more.

Real data fills any limit, so a full one is no reason. A count of separate clusters is.
"""

import numpy as np

from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.kmeans import SAMPLED_POINTS, kmeans, squared_distances
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.counting_sort import spaced_rows_of
from torchsan.kernels.family import Family
from torchsan.metaclusters import kinds
from torchsan.metaclusters.checks import OutlierBounds, membership
from torchsan.metaclusters.islands import count_shared, find_islands
from torchsan.metaclusters.populations import MANY
from torchsan.metaclusters.space import points_of
from torchsan.models.settings import LIMITS, MAX_CLUSTERS, Model

ROOM = 1.5  # times the count, so that the search can move
COUNTED_GROUPS = 1000
GROUP_ROWS = 30, 300  # the fewest that place a group, and the most that are read
KIND_NUMBERS = 16, 24, 32, 48, 64, 96, 128, 192, 256


def count_clusters(data: GroupedData, family: Family, sample: np.ndarray) -> tuple[int, int]:
    """About how many separate populations and kinds there are, or 0 where that is not plain.

    `sample` holds some sorted rows. Only rows of normal features are counted.
    """
    features = list(range(data.n_features))
    if data.extras or data.before_units or family.normal_features(data.n_features) != features:
        return 0, 0
    rng = np.random.default_rng(SUMMARY_SEED)
    index = sample[:SAMPLED_POINTS]
    values = data.rows(index).values
    # Copies of a row within a group, as from a stuck sensor, would look like a tight cluster.
    _, firsts = np.unique(np.c_[data.groups_of(index), values], axis=0, return_index=True)
    index = index[np.sort(firsts)]
    values = values[np.sort(firsts)]
    kept = ~(np.isnan(values).any(1) | OutlierBounds.around(values, features).strays(values))
    if kept.sum() < 2 * MANY:
        return 0, 0
    space, points = points_of(values[kept], data.groups_of(index[kept]), rng)
    n_islands = count_shared(find_islands(points.values, rng), points.groups)

    groups = np.flatnonzero(data.group_sizes >= GROUP_ROWS[0])
    if len(groups) < 3 * MANY:
        return n_islands, 0
    groups = groups[:: 1 + (len(groups) - 1) // COUNTED_GROUPS]
    index = spaced_rows_of(data, groups, GROUP_ROWS[1] if len(groups) < 300 else 100)
    placed = np.nan_to_num(space.place(data.rows(index).values))
    centres = kmeans(points.values, max(n_islands, MANY), rng)
    cells = membership(squared_distances(placed, centres).argmin(1), len(centres))
    counts = (membership(groups.searchsorted(data.groups_of(index))).T @ cells).toarray()
    tree = kinds.Tree(kinds.place_groups(counts, np.eye(len(centres))), kinds.RESOLUTION)
    numbers = [k for k in KIND_NUMBERS if 3 * k <= len(groups)]
    silhouettes = {k: tree.silhouettes(tree.labels(k))[0].mean() for k in numbers}
    best = max(numbers, key=lambda k: silhouettes[k])
    return n_islands, best if silhouettes[best] >= kinds.WEAK_SILHOUETTE else 0


def with_room(model: Model, n_populations: int, n_kinds: int) -> tuple[Model, list[str]]:
    """The model with room for these, and notes on that. A limit that the user has set is kept."""
    notes = []
    counts = n_populations if model.shares_atoms else 0, n_kinds
    for key, count, members in zip(LIMITS, counts, ("rows", "groups"), strict=True):
        limit = min(round(ROOM * count), MAX_CLUSTERS)
        is_free = key not in {*model.model_fields_set, *model.unused_keys()}
        if is_free and count > MANY + 4 and limit > getattr(model, key, limit):
            model = model.replace(**{key: limit})
            notes.append(
                f"The {members} form about {count} separate clusters, so model.{key} is {limit}."
            )
    return model, notes
