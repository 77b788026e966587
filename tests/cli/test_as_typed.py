"""Paths and column names arrive as they were typed."""

import importlib
import json
import re
from pathlib import Path

import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchsan as ts
from torchsan.cli.main import main

FAST = "inference.effort=0.1", "model.max_obs_clusters=3", "output.report=false"
MARKS = "a1é患 _-+.,:;=[](){}\\'\"$*?#%|~e0"
texts = st.text(MARKS, min_size=1, max_size=8).filter(
    # Leave out Hydra's own syntax: outer quotes, interpolation, and ??? for a missing value.
    lambda text: text == text.strip() and text[0] not in "'\"" and "${" not in text != "???"
)
pieces = (
    st.text("a1é患 _-.:=\\'$*#", min_size=1, max_size=4)
    .filter(lambda text: not re.search(r"\\[ :=]", text))  # that is Hydra's escape
    .map(lambda text: f"x{text}y")
)
names = st.recursive(
    pieces | st.sampled_from(["1.10", "2024_01", "true", "null", "1e5", "nan", "007"]),
    lambda inner: st.builds(
        lambda stem, ends, parts: stem + ends[0] + ",".join(parts) + ends[1],
        st.sampled_from(["", "ch", "mass "]),
        st.sampled_from(["[]", "()", "{}", "(]"]),
        st.lists(inner, min_size=1, max_size=2),
    ),
    max_leaves=3,
)


@pytest.fixture
def configs(monkeypatch, tmp_path):
    """The config that each job of a `train` command is given."""
    monkeypatch.chdir(tmp_path)

    def compose(*arguments):
        seen = []
        monkeypatch.setattr(importlib.import_module("torchsan.cli.train"), "run", seen.append)
        main(["train", *arguments])
        return seen

    return compose


def write(path, n_rows=20, columns=("x", "y")):
    Path(path).parent.mkdir(exist_ok=True)
    values = {
        name: [1.0 + (i * (j + 3)) % 7 for i in range(n_rows)] for j, name in enumerate(columns)
    }
    pl.DataFrame({"g": [i % 2 for i in range(n_rows)]} | values).write_csv(path)


@pytest.mark.slow
@settings(max_examples=15)
@given(text=texts, listed=st.lists(names, min_size=1, max_size=3, unique=True))
@example(text="\\\\server\\a${x", listed=["a\\b", "it's", "[x:y,z]"])
def test_typed_text_becomes_its_value(configs, text, listed):
    file = Path("in", f"{text}.csv")
    write(file)
    folder = f"{listed[0]}.d"
    sheet = text.replace("\\", "b")  # Excel allows no backslash there
    (config,) = configs(
        f"data.path={file}",
        f"data.sheet={sheet}",
        f"data.features=[{','.join(listed)}]",
        f"data.transform={{{','.join(f'{name}:log' for name in listed)}}}",
        f"run_dir={folder}",
    )
    data = config["data"]
    assert (data["path"], data["sheet"], data["features"]) == (str(file), sheet, listed)
    assert data["transform"] == dict.fromkeys(listed, "log")
    assert config["run_dir"] == folder


@pytest.mark.slow
def test_sweeps_interpolations_and_hydras_quoting_keep_working(configs, monkeypatch):
    monkeypatch.setenv("FOLDER", "some [1]")
    write("a,b.csv")
    (config,) = configs(
        "seed=7",
        "data.path=${oc.env:FOLDER}/é${seed}.csv",
        "data.features=['a,b',\"c]\", x${seed}]",
        r"run_dir=try\[1\]",
        "data.transform={body mass:log}",
        "data.delimiter=,",
        "data.group=null",
    )
    data = config["data"]
    assert (data["path"], config["run_dir"]) == ("some [1]/é7.csv", "try[1]")
    assert data["features"] == ["a,b", "c]", "x7"] and data["transform"] == {"body mass": "log"}
    assert (data["delimiter"], data["group"]) == (",", None)
    for key, typed, expected in [
        ("path", "e[1].csv,größe.csv", ["e[1].csv", "größe.csv"]),
        ("path", "choice('e[1].csv', a.csv)", ["e[1].csv", "a.csv"]),
        ("path", "a,b.csv", ["a,b.csv"]),
        ("features", "[ch[1],b],[c d]", [["ch[1]", "b"], ["c d"]]),
        ("transform", "{é:log,b:log},none", [{"é": "log", "b": "log"}, "none"]),
        ("sheet", "range(1,3)", [1, 2]),
    ]:
        assert [job["data"][key] for job in configs("-m", f"data.{key}={typed}")] == expected


