"""Batch offsets: removed where the design shows them, and left where they may be biology."""

import json

import numpy as np
import polars as pl
import pytest
from conftest import ROOT
from helpers import QUICK, ari

import torchsan as ts
from torchsan.batches.nesting import kind_shifts
from torchsan.metaclusters.two_way import batch_shifts

CENTRES = 7.0 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0.3, 1]])
MIXES = np.array([[0.5, 0.3, 0.1, 0.1], [0.1, 0.2, 0.3, 0.4]])


def study(kinds, batches, size=2.0, mixes=MIXES, rows=150, seed=0):
    """A table with `kind`, `day` and `truth`, and the days' offsets."""
    rng, groups = np.random.default_rng(seed), np.arange(len(kinds)).repeat(rows)
    offsets = size * rng.choice([-1, 1], (max(batches) + 1, 3)) * rng.uniform(0.5, 1, 3)
    kind, day = np.array(kinds)[groups], np.array(batches)[groups]
    truth = (rng.random((len(groups), 1)) > np.cumsum(mixes, 1)[kind]).sum(1).clip(max=3)
    values = CENTRES[truth] + offsets[day] + rng.normal(size=(len(groups), 3))
    columns = dict(zip("abc", values.T, strict=True))
    labels = {"g": groups, "kind": kind, "day": [f"d{x}" for x in day], "truth": truth}
    return pl.DataFrame(labels | columns), offsets


def fitted(table, method=QUICK, batch="day", **options):
    return ts.fit(
        ts.FiSAN(), ts.read_table(table, "g", list("abc"), batch=batch, **options), method
    )


def scores(fit, table):
    kinds = table.unique("g").sort("g")["kind"]
    return ari(fit.group_metaclusters, kinds), ari(fit.obs_metaclusters, table["truth"])


CROSSED = np.arange(16) % 2, np.arange(16) // 4


@pytest.mark.parametrize(
    "method", [QUICK, ts.SVI(effort=0.25), ts.Gibbs(burn_in=20, draws=20)], ids=lambda x: x.name
)
def test_offsets_are_recovered_and_both_levels_with_them(method):
    table, offsets = study(*CROSSED)
    fit = fitted(table, method)
    found = fit.batch_offsets()
    assert found["batch"].to_list() == ["d0", "d1", "d2", "d3"] and {*found["state"]} == {"removed"}
    np.testing.assert_allclose(np.diff(found[:, 2:], axis=0), np.diff(offsets, axis=0), atol=0.2)
    assert min(scores(fit, table)) > 0.97 and not {*fit.warning_codes} - {"not_converged"}


def test_without_a_batch_the_kinds_are_the_days_and_the_run_names_the_key():
    table, _ = study(*CROSSED, size=3, mixes=MIXES[[0, 0]], seed=1)
    sheet = table.select("g", "day").unique()
    assert "data.batch=day" in " ".join(fitted(table, batch=None, sample_sheet=sheet).notes)
    named = fitted(table.drop("day"), sample_sheet=sheet)
    assert named.n_group_metaclusters == 1 and "data.batch" not in " ".join(named.notes)


@pytest.mark.parametrize("batch", ["day", "g"])
def test_a_batch_with_no_effect_costs_nothing(batch):
    table, _ = study(*CROSSED, size=0)
    fit = fitted(table, batch=batch)
    assert (
        min(scores(fit, table)) > 0.98
        and np.abs(fit._result.preprocessing.correction.offsets).max() < 0.25
    )


def test_each_group_may_be_its_own_batch():
    table, _ = study(np.arange(12) % 2, np.arange(12))
    assert min(scores(fitted(table, batch="g"), table)) > 0.97


