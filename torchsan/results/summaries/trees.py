"""The tree above each level's metaclusters, laid out for drawing."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import dendrogram, leaves_list, linkage
from scipy.spatial.distance import pdist

from torchsan.results.record import FitRecord
from torchsan.results.summaries.memo import for_all_cuts
from torchsan.results.summaries.traits import traits_of

FEW_TRAITS = 12  # these are easier to find in the user's own order


class Dendrogram(NamedTuple):
    """Leaf i of `order` is at place i. Each of the k − 1 joins is a bracket through four points."""

    order: np.ndarray  # (k,)
    places: np.ndarray  # (k − 1, 4)
    heights: np.ndarray  # (k − 1, 4), from 0 to 1


def tree_of(fit: FitRecord, level: str) -> Dendrogram:
    """Ward's tree of the kinds' centres; or how the coarser cuts join the populations."""
    if (k := len(getattr(fit.cuts, level))) == 1:
        return Dendrogram(np.zeros(1, int), np.zeros((0, 4)), np.zeros((0, 4)))
    if level == "groups":
        joins = linkage(fit.cuts.groups.centres, "ward", optimal_ordering=k <= 100)
    else:
        pieces = np.unique(fit.cuts.obs.of_piece, return_index=True)[1]
        paths = np.array([cut.labels[pieces] for cut in fit.cutter.row_tree.levels[:k]]).T
        joins = linkage(pdist(paths, "hamming"), "single")
    drawn = dendrogram(joins, no_plot=True)
    heights = np.array(drawn["dcoord"])
    places = (np.array(drawn["icoord"]) - 5) / 10
    return Dendrogram(np.array(drawn["leaves"]), places, heights / (heights.max() or 1))


@for_all_cuts
def trait_order(fit: FitRecord) -> np.ndarray:
    """Many numeric traits go side by side with those that follow them over the atoms."""
    traits = traits_of(fit)
    if len(traits.names) <= FEW_TRAITS or not traits.numeric.all():
        return np.arange(len(traits.names))
    scores = traits.profiles(np.eye(fit.n_obs_clusters), np.ones(fit.n_obs_clusters)).scores
    weighted = np.nan_to_num(scores).T * np.sqrt(fit.obs_cluster_sizes)
    return leaves_list(linkage(weighted, "average", optimal_ordering=True))
