"""Starting states from k-means assignments of rows, and then of groups."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsan.common.floors import TINY
from torchsan.common.kmeans import kmeans_labels
from torchsan.data.grouped import GroupedData
from torchsan.data.holding.rows import Rows, rows_at
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.layouts import convert_factors, initial_state, surrogate
from torchsan.inference.engine.state import BoundModel, State
from torchsan.inference.engine.sweep import sweep
from torchsan.kernels.family import Family, encode_around_gaps

SAMPLE_ROWS = 8192
SAMPLE_CELLS = 1 << 23
DONORS = 512  # rows that gaps are filled from
NEAREST_DONORS = 6  # for each row


def sample_encoded(
    data: GroupedData, family: Family, rng: np.random.Generator
) -> tuple[np.ndarray, Tensor]:
    """Some random rows, few enough to work on whole: their groups (m,) and encoding (c, m)."""
    sample = data.sample
    total = max(1, round(sample.total_weight))
    size = min(total, SAMPLE_ROWS, max(512, SAMPLE_CELLS // family.width(sample)))
    index = rows_at(np.sort(rng.choice(total, size, replace=False)), sample.weights)
    return data.of_sample(sample.groups_of(index)), encode_filled(sample, family, index)


def encode_filled(data: GroupedData, family: Family, index: np.ndarray) -> Tensor:
    """These sorted rows' encoding, with a guess in each gap. It is only ever a start."""
    return encode_around_gaps(family, filled(data.rows(index)))[0]


def kmeans(points: Tensor, n_centres: int, rng: np.random.Generator) -> Tensor:
    """`kmeans_labels` for a tensor."""
    return torch.from_numpy(kmeans_labels(points.numpy(), n_centres, rng))


def hard_statistics(family: Family, encoded: Tensor, weights: Tensor) -> Tensor:
    """Statistics (L, S) of encoded rows given to atoms by `weights` (L, n), before any fit."""
    features = family.features(encoded)
    return family.initial_statistics(weights.to(features.dtype), features)


def kmeans_start(
    bound: BoundModel, blocks: Blocks, n_clusters: int, n_atoms: int, rng: np.random.Generator
) -> State:
    """Atoms from k-means on the rows; group clusters from k-means on the groups' atom shares."""
    shared = surrogate(bound)
    if shared is not bound:
        state = kmeans_start(shared, blocks, n_clusters, min(n_atoms, shared.obs_law.size), rng)
        return from_surrogate(state, bound, blocks)
    family = bound.family
    data = blocks.data
    _, encoded = sample_encoded(data, family, rng)
    labels = kmeans(family.coordinates(encoded).T, n_atoms, rng)
    statistics = hard_statistics(family, encoded, one_hot(labels).T)
    family = family.adapt(statistics)
    natural = family.expected_natural(statistics)
    shares = (labels.bincount().double() / len(labels)).log().expand(data.n_groups, -1)
    counts, statistics, _ = sweep(blocks, family, natural, shares)
    hellinger = (counts / counts.sum(1, keepdim=True).clamp(min=TINY)).sqrt()
    rho = one_hot(kmeans(hellinger, n_clusters, rng)).double()
    state = initial_state(bound._replace(family=family), rho, counts, statistics)
    return state.replace(bound=convert_factors(state.factors, state.bound).bound)


def from_surrogate(state: State, bound: BoundModel, blocks: Blocks) -> State:
    """Convert a state of the `surrogate` model to this model, keeping what the kernel learned."""
    bound = bound._replace(family=state.bound.family)
    return cavi.init_from_globals(convert_factors(state.factors, bound), blocks)


def filled(rows: Rows) -> Rows:
    """Each gap takes its value from one of the most similar rows, if any row has that feature.

    A feature's mean would do worse: it lies between the populations, and would create false ones.
    """
    seen = ~np.isnan(rows.values)
    if seen.all():
        return rows
    values = np.where(seen, rows.values, 0)
    counts = seen.sum(0).clip(1)
    points = (values - values.sum(0) / counts) * seen
    points /= np.sqrt(np.square(points).sum(0) / counts).clip(TINY)
    donors = np.random.default_rng(0).permutation(len(values))[:DONORS]
    takers = np.flatnonzero(~seen.all(1))
    # Squared distances, over the features that both rows have.
    of_takers = np.hstack([points[takers] ** 2, seen[takers], -2 * points[takers]])
    of_donors = np.hstack([seen[donors], points[donors] ** 2, points[donors]])
    n_shared = seen[takers].astype(float) @ seen[donors].T
    # Add one shared feature at the typical distance, so rows that share few do not look close.
    distances = (of_takers @ of_donors.T + 2) / (n_shared + 1)
    nearest = distances.argpartition(min(NEAREST_DONORS, len(donors) - 1))[:, :NEAREST_DONORS]
    result = rows.values.copy()
    for donor in donors[nearest].T:
        result[takers] = np.where(np.isnan(result[takers]), rows.values[donor], result[takers])
    first_seen = rows.values[seen.argmax(0), np.arange(seen.shape[1])]
    return rows._replace(values=np.where(np.isnan(result), first_seen, result))
