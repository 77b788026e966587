"""Fitting rows that are not sorted by group."""

import numpy as np
import polars as pl
import pytest
import torch
from polars.testing import assert_frame_equal
from sklearn.metrics import adjusted_rand_score

import torchsan as ts
from torchsan.data.holding import file_values, sampling
from torchsan.data.holding.rows import Counting
from torchsan.data.reading import frames
from torchsan.inference import pairing
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.sweep import group_log_likelihoods, sweep
from torchsan.inference.methods import review
from torchsan.inference.runtime.devices import Placement
from torchsan.inference.search.settings import SearchSettings
from torchsan.results import quantiles

QUICK = ts.CAVI(effort=0.25)
SVI = SearchSettings(merge_sample_rows=5000).attached_to(ts.SVI(effort=0.25, batch_rows=4096))


def simulated(n_groups=60, group_size=100, seed=0):
    design = {"n_features": 2, "n_group_clusters": 3, "n_obs_clusters": 4, "separation": 6.0}
    table = ts.simulate(n_groups=n_groups, group_size=group_size, seed=seed, **design).table()
    return table.sample(fraction=1, shuffle=True, seed=0)


def both_ways(table, folder, features="y*", **options):
    table.write_parquet(folder / "rows.parquet", row_group_size=2000)
    path = folder / "rows.parquet"
    return [ts.read_table(path, "group", features, in_place=x, **options) for x in (True, False)]


@pytest.fixture
def as_if_many(monkeypatch):
    monkeypatch.setattr(review, "MANY_ROWS", 1000)
    monkeypatch.setattr(sampling, "SAMPLE_ROWS", (12_000, 12_000))
    monkeypatch.setattr(frames, "PART_CELLS", 8000)
    monkeypatch.setattr(file_values, "RECENT_BATCHES", 4)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("run", [1, 10])
def test_a_sweep_gives_the_sums_of_the_sorted_rows(tmp_path, backend, run):
    table = simulated().sort("group").with_row_index()
    table = table.sort((pl.col("index") // run).hash(0))
    unsorted, ordered = both_ways(table, tmp_path)
    q = ts.fit(ts.FiSAN(), ordered, QUICK)._result.posterior.factors
    family = q.bound.family
    log_weights = torch.rand(
        60, len(q.natural), generator=torch.Generator().manual_seed(0)
    ).double()
    found, expected = (
        (
            *sweep(blocks, family, q.natural, log_weights),
            group_log_likelihoods(blocks, family, q.natural, q.log_omega),
            blocks.log_base,
        )
        for data in (unsorted, ordered)
        for blocks in [Blocks(data, family, Placement(backend=backend), block_rows=700)]
    )
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("skewed", [False, True])
def test_a_whole_fit_is_that_of_the_sorted_rows(tmp_path, skewed):
    table = simulated()
    if skewed:  # the populations then come from the second fit
        table = table.with_columns((pl.col("^y.*$") / 6).exp())
    found, expected = (ts.fit(ts.FiSAN(), x, QUICK) for x in both_ways(table, tmp_path))
    assert (found._result.consensus is not None) == skewed
    assert found.elbo == pytest.approx(expected.elbo, rel=1e-7)
    found.save(tmp_path / "fit")
    for fit in found, ts.load(tmp_path / "fit"):
        for name in "observations", "groups", "composition", "medians", "examples":
            assert_frame_equal(getattr(fit, name)(), getattr(expected, name)(), abs_tol=1e-4)
        assert_frame_equal(fit.metaclusters(of="kinds"), expected.metaclusters(of="kinds"))
        assert_frame_equal(fit.label(table), expected.label(table))


def with_other_columns(table):
    rng = np.random.default_rng(0)
    site = pl.col("group").cast(pl.Int64) % 3
    return table.with_columns(
        w=rng.uniform(0.5, 2, len(table)),
        copies=rng.integers(1, 4, len(table)),
        site=site,
        shifted=pl.col("y1") + site,
        known=pl.when(pl.Series(rng.random(len(table)) < 0.2)).then("true_cluster"),
    )


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"weights": "copies", "weight_type": "frequency"},
        {"describe": ["w"]},
        {"labels": "known"},
        {"batch": "site", "features": ["shifted", "y2"]},
    ],
    ids=["sampling", "frequency", "describe", "labels", "batch"],
)
def test_other_columns_count_as_they_do_in_sorted_rows(tmp_path, options):
    table = with_other_columns(simulated())
    both = both_ways(table, tmp_path, **options)
    assert both[0].unsorted is not None
    found, expected = (ts.fit(ts.FiSAN(), x, QUICK) for x in both)
    is_exact = "batch" not in options  # its offsets are found from rows that are drawn at random
    assert found.elbo == pytest.approx(expected.elbo, rel=1e-6 if is_exact else 1e-3)
    for name in "groups", "composition", "medians":
        tables = getattr(found, name)(), getattr(expected, name)()
        assert_frame_equal(*tables, abs_tol=1e-3 if is_exact else 0.1, rel_tol=0 if is_exact else 1)
    assert_frame_equal(*(found.corrected(x) for x in both))


