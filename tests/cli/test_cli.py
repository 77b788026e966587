import json
import re
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
import yaml
from conftest import ROOT
from helpers import ari, events

import torchsan as ts
from torchsan import simulate
from torchsan.cli.config import build
from torchsan.common.settings import Settings

FAST = "inference.effort=0.25", "output.report=false"


@pytest.fixture
def table(tmp_path):
    table = simulate("san", n_features=2).table().sample(fraction=1, shuffle=True, seed=0)
    table.write_csv(tmp_path / "rows.csv")
    table.write_parquet(tmp_path / "rows.parquet")
    return table


def test_a_run_folder_holds_the_contract(cli, table):
    status, printed = cli("train", "data.path=rows.csv", "data.group=group", "run_dir=a")
    assert status == 0
    assert "y1, y2" in printed and "3 group clusters" in printed and "5 atoms" in printed
    summary = json.loads(Path("a/summary.json").read_text())
    counts = [summary[f"n_{key}"] for key in ("rows", "groups", "group_clusters", "obs_clusters")]
    assert counts == [300, 6, 3, 5]
    assert summary["converged"] and summary["warnings"] == [] and summary["fit_seconds"] > 0
    assert summary["elbo"] == ts.load("a").elbo
    rows, groups = pl.read_csv("a/observations.csv"), pl.read_csv("a/groups.csv")
    assert rows.columns == [
        "row",
        "group",
        "obs_cluster",
        "probability",
        "obs_metacluster",
        "stray",
        "metacluster_probability",
    ]
    assert groups.columns[:5] == [
        "group",
        "n_rows",
        "group_cluster",
        "probability",
        "group_metacluster",
    ]
    assert rows["row"].to_list() == list(range(300)) and rows["group"].equals(table["group"])
    assert ari(rows["obs_cluster"], table["true_cluster"]) == 1
    atoms = pl.read_csv("a/atoms.csv")
    assert atoms["size"].is_sorted(descending=True)
    assert sorted(atoms["mean_y1"].round()) == [-5, -2, 0, 2, 5]
    totals = pl.read_csv("a/weights.csv").group_by("group_cluster").sum()["weight"]
    assert totals.is_between(0.98, 1).all()
    # The config leaves the limit free to grow, as it was. The fit has the number.
    assert yaml.safe_load(Path("a/config.yaml").read_text())["model"]["max_obs_clusters"] is None
    assert ts.load("a").model.max_obs_clusters == 35

    logged = events("a")
    tags = logged.Tags()
    parts = [tag for tag in tags["scalars"] if tag.startswith("elbo_parts/")]
    assert logged.Scalars("elbo")[-1].value == pytest.approx(summary["elbo"], rel=1e-6)
    total = sum(logged.Scalars(part)[-1].value for part in parts)
    assert total == pytest.approx(summary["elbo"], rel=1e-5)
    assert logged.Scalars("clusters/groups")[-1].value == 3
    assert logged.Scalars("clusters/observations")[-1].value == 5
    expected = {"concentration/groups", "concentration/observations", "starts/0", "result/elbo"}
    assert expected <= set(tags["scalars"])
    assert any(tag.startswith("moves/") for tag in tags["scalars"])
    assert set(tags["histograms"]) == {"sizes/groups", "sizes/observations"}
    assert "weights" in tags["images"] and "summary/text_summary" in tags["tensors"]
    assert b"model.max_obs_clusters" in b"".join(logged.PluginTagToContent("hparams").values())


def test_parquet_in_and_out(cli, table):
    arguments = "data.path=rows.parquet", "data.group=group", "output.format=parquet", "model=cam"
    assert cli("train", *arguments, *FAST, "run_dir=a")[0] == 0
    assert (
        ari(pl.read_parquet("a/observations.parquet")["obs_cluster"], table["true_cluster"]) > 0.99
    )


@pytest.mark.slow
def test_results_are_never_overwritten(cli, table):
    arguments = "train", "data.path=rows.csv", "data.group=group", *FAST
    cli(*arguments, "run_dir=a")
    before = Path("a/summary.json").read_bytes()
    status, printed = cli(*arguments, "run_dir=a")
    assert status != 0 and "never overwritten" in printed
    assert Path("a/summary.json").read_bytes() == before
    cli(*arguments), cli(*arguments)
    assert len(list(Path("runs").glob("*/summary.json"))) == 2


def test_a_papers_design_is_simulated_with_the_seed_and_format_given(cli):
    assert cli("simulate", "design=san", "seed=3", "output.format=parquet", "run_dir=a")[0] == 0
    assert pl.read_parquet("a/simulation.parquet").equals(ts.simulate("san", seed=3).table())


def test_hydras_own_key_names_the_run_folder(cli):
    assert cli("simulate", "hydra.run.dir=out/${hydra.job.name}")[0] == 0
    assert len(list(Path("out").glob("*/simulation.csv"))) == 1 and not Path("runs").exists()
    assert "Give only run_dir" in cli("simulate", "hydra.run.dir=a", "run_dir=b")[1]
    assert not Path("a").exists()


