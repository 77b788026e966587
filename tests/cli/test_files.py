"""torchsan never deletes or moves what it did not write, whichever step fails."""

import errno
import itertools
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from helpers import QUICK

import torchsan as ts
from torchsan.common.files import atomic, recover, replacing_files

STEPS = "rename", "replace", "unlink", "rmdir", "mkdir", "fsync"
MINE = {
    "notes.txt": "x",
    "row_numbers.txt": "y",
    "extra_mine.bin": "z",
    "extra7.bin": "w",
    "kept.parquet": "not the store's, since it keeps no column",
    ".draft.partial": "v",
    "plots/values.bin": "u",
}
FAST = "inference.effort=0.1", "model.max_obs_clusters=4", "output.report=false"


def put(folder, files):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(exist_ok=True)
        Path(folder, name).write_text(text)


def holds(folder, files):
    return all(Path(folder, name).read_text() == text for name, text in files.items())


def fail_at(patch, step, for_good):
    """Fail the step-th change to the disk. With `for_good`, all later ones too, as after a kill."""
    calls = []

    def failing(real):
        def call(*arguments, **options):
            calls.append(real)
            if len(calls) == step or (for_good and len(calls) > step):
                raise OSError(errno.EIO, "injected")
            return real(*arguments, **options)

        return call

    for name in STEPS:
        patch.setattr(os, name, failing(getattr(os, name)))
    return calls


@pytest.fixture
def fixed_folders(monkeypatch, tmp_path):
    """As for a mount point: the user's folders cannot be moved or replaced."""

    def only_files(real):
        def call(source, target):
            if any(Path(x).is_dir() and Path(x).name[0] != "." for x in (source, target)):
                raise OSError(errno.EBUSY, "Device or resource busy")
            return real(source, target)

        return call

    for name in "rename", "replace":
        monkeypatch.setattr(os, name, only_files(getattr(os, name)))
    monkeypatch.chdir(tmp_path)
    Path("t.csv").write_text("g,x,y\na,1,5\nb,2,6\n")
    Path("big").mkdir()
    Path("link").symlink_to("big")


@pytest.fixture(scope="module")
def fit():
    return ts.fit(ts.FiSAN(max_obs_clusters=3), ts.simulate("san", group_size=5).data, QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("store", ["big", "link"])
@pytest.mark.parametrize("killed", [False, True])
def test_rebuilding_a_store_keeps_the_users_files(fixed_folders, monkeypatch, store, killed):
    def values(feature, **options):
        return ts.read_table("t.csv", "g", feature, store=store, **options).values.ravel().tolist()

    values("x")
    put("big", MINE)
    for step in itertools.count(1):
        assert values("x") == [1, 2]
        with monkeypatch.context() as patch:
            calls = fail_at(patch, step, killed)
            with suppress(OSError, ts.InputError):
                values("y", extras="x")
        assert holds("big", MINE) and Path("link").is_symlink()
        if Path("big/store.json").exists():  # it is whole, whether old or new
            data = ts.read_table(store)
            assert data.values.ravel().tolist() == {"x": [1, 2], "y": [5, 6]}[data.feature_names[0]]
        if len(calls) < step:
            break
    assert step > 20 and ts.read_table(store).feature_names == ("y",)
    assert values("x") == [1, 2] and not Path("big/extra0.bin").exists()


@pytest.mark.parametrize("name", ["kept.parquet", "values.bin"])
def test_a_users_file_or_link_under_a_stores_name_is_refused(fixed_folders, name):
    ts.read_table("t.csv", "g", "x", store="big")
    if name == "values.bin":
        Path("big/values.bin").rename("moved.bin")
        Path("big/values.bin").symlink_to("../moved.bin")
    else:
        put("big", MINE)
    before = Path("big", name).read_bytes()
    with pytest.raises(ts.InputError, match=f"{name} is in the way"):
        ts.read_table("t.csv", "g", "y", keep="x", store="big")
    assert Path("big", name).read_bytes() == before
    assert ts.read_table("big").feature_names == ("x",)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["big", "link", "new"])
@pytest.mark.parametrize("killed", [False, True])
def test_a_failed_save_can_be_done_again(fixed_folders, monkeypatch, fit, path, killed):
    for step in itertools.count(1):
        with monkeypatch.context() as patch:
            calls = fail_at(patch, step, killed)
            try:
                fit.save(path)
            except OSError:
                patch.undo()
                with suppress(ts.InputError):  # the first save may have been complete
                    fit.save(path)
        assert ts.load(path).elbo == fit.elbo and Path("link").is_symlink()
        shutil.rmtree(Path(path).resolve())
        Path("big").mkdir(exist_ok=True)
        if len(calls) < step:
            break
    assert step > 20


def test_a_linked_report_stays_a_link(fit, tmp_path):
    (tmp_path / "report.html").symlink_to(tmp_path / "served.html")
    ts.write_report(fit, tmp_path / "report.html")
    assert (tmp_path / "report.html").is_symlink()
    assert "torchsan report" in (tmp_path / "served.html").read_text()


@pytest.mark.slow
def test_resume_and_report_leave_the_users_files_alone(cli):
    cli("train", *FAST, "run_dir=whole")
    Path("a").mkdir()
    shutil.copy("whole/config.yaml", "a")
    mine = {".draft.partial": "x", ".notes.txt.0123abcd.partial": "y", "groups.csv": "z"}
    put("a", mine | {".groups.csv.0123abcd.partial": "half a table"})
    assert "groups.csv is in the way" in cli("train", "resume=a")[1] and holds("a", mine)
    Path("a/groups.csv").unlink()
    assert cli("train", "resume=a")[0] == 0
    assert sorted(path.name for path in Path("a").glob(".*")) == sorted(mine)[:2]
    put("a", page := {"report.html": "<title>My own</title>"})
    assert "is not a torchsan report" in cli("report", "run=a")[1] and holds("a", page)


