"""Known labels, weekly updates and the groups' vectors.

python benchmarks/living.py [case ...], with the cases named at the end of this file
"""

import itertools
import tempfile

import numpy as np
import polars as pl
from common import ari, run, show
from metaclusters import SEEDS, Labelled
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchsan as ts
from torchsan.data.designs import Design
from torchsan.data.simulate import Simulation, draw_mixture, nested_parameters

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


def week(number: int, seed: int, skew: float) -> Simulation:
    """Four kinds, whose mixes and numbers drift. A seventh population appears in week 5."""
    rng, lasting = np.random.default_rng([seed, number]), np.random.default_rng(seed)
    design = Design(n_features=4, n_group_clusters=4, n_obs_clusters=7, separation=6.0)
    mixes, centres, shapes = nested_parameters(design, lasting)
    mixes = (mixes + 0.02) * np.exp(0.1 * number * lasting.normal(size=7))
    mixes[:, 6] = 0.12 * mixes[:, :6].sum(1) * (number >= 5)
    kinds = rng.choice(4, 60, p=rng.dirichlet([8] * 4))
    truth = draw_mixture(
        rng, mixes / mixes.sum(1)[:, None], centres, shapes, kinds, np.full(60, 200)
    )
    own = centres[truth.obs_clusters]
    values = own + np.expm1(skew * (truth.values - own)) / skew if skew else truth.values
    return truth._replace(values=values, groups=truth.groups + 60 * number)


def retained(fits: list[ts.Fit], truths: list[Simulation]) -> list[float]:
    """In the worst week, the shares of rows and groups that have their true set's first number."""
    kept = []
    for level in "obs", "group":
        found = [getattr(fit, f"{level}_metaclusters") for fit in fits]
        true = [getattr(truth, f"{level}_clusters") for truth in truths]
        first = np.array([np.bincount(found[0][true[0] == x]).argmax() for x in np.unique(true[0])])
        weekly = ((x[y < len(first)], y[y < len(first)]) for x, y in zip(found, true, strict=True))
        kept.append(min(np.mean(x == first[y]) for x, y in weekly))
    return kept


def weeks() -> None:
    """Ten weeks. The scores are of the last week's rows and groups."""
    heading = "rows kept", "groups kept", "row ARI", "group ARI", "seconds: week 2", "week 10"
    show("populations", "seed", "by", *heading, "changes")
    for skew, seed in itertools.product((0, 0.2), range(2)):
        truths = [week(number, seed, skew) for number in range(10)]
        updated = [ts.fit(ts.FiSAN(), truths[0].data)]
        refitted = updated.copy()
        for truth in truths[1:]:
            updated.append(updated[-1].update(truth.data))
            refitted.append(
                ts.fit(ts.FiSAN(), truth.data, init_from=refitted[-1], keep_numbers=True)
            )
        every = (
            np.concatenate([getattr(x, name) for x in truths]) for name in ("values", "groups")
        )
        whole, last = [ts.fit(ts.FiSAN(), ts.GroupedData(*every))] * 2, truths[-1]
        for name, fits in ("update", updated), ("keep_numbers", refitted), ("all rows", whole):
            scores = (
                ari(fits[-1].obs_metaclusters[-len(last.values) :], last.obs_clusters),
                ari(fits[-1].group_metaclusters[-60:], last.group_clusters),
            )
            events = [
                x.changes().filter(pl.col("change") != "kept")
                for x in fits[1:]
                if fits is not whole
            ]
            changes = [f"{n}: {x[0]} {x[1]}" for n, own in enumerate(events, 1) for x in own.rows()]
            times = fits[1].fit_seconds, fits[-1].fit_seconds
            kind = "skewed" if skew else "normal"
            kept = ("", "") if fits is whole else retained(fits, truths)
            show(kind, seed, name, *kept, *scores, *times, "; ".join(changes))


def halves() -> None:
    """Real data in two random halves of its rows: what keeps its number after the second."""
    show("data", "by", "rows kept", "groups kept", "changes")
    for name in "hipc_tcell", "bcrxl_lineage", "japanese_vowels", "covid_pbmc":
        data = Labelled.read(name)
        first, second = ts.GroupedData(data.values, data.groups).split(0.5)
        fit = ts.fit(ts.FiSAN(), first)
        before = fit.predict(first, all_new=True)
        for by, keys in ("update", {"forget": 0}), ("keep_numbers", {"keep_numbers": True}):
            after = (later := ts.fit(ts.FiSAN(), second, init_from=fit, **keys)).predict(
                first, True
            )
            levels = "obs_metaclusters", "group_metaclusters"
            kept = (np.mean(getattr(before, x) == getattr(after, x)) for x in levels)
            changes = later.changes().filter(pl.col("change") != "kept")
            show(
                name,
                by,
                *kept,
                "; ".join(f"{x[0]} {x[1]} ({x[-1] or 0:.1%})" for x in changes.rows()),
            )


def exports() -> None:
    """The shares of held-out rows and groups that an export labels as its fit does."""
    show("data", "atoms withheld", "rows", "groups", "change in log-density")
    for name in "hipc_tcell", "bcrxl_lineage", "japanese_vowels", "covid_pbmc", "mice_protein":
        data = Labelled.read(name)
        first, second = ts.GroupedData(data.values, data.groups).split(0.5)
        fit = ts.fit(ts.FiSAN(), first)
        with tempfile.TemporaryDirectory() as folder:
            fit.save(folder, rows=False)
            export = ts.load(folder)
            whole, copy = (x.predict(second, all_new=True) for x in (fit, export))
        levels = "obs_metaclusters", "group_metaclusters"
        same = (np.mean(getattr(whole, x) == getattr(copy, x)) for x in levels)
        change = copy.mean_log_density - whole.mean_log_density
        show(name, int((export.atoms()["size"] == 0).sum()), *same, change)


if __name__ == "__main__":
    run(
        {
            "labels": labels,
            "left_out": left_out,
            "vectors": vectors,
            "weeks": weeks,
            "halves": halves,
            "exports": exports,
        }
    )
