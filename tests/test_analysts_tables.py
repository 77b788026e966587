"""Composition and medians, against a plain group-by on the labelled rows."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from tables import QUICK, table

import torchsan as ts

ROWS = table(group_size=100).sample(fraction=1, shuffle=True, seed=0)


@pytest.fixture(scope="module")
def fit():
    return ts.fit(ts.FiSAN(), ts.read_table(ROWS, "g"), QUICK)


def test_composition_counts_the_labelled_rows(fit):
    for result in fit, fit.cut(obs=3), fit.predict(ROWS.filter(g="s0")):
        found = result.composition()
        assert len(found) == result.n_groups * result.n_obs_metaclusters
        counts = result.observations().group_by("group", "obs_metacluster").len("count")
        counts = counts.with_columns(share=pl.col("count") / 100)
        assert_frame_equal(
            found.filter(pl.col("count") > 0), counts, check_row_order=False, check_dtypes=False
        )
