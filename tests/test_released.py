"""The examples of the last release's manual still run.

`released/COMMIT` holds that manual's code blocks, page by page, and its `examples/`. It is never
edited, and is replaced at the next release.
"""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT
from manual import (
    blocks_of,
    pages_of,
    run_blocks,
    shortened,
    write_the_tables_that_the_manual_mentions,
)

pytestmark = pytest.mark.slow
RELEASE = ROOT / "tests" / "released" / "97e3836"
# The steps under "Upgrading" in CHANGELOG.md that a block needs, as {old code: new code}.
UPGRADE_STEPS: dict[str, str] = {}
# A command that imports the release's kernel or program.
EXTENSION_COMMAND = re.compile(r"^torchsan .*\bexamples[./].*$", re.MULTILINE)


def upgraded_blocks(page):
    blocks = blocks_of(page)
    for old, new in UPGRADE_STEPS.items():
        blocks = [(language, code.replace(old, new)) for language, code in blocks]
    return blocks


def is_run_with_todays_manual(page):
    """Whether today's page starts with the same blocks, and these run the same scripts."""
    blocks = upgraded_blocks(page)
    today = ROOT / page.relative_to(RELEASE)
    if not today.exists() or blocks_of(today)[: len(blocks)] != blocks:
        return False
    scripts = re.findall(r"python (examples/\S+)", page.read_text())
    return all((ROOT / path).read_bytes() == (RELEASE / path).read_bytes() for path in scripts)


CHANGED_PAGES = [page for page in pages_of(RELEASE) if not is_run_with_todays_manual(page)]


@pytest.mark.parametrize("page", CHANGED_PAGES, ids=lambda page: page.name)
def test_a_page_that_has_changed_still_runs_as_it_was(page, cli):
    blocks = [
        (language, EXTENSION_COMMAND.sub("", code)) for language, code in upgraded_blocks(page)
    ]
    run_blocks(blocks, cli, RELEASE / "examples")


USE_THE_EXTENSIONS = """
import json
import os
import sys

import numpy as np
from examples import exponential, student_t

import torchsan as ts
from torchsan.cli.main import main

assert all("released" in os.path.realpath(module.__file__) for module in (exponential, student_t))
for command in json.loads(sys.argv[1]):
    main(command)


class Counter(ts.Monitor):
    steps = snapshots = 0

    def progress(self, event):
        self.steps += bool(event.phase and event.scalars)

    def snapshot(self, snapshot):
        self.snapshots += bool(snapshot.kind)


rng = np.random.default_rng(0)
groups = np.repeat(np.arange(4), 50)
waits = ts.GroupedData(rng.exponential(1e4 ** (groups % 2)), groups)
kernel = exponential.Exponential(shape=0.3)
model = ts.FiSAN(kernel=kernel, max_group_clusters=3, max_obs_clusters=4)
for method in ts.CAVI(), ts.SVI(), ts.Gibbs(burn_in=10, draws=20), ts.Pyro(steps=5):
    counter = Counter()
    ts.fit(model, waits, method, monitors=[counter]).save(method.name)
    fit = ts.load(method.name)
    assert counter.steps and counter.snapshots
    assert fit.group_clusters[0] == fit.group_clusters[2] != fit.group_clusters[1]
    assert np.isfinite(fit.predict(waits).mean_log_density) and len(fit.simulate(2, 3)) == 6
ts.write_report(fit, "report.html")

tailed = ts.GroupedData(rng.standard_t(3, 200) + 40 * (groups % 2), groups)
model = model.replace(kernel=ts.kernels.Gaussian())
ts.fit(model, tailed, ts.Pyro(program=student_t.StudentT, steps=10)).save("tailed")
fit = ts.load("tailed")
assert fit.n_group_clusters == 2 and fit.extras["shared.tail_dof"] > 0
assert len(fit.extras["elbo"]) == 10 and np.isfinite(fit.predict(tailed).mean_log_density)
"""


def test_its_kernel_and_program_serve_its_commands_and_every_method(tmp_path, monkeypatch):
    """In a process of their own, since today's examples register the same class names."""
    monkeypatch.chdir(tmp_path)
    write_the_tables_that_the_manual_mentions()
    Path("examples").symlink_to(RELEASE / "examples")
    code = "".join(code for page in pages_of(RELEASE) for _, code in upgraded_blocks(page))
    commands = [shortened(shlex.split(line)[1:]) for line in EXTENSION_COMMAND.findall(code)]
    assert len(commands) == 3
    subprocess.run(
        [sys.executable, "-B", "-c", USE_THE_EXTENSIONS, json.dumps(commands)], check=True
    )