@pytest.mark.parametrize("all_new", [False, True])
@pytest.mark.parametrize("options", [{}, {"weights": "w", "transform": "standardize"}])
def test_a_prediction_makes_no_sorted_copy(tmp_path, monkeypatch, all_new, options):
    both = both_ways(with_other_columns(simulated()), tmp_path, **options)
    fit = ts.fit(ts.FiSAN(), both[1], QUICK)
    path = tmp_path / "rows.parquet"
    monkeypatch.setattr("torchsan.data.holding.counting_sort.sorted_positions", None)
    found, expected = (fit.predict(path, all_new, in_place=x) for x in (True, False))
    assert isinstance(found._result.rows.numbers, Counting)
    for name in "observations", "groups", "composition":
        assert_frame_equal(getattr(found, name)(), getattr(expected, name)())
    assert_frame_equal(*(fit.probabilities(path, all_new, in_place=x) for x in (True, False)))


def test_an_update_and_a_warm_start_are_those_of_the_sorted_rows(tmp_path):
    both = both_ways(simulated(), tmp_path)
    earlier = ts.fit(ts.FiSAN(), both[1].split(0.5)[0], QUICK)
    for go_on in earlier.update, lambda x: ts.fit(ts.FiSAN(), x, QUICK, init_from=earlier):
        found, expected = map(go_on, both)
        assert isinstance(found._result.rows.numbers, Counting)
        assert_frame_equal(found.observations(), expected.observations(), abs_tol=1e-3)


def test_a_coarser_cut_gives_the_rows_their_probabilities(tmp_path):
    from torchsan import pipeline
    from torchsan.metaclusters.settings import Metaclusters

    found, expected = (
        pipeline.fit(pipeline.Task(ts.FiSAN(), data, QUICK, metaclusters=Metaclusters(obs=2))).rows
        for data in both_ways(simulated(), tmp_path)
    )
    np.testing.assert_allclose(
        found.population_probabilities, expected.population_probabilities, atol=1e-6
    )
    assert (found.population_probabilities > found.probabilities).any()


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (ts.FiSAN(), ts.Gibbs(burn_in=5, draws=10, chains=1, effort=0.25)),
        (ts.NDP(), QUICK),
        (ts.HDP(), QUICK),
        (ts.CAM(), ts.CAVI(moves=False, starts=1)),
        (ts.FiSAN(kernel=ts.kernels.Poisson(exposure="group_mean")), QUICK),
        (ts.FiSAN(kernel=ts.kernels.Mixed(columns={"y1": "poisson"})), QUICK),
    ],
)
def test_other_models_and_methods_take_such_rows(tmp_path, model, method):
    table = simulated(20, 50).with_columns(pl.col("^y.*$").abs().round())
    unsorted, ordered = both_ways(table, tmp_path)
    fit = ts.fit(model, unsorted, method)
    assert fit.observations()["group"].to_list() == table["group"].cast(pl.String).to_list()
    assert_frame_equal(fit.predict(unsorted).observations(), fit.predict(ordered).observations())


