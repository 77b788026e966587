"""Numbers and names that last, through `keep_numbers` and through updates."""

import numpy as np
import polars as pl
import pytest
import safetensors.numpy
from helpers import QUICK, ari

import torchsan as ts

CENTRES = 9.0 * np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2.5, 2.5]])
FIRST = [[6, 3, 1, 0.5, 0], [1, 2, 6, 2, 0]]
SECOND = [[5, 4, 1, 2, 2], [1, 2, 5, 4, 2]]


def week(mixes=FIRST, kinds=(14, 6), centres=CENTRES, skew=0.0, seed=0):
    """With a skew the model fails, so that the populations come from the second fit."""
    rng, mixes = np.random.default_rng(seed), np.array(mixes, float)
    kind = np.repeat(np.arange(len(kinds)), kinds).repeat(200)
    truth = (rng.random((len(kind), 1)) > np.cumsum(mixes / mixes.sum(1)[:, None], 1)[kind]).sum(1)
    noise, groups = rng.normal(size=(len(kind), 2)), np.arange(len(kind)) // 200
    if skew:
        noise = np.expm1(skew * noise) / skew + rng.normal(0, 0.4, (sum(kinds), 2))[groups]
    values = dict(zip("ab", (centres[truth] + noise).T, strict=True))
    return pl.DataFrame(values | {"g": groups + 100 * seed, "truth": truth, "true_kind": kind})


def fitted(table, **options):
    return ts.fit(ts.FiSAN(), ts.read_table(table, "g", ["a", "b"]), QUICK, **options)


def refitted(earlier, table):
    return fitted(table, init_from=earlier, keep_numbers=True)


def numbers(result, table):
    """The number of each true population, and of each true kind, which nearly all must have."""
    found = []
    rows = result.observations().join(result.groups(), "group", maintain_order="left")
    for truth, labels in (
        (table["truth"].to_numpy(), result.obs_metaclusters),
        (table["true_kind"].to_numpy(), rows["group_metacluster"].to_numpy()),
    ):
        found.append({x: np.bincount(labels[truth == x]).argmax() for x in np.unique(truth)})
        assert np.mean([found[-1][x] for x in truth] == labels) > 0.98
    return found


def names(fit, column="obs_metacluster"):
    """Each population's name by its number, or each kind's."""
    return dict(fit.names().drop_nulls(column)[column, "name"].rows())


def events(fit):
    return set(fit.changes().filter(pl.col("change") != "kept")[:, :4].rows())


@pytest.fixture(scope="module", params=[0.0, 0.25], ids=["atoms", "pieces"])
def skew(request):
    return request.param


@pytest.fixture(scope="module")
def first(skew, tmp_path_factory):
    table = week(skew=skew)
    fit = fitted(table)
    folder = tmp_path_factory.mktemp("first")
    fit.save(folder)
    assert (folder / "pieces.npz").exists() == (skew > 0)
    return fit.cut(names={"populations": {1: "B"}, "kinds": {0: "well"}}), numbers(fit, table)


@pytest.fixture(scope="module")
def plain():
    return fitted(week())


both_ways = pytest.mark.parametrize("follow", [refitted, ts.Fit.update], ids=["refit", "update"])


@both_ways
def test_sizes_change_and_a_population_appears(first, skew, follow, tmp_path):
    (earlier, (populations, kinds)), table = first, week(SECOND, (6, 14), skew=skew, seed=1)
    follow(earlier, table).save(tmp_path)
    fit = ts.load(tmp_path)
    assert numbers(fit, table) == [populations | {4: 4}, kinds]
    assert events(fit) == {("population", "appeared", None, 4)}
    assert "population 4 appeared" in repr(fit)
    assert fit.names()["name"].to_list() == [None, "B", None, None, None, "well", None]
    later = week(SECOND, skew=skew, seed=2)
    assert numbers(fit.predict(later), later) == [populations | {4: 4}, kinds]


@both_ways
def test_a_kind_appears_and_is_the_largest(first, skew, follow):
    table = week([*FIRST, [1, 9, 0, 5, 0]], (5, 5, 12), skew=skew, seed=1)
    fit = follow(first[0], table)
    assert numbers(fit, table)[1] == first[1][1] | {2: 2}
    assert events(fit) == {("kind", "appeared", None, 2)}


def test_a_number_that_has_vanished_is_not_used_again(first, skew):
    gone = first[1][0][3]
    fit = refitted(first[0], week([[6, 3, 1, 0, 0], [1, 2, 6, 0, 0]], skew=skew, seed=1))
    assert events(fit) == {("population", "vanished", gone, None)}
    table = week([[6, 3, 1, 0, 1], [1, 2, 6, 0, 1]], skew=skew, seed=2)
    assert numbers(refitted(fit, table), table)[0][4] == 4


