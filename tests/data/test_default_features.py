"""Columns that measure nothing are no features, unless they are named."""

import re

import numpy as np
import polars as pl
import pyreadstat
import pytest
from tables import QUICK, fcs, one_file_a_group, table

import torchsan as ts

ROWS = table(n_groups=6, group_size=40)
N, RNG = len(ROWS), np.random.default_rng(0)
WEIGHTS = RNG.gamma(4, 0.25, N)


@pytest.mark.parametrize(
    ("name", "values", "role"),
    [
        ("Time", np.sort(RNG.random(N)), "clocks"),
        ("Event #", np.arange(N) % 40 + 1.0, "(clocks|identifiers)"),
        ("k", np.arange(N) % 40 * 0.25, "clocks"),
        ("elapsed", RNG.gamma(3, size=N).cumsum(), "clocks"),
        ("created_at", 1.7e9 + RNG.integers(0, 10**7, N), "clocks"),
        ("weight", WEIGHTS / WEIGHTS.mean(), "survey weights"),
    ],
)
def test_it_is_left_out_in_every_format_and_can_be_had_back(tmp_path, name, values, role):
    rows = ROWS.with_columns(pl.Series(name, values))
    one_file_a_group(rows, tmp_path / "csv")
    one_file_a_group(rows, tmp_path / "fcs", lambda x, to: to.write_bytes(fcs(x, P3N=name)), "fcs")
    tables = [ts.read_table(tmp_path / x, layout="files") for x in ("csv", "fcs")]
    for data in ts.read_table(rows, "g"), *tables:
        assert data.feature_names == ("y1", "y2")
        assert re.search(rf"Left out as {role}[a-z ]*: {name}\.", " ".join(data.notes))
    assert ts.read_table(rows, "g", ["y1", name]).feature_names == ("y1", name)
    assert name in ts.read_table(rows, "g", transform={name: "log1p"}).feature_names


def test_measurements_that_resemble_them_stay():
    rows = ROWS.with_columns(
        weight=RNG.normal(70, 10, N),
        reaction_time=RNG.gamma(3, size=N),
        final_weight_kg=RNG.normal(70, 10, N),
        weight_g=WEIGHTS / WEIGHTS.mean(),
        lipid=RNG.integers(100, 200, N),
        income=RNG.integers(10**6, size=N),
        walk=RNG.normal(size=N).cumsum(),
        sorted_by=np.sort(RNG.lognormal(size=(6, 40))).ravel(),
        price=np.sort(RNG.uniform(0, 100, (6, 40))).ravel().round(2),
        time=RNG.normal(60, 9, N),
        time_ms=RNG.integers(200, 900, N),
        heaped=np.where(
            RNG.random(N) < 0.8, RNG.integers(1, 9, N) * 5000, RNG.integers(10**5, size=N)
        ),
        reads=RNG.negative_binomial(0.2, 0.002, N),
        **{"Time (s)": RNG.gamma(3, size=N)},
    )
    assert ts.read_table(rows, "g").feature_names == tuple(rows.columns[1:])


@pytest.mark.parametrize("name", ["Time", "HDR-CE", "Event_length"])
def test_a_cytometers_own_channels_are_known_by_their_names(tmp_path, name):
    (path := tmp_path / "a.fcs").write_bytes(fcs(RNG.random((50, 3)), P3N=name))
    assert ts.read_table(path, layout="files").feature_names == ("y1", "y2")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((x, WEIGHTS * 900) for x in ("WTMEC2YR", "wtssall", "WGTP", "pweight", "final_weight")),
        ("weight", 1.02 * WEIGHTS / WEIGHTS.mean()),
        ("lines_of_code", np.random.default_rng(0).poisson(30, N)),
        ("revenue", RNG.normal(1.4e9, 1e7, N)),
        ("lap_time", np.sort(RNG.lognormal(size=(6, 40))).ravel()),
        ("area", RNG.choice([10001, 10002, 30301, 60601, 60602, 94107, 98101], N)),
    ],
)
def test_a_doubtful_column_is_asked_about_and_each_answer_works(name, values):
    rows = ROWS.with_columns(pl.Series(name, values))
    with pytest.raises(ts.InputError, match=f"'{name}' may be a measurement, or") as asked:
        ts.read_table(rows, "g")
    answers = dict(re.findall(r"data\.(features|keep)=\[(.*)\]", str(asked.value)))
    assert ts.read_table(rows, "g", answers["features"].split(",")).feature_names[-1] == name
    assert ts.read_table(rows, "g", keep=answers["keep"]).feature_names == ("y1", "y2")


@pytest.mark.parametrize("odd", ["s0", "s5"])
def test_one_file_does_not_decide(tmp_path, odd):
    ramp = pl.when(g=odd).then(pl.int_range(N) * 0.5).otherwise(pl.Series(RNG.random(N)))
    one_file_a_group(ROWS.with_columns(temp=ramp), tmp_path)
    assert ts.read_table(tmp_path, layout="files").feature_names == ("y1", "y2", "temp")


@pytest.mark.parametrize("code", [-999, 9999, -999.9, 65535])
def test_a_code_for_an_empty_cell_is_asked_about(code):
    rows = ROWS.with_columns(ROWS["y1"].clone().scatter(range(0, N, 20), code))
    with pytest.raises(ts.InputError, match=rf"(?s)missing_codes=\[{code}\].*keep_codes=true"):
        ts.read_table(rows, "g", ["y1", "y2"])
    assert ts.read_table(rows, "g", missing_codes=[code], missing="drop").n_rows == N - 12
    assert not ts.fit(ts.FiSAN(), ts.read_table(rows, "g", keep_codes=True), QUICK).warnings