@pytest.mark.slow
@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("arguments", ["--help", "train --help", "simulate"])
def test_a_closed_pipe_is_no_error(arguments, unbuffered, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    command = [sys.executable, "-c", "from torchsan.cli.main import main; main()"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command + arguments.split(), cwd=tmp_path, **pipes) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.slow
def test_no_two_names_are_written_alike_nor_changed_by_a_cut(cli, table):
    names = ["=1+1", "'=1+1", "''=1+1", "-1", "'-1", "'x"]
    table = table.with_columns(pl.col("group").replace_strict(range(6), names))
    table.with_columns(pl.col("group").alias("=kept")).write_csv("odd.csv")
    reading = "data.path=odd.csv", "data.group=group", "data.keep=[=kept]", "data.holdout=0.3"
    assert cli("train", *reading, *FAST, "run_dir=a")[0] == cli("cut", "run=a", "run_dir=b")[0] == 0
    written = {"'=1+1", "''=1+1", "'''=1+1", "-1", "''-1", "'x"}
    for file in "a/heldout.csv", "b/heldout.csv":
        rows = pl.read_csv(file, infer_schema=False)
        assert set(rows["group"]) == set(rows["'=kept"]) == written


@pytest.mark.slow
def test_multirun_gives_each_job_a_folder(cli, table):
    arguments = "data.path=rows.csv", "data.group=group", "model=fisan,fsan", "run_dir=s", *FAST
    status, printed = cli(
        "train", "-m", "model=fisan,hdp", "model.max_group_clusters=5", "run_dir=s"
    )
    assert status != 0 and "Not every job has model.max_group_clusters" in printed
    assert cli("train", "--multirun", *arguments)[0] == 0
    assert [ts.load(f"s/{job}").model.name for job in (0, 1)] == ["fisan", "fsan"]
    assert cli("train", "--multirun", *arguments)[0] != 0


def test_a_sweep_outlasts_its_failed_jobs_and_lists_them(cli, table, monkeypatch):
    def crash(*_):
        raise RuntimeError("a bug")

    monkeypatch.setattr(ts.CAM, "laws", crash)
    arguments = "data.path=rows.csv", "data.group=group", "model=hmfm,cam,fsan", "run_dir=s", *FAST
    status, printed = cli("train", "--multirun", *arguments)
    heading, refused, crashed = printed.splitlines()[-3:]
    assert status != 0 and "2 of 3 jobs failed" in heading and ts.load("s/2").model.name == "fsan"
    assert "job 0" in refused and "does not go with" in refused
    assert "model=cam" in crashed and "a bug" in crashed and printed.count("Traceback") == 1


@pytest.mark.slow
def test_a_sweep_in_other_processes_outlasts_them_too(tmp_path):
    jobs = "-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "n_groups=0,-1,5,6"
    command = [sys.executable, "-c", "from torchsan.cli.main import main; main()", "simulate"]
    ran = subprocess.run([*command, *jobs, "run_dir=s"], cwd=tmp_path, capture_output=True)
    assert ran.returncode == 2 and b"2 of 4 jobs failed" in ran.stderr
    assert sorted(path.parent.name for path in tmp_path.glob("s/*/simulation.*")) == ["2", "3"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("model.max_obs_clustrs=3", "'model.max_obs_clusters'"),
        ("features=[a]", "'data.features'"),
        ("+model.colour=red", "model.colour is not a setting"),
        ("model=fisn", "'fisan'"),
        ("model.max_obs_clusters=0", "model.max_obs_clusters=0"),
        ("model.max_group_clusters=many", "model.max_group_clusters='many'"),
        ("model=fsan model.group_concentration=null", "give a number"),
        ("model.group_concentration_prior=[1,-1]", "model.group_concentration_prior"),
        ("kernel.scale=-1", "kernel.scale=-1"),
        ("kernel.mean=[1,2,3]", "kernel.mean has 3 entries"),
        ("kernel.dof=0.5", "kernel.dof=0.5"),
        ("kernel.scale=[[1,2],[2,1]]", "positive definite"),
        ("output.format=xml", "output.format='xml'"),
        ("seed=-1", "seed=-1"),
        ("device=gpu", "device='gpu'"),
        ("device=cuda:99", "device=cuda:99 is not available"),
        ("data.path=rowz.csv data.group=group", "'rows.csv'"),
        ("data.path=patients.fcs", "Check the names of the file and its folder."),
        ("data.path=rows.csv", "data.group"),
        ("data.group=group", "data.path"),
        ("data.path=rows.csv data.group=grop", "'group'"),
        ("data.features=a,b", "data.features=[a,b]"),
        ("rows.csv", "key=value"),
        ("kernel=regression kernel.unit=u inference=pyro", "kernel.unit does not go with"),
    ],
)
def test_a_mistake_is_named_in_a_few_lines_and_leaves_nothing(cli, table, arguments, expected):
    status, printed = cli("train", *arguments.split())
    assert status != 0 and expected in printed and len(printed.splitlines()) <= 4
    assert not Path("runs").exists()