def test_an_update_remembers_what_the_new_rows_lack(first, skew, tmp_path):
    earlier, (populations, kinds) = first
    fit = earlier.update(week([[6, 3, 1, 0, 0]], (8,), skew=skew, seed=1))
    assert {(of, change, now) for of, change, _, now in events(fit)} == {
        ("population", "absent", populations[3]),
        ("kind", "absent", kinds[1]),
    }
    ts.write_report(fit, tmp_path / "report.html")
    assert (
        fit.metaclusters(of="kinds")["n_groups"].to_list() == [8, 0] and fit.medians().height == 3
    )
    table = week(skew=skew, seed=2)
    assert numbers(fit.predict(table), table) == numbers(fit.update(table), table) == first[1]


def test_a_population_splits_and_two_merge():
    near, apart = CENTRES.copy(), CENTRES.copy()
    near[1], apart[0], apart[1] = near[0], [-3, 0], [3, 0]
    mixes = [[6, 3, 1, 0.5, 0], [2, 1, 6, 2, 0]]
    two = refitted(fitted(week(mixes, centres=near)), week(mixes, centres=apart, seed=1))
    assert events(two) == {("population", "split", 0, 0), ("population", "split", 0, 3)}
    one = refitted(two, week(mixes, centres=near, seed=2))
    assert events(one) == {("population", "merged", 0, 0), ("population", "merged", 3, 0)}


@both_ways
def test_the_kind_that_is_like_the_old_one_keeps_its_name(follow):
    noisy = week([[6, 3, 1, 1, 0]], (20,)).group_by("g", maintain_order=True).head(30)
    earlier = fitted(noisy).cut(names={"kinds": {0: "well"}})
    fit = follow(earlier, table := week([[6, 3, 1, 1, 0], [3, 4, 2, 1, 0]], (6, 14), seed=1))
    assert events(fit) == {("kind", "split", 0, 0), ("kind", "split", 0, 1)}
    assert numbers(fit, table)[1] == {0: 0, 1: 1}
    assert names(fit, "group_metacluster") == {0: "well", 1: "well 2"}


def test_the_population_that_is_like_the_old_one_keeps_its_number():
    near, apart = CENTRES.copy(), CENTRES.copy()
    near[1], apart[0], apart[1] = near[0], [1.5, 0], [-3.5, 0]
    mixes = [[3, 6, 1, 0.5, 0], [1, 2, 6, 2, 0]]
    fit = refitted(fitted(week(mixes, centres=near)), table := week(mixes, centres=apart, seed=1))
    assert events(fit) == {("population", "split", 0, 0), ("population", "split", 0, 3)}
    assert numbers(fit, table)[0][0] == 0


def cut_otherwise(fit, **numbers):
    """As if the automatic cut had come out so, as on real data it may by chance."""
    cuts = fit.cut(**numbers)._result.cuts._replace(asked=fit._result.cuts.asked)
    return ts.Fit(fit._result.with_partition(cuts=cuts))


CLOSE = np.array([[0, 0], [5.5, 0], [0, 12], [12, 12], [0, 0]])
THREE_KINDS = [[6, 3, 1, 1, 0], [4, 4, 2, 1, 0], [1, 1, 6, 2, 0]]


def test_a_gap_that_was_there_before_is_no_split():
    first, second = (week(THREE_KINDS, (6, 6, 6), CLOSE, seed=seed) for seed in range(2))
    afresh = fitted(second)
    assert (afresh.n_obs_metaclusters, afresh.n_group_metaclusters) == (4, 3)
    earlier = cut_otherwise(fitted(first), obs=3, groups=2)
    assert not events(refitted(earlier, second))
    assert not events(earlier.update(second))


def test_many_more_rows_may_show_a_gap_that_was_there_before():
    few = week(centres=CLOSE).group_by("g", maintain_order=True).head(40)
    fit = refitted(cut_otherwise(fitted(few), obs=3), week(centres=CLOSE, seed=1))
    assert {change for _, change, *_ in events(fit)} == {"split"} and fit.n_obs_metaclusters == 4


def test_a_gap_that_has_opened_slowly_is_a_split_once_it_is_empty():
    wide = CLOSE * 1.0
    wide[1, 0] = 9
    fit = refitted(cut_otherwise(fitted(week(centres=wide)), obs=3), week(centres=wide, seed=1))
    assert {change for _, change, *_ in events(fit)} == {"split"} and fit.n_obs_metaclusters == 4


@both_ways
def test_the_users_merge_is_not_undone(first, skew, follow):
    fit = follow(first[0].cut(names={0: "x", 2: "x"}), week(skew=skew, seed=1))
    assert not events(fit) and names(fit) == {0: "x", 1: "B", 3: None}


def test_the_statistics_are_those_of_all_the_rows_less_what_is_forgotten(plain, tmp_path):
    tables = week(), week(seed=1)
    for forget in 0, 0.75:
        fit = plain.update(tables[1], forget)
        rows = pl.concat(
            x.with_columns(w=w) for x, w in zip(tables, (1.0 - forget, 1.0), strict=True)
        )
        wanted = rows.group_by("truth").agg(pl.sum("w"), mean=pl.col("a").dot("w") / pl.sum("w"))
        wanted = wanted.sort("w", descending=True)
        fit.save(tmp_path / str(forget))
        saved = safetensors.numpy.load_file(tmp_path / str(forget) / "posterior.safetensors")
        counts = saved["factors.pooled"]  # by group cluster and atom
        np.testing.assert_allclose(np.sort(counts.sum(0))[::-1], wanted["w"], atol=1, rtol=0)
        np.testing.assert_allclose(fit.atoms()["mean_a"], wanted["mean"], atol=0.01)
        assert fit.n_group_clusters == len(counts) == 2
        # The ELBO is of the new rows given the earlier ones, and so is near their predictive score.
        score = plain.predict(tables[1]).mean_log_density
        assert fit.elbo / fit.n_rows == pytest.approx(score, abs=0.02)