def test_a_score_that_rises_over_three_visits_is_no_clock():
    visits = {"g": np.arange(N) // 3, "score": RNG.uniform(3, 5, (80, 3)).cumsum(1).ravel()}
    assert "score" in ts.read_table(ROWS.with_columns(**visits), "g").feature_names


def test_identifiers_are_known_by_name_or_by_never_repeating():
    rows = ROWS.with_columns(hhid=np.arange(N) // 2 * 977 % 1009, key=RNG.permutation(4 * N)[:N])
    rows = rows.with_columns(zip=RNG.integers(10001, 10030, N))
    assert "Left out as identifiers: hhid, key, zip." in ts.read_table(rows, "g").notes[0]


def test_a_column_that_is_empty_at_first_is_a_feature_in_a_text_file_too(tmp_path):
    rows = table(n_groups=3, group_size=10_000)
    rows.with_columns(late=pl.when(pl.int_range(30_000) > 21_000).then("y1")).write_csv(
        path := tmp_path / "a.csv"
    )
    assert ts.read_table(path, "g", missing="drop").feature_names == ("y1", "y2", "late")


@pytest.mark.parametrize("store", [None, "store"])
def test_facts_about_the_groups_go_to_the_sample_sheet(tmp_path, store):
    rows = ROWS.with_columns(size=pl.col("g").rank("dense") * 100, year=2020)
    rows.write_csv(path := tmp_path / "a.csv")
    data = ts.read_table(path, "g", store=store and tmp_path / store)
    data = ts.read_table(tmp_path / store) if store else data
    np.testing.assert_array_equal(data.values, ts.read_table(ROWS, "g").values)
    assert "never vary within a group: size, year" in data.notes[1]
    fit = ts.fit(ts.FiSAN(), data, QUICK)
    assert fit.groups()["size"].to_list() == [100, 200, 300, 400, 500, 600]
    assert fit.predict(path).observations().height == N
    assert ts.read_table(path, "g", ["y1", "size"]).feature_names == ("y1", "size")


@pytest.mark.parametrize("missing", ["refuse", "drop", "marginalize"])
@pytest.mark.parametrize("blank", [0, 7])
def test_a_gap_in_a_fact_costs_no_row_and_makes_no_feature(missing, blank):
    size = (ROWS["g"].rank("dense") * 100).scatter([blank, *range(200, N)], None)
    data = ts.read_table(ROWS.with_columns(size=size), "g", missing=missing)
    assert (data.feature_names, data.n_rows, data.has_gaps) == (("y1", "y2"), N, False)
    assert data.facts["size"].to_list() == [100, 200, 300, 400, 500, None]


@pytest.mark.parametrize("store", [None, "store"])
def test_gaps_count_in_a_column_that_varies_only_in_a_later_file(tmp_path, store):
    dose = pl.Series(np.r_[np.ones(40), RNG.random(N - 40)]).scatter(3, None)
    one_file_a_group(ROWS.with_columns(dose=dose), tmp_path / "csv")
    keys = {"layout": "files", "store": store and tmp_path / store}
    with pytest.raises(ts.InputError, match="1 with a missing or infinite 'dose'"):
        ts.read_table(tmp_path / "csv", **keys)
    data = ts.read_table(tmp_path / "csv", missing="drop", **keys)
    assert (data.feature_names, data.n_rows) == (("y1", "y2", "dose"), N - 1)


def test_facts_are_no_part_of_the_principal_components():
    data = ts.read_table(ROWS.with_columns(size=pl.col("g").rank("dense")), "g", components=1)
    np.testing.assert_array_equal(data.values, ts.read_table(ROWS, "g", components=1).values)
    assert data.facts["size"].to_list() == [1, 2, 3, 4, 5, 6]


def test_a_survey_of_labelled_items_says_how_to_fit_them(tmp_path):
    rows = ROWS.select("g", q1=pl.col("y1").gt(0).cast(float), pweight=WEIGHTS / WEIGHTS.mean())
    labels = {"q1": {0: "no", 1: "yes"}}
    pyreadstat.write_sav(rows, str(path := tmp_path / "a.sav"), variable_value_labels=labels)
    with pytest.raises(ts.InputError, match=r"survey weights: pweight.*data.features=\[q1\]"):
        ts.read_table(path, "g")


def test_the_advice_on_categories_keeps_the_numbers_and_can_be_pasted(tmp_path):
    items = {f"q{i}": pl.col("y1").gt(i / 9).cast(float) for i in range(14)}
    labels = {name: {0: "no", 1: "yes"} for name in items}
    rows, path = ROWS.with_columns(**items), tmp_path / "a.sav"
    pyreadstat.write_sav(rows, str(path), variable_value_labels=labels)
    advised = re.search(r"features=\[(.*)\]' \(of 16 ", ts.read_table(path, "g").notes[0])[1]
    assert ts.read_table(path, "g", advised.split(",")).feature_names[:3] == ("y1", "y2", "q0")


@pytest.mark.parametrize(
    ("name", "low", "high"), [("distance", 101, 2999), ("length_ms", 1e5, 4e5)]
)
def test_whole_measurements_of_a_few_items_are_no_codes(name, low, high):
    rng = np.random.default_rng(0)
    rows = ROWS.with_columns(pl.Series(name, rng.choice(rng.integers(low, high, 12), N)))
    assert ts.read_table(rows, "g").feature_names[-1] == name