@pytest.mark.usefixtures("as_if_many")
def test_svi_decodes_the_rows_three_times_and_agrees_with_cavi(tmp_path, monkeypatch):
    monkeypatch.setattr(quantiles, "MOST_GROUPS", 10)
    monkeypatch.setattr(quantiles, "KEPT_CELLS", 1000)
    table = simulated(600, 100)
    unsorted, ordered = both_ways(table, tmp_path)
    decoded = []
    decode = file_values.Decoder._decode_next

    def counted(*arguments):
        batch = decode(*arguments)
        decoded.append(batch.stop - batch.start)
        return batch

    monkeypatch.setattr(file_values.Decoder, "_decode_next", counted)
    monkeypatch.setattr("torchsan.data.holding.data_warnings.TRIPLE_CELLS", 2000)
    fit = ts.fit(ts.FiSAN(), unsorted, SVI, threads=1)
    assert 3 <= sum(decoded) / len(table) < 3.5
    exact = ts.fit(ts.FiSAN(), ordered, QUICK)
    assert (exact.elbo - fit.elbo) / len(table) < 1e-3
    assert adjusted_rand_score(fit.obs_metaclusters, exact.obs_metaclusters) > 0.995
    assert adjusted_rand_score(fit.group_metaclusters, exact.group_metaclusters) > 0.99

    on_two = ts.fit(ts.FiSAN(), unsorted, SVI, threads=2)
    assert on_two.elbo == fit.elbo
    assert_frame_equal(on_two.observations(), fit.observations(), check_exact=True)


@pytest.mark.usefixtures("as_if_many")
def test_svi_finds_a_population_and_a_kind_that_its_sample_lacks(tmp_path):
    table = simulated(600, 100)
    unsorted, _ = both_ways(table, tmp_path)
    far, pure = np.split(np.setdiff1d(range(600), unsorted.unsorted.sampled_groups)[:8], [3])
    group = pl.col("group").cast(pl.Int64)
    is_far = group.is_in(far) & (pl.col("true_cluster") == pl.col("true_cluster").mode().min())
    first = (
        table.filter(pl.col("true_cluster") == 0).head(500).with_columns(group=np.resize(pure, 500))
    )
    table = pl.concat([table.filter(~group.is_in(pure)), first.cast(table.schema)])
    table = table.with_columns(y1=pl.col("y1") + 40 * is_far, is_far=is_far)
    unsorted, _ = both_ways(table, tmp_path)
    assert not np.isin([*far, *pure], unsorted.unsorted.sampled_groups).any()

    fit = ts.fit(ts.FiSAN(), unsorted, SVI)
    assert adjusted_rand_score(fit.obs_clusters == fit.obs_clusters.max(), table["is_far"]) == 1
    assert np.flatnonzero(fit.group_clusters == fit.group_clusters[pure[0]]).tolist() == list(pure)


def test_medians_by_group_are_close_where_they_come_from_a_sample(tmp_path, monkeypatch):
    monkeypatch.setattr(quantiles, "SAMPLED_CELLS", 1)
    fits = [ts.fit(ts.FiSAN(), x, QUICK) for x in both_ways(simulated(6, 4000), tmp_path)]
    found, exact = (fit.medians(by_group=True) for fit in fits)
    assert not found.equals(exact)
    assert_frame_equal(found, exact, abs_tol=0.35)  # four standard errors


def test_the_default_method_goes_by_the_number_of_rows():
    many = pairing.MANY_ROWS + 1
    assert pairing.default_method(ts.FiSAN(), None, many - 1) == ts.CAVI()
    assert pairing.default_method(ts.FiSAN(), None, many) == ts.SVI()
    assert pairing.default_method(ts.HMFM(), None, many) == ts.Gibbs()
    assert pairing.suited_to_size(ts.CAVI(effort=2), ts.FiSAN(), many) == ts.SVI(effort=2)
    assert pairing.suited_to_size(ts.CAVI(moves=False), ts.FiSAN(), many) == ts.CAVI(moves=False)