@pytest.mark.slow
def test_compare_raises_no_warning_about_its_held_out_rows(cli, table, monkeypatch, recwarn):
    monkeypatch.setattr("torchsan.results.drift.far_from_the_fit", lambda *_: ["Far off."])
    keys = "data.path=rows.csv", "data.group=group", "models=[fisan]", "inference.effort=0.1"
    status, printed = cli("compare", *keys, "run_dir=a")
    assert status == 0 and "Far off." not in printed + str([w.message for w in recwarn])
    assert "Far off." in ts.load("a/fisan").predict(table).warnings


def test_paths_and_names_need_no_quoting_for_hydra(cli, table):
    table.rename({"y1": "größe"}).write_csv("données (2).csv")
    arguments = "data.path=données (2).csv", "data.group=group", "data.features=[größe,y2]"
    assert cli("train", *arguments, *FAST, "run_dir=a")[0] == 0
    assert ts.load("a").feature_names == ("größe", "y2")
    table.rename({"y1": "Length (mm)", "y2": "1.10"}).write_csv("2024_04")
    arguments = "data.features=[Length (mm),1.10]", "data.transform={Length (mm):standardize}"
    assert cli("train", "data.path=2024_04", "data.group=group", *arguments, *FAST)[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("argument", ["--help", "model.max_obs_clusters=0", "kernel.doff=3"])
def test_help_and_config_errors_come_without_torch(argument):
    command = [sys.executable, "-X", "importtime", str(ROOT / "train.py"), argument]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "hydra" in imported and "torch" not in imported
    assert done.returncode == (0 if argument == "--help" else 2)
    assert ("data.path=songs.csv" in done.stdout) == (argument == "--help")


@pytest.mark.parametrize(
    "path",
    sorted(
        p
        for group in ("model", "kernel", "inference")
        for p in (ROOT / "conf" / group).iterdir()
        if p.stem != "auto"
    ),
    ids=lambda path: path.stem,
)
def test_config_files_hold_every_python_default(path):
    values = yaml.safe_load(path.read_text())
    settings = build(values, Settings)
    assert settings == type(settings)() and settings.name == path.stem
    assert set(values) - {"_target_"} == set(type(settings).model_fields) - {"kernel"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "idle"),
    [
        ("model=fsan model.group_concentration_prior=[2,3]", "model.group_concentration_prior"),
        ("model.obs_concentration_prior=[2,3]", "model.obs_concentration_prior"),
        (
            "model=cam model.obs_concentration=1 model.obs_concentration_prior=[2,3]",
            "model.obs_concentration_prior",
        ),
        ("model=cam model.obs_concentration_prior=[2,3] data.delimiter=comma", None),
        ("kernel=regression kernel.coefficient_mean=1", "kernel.coefficient_mean"),
        ("inference.moves=false inference.starts=1", "inference.effort"),
        (
            "inference=gibbs inference.start=dispersed inference.burn_in=1 inference.draws=4",
            "inference.effort",
        ),
        ("data.sheet=2020", "data.sheet"),
        ("data.path=rows.parquet data.encoding=cp1251", "data.encoding"),
    ],
)
def test_a_key_without_effect_is_accepted_and_named(cli, table, arguments, idle):
    reading = "data.path=rows.csv", "data.group=group", "data.features=[y1]"
    status, printed = cli("train", *reading, *FAST, *arguments.split())
    assert status == 0 and re.findall(r"(\S+) has no effect", printed) == [idle] * bool(idle)


def test_other_commands_name_their_keys_without_effect(cli, table):
    reading = "data.path=rows.csv", "data.group=group"
    printed = cli("prepare", *reading, "data.holdout=0.1", "data.store=s", "run_dir=t")[1]
    printed += cli("compare", "data.path=s", "data.store=u", "models=[fsan]", "inference.thin=2")[1]
    idle = ["data.holdout", "run_dir", "data.store", "inference.thin"]
    assert re.findall(r"(\S+) has no effect", printed) == idle


def targets_in(run):
    config = yaml.safe_load(Path(run, "config.yaml").read_text())
    return [config[name]["_target_"] for name in ("model", "kernel", "inference")]


def test_a_stored_config_has_only_public_names_even_after_an_earlier_releases(cli):
    stored = ROOT / "tests" / "formats" / "v3"
    assert "torchsan.catalogue.nested.FiSAN" in targets_in(stored / "update")
    week = f"data.path={stored}/week2.csv", f"data.sample_sheet={stored}/sheet2.csv"
    for run, *command in (
        ("updated", "update", f"run={stored}/update", *week),
        ("continued", "train", f"init_from={stored}/update", *week, "inference.moves=false"),
        ("cut", "cut", f"run={stored}/update"),
    ):
        assert cli(*command, "output.report=false", f"run_dir={run}")[0] == 0
        assert targets_in(run) == ["torchsan.FiSAN", "torchsan.kernels.Gaussian", "torchsan.CAVI"]
