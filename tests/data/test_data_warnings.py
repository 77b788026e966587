import numpy as np
import polars as pl
import pytest
from helpers import QUICK, ari

import torchsan as ts
from torchsan.data.holding.data_warnings import data_warnings, find_codes, find_piles

RNG = np.random.default_rng(0)
NORMAL, SCORES = RNG.normal(size=600), RNG.integers(1, 8, 600)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (np.r_[NORMAL, [-999] * 6], [-999]),
        (np.r_[NORMAL, [-999] * 2, [9999] * 3], [-999, 9999]),
        (np.r_[SCORES, [98] * 4, [99] * 9], [98, 99]),
        (np.r_[NORMAL, -999], []),
        (np.r_[NORMAL, NORMAL[:9] - 999], []),
        (NORMAL.clip(0), []),
        (np.r_[NORMAL + 50, [0] * 900], []),
        (np.exp(2 * NORMAL).round(), []),
        (SCORES % 2, []),
    ],
)
def test_a_code_repeats_far_from_the_rest(values, codes):
    assert find_codes(values.astype(float)) == codes


@pytest.mark.parametrize(
    ("values", "piles"),
    [
        (NORMAL.clip(-1, 1.5), [-1, 1.5]),
        (np.r_[NORMAL.clip(0), [-999] * 30, np.nan], [0]),
        (NORMAL.round(1), []),
        (np.random.default_rng(0).geometric(0.1, 600), []),
        (SCORES.clip(4), []),
    ],
)
def test_a_pile_towers_over_its_neighbours_at_an_end(values, piles):
    assert find_piles(values.astype(float)) == piles


@pytest.mark.parametrize("share", [0.01, 0.3])
def test_a_code_is_named_and_leaves_the_other_atoms_as_they_were(share):
    rng, groups = np.random.default_rng(0), np.arange(1000) % 20
    atoms = groups % 2 + rng.integers(2, size=1000)
    atoms[rng.random(1000) < share] = 3
    values = np.where(atoms == 3, -999, rng.normal(7.0 * atoms))
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(values, groups), QUICK)
    assert (fit.n_group_clusters, fit.n_obs_clusters) == (2, 4)
    assert ari(fit.obs_metaclusters, atoms) > 0.99
    (warning,) = fit.warnings
    assert "'y1' (-999)" in warning


def test_a_named_code_is_a_gap_in_new_tables_too():
    table = ts.simulate("san", n_features=2).table()
    coded = table.with_columns(y1=pl.when(pl.int_range(300) % 10 > 0).then("y1").otherwise(-999))
    with pytest.raises(ts.InputError, match="30 with a missing"):
        ts.read_table(coded, "group", missing_codes=-999)
    data = ts.read_table(coded, "group", missing_codes=[-999], missing="marginalize")
    fit = ts.fit(ts.FiSAN(), data, QUICK)
    assert fit.n_obs_clusters == 5 and not fit.warnings
    assert fit.predict(coded, impute=True).imputed.min() > -20


def test_default_features_leave_out_identifiers_by_name():
    columns = {"patient_id": np.arange(60) // 2 * 7, "serial": RNG.permutation(60) + 1001}
    columns |= {"lipid": np.arange(60) % 9, "ID": NORMAL[:60], "cents": RNG.permutation(60) * 13}
    data = ts.read_table(pl.DataFrame({"g": np.arange(60) % 3, **columns}), "g")
    assert data.feature_names == ("lipid", "ID", "cents")
    assert "Left out as identifiers: patient_id, serial" in data.notes[0]


def test_wholesale_repeats_are_named_first():
    truth = ts.simulate(n_groups=10, group_size=20)
    order = np.random.default_rng(0).permutation(1000) % 200
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(truth.values[order], truth.groups[order]), QUICK)
    assert fit.warnings[0].startswith("Most rows appear 5 times")


@pytest.mark.parametrize("n_items", [1, 3, 5, 8])
@pytest.mark.parametrize("size", [5, 20, 100, 1000])
def test_answers_that_repeat_by_chance_are_not(n_items, size):
    answers = np.random.default_rng(0).integers(2, size=(30 * size, n_items))
    assert not list(data_warnings(ts.GroupedData(answers, np.arange(30 * size) % 30)))


@pytest.mark.parametrize("sample_cells", [100, 1 << 19])
def test_a_fact_about_the_groups_among_the_features_is_named(monkeypatch, sample_cells):
    monkeypatch.setattr("torchsan.data.holding.data_warnings.SAMPLE_CELLS", 4 * sample_cells)
    school = np.arange(600) // 10
    columns = {"score": NORMAL, "size": NORMAL[school], "private": school % 2, "year": 0 * school}
    (warning,) = data_warnings(ts.GroupedData(pl.DataFrame(columns), school))
    assert "within a group: 'size', 'private'." in warning
    assert not list(data_warnings(ts.GroupedData(NORMAL, np.arange(600))))
