"""A fit that is saved without its rows."""

import numpy as np
import polars as pl
import pytest
from helpers import QUICK

import torchsan as ts

CASES = {
    "atoms": ("nested", QUICK, {}),
    "pieces and batches": ("realistic", QUICK, {"batch": "day"}),
    "gaps": ("nested", QUICK, {"missing": "marginalize"}),
    "sampled": ("nested", ts.Gibbs(burn_in=5, draws=5, effort=0.25), {}),
}


@pytest.fixture(scope="module", params=CASES)
def case(request, tmp_path_factory):
    design, method, options = CASES[request.param]
    table = ts.simulate(design, n_groups=20, group_size=300, n_features=3).table()
    table = table.with_columns(day=pl.col("group") % 2, note=pl.lit("private"))
    if "missing" in options:
        table = table.with_columns(y1=pl.when(pl.int_range(pl.len()) % 5 > 0).then("y1"))
    sheet = {"group": range(20), "diagnosis": ["private"] * 20}
    data = ts.read_table(
        table, "group", ["y1", "y2", "y3"], keep="note", sample_sheet=sheet, **options
    )
    fit = ts.fit(ts.FiSAN(), data, method).cut(names={0: "a", 1: "b", 2: "a"})
    fit.save(folder := tmp_path_factory.mktemp("shipped"), rows=False)
    return table, fit, folder


@pytest.mark.parametrize("all_new", [False, True])
def test_it_predicts_as_the_whole_fit_does(case, all_new):
    table, fit, folder = case
    whole, shipped = (x.predict(table, all_new) for x in (fit, ts.load(folder)))
    if fit.elbo is None:  # a sampler's draws are averaged into one mixture
        assert np.mean(whole.obs_metaclusters == shipped.obs_metaclusters) > 0.99
        assert np.array_equal(whole.group_metaclusters, shipped.group_metaclusters)
        assert shipped.mean_log_density == pytest.approx(whole.mean_log_density, abs=0.02)
        return
    for name in "observations", "groups", "composition", "embedding":
        assert getattr(whole, name)().equals(getattr(shipped, name)())
    assert shipped.training_log_density == pytest.approx(whole.training_log_density, abs=1e-6)


def test_it_still_warns_of_other_units(case):
    table, fit, folder = case
    other = table.with_columns(pl.col("y2") * 1000)
    (whole,), (shipped,) = (x.predict(other).warnings for x in (fit, ts.load(folder)))
    assert shipped.partition("(median")[0] == whole.partition("(median")[0]  # ranges are rounded


def test_it_is_small_and_holds_no_row(case):
    table, _, folder = case
    assert sum(file.stat().st_size for file in folder.iterdir()) < 300_000
    arrays = [x for file in folder.glob("*.npz") for x in np.load(file).values()]
    numbers = np.concatenate([x.ravel() for x in arrays if x.dtype.kind == "f"])
    assert not np.isin(table["y2"], numbers).any()
    for file in folder.glob("*.parquet"):
        assert "private" not in pl.read_parquet(file).write_csv()


def test_what_needs_the_rows_is_refused(case, tmp_path):
    shipped = ts.load(case[2])
    assert "0 a, 1 b" in repr(shipped) and "without its rows" in shipped._repr_html_()
    for ask in (
        *(shipped.observations, shipped.medians, shipped.descriptions, shipped.names),
        lambda: shipped.cut(obs=2),
        lambda: shipped.obs_metaclusters,
        lambda: shipped.label(case[0]),
        lambda: ts.plots.scatter(shipped),
    ):
        with pytest.raises(ts.InputError, match="saved without its rows"):
            ask()
    shipped.save(tmp_path)
    # A row of a withheld atom is counted in one of its group's others.
    again, whole = ts.load(tmp_path).composition(), case[1].composition()
    assert again.equals(shipped.composition())
    assert (again["count"] - whole["count"]).abs().sum() <= 10
