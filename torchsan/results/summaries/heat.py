"""The numbers and labels of a level's heat map, in the order of its tree."""

from typing import NamedTuple

import numpy as np

from torchsan.results.record import FitRecord
from torchsan.results.summaries.overview import feature_label
from torchsan.results.summaries.traits import profiles_of, traits_of
from torchsan.results.summaries.trees import Dendrogram, trait_order, tree_of

NOUNS = {"groups": "kind", "obs": "population"}
SCALE = 0.5, 2.5  # the least and most standard deviations that the colours span


class Heat(NamedTuple):
    tree: Dendrogram
    columns: list[str]  # (T,)
    scores: np.ndarray  # (k, T), in standard deviations of the rows from the mean
    means: list[list[str]]  # (k, T), as a cell has room for them
    shares: np.ndarray  # (k,) of the groups, or of the rows
    reach: float  # the score that takes the deepest colour


def heat_of(fit: FitRecord, level: str) -> Heat:
    tree, order, profiles = tree_of(fit, level), trait_order(fit), profiles_of(fit, level)
    scores, means = (x[tree.order][:, order] for x in (profiles.scores, profiles.means))
    if level == "groups":
        shares = np.bincount(fit.group_metaclusters) / fit.n_groups
    else:
        shares = fit.population_shares
    reach = np.clip(np.quantile(np.abs(np.nan_to_num(scores)), 0.99), *SCALE)
    traits = traits_of(fit)
    numeric = traits.numeric[order]
    columns = [
        feature_label(fit, traits.features[i]) if traits.numeric[i] else traits.names[i]
        for i in order
    ]
    by_column = [
        _written(x) if own else [f"{p:.0%}" for p in x.clip(0)]
        for x, own in zip(means.T, numeric, strict=True)
    ]
    written = np.where(np.isnan(means), "", np.array(by_column).T).tolist()
    return Heat(
        tree,
        columns,
        scores,
        written,
        shares[tree.order],
        float(reach),
    )


def _written(means: np.ndarray) -> list[str]:
    """With two or three digits of their range."""
    known = means[np.isfinite(means)]
    width = (np.ptp(known) or np.abs(known).max() or 1) if len(known) else 1
    places = max(0, 1 - int(np.floor(np.log10(width / 5))))
    if places > 5 or np.abs(known).max(initial=0) >= 1e6:
        return [f"{mean:.3g}" for mean in means]
    return [f"{mean:z,.{places}f}" for mean in means]