def test_a_fit_without_rows_at_its_limit_of_atoms_makes_room(tmp_path):
    data = ts.read_table(week(skew=0.25), "g", ["a", "b"])
    ts.fit(ts.CAM(max_obs_clusters=6), data, QUICK).save(tmp_path, rows=False)
    fit = ts.load(tmp_path).update(table := week(SECOND, skew=0.25, seed=1))
    assert fit.n_obs_clusters == 6 and ari(fit.obs_metaclusters, table["truth"]) > 0.97


def test_a_few_rows_merge_no_kinds(first, skew):
    for seed in range(1, 4):
        fit = first[0].update(week(skew=skew, seed=seed).group_by("g", maintain_order=True).head(2))
        assert names(fit, "group_metacluster") == names(first[0], "group_metacluster")


def test_labels_in_an_update_leave_the_other_names(plain):
    label = pl.when(pl.col("truth") == 4).then(pl.lit("fault"))
    earlier = plain.cut(names=dict(enumerate("abcd")))
    fit = earlier.update(table := week(SECOND, seed=1).with_columns(l=label), labels="l")
    assert list(names(fit).values()) == [*"abcd", "fault"]
    assert any("give data.labels=l" in note for note in fit.update(table).notes)


def test_an_update_keeps_the_design_and_takes_an_empty_column():
    def read(table):
        sheet = table.select("g", pair=pl.col("g") // 2, dose=pl.col("g") % 2).unique()
        return ts.read_table(table, "g", ["a", "b"], sample_sheet=sheet, missing="marginalize")

    earlier = ts.fit(ts.FiSAN(), read(week()), QUICK).cut(block="pair")
    fit = earlier.update(read(week(seed=1).with_columns(b=np.nan)))
    assert fit.associations()["test"].str.contains("within blocks").all()
    assert len(fit.associations()) and fit.n_obs_metaclusters == 4


def test_cutting_an_update_forgets_nothing_and_leaves_no_stale_changes(plain, tmp_path):
    fit = plain.update(week([[6, 3, 1, 0, 0], [1, 2, 6, 0, 0]], seed=1))
    assert names(fit.cut(obs=4)) == names(fit)
    with pytest.raises(ts.InputError, match="rows lack population"):
        fit.cut(obs=2)
    path = tmp_path / "names.csv"
    path.write_text("obs_metacluster,name\n0,'-x\n")  # as a run's own table escapes a formula
    assert fit.cut(names=path).changes()["name"][0] == "-x"
    with pytest.raises(ts.InputError, match="follows no earlier one"):
        fit.cut(names={0: "x", 1: "x"}).changes()


def test_what_cannot_be_updated_is_refused():
    table = week().with_columns(c=pl.col("truth").replace_strict([0, 1, 2, 3], list("xyxy")))
    data = ts.read_table(table, "g", ["a", "c"])
    with pytest.raises(ts.InputError, match="share their atoms"):
        ts.fit(ts.HDP(), data, QUICK).update(table)
    fit = ts.fit(ts.FiSAN(), data, QUICK)
    with pytest.raises(ts.InputError, match="level of a category"):
        fit.update(table.with_columns(pl.col("c").replace("x", "new")))
    with pytest.raises(ts.InputError, match="forget=1 cannot"):
        fit.update(table, 1)
    with pytest.raises(ts.InputError, match="need an earlier fit"):
        fitted(table, keep_numbers=True)


@pytest.mark.slow
def test_the_commands(cli):
    week().write_csv("1.csv")
    week(SECOND, seed=1).write_csv("2.csv")
    keys = "data.group=g", "data.features=[a,b]", "data.describe=[truth]", "inference.effort=0.25"
    assert cli("train", "data.path=1.csv", *keys, "output.report=false", "run_dir=a")[0] == 0
    assert cli("export", "run=a", "run_dir=small")[0] == 0
    for folder, *command in (
        ("b", "update", "run=small", "forget=0.1"),
        ("c", "train", "init_from=a", "keep_numbers=true"),
        ("d", "update", "run=b"),
    ):
        status, printed = cli(
            *command, "data.path=2.csv", "output.report=false", f"run_dir={folder}"
        )
        assert status == 0 and ("4 appeared" in printed) == (folder != "d"), printed
        assert pl.read_csv(f"{folder}/changes.csv").height == 5 + 2
        medians = pl.read_csv(f"{folder}/medians.csv")["median_truth"]
        assert medians[:4].equals(pl.read_csv("a/medians.csv")["median_truth"])
