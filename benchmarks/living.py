"""Known labels, weekly updates and the groups' vectors.

python benchmarks/living.py [case ...], with the cases named at the end of this file
"""

import numpy as np
from common import run, show
from metaclusters import SEEDS, Labelled
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchsan as ts

PEER_ROWS = 20_000


def some_rows(data: Labelled, seed: int) -> np.ndarray:
    """Whether each row is labelled: two samples of the cytometry, or else one row in a hundred."""
    rng = np.random.default_rng(seed)
    if data.name == "hipc_tcell":
        return np.isin(data.groups, rng.choice(np.unique(data.groups), 2, replace=False))
    return rng.random(len(data.values)) < 0.01


def populations(data: Labelled, known: np.ndarray) -> np.ndarray:
    rows = ts.GroupedData(data.values, data.groups, labels=np.where(known, data.truth(), ""))
    return ts.fit(ts.FiSAN(), rows).observations()["population"].to_numpy().astype(str)


def unnamed(found: np.ndarray) -> np.ndarray:
    return np.char.startswith(found, "unnamed")


def labels() -> None:
    """Accuracy on the other rows, for each draw of the labelled ones."""
    show("data", "torchsan", "LDA", "random forest", "left unnamed")
    for name in "hipc_tcell", "covid_pbmc", "kang_ifnb", "gas_drift":
        data = Labelled.read(name)
        for seed in SEEDS:
            known, truth = some_rows(data, seed), data.truth().astype(str)
            found, rng = populations(data, known)[~known], np.random.default_rng(seed)
            train, test = (rng.permutation(np.flatnonzero(x))[:PEER_ROWS] for x in (known, ~known))
            peers = [
                peer.fit(data.values[train], truth[train]).score(data.values[test], truth[test])
                for peer in (LinearDiscriminantAnalysis(), RandomForestClassifier(random_state=0))
            ]
            show(name, np.mean(found == truth[~known]), *peers, unnamed(found).mean())


def left_out() -> None:
    """Each of the five largest populations in turn has no labels."""
    show("data", "left out", "its share", "of its rows unnamed", "of the others unnamed")
    for name in "hipc_tcell", "covid_pbmc":
        data = Labelled.read(name)
        names, sizes = np.unique(truth := data.truth(), return_counts=True)
        for absent in names[np.argsort(-sizes)[:5]]:
            own = truth == absent
            new = unnamed(populations(data, some_rows(data, 0) & ~own))
            show(name, absent, own.mean(), new[own].mean(), new[~own].mean())


def vectors() -> None:
    """Speakers of held-out utterances, by logistic regression."""
    data = Labelled.read("japanese_vowels")
    names, first = np.unique(data.groups, return_index=True)
    speakers = dict(zip(names, data.truth("group_label")[first], strict=True))
    show("held out", "accuracy", "on standardized vectors", "on the groups' means")
    for seed in SEEDS:
        held = np.isin(data.groups, np.random.default_rng(seed).permutation(names)[:192])
        train, test = (ts.GroupedData(data.values[x], data.groups[x]) for x in (~held, held))
        fit = ts.fit(ts.FiSAN(), train, seed=seed)
        tables = fit.embedding(), fit.predict(test).embedding()
        known, wanted = ([speakers[name] for name in table["group"]] for table in tables)
        own = [table.drop("group").to_numpy() for table in tables]
        means = [
            np.add.reduceat(x.values, x.offsets[:-1]) / x.group_sizes[:, None]
            for x in (train, test)
        ]
        scaled = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
        tries = (LogisticRegression(), own), (scaled, own), (scaled, means)
        show(len(wanted), *(x.fit(a, known).score(b, wanted) for x, (a, b) in tries))


if __name__ == "__main__":
    run({"labels": labels, "left_out": left_out, "vectors": vectors})