def test_a_fresh_mount_point_counts_as_empty(fit, tmp_path):
    (tmp_path / "disk" / "lost+found").mkdir(parents=True)
    fit.save(tmp_path / "disk")
    assert (
        ts.load(tmp_path / "disk").elbo == fit.elbo and (tmp_path / "disk" / "lost+found").is_dir()
    )


KILLED_IN_A_WRITE = """
import os, sys
from pathlib import Path
from torchsan.common.files import atomic, replacing_files

with (
    atomic(Path("report.html")) as file,
    replacing_files(Path("fit"), "fit.json") as fit,
    replacing_files(Path("big"), "store.json") as store,
):
    for path in file, fit / "half", store / "half":
        path.write_text("half")
    print(flush=True)
    sys.stdin.read()
"""


def test_what_a_killed_writer_left_blocks_no_later_write(fixed_folders, fit):
    command = [sys.executable, "-c", KILLED_IN_A_WRITE]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        writer.kill()
    assert len(list(Path().rglob("*.partial"))) == 3 and not Path("report.html").exists()
    fit.save("fit")
    assert ts.load("fit").elbo == fit.elbo
    assert ts.read_table("t.csv", "g", "x", store="big").n_rows == 2


def test_a_kill_at_any_step_leaves_the_old_files_or_the_new(fixed_folders, monkeypatch):
    names = "fit.json", "a", "z"
    for step in itertools.count(1):
        put("big", dict.fromkeys(names, "old"))
        with monkeypatch.context() as patch, suppress(OSError):
            calls = fail_at(patch, step, for_good=True)
            with replacing_files(Path("big"), "fit.json", lambda: names) as scratch:
                for name in names:
                    (scratch / name).write_text("new")
        recover(Path("big"), "fit.json")
        assert len({Path("big", name).read_text() for name in names}) == 1
        if len(calls) < step:
            break
    assert holds("big", dict.fromkeys(names, "new"))


def test_a_failed_rebuild_leaves_the_old_store_and_nothing_else(fixed_folders):
    ts.read_table("t.csv", "g", "x", store="big")
    before = sorted(Path().rglob("*"))
    for store in "big", "new":
        with pytest.raises(ts.InputError, match="no column 'z'"):
            ts.read_table("t.csv", "g", "z", store=store)
    assert sorted(Path().rglob("*")) == before and ts.read_table("big").feature_names == ("x",)


def test_written_files_get_the_usual_permissions(fixed_folders, fit):
    fit.save("fit")
    with atomic(Path("new.csv")) as scratch:
        scratch.write_text("whole")
    assert len({Path(name).stat().st_mode for name in ("t.csv", "new.csv", "fit/fit.json")}) == 1


NO_ROOM = """
import resource, signal
import numpy as np, polars as pl
from pathlib import Path
from torchsan.cli.writing import write_table
from torchsan.common.files import atomic
from torchsan.inference.events import Progress
from torchsan.report.tensorboard import TensorBoard

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
table = pl.DataFrame({"x": np.random.default_rng(0).random(10_000)})

def through(write):
    with atomic(Path("t.npy")) as scratch, scratch.open("wb") as file:
        write(file)

for write in (
    lambda: write_table(table, Path("t.csv")),
    lambda: write_table(table, Path("t.parquet")),
    lambda: through(table.write_parquet),
    lambda: through(lambda file: np.save(file, table.to_numpy())),
):
    try:
        write()
    except OSError as error:
        print(error.errno, error.filename[:2])

board = TensorBoard("log", print)
for _ in range(3000):
    board.progress(Progress("fitting", {"svi/step_size": 1.0}))
board.close()
"""


@pytest.mark.slow
def test_every_writer_names_a_full_disk(tmp_path):
    ran = subprocess.run(
        [sys.executable, "-B", "-c", NO_ROOM], cwd=tmp_path, capture_output=True, text=True
    )
    *errors, of_the_log = ran.stdout.splitlines()
    assert len(errors) == 4 and set(errors) <= {f"{errno.EFBIG} t.", f"{errno.ENOSPC} t."}
    assert "TensorBoard" in of_the_log and not ran.stderr


@pytest.mark.slow
def test_a_full_disk_leaves_no_config_cut_short(cli, monkeypatch):
    def fill_up(path, text, **_):
        path.write_bytes(text[:50].encode())
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    command = "train", *FAST, "run_dir=a"
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_text", fill_up)
        assert "disk is full" in cli(*command)[1] and not list(Path("a").iterdir())
    assert cli(*command)[0] == 0
    whole = Path("a/config.yaml").read_text()
    shutil.rmtree("a")
    put("a", {"config.yaml": whole[: len(whole) // 2]})
    assert "was cut short. Start the run again" in cli("train", "resume=a")[1]
    assert "or delete that file" in cli(*command)[1]


@pytest.mark.parametrize("has_links", [True, False])
def test_a_new_file_never_takes_anothers_place(tmp_path, monkeypatch, has_links):
    def refuse(*_):
        raise OSError(errno.EPERM, "no links")

    if not has_links:
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    path = tmp_path / "config.yaml"
    with pytest.raises(FileExistsError), atomic(path, new=True) as slower:
        slower.write_text("second")
        with atomic(path, new=True) as faster:
            faster.write_text("first")
    assert path.read_text() == "first" and list(tmp_path.iterdir()) == [path]
