from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import MODELS, QUICK, ari, events

import torchsan as ts

RNG = np.random.default_rng(0)
SIDE = np.arange(120) % 2
GROUPS = np.arange(120) % 6
Y = RNG.normal(size=120) + 10 * SIDE
NOISE = RNG.normal(size=120)
CASES = {
    "constant column": (np.c_[Y, np.full(120, 7.3)], GROUPS),
    "collinear": (np.c_[Y, 2 * Y + 1], GROUPS),
    "many identical rows": (np.c_[SIDE, SIDE * 3.0], GROUPS),
    "all identical": (np.ones((120, 2)), GROUPS),
    "rounded": (np.c_[Y, NOISE].round(), GROUPS),
    "outlier": (np.r_[np.c_[Y, NOISE][:-1], [[1e12, 0]]], GROUPS),
    "diagonal outlier": (np.r_[np.c_[Y, NOISE][:-1], [[1e12, -1e12]]], GROUPS),
    "timestamps": (np.c_[Y + 1.7e9, NOISE * 1e-9], GROUPS),
    "one group": (Y, np.zeros(120)),
    "one row per group": (Y, np.arange(120)),
    "fewer rows than atoms": (Y[:4], GROUPS[:4]),
    "one row": (Y[:1], GROUPS[:1]),
    "d above N": (RNG.normal(size=(8, 20)), GROUPS[:8]),
}
METHODS = [QUICK, ts.SVI(effort=0.25, batch_rows=50, max_steps=20), ts.CAVI(moves=False, starts=1)]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("model", "method"), list(zip(MODELS, METHODS, strict=True)))
def test_hard_numbers_give_a_finite_fit(case, model, method):
    fit = ts.fit(model(), ts.GroupedData(*CASES[case]), method)
    assert np.isfinite(fit.elbo) and np.isfinite(fit.obs_probabilities).all()
    assert np.isfinite(fit.atoms().to_numpy()).all() and np.isfinite(fit.weights().to_numpy()).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["outlier", "diagonal outlier", "timestamps", "constant column"])
def test_hard_numbers_do_not_hide_the_clusters(case):
    fit = ts.fit(ts.FiSAN(), ts.GroupedData(*CASES[case]))
    assert ari(fit.obs_clusters[:-1], SIDE[:-1]) == 1


def test_what_is_beyond_the_limits_is_refused():
    with pytest.raises(ts.InputError, match=r"'y1' are too extreme"):
        ts.fit(ts.FiSAN(), ts.GroupedData(np.r_[Y[:-1], 1e300], GROUPS))
    with pytest.raises(ts.InputError, match=r"up to 256 features.*kernel=diagonal"):
        full = ts.FiSAN(kernel=ts.kernels.Gaussian())
        ts.fit(full, ts.GroupedData(np.ones((2, 5000)), [0, 1]))
    with pytest.raises(ts.InputError, match=r"max_obs_clusters=1000000.*1000"):
        ts.FiSAN(max_obs_clusters=10**6)
    huge = ts.FiSAN(max_group_clusters=1000, max_obs_clusters=1000)
    with pytest.raises(ts.InputError, match=r"need about \d+ GB"):
        ts.fit(huge, ts.GroupedData(np.zeros(5_000_000), np.arange(5_000_000)))


@pytest.mark.slow
def test_users_text_stays_text_everywhere(cli):
    labels = [
        "=1+1",
        "-5",
        "@x [bold]y[/x]",
        "<script>alert(1)</script>",
        "$\\frac$ \x1b[31m",
        "+a|*b*",
    ]
    table = pl.DataFrame({"g": np.array(labels)[GROUPS], "$\\y$<b>": Y, "=note": "-cmd"})
    table.write_parquet("rows.parquet")
    arguments = "train", "data.path=rows.parquet", "data.group=g", "data.keep=['=note']"
    status, printed = cli(*arguments, "run_dir=a")
    assert status == 0 and "[bold]y[/x]" in printed and "\x1b" not in printed
    written = pl.read_csv("a/observations.csv", infer_schema=False)
    assert written["group"][:6].to_list() == [
        "'=1+1",
        "-5",
        "'" + labels[2],
        *labels[3:5],
        "'+a|*b*",
    ]
    assert written["'=note"][0] == "'-cmd"
    text = events("a").Tensors("summary/text_summary")[0].tensor_proto.string_val[0].decode()
    assert "alert" in text and "<script" not in text and "*b*" not in text
    page = Path("a/report.html").read_text()
    assert "&lt;script&gt;" in page and "<script>alert" not in page and "$<b>" not in page
    cli(*arguments, "output.format=parquet", "output.report=false", "run_dir=b")
    assert pl.read_parquet("b/groups.parquet")["group"].to_list() == labels
