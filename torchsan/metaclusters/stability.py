"""How far to trust a population or a kind: how well it is found again from part of the data.

Each repeat makes a tree of its own. A set's stability is its best Jaccard index with a set near
the top of that tree, averaged over the repeats (after Hennig, 2007).
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from torchsan.backends.interface import Request
from torchsan.common.draws import SUMMARY_SEED
from torchsan.common.floors import TINY
from torchsan.inference.engine.sweep import assign_rows
from torchsan.inference.posterior.base import Posterior
from torchsan.kernels.family import encode_around_gaps
from torchsan.metaclusters.checks import membership
from torchsan.metaclusters.geometry import typical_rows
from torchsan.metaclusters.kinds import Tree, place_groups
from torchsan.metaclusters.populations import Level
from torchsan.metaclusters.sample import RowSample

REPEATS = 4
MOST_REFITTED_ROWS = 4000
EM_STEPS = 5
GROUP_SHARE = 0.8


def of_sets(overlaps: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(k,) for the sets into which `labels` (M,) join some items. NaN for one that no repeat saw.

    `overlaps` (repeats, sets, M) says how much of each item is in each set of a repeat's tree. The
    sets come in the order in which cuts make them, so the first is the whole.
    """
    k = labels.max() + 1
    top = overlaps[:, : 4 * k - 1]  # the sets of the cuts into 2k or fewer
    shared = top @ membership(labels).toarray()
    union = top.sum(2, keepdims=True) + shared[:, :1] - shared
    best = (shared / union.clip(1e-12)).max(1)
    seen = shared[:, 0] > 0
    return np.where(seen.any(0), best.sum(0) / seen.sum(0).clip(1), np.nan)


def overlaps(
    items: np.ndarray,
    n_items: int,
    repeats: Sequence[tuple[np.ndarray, list[Level]]],
) -> np.ndarray:
    """For `of_sets`, from each row's item (n,), and each repeat's labels (n,) and tree of them."""
    result = np.zeros((len(repeats), 2 * max(len(tree) for _, tree in repeats) - 1, n_items))
    for repeat, (labels, tree) in enumerate(repeats):
        table = np.zeros((len(tree[0].labels), n_items))
        np.add.at(table, (labels, items), 1)
        sets = dict.fromkeys(
            tuple(cut.labels == label) for k, cut in enumerate(tree, 1) for label in range(k)
        )
        result[repeat, : len(sets)] = np.array(list(sets)) @ table
    return result


def of_atoms(posterior: Posterior, sample: RowSample, tree: list[Level]) -> np.ndarray:
    """For `of_sets`. A repeat moves the atoms by EM on half of the rows, and labels all again."""
    rng = np.random.default_rng(SUMMARY_SEED)
    family = posterior.family
    chosen = rng.permutation(len(sample.groups))[:MOST_REFITTED_ROWS]
    values = sample.values[chosen]
    mixture = posterior.mixtures[0]
    weights = mixture.weights.of_groups(torch.tensor(sample.groups[chosen]))
    log_weights = weights[:, mixture.matching_atoms()].clamp(min=TINY).log()
    statistics = posterior.reported_statistics()
    fitted = family.expected_natural(statistics)
    # Each atom keeps one average row, so that a rare one survives a half that has none of its rows.
    one_row = statistics / statistics[:, :1].clamp(min=1)

    def labels(natural: torch.Tensor) -> np.ndarray:
        encoded, empty = encode_around_gaps(family, typical_rows(family, values))
        request = Request(sums=False, by_row=True)
        return assign_rows(family, natural, encoded, log_weights, request, empty).labels.numpy()

    def repeat() -> np.ndarray:
        half = rng.permutation(len(values))[: -(-len(values) // 2)]
        encoded, empty = encode_around_gaps(family, typical_rows(family, values[half]))
        natural = fitted
        for _ in range(EM_STEPS):
            sums = assign_rows(family, natural, encoded, log_weights[half], Request(), empty)
            natural = family.expected_natural(sums.statistics + one_row)
        return labels(natural)

    repeats = [(repeat(), tree) for _ in range(REPEATS)]
    return overlaps(labels(fitted), len(statistics), repeats)


def of_groups(
    points: np.ndarray,
    counts: np.ndarray,
    blur: np.ndarray,
    unit: float,
    choose: Callable[[Tree], np.ndarray] | None = None,
) -> np.ndarray:
    """For `of_sets`. A repeat is Ward's tree of most of the groups, with their rows resampled.

    `unit` is a row's standard deviation in any coordinates that come from the groups' means.
    If a repeat is to `choose` its own cut, only the sets of that cut count.
    """
    rng = np.random.default_rng(SUMMARY_SEED)
    n_chosen = int(np.ceil(GROUP_SHARE * len(counts)))
    sizes = counts.sum(1)
    result = np.zeros((REPEATS, 2 * n_chosen - 1, len(counts)), bool)
    for repeat in range(REPEATS):
        chosen = rng.permutation(len(counts))[:n_chosen]
        drawn = rng.multinomial(sizes[chosen], counts[chosen] / sizes[chosen, None])
        of_shares = place_groups(drawn, blur) - place_groups(counts[chosen], blur)
        of_means = rng.normal(size=(n_chosen, points.shape[1] - len(blur)))
        noise = np.hstack([of_shares, of_means * unit / np.sqrt(sizes[chosen, None])])
        tree = Tree(points[chosen] + noise, 0)
        sets = tree.sets()
        if choose is not None:
            labels = choose(tree)
            sets[1:] = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        for number, members in enumerate(sets[: result.shape[1]]):
            result[repeat, number, chosen[members]] = True
    return result
