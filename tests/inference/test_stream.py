"""Fits from batches, against the same rows held whole."""

import numpy as np
import pretend
import pytest
import torch
from helpers import QUICK, ari
from polars.testing import assert_frame_equal
from torch.utils.data import DataLoader, TensorDataset

import torchsan as ts
from torchsan.data import stream
from torchsan.inference.search.settings import SearchSettings

DESIGN = {"n_features": 2, "n_group_clusters": 3, "n_obs_clusters": 4, "separation": 4.0}
TRUTH = ts.simulate(n_groups=400, group_size=100, **DESIGN)
SVI = SearchSettings(merge_sample_rows=5000).attached_to(ts.SVI(effort=0.25, batch_rows=4096))


@pytest.fixture(autouse=True)
def as_if_many(monkeypatch):
    monkeypatch.setattr(stream, "SAMPLE_ROWS", (8000, 8000))
    monkeypatch.setattr(stream, "UNSORTED_CHUNK_CELLS", 20_000)


class Batches:
    """Each pass is in another order, unless there is no seed. It may leave some rows out."""

    def __init__(self, values=TRUTH.values, groups=TRUTH.groups, seed=0, n_dropped=0, put=None):
        self.rows = values, groups
        self.seed = seed
        self.n_dropped = n_dropped
        self.put = put or np.asarray
        self.passes = 0

    def __iter__(self):
        self.passes += 1
        order = np.arange(len(self.rows[0]))
        if self.seed is not None:
            order = np.random.default_rng([self.seed, self.passes]).permutation(order)
        for rows in np.array_split(order[self.n_dropped :], 57):
            yield [self.put(column[rows]) for column in self.rows]


def assert_like_whole(fit, values=TRUTH.values, groups=TRUTH.groups, model=None, least=0.99):
    data = ts.GroupedData(values, groups)
    exact = ts.fit(model or ts.FiSAN(), data, SVI)
    assert fit.n_rows == data.n_rows and fit.group_names.equals(exact.group_names)
    assert ari(fit.group_metaclusters, exact.group_metaclusters) >= least
    assert ari(fit.predict(data).obs_metaclusters, exact.obs_metaclusters) >= least
    return exact


def test_four_passes_give_the_fit_of_all_rows_however_they_are_shuffled():
    batches = Batches()
    fit = ts.fit(ts.FiSAN(), ts.Stream(batches), SVI)
    assert batches.passes == 4
    exact = assert_like_whole(fit)
    assert fit.elbo == pytest.approx(exact.elbo, abs=1e-3 * fit.n_rows)
    assert (fit.composition()["count"] - exact.composition()["count"]).abs().mean() < 0.5
    for other in Batches(seed=1), Batches(seed=None):
        again = ts.fit(ts.FiSAN(), ts.Stream(other), SVI)
        assert again.elbo == pytest.approx(fit.elbo, rel=1e-8)
    rows = again.observations()  # in the order of the input, so their numbers say which they are
    assert 5000 < len(rows) < 11_000 and "a sample of" in " ".join(again.notes)
    assert ari(rows["obs_metacluster"], exact.obs_metaclusters[rows["row"]]) > 0.99


def test_a_second_fit_counts_every_row_and_is_saved_cut_and_drawn(tmp_path):
    values = np.exp(TRUTH.values / 5)
    fit = ts.fit(ts.FiSAN(), ts.Stream(Batches(values)), SVI)
    assert fit._result.consensus is not None
    predicted = fit.predict(ts.GroupedData(values, TRUTH.groups))
    assert_frame_equal(fit.composition(), predicted.composition())
    fit.save(tmp_path / "fit")
    loaded = ts.load(tmp_path / "fit")
    assert loaded.observations().equals(fit.observations())
    assert loaded.cut(obs=2, groups=2).metaclusters(of="populations")["n_rows"].sum() == 40_000
    split = loaded.cut(split=0)
    assert split.n_obs_metaclusters == fit.n_obs_metaclusters + 1
    assert split.composition()["count"].sum() == 40_000
    loaded.save(tmp_path / "small", rows=False)
    ts.write_report(loaded, tmp_path / "report.html")
    assert "could not be drawn" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (ts.CAM(), QUICK),
        (ts.HDP(), SVI),
        (ts.FSAN(kernel=ts.kernels.Poisson(exposure="group_mean")), SVI),
    ],
    ids=["cavi", "hdp", "counts"],
)
def test_other_methods_models_and_kernels(model, method):
    values = TRUTH.values
    if model.kernel.name == "poisson":
        values = np.random.default_rng(0).poisson(np.exp(TRUTH.obs_clusters)[:, None] * [4, 6])
    fit = ts.fit(model, ts.Stream(Batches(values)), method)
    exact = assert_like_whole(fit, values, model=model, least=0.9)
    assert fit.elbo == pytest.approx(exact.elbo, abs=0.02 * fit.n_rows)