def test_rows_of_one_group_may_be_in_several_batches():
    table, _ = study(np.arange(16) // 2 % 2, np.arange(16) % 2)
    table = table.with_columns(pl.col("g") // 2)
    assert min(scores(fitted(table), table)) > 0.97


def test_a_batch_that_is_a_kind_keeps_its_biology_and_says_so():
    table, _ = study(np.arange(12) % 2, np.arange(12) % 2, size=1)
    fit = fitted(table)
    assert min(scores(fit, table)) > 0.97 and "batch_confounded" in fit.warning_codes


def test_groups_of_a_single_population_are_not_moved_onto_each_other():
    table, _ = study(np.arange(12) % 4, np.arange(12), size=0.2, mixes=np.eye(4))
    fit = fitted(table, batch="g")
    assert min(scores(fit, table)) > 0.97 and not fit._result.preprocessing.correction.offsets.any()
    assert "batch_not_removed" in fit.warning_codes


def test_a_sorted_sample_beside_whole_ones_stays_the_population_that_it_is():
    mixes = np.vstack([[0.4, 0.3, 0.3, 0], np.eye(4)[[1, 3]]])
    table, _ = study([0] * 6 + [1, 2], np.arange(8), size=0.8, mixes=mixes)
    fit = fitted(table, batch="g")
    assert scores(fit, table)[1] > 0.97
    assert fit.batch_offsets()["state"].to_list() == ["removed"] * 7 + ["not removed"]


def test_a_lone_groups_offset_is_shrunk_where_groups_differ_by_themselves():
    table, _ = study(np.zeros(13, int), np.arange(13) // 4, size=0.1, rows=300)
    own = np.array([1.0, -1] * 6 + [1])[table["g"]]
    fit = fitted(table.with_columns(a=pl.col("a") + own))
    assert fit.batch_offsets()["state"].to_list() == ["removed"] * 3 + ["shrunk"]
    assert np.ptp(
        fit._result.preprocessing.correction.offsets[:, 0]
    ) < 0.6 and "only a part" in " ".join(fit.notes)


def test_shifts_of_the_groups_points_are_taken_off_unless_they_may_be_a_kind():
    rng, (kinds, batches) = np.random.default_rng(0), CROSSED
    noise, shifts = rng.normal(0, 0.02, (16, 5)), rng.normal(0, 1, (4, 5))
    found = batch_shifts(np.eye(5)[kinds] + shifts[batches] + noise, batches, 4)
    np.testing.assert_allclose(np.diff(found, axis=0), np.diff(shifts, axis=0), atol=0.25)
    assert not batch_shifts(np.eye(5)[kinds] + noise, batches, 4).any()
    assert not batch_shifts(np.eye(5)[batches] + noise, batches, 4).any()


def test_a_lone_group_cannot_show_that_a_kind_recurs():
    """Batches 0 and 1 share only kind 0. Batch 2 is one group, which could be shifted anywhere."""
    kinds = np.array([0, 0, 0, 1, 1, 1, 2, 2, 2, 0, 0, 3, 3, 3, 3])
    batches = np.repeat([0, 1, 2], [9, 5, 1])
    rng = np.random.default_rng(0)
    points = np.eye(5)[kinds] + rng.normal(0, 0.1, (3, 5))[batches] + rng.normal(0, 0.005, (15, 5))
    assert np.linalg.norm(batch_shifts(points, batches, 3), axis=1).max() < 0.3


def test_kinds_are_found_net_of_a_batchs_effect_on_composition(tmp_path):
    mixes = np.array([[9, 1, 5, 1], [1, 9, 5, 1], [9, 1, 1, 20], [1, 9, 1, 20]])
    classes = np.arange(16) % 4
    table, _ = study(classes, classes // 2, 0, mixes / mixes.sum(1, keepdims=True), rows=300)
    fitted(table := table.with_columns(pl.col("kind") % 2)).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit").cut(groups=2)
    assert scores(fit, table)[0] == 1 > scores(fitted(table, batch=None).cut(groups=2), table)[0]
    assert fit.group_distances()[0, 2] < fit.group_distances()[0, 1]
    for new in table, table.with_columns(day=pl.col("day") + " again"):
        assert ari(fit.predict(new, all_new=True).group_metaclusters, classes % 2) == 1


def test_predict_uses_known_offsets_and_learns_new_ones(tmp_path):
    table, _ = study(np.arange(20) % 2, np.arange(20) // 4)
    old, new = table.filter(pl.col("day") != "d4"), table.filter(day="d4")
    fitted(old).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit")
    assert np.array_equal(fit.predict(old).obs_metaclusters, fit.obs_metaclusters)
    assert len(fit.label(old)) == len(old)
    for rows, note in (new, "offsets of 1 batch"), (new.drop("day"), "name no batch"):
        found = fit.predict(rows)
        assert ari(found.obs_metaclusters, new["truth"]) > 0.97 and note in " ".join(found.notes)
        assert found.mean_log_density > found.training_log_density - 0.15
    corrected = (
        fit.corrected(table)
        .hstack([table["truth"]])
        .group_by("truth", "batch")
        .agg(pl.col("a").mean())
    )
    assert corrected.group_by("truth").agg(pl.col("a").std())["a"].max() < 0.2
    holed = new.with_columns(a=pl.when(pl.int_range(pl.len()) % 9 > 0).then("a"))
    filled = fit.predict(holed, impute=True).imputed
    assert (
        np.allclose(filled[:, 1], new["b"])
        and abs(np.mean(filled[::9, 0] - new["a"].to_numpy()[::9])) < 0.8
    )
    again = ts.fit(ts.FiSAN(), ts.read_table(table, "g", list("abc"), batch="day"), init_from=fit)
    assert np.array_equal(
        again._result.preprocessing.correction.offsets[:4],
        fit._result.preprocessing.correction.offsets,
    )
    assert min(scores(again, table)) > 0.97


def test_gaps_and_categories_beside_the_shifted_features():
    table, _ = study(*CROSSED)
    table = table.with_columns(
        b=pl.when(pl.int_range(pl.len()) % 7 > 0).then("b"), even=pl.col("truth") % 2
    )
    data = ts.read_table(table, "g", ["even", *"abc"], batch="day", missing="marginalize")
    fit = ts.fit(ts.FiSAN(), data, QUICK)
    assert min(scores(fit, table)) > 0.9 and "offset_even" not in fit.batch_offsets()


@pytest.mark.parametrize(
    ("batch", "said"),
    [("dya", "neither the table nor the sample sheet"), ("holed", "is empty for rows of '0'")],
)
def test_an_unusable_batch_is_refused(batch, said):
    table = study(*CROSSED)[0].with_columns(holed=pl.when(pl.col("g") > 0).then("day"))
    with pytest.raises(ts.InputError, match=said):
        ts.read_table(table, "g", list("abc"), batch=batch)


def test_a_store_whose_sheet_is_gone_says_that_the_batch_went_with_it(tmp_path):
    table, sheet = study(*CROSSED)[0], tmp_path / "sheet.csv"
    table.select("g", "day").unique().write_csv(sheet)
    table.drop("day").write_csv(rows := tmp_path / "rows.csv")
    ts.read_table(rows, "g", list("abc"), batch="day", sample_sheet=sheet, store=tmp_path / "store")
    moved = sheet.rename(tmp_path / "moved.csv")
    with pytest.raises(ts.InputError, match=r"sheet\.csv is gone.*data\.sample_sheet"):
        ts.read_table(tmp_path / "store")
    assert ts.read_table(tmp_path / "store", sample_sheet=moved).batches is not None


@pytest.mark.slow
def test_the_command_from_a_store_with_held_out_rows(cli, tmp_path):
    table, _ = study(*CROSSED)
    table.drop("kind", "truth").with_columns(note=pl.col("a") * 2).write_parquet("rows.parquet")
    keys = "data.path=rows.parquet", "data.group=g", "data.batch=day", "data.describe=[note]"
    more = "data.store=store", "data.holdout=0.2", "inference=svi", "output.corrected=true"
    status, printed = cli("train", *keys, *more, "run_dir=a")
    assert status == 0 and "Removed the offsets of 4 batches" in printed
    summary = json.loads((tmp_path / "a" / "summary.json").read_text())
    assert (summary["n_group_metaclusters"], summary["n_obs_metaclusters"]) == (2, 4)
    assert summary["heldout_log_density"] > -5.7 and not summary["warnings"]
    assert pl.read_csv("a/corrected.csv").columns == ["row", "group", "batch", "a", "b", "c"]
    assert len(pl.read_csv("a/batch_offsets.csv")) == 4 and "day" in pl.read_csv("a/groups.csv")
    assert "<h2>Batches</h2>" in (tmp_path / "a" / "report.html").read_text()
    assert cli("train", "data.path=store", "output.report=false", "run_dir=b")[0] == 0
    assert (
        "median_note" in pl.read_csv("b/medians.csv")
        and len(pl.read_csv("b/batch_offsets.csv")) == 4
    )
    assert cli("predict", "run=a", "data.path=rows.parquet", "run_dir=c")[0] == 0
    assert ari(pl.read_csv("c/observations.csv")["obs_metacluster"], table["truth"]) > 0.97


def nested_study(seed, shift, mixes=MIXES[[0, 0]], kinds=None):
    """Six days, the first three of them with `shift` added."""
    days = np.arange(18) // 3
    table, _ = study(days // 3 if kinds is None else kinds, days, 0, mixes, seed=seed)
    own = np.random.default_rng(seed).normal(0, 0.12, (6, 3)) + np.outer(np.arange(6) < 3, shift)
    moved = table.select(*"abc").to_numpy() + own[days[table["g"]]]
    return table.with_columns(**dict(zip("abc", moved.T, strict=True)))


@pytest.mark.parametrize("seed", range(3))
def test_kinds_that_the_batches_are_nested_in_are_kept(seed, tmp_path):
    table = nested_study(seed, [2.0, 0, 1])
    fitted(table).save(tmp_path / "fit")
    fit = ts.load(tmp_path / "fit")
    assert scores(fit, table)[0] == 1 and "taken for kinds" in " ".join(fit.notes)
    found = fit.predict(table.with_columns(day=pl.col("day") + " again"), all_new=True)
    assert np.array_equal(found.group_metaclusters, fit.group_metaclusters)


def test_sets_of_batches_that_kinds_cut_across_are_no_kinds():
    table = nested_study(0, [2.0, 0, 1], MIXES, np.arange(18) % 2)
    assert min(scores(fitted(table), table)) > 0.97


def test_offsets_that_scatter_at_random_are_seldom_taken_for_kinds():
    rng = np.random.default_rng(0)
    samples = (rng.normal(size=(n, r)) for n in (4, 6, 12) for r in (1, 3) for _ in range(25))
    alike = np.full((4, 3), 50.0)
    assert sum(kind_shifts(x, alike, x[:4]) is not None for x in samples) <= 0.05 * 150


def test_a_new_batch_with_an_old_name_gets_its_own_offset(tmp_path):
    table, offsets = study(*CROSSED)
    fitted(table).save(tmp_path / "fit")
    fit, (week, _) = ts.load(tmp_path / "fit"), study(*CROSSED, size=0, seed=5)
    days = week["day"].str.slice(1).cast(int).to_numpy()
    for order, n_reused in ([0, 1, 2, 3], 0), ([0, 1, 3, 2], 2):
        moved = week.select(*"abc").to_numpy() + offsets[order][days]
        new = week.with_columns(pl.col("g") + 100, **dict(zip("abc", moved.T, strict=True)))
        found, updated = fit.predict(new), fit.update(new)
        assert min(*scores(found, new), *scores(updated, new)) > 0.97
        assert ("contradict the offsets" in " ".join(found.notes)) == bool(n_reused)
        assert len(updated.batch_offsets()) == 4 + n_reused


def test_a_new_batch_may_lie_far_from_fitted_ones_that_were_alike():
    table, _ = study(*CROSSED, size=0.0)
    later = table.filter(day="d0").with_columns(pl.col("a", "b", "c") + 3, day=pl.lit("new"))
    found = fitted(table).update(later).batch_offsets().filter(batch="new")
    np.testing.assert_allclose(found["offset_a", "offset_b", "offset_c"], 3, atol=0.2)


def test_nested_kinds_that_their_mixes_show_need_no_offsets_left():
    table = nested_study(0, [2.0, 0, 1], MIXES)
    fit = fitted(table)
    assert (
        fit._result.preprocessing.correction.kind_shifts is None and min(scores(fit, table)) > 0.97
    )


def test_the_components_files_keep_their_keys(tmp_path):
    table, _ = study(*CROSSED)
    fit = fitted(table.with_columns(known=pl.col("truth").cast(str)), labels="known")
    fit.save(tmp_path / "fit")
    shared = {"centre", "axes", "sizes", "means", "covariances"}
    of_batches = (
        "column names offsets states of_group features of_piece reach group_scatter variance"
    )
    of_populations = "limits closed populations steps counts overlaps origins"
    for file, keys in ("batches.npz", of_batches), ("pieces.npz", of_populations):
        with np.load(tmp_path / "fit" / file) as arrays:
            assert set(arrays) == shared | set(keys.split())


def test_a_saved_correction_without_a_group_scatter_takes_a_third_of_its_reach():
    correction = ts.load(ROOT / "tests/formats/v3/train/fit")._result.preprocessing.correction
    assert correction.group_scatter == correction.reach / 3 > 0