@pytest.mark.slow
@pytest.mark.parametrize("name", ["export[1].csv", "a,b.csv", "~$a.csv", "a${seed}*.csv"])
def test_the_named_file_is_fitted_into_the_named_folder(cli, name):
    write(name, 20)
    for decoy in "export1.csv", "a0.csv", "a", "b.csv":
        write(decoy, 10)
    folder = "try[1]:a, b"
    arguments = f"data.path={name}", "data.group=g", f"run_dir={folder}", "output.format=parquet"
    assert cli("train", *arguments, *FAST)[0] == 0
    assert ts.load(folder).n_rows == 20
    Path(folder, "summary.json").unlink()
    assert cli("train", f"resume={folder}")[0] == 0
    assert json.loads(Path(folder, "summary.json").read_text())["n_rows"] == 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("[ch[1],height, cm]", ("ch[1]", "height, cm")),
        ("[Na+]", ("[Na+]",)),
        ("height, cm", ("height, cm",)),
        (r"[ch\[1\],height\, cm]", ("ch[1]", "height, cm")),
    ],
)
def test_the_tables_columns_settle_what_a_list_leaves_open(cli, typed, expected):
    write("a.csv", columns=["ch[1]", "height, cm", "[Na+]"])
    arguments = f"data.features={typed}", f"data.transform={{{expected[-1]}:log}}", "run_dir=a"
    assert cli("train", "data.path=a.csv", "data.group=g", *arguments, *FAST)[0] == 0
    fit = ts.load("a")
    assert fit.feature_names == expected and fit._result.recipe.fitted()[-1].name == "log"


def test_a_list_without_brackets_gets_advice_that_works(cli):
    write("a.csv")
    refused = cli("train", "data.path=a.csv", "data.group=g", "data.features=x,y")
    assert "'data.features=[x,y]'" in refused[1]


def test_a_glob_takes_existing_names_literally(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sizes = {
        "b [1]/a.csv": 2,
        "b 1/a.csv": 4,
        "b 1/e[1].csv": 8,
        "b 1/e1.csv": 16,
        "b 1/f2.csv": 32,
    }
    for path, size in sizes.items():
        write(path, size)
    for pattern, size in {
        "b [1]/*.csv": 2,
        f"{tmp_path}/b [1]/*.csv": 2,
        "b [1]*/a.csv": 2,
        "*/e[1].csv": 8,
        "**/a.csv": 6,
        "b 1/**": 60,
        "b 1/[ef][0-9].csv": 48,
    }.items():
        assert ts.read_table(pattern, "g").n_rows == size, pattern
    assert "As a glob it matches b 1/f2.csv" in ts.read_table("b 1/f[2].csv", "g").notes[0]


def test_hydras_escapes_still_work_in_a_delimiter_and_a_sheet(configs):
    (config,) = configs("data.decimal=\\,", "data.delimiter=\\ ", "data.sheet=Sheet\\ 1")
    assert [config["data"][key] for key in ("decimal", "delimiter", "sheet")] == [
        ",",
        " ",
        "Sheet 1",
    ]


def test_a_folder_that_is_found_only_as_a_glob_is_noted(tmp_path):
    write(tmp_path / "run1" / "a.csv")
    assert "As a glob it matches" in " ".join(
        ts.read_table(tmp_path / "run[1]" / "a.csv", "g").notes
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Größe", "body mass (g)", "1e5", "null"])
def test_a_kernels_columns_arrive_as_typed(configs, name):
    (config,) = configs("kernel=mixed", f"kernel.columns={{{name}:poisson}}")
    assert config["kernel"]["columns"] == {name: "poisson"}


def test_weights_and_covariates_that_look_like_numbers_stay_text(configs):
    (config,) = configs("data.weights=2024_01", "data.covariates=[1.10,a(,'b\\,c']")
    assert config["data"]["weights"] == "2024_01"
    assert config["data"]["covariates"] == ["1.10", "a(", "b\\,c"]


def test_one_entry_of_a_mapping_is_added_in_hydras_way(configs, cli):
    assert "write +data.transform.x" in cli("train", "data.transform.x=log")[1]
    assert "write +data.transform." in cli("train", "data=flights", "data.transform={x:log}")[1]
    assert configs("+data.transform.x=log")[0]["data"]["transform"] == {"x": "log"}


def test_predict_respells_a_name_with_a_comma(cli):
    ts.simulate("san").table().rename({"y1": "height, cm"}).write_csv("t.csv")
    ts.fit(ts.FiSAN(), ts.read_table("t.csv", "group", ["height, cm"]), ts.CAVI(effort=0.1)).save(
        "f"
    )
    status, said = cli("predict", "run=f", "data.path=t.csv", "data.features=[height, cm]")
    assert status == 0 and "features: height, cm" in said
