"""What was released keeps working. Add a folder for each release; never edit one."""

import json
import shutil
import subprocess
import sys

import pytest
import surface
from conftest import ROOT

RELEASES = sorted(path.parent for path in (ROOT / "tests" / "released").glob("*/surface.json"))
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
# These come from a standardized run, and their columns now say so. See CHANGELOG.md.
ON_THE_FITTED_SCALE = {"Fit.atoms", "Fit.cluster_densities", "Fit.group_densities"} | {
    f"{run}/{table}.csv" for run in ("cavi", "cut") for table in ("atoms", "obs_metaclusters")
}


def pinned(release, part):
    return json.loads((release / "surface.json").read_text())[part]


def breaks_calls(old, new):
    """Whether a call that fitted the old parameters could fail, or mean something else."""

    def positional(parameters):
        return [name for name, kind, *_ in parameters if "POSITIONAL" in kind]

    defaults = {name: default for name, _, *default in new}
    kept = {name for name, *_ in old}
    return (
        positional(new)[: len(positional(old))] != positional(old)
        or any(name not in defaults for name in kept)
        or any(default and default != defaults[name] for name, _, *default in old)
        or any(not (name in kept or default or "VAR" in kind) for name, kind, *default in new)
    )


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, c=2: 0, False),
        (lambda a=0, b=1, *, c=2: 0, False),
        (lambda a: 0, True),
        (lambda a, b=2: 0, True),
        (lambda a, c=2, b=1: 0, True),
        (lambda a, *, b=1: 0, True),
        (lambda a, b=1, *, c: 0, True),
    ],
)
def test_the_guard_tells_an_addition_from_a_break(new, broken):
    assert breaks_calls(surface.parameters(lambda a, b=1: 0), surface.parameters(new)) == broken


@every_release
def test_names_and_signatures(release):
    for path, old in pinned(release, "names").items():
        new = surface.describe(surface.find(path))
        assert not breaks_calls(old.get("parameters", []), new.get("parameters", [])), path
        for key, default in old.get("settings", {}).items():
            assert new["settings"][key] == default, f"{path}.{key}"
        # A subclass written then does not implement a method that became abstract since.
        assert set(new.get("abstract", ())) <= set(old.get("abstract", ())), path
        for name, parameters in old.get("members", {}).items():
            assert name in new["members"], f"{path}.{name}"
            assert not breaks_calls(parameters or [], new["members"][name] or []), f"{path}.{name}"


@every_release
def test_config_keys_and_their_defaults(release):
    now = surface.config_keys()
    for file, keys in pinned(release, "config_keys").items():
        assert {key: now[file].get(key, "gone") for key in keys} == keys, file


@pytest.mark.slow
@every_release
def test_result_files_and_their_columns(release):
    now = surface.results()
    for name, columns in pinned(release, "results").items():
        if name in ON_THE_FITTED_SCALE:
            columns = [x.replace("_y", "_standardized_y") for x in columns]
            columns = ["standardized_y1" if x == "x" else x for x in columns]
        if name.endswith(".json"):
            assert set(columns) <= set(now[name]), name
        else:
            assert now[name][: len(columns)] == columns, name


USE_THE_EXTENSIONS = """
import numpy as np
from exponential import Exponential
from student_t import StudentT

import torchsan as ts
from torchsan.inference.job import Monitor


class Counter(Monitor):
    steps = snapshots = 0

    def progress(self, event):
        self.steps += bool(event.phase and event.scalars)

    def snapshot(self, snapshot):
        self.snapshots += bool(snapshot.kind)


rng, groups = np.random.default_rng(0), np.repeat(np.arange(4), 50)
waits = ts.GroupedData(rng.exponential(1e4 ** (groups % 2)), groups)
model = ts.FiSAN(kernel=Exponential(shape=0.3), max_group_clusters=3, max_obs_clusters=4)
brief = ts.Gibbs(burn_in=10, draws=20), ts.Pyro(steps=5)
for i, method in enumerate([ts.CAVI(), ts.SVI(), *brief]):
    ts.fit(model, waits, method, monitors=[counter := Counter()]).save(f"fit{i}")
    fit = ts.load(f"fit{i}")
    assert counter.steps and counter.snapshots
    assert fit.group_clusters[0] == fit.group_clusters[2] != fit.group_clusters[1]
    assert np.isfinite(fit.predict(waits).mean_log_density) and len(fit.simulate(2, 3)) == 6
ts.write_report(fit, "report.html")

tailed = ts.GroupedData(rng.standard_t(3, 200) + 40 * (groups % 2), groups)
model = model.replace(kernel=ts.kernels.Gaussian())
ts.fit(model, tailed, ts.Pyro(program=StudentT, steps=10)).save("tailed")
fit = ts.load("tailed")
assert fit.n_group_clusters == 2 and fit.extras["shared.tail_dof"] > 0
assert len(fit.extras["elbo"]) == 10 and np.isfinite(fit.predict(tailed).mean_log_density)
"""


@pytest.mark.slow
@every_release
def test_its_example_kernel_and_program_and_a_monitor(release, tmp_path):
    """In a process of their own, since today's examples register the same class names."""
    for example in release.glob("*.py"):
        shutil.copy(example, tmp_path)
    subprocess.run([sys.executable, "-c", USE_THE_EXTENSIONS], cwd=tmp_path, check=True)