def test_wide_rows_are_reduced_as_they_come():
    values = TRUTH.values @ np.random.default_rng(0).normal(size=(2, 80))
    values += np.random.default_rng(1).normal(size=values.shape)
    fit = ts.fit(ts.FiSAN(), ts.Stream(Batches(values.astype(np.float32))), SVI)
    assert fit.feature_names[0] == "PC1"
    assert ari(fit.group_metaclusters, TRUTH.group_clusters) > 0.95


def test_passes_may_differ_a_little():
    groups = np.where(np.arange(40_000) < 300, 1000 + np.arange(40_000), TRUTH.groups)
    fit = ts.fit(ts.FiSAN(), ts.Stream(Batches(groups=groups, n_dropped=1000)), SVI)
    counts = fit.composition().group_by("group", maintain_order=True).sum()["count"]
    assert fit.n_rows == 39_000 and counts.to_list() == fit.groups()["n_rows"].to_list()


@pytest.mark.skipif(not pretend.AVAILABLE, reason="this torch has no backends in Python")
def test_the_batches_and_the_fit_may_be_on_a_device():
    with pretend.pretending():
        batches = Batches(put=lambda x: torch.tensor(x).to(pretend.device()))
        fit = ts.fit(ts.FiSAN(), ts.Stream(batches), SVI, device="cuda")
    assert_like_whole(fit)


def test_a_stopped_fit_resumes_whatever_the_order(tmp_path):
    class Interrupt(ts.Monitor):
        def progress(self, event):
            if event.phase == "mini-batches":
                raise KeyboardInterrupt

    options = {"checkpoint": tmp_path / "checkpoint"}
    with pytest.raises(KeyboardInterrupt):
        ts.fit(ts.FiSAN(), ts.Stream(Batches()), SVI, monitors=[Interrupt()], **options)
    fit = ts.fit(ts.FiSAN(), ts.Stream(Batches(seed=1)), SVI, **options)
    assert fit.elbo == pytest.approx(ts.fit(ts.FiSAN(), ts.Stream(Batches()), SVI).elbo, rel=1e-8)
    assert_like_whole(ts.fit(ts.FiSAN(), ts.Stream(Batches()), init_from=fit))


def test_a_small_loader_of_rows_or_of_whole_groups_is_fitted_whole():
    truth = ts.simulate("san")
    values, names = torch.tensor(truth.values), [f"g{j}" for j in range(6)]
    exact = ts.fit(ts.FiSAN(), truth.data, QUICK)
    for batches in (
        DataLoader(TensorDataset(values, torch.tensor(truth.groups)), 32),
        DataLoader(list(zip(values.view(6, 50, 1), names, strict=True)), 4),
        list(zip(values.view(6, 50), names, strict=True)),
    ):
        fit = ts.fit(ts.FiSAN(), ts.Stream(batches), QUICK)
        np.testing.assert_array_equal(fit.obs_clusters, exact.obs_clusters)
        assert fit.predict(ts.Stream(batches)).known.all()
    assert fit.group_names.to_list() == names


def test_a_table_is_not_labelled_by_the_order_of_a_loader(tmp_path):
    truth = ts.simulate("san")
    batches = ts.Stream(Batches(truth.values, truth.groups))
    fit = ts.fit(ts.FiSAN(), batches, QUICK)
    fit.save(tmp_path / "fit")
    for labels in fit, ts.load(tmp_path / "fit"), fit.predict(batches):
        with pytest.raises(ts.InputError, match="came from a Stream"):
            labels.label(truth.table())


class Once:
    def __init__(self, share):
        self.lengths = iter([40_000, int(40_000 * share)])

    def __iter__(self):
        n = next(self.lengths)
        yield TRUTH.values[:n], TRUTH.groups[:n]


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        (iter([]), "runs only once"),
        ([], "no rows"),
        (Once(0), "start afresh"),
        (Once(0.5), "20,000 in a later one"),
        ([np.zeros((3, 2))], "not a pair"),
        ([(np.zeros((3, 2)), [0, 1])], r"shape \(2,\)"),
        ([(np.zeros((1, 2)), [0]), (np.zeros((1, 3)), [0])], "Batch 1 has 3 features"),
        ([(np.full((1, 2), np.nan), [0])], "holds a NaN"),
    ],
)
def test_bad_batches_are_named(batches, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(ts.FiSAN(), ts.Stream(batches), SVI)


def test_a_method_that_needs_all_rows_at_once_says_so():
    with pytest.raises(ts.InputError, match="not a Stream"):
        ts.fit(ts.FiSAN(), ts.Stream(Batches()), ts.Gibbs())
