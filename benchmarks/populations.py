"""Populations on two halves of the labelled sets, beside peers; rare ones; and many.

python benchmarks/populations.py [design] [held] [peers] [rare] [thinned] [many]

The method was designed on DESIGN and on simulations. HELD is only ever scored.
`peers` needs `pip install flowsom`, here or for the Python that FLOWSOM_PYTHON names.
"""

import itertools
from collections import defaultdict

import numpy as np
from common import ari, flowsom, run, show
from metaclusters import SEEDS, Labelled, sets, show_means
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.decomposition import PCA
from sklearn.metrics.cluster import contingency_matrix
from sklearn.mixture import GaussianMixture

import torchsan as ts

DESIGN = ("bcrxl_lineage", "gvhd", "covid_pbmc", "gas_drift")
DESIGN += ("bbc_minilm", "indian_pines", "skab_pump", "hillenbrand_vowels")
HELD = ("hipc_tcell", "kang_ifnb", "mmd_cytof", "onze_vowels")
HELD += ("sgd_minilm", "eth80_resnet18", "rfid_older")
PEER_ROWS = 20_000


def score(names: tuple[str, ...]) -> None:
    """Each fit has another seed, and its rows in another order."""
    for name in sets(names):
        data = Labelled.read(name)
        scores = defaultdict(list)
        found = []
        for seed in SEEDS[:2]:
            order = np.random.default_rng(seed).permutation(len(data.values))
            shuffled = data.take(order)
            fit = shuffled.fit(seed)
            found.append(fit.obs_metaclusters[np.argsort(order)])
            scores["untold"].append(data.score_rows(found[-1]))
            scores["found"].append(fit.n_obs_metaclusters)
            told = fit.cut(obs=data.number("row_label"))
            scores["told"].append(shuffled.score_rows(told.obs_metaclusters))
            scores["seconds"].append(fit.fit_seconds)
        show_means(name, scores | {"between orders": [ari(*found)]})


def peers() -> None:
    """On a sample, with over 100 features as 40 components. All but HDBSCAN are told the number."""
    for name in sets(DESIGN + HELD):
        data = Labelled.read(name)
        data = data.take(np.random.default_rng(0).permutation(len(data.values))[:PEER_ROWS])
        values = data.values
        if values.shape[1] > 100:
            values = PCA(40, random_state=0).fit_transform(values)
        k = data.number("row_label")
        labels = {
            "k-means": KMeans(k, n_init=3, random_state=0).fit_predict(values),
            "mixture": GaussianMixture(k, random_state=0).fit_predict(values),
            "FlowSOM": flowsom(values, k, 0)[0],
            "HDBSCAN": HDBSCAN(min_cluster_size=25, copy=True).fit_predict(values),
        }
        show_means(name, {peer: [data.score_rows(found)] for peer, found in labels.items()})


def best_f1(labels: np.ndarray, is_rare: np.ndarray) -> float:
    table = contingency_matrix(is_rare, labels)
    return float((2 * table[1] / (table.sum(0) + is_rare.sum())).max())


def with_rare(n_rare: int, distance: float, d: int, seed: int) -> tuple[ts.GroupedData, np.ndarray]:
    """A million skewed rows, and a population this many sd from the largest, on its free side."""
    truth = ts.simulate("realistic", n_groups=100, group_size=10_000, n_features=d, seed=seed)
    rng = np.random.default_rng(seed)
    sizes = np.bincount(truth.obs_clusters)
    means = np.array([truth.values[truth.obs_clusters == k].mean(0) for k in range(len(sizes))])
    largest = truth.values[truth.obs_clusters == sizes.argmax()] - means[sizes.argmax()]
    root = np.linalg.cholesky(np.cov(largest.T))
    directions = rng.normal(size=(20, d))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    places = means[sizes.argmax()] + distance * directions @ root.T
    place = places[np.linalg.norm(places[:, None] - means, axis=2).min(1).argmax()]
    is_rare = rng.permutation(len(truth.values)) < n_rare
    values = truth.values.copy()
    values[is_rare] = place + rng.normal(size=(n_rare, d)) @ root.T
    return ts.GroupedData(values, truth.groups), is_rare


def rare() -> None:
    show("features", "rows", "distance", "F1 of each seed", "populations (7 are true)")
    cases = [(100, 6), (100, 8), (100, 12), (30, 8), (300, 8), (1000, 6), (1000, 8)]
    for d, (n_rare, distance) in itertools.product((3, 10), cases):
        results = []
        for seed in SEEDS:
            data, is_rare = with_rare(n_rare, distance, d, seed)
            fit = ts.fit(ts.FiSAN(), data, ts.CAVI(effort=0.1), seed=seed)
            results.append(
                (round(best_f1(fit.obs_metaclusters, is_rare), 2), fit.n_obs_metaclusters)
            )
        show(d, n_rare, distance, *zip(*results, strict=True))
    for d in 3, 10:
        fits = (
            ts.fit(ts.FiSAN(), with_rare(0, 8, d, seed)[0], ts.CAVI(effort=0.1))
            for seed in range(10)
        )
        show(d, 0, "", "", [fit.n_obs_metaclusters for fit in fits])


def thinned() -> None:
    """Each type of cell in turn is thinned to 0.05% of the rows. Ungated cells are left out."""
    show("set", "F1 by type")
    for name in "bcrxl_lineage", "hipc_tcell":
        data = Labelled.read(name)
        data = data.take(np.flatnonzero(data.truth() != "ungated"))
        scores = {}
        for label in np.unique(data.truth()).tolist():
            inside = data.truth() == label
            chance = 0.0005 * (~inside).sum() / inside.sum()
            kept = ~inside | (np.random.default_rng(0).random(len(inside)) < chance)
            labels = data.take(np.flatnonzero(kept)).fit(0).obs_metaclusters
            scores[label] = round(best_f1(labels, inside[kept]), 2)
        show(name, scores)


def many() -> None:
    show("populations", "features", "tails", "ARI", "found", "atoms", "seconds")
    for k, d, dof in (60, 5, 1000), (200, 8, 1000), (200, 8, 7), (200, 30, 7):
        rng = np.random.default_rng(0)
        truth = rng.integers(k, size=150 * k)
        values = rng.normal(0, 30 / d**0.5, (k, d))[truth] + rng.standard_t(dof, (len(truth), d))
        fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, np.arange(len(truth)) % 50))
        found = fit.n_obs_metaclusters, fit.n_obs_clusters
        show(k, d, f"t({dof})", ari(truth, fit.obs_metaclusters), *found, fit.fit_seconds)


if __name__ == "__main__":
    cases = {"design": lambda: score(DESIGN), "held": lambda: score(HELD), "peers": peers}
    run(cases | {"rare": rare, "thinned": thinned, "many": many})
