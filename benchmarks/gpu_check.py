"""Check a GPU's answers against the CPU's, and time it, in under eight minutes.

    make gpu-check
    make gpu-check ARGS='data.path=cells.parquet data.group=sample'

Keys as for `torchsan train` name a table of your own to fit too. Each part runs in its own process
and has a time limit, so one that crashes or hangs does not stop the others.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
SECONDS = 460
# Rows and features of the simulations that whole commands are timed on.
TABLES, REHEARSED_TABLES = [(3_000_000, 20), (1_000_000, 3)], [(1000, 2)]
LEAST_AGREEMENT = 0.95  # of the rows; a real table's search may end in another optimum


class Line(NamedTuple):
    check: str
    passed: bool
    figures: str


class Runner:
    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.folder = options, folder
        self.deadline = time.monotonic() + options.seconds

    def part(self, name: str, share: float, *arguments: object) -> Iterator[Line]:
        """The lines of one of `gpu_parts`, which may take this share of the whole time."""
        limit = min(share * self.options.seconds, self.deadline - time.monotonic())
        paths = [HERE.parent, *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
        if self.options.rehearse:
            environment["TRITON_INTERPRET"] = "1"
        (results := self.folder / "lines.jsonl").write_text("")
        task = json.dumps([name, str(results), self.options.rehearse, list(map(str, arguments))])
        command = [sys.executable, "-u", HERE / "gpu_parts.py", task]
        print(f"\n## {name} {' '.join(map(str, arguments))}", flush=True)
        try:
            status = subprocess.run(command, env=environment, timeout=max(limit, 0)).returncode
            failure = status and f"it ended with status {status}; see above"
        except subprocess.TimeoutExpired:
            failure = f"it was stopped after {max(limit, 0):.0f} s"
        yield from (Line(*json.loads(line)) for line in results.read_text().splitlines())
        if failure:
            yield Line(name, False, failure)

    def commands(self, title: str, keys: list[str]) -> Iterator[Line]:
        """`torchsan train` on the device and on the CPU, and how far their populations agree."""
        runs = [tempfile.mkdtemp(dir=self.folder) for _ in range(2)]
        for device, run in zip([self.options.device, "cpu"], runs, strict=True):
            lines = list(self.part("train", 0.2, device, f"run_dir={run}", *keys))
            yield from (line._replace(check=f"{title}, {device}") for line in lines)
            if not all(line.passed for line in lines):
                return
        for line in self.part("agreement", 0.05, LEAST_AGREEMENT, *runs):
            yield line._replace(check=f"{title}, populations")

    def lines(self) -> Iterator[Line]:
        device, rehearse = self.options.device, self.options.rehearse
        yield from self.part("answers", 0.3, device)
        yield from self.part("sweeps", 0.3, device)
        if self.options.keys:
            yield from self.commands("your table", self.options.keys)
        yield from self.part("tilings", 0.2, device)
        for n_rows, n_features in REHEARSED_TABLES if rehearse else TABLES:
            table = self.folder / f"{n_rows}.parquet"
            if failures := list(self.part("simulate", 0.1, table, n_rows, n_features)):
                yield from failures
                continue
            keys = [f"data.path={table}", "data.group=group"]
            keys += ["inference.effort=0.1", "output.report=false"] if rehearse else []
            yield from self.commands(f"{n_rows:,} × {n_features}", keys)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("keys", nargs="*", metavar="key=value")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the limit for it all")
    parser.add_argument(
        "--rehearse", action="store_true", help="at a small size, on the tests' pretend device"
    )
    options, began = parser.parse_args(), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        runner = Runner(options, Path(folder))
        lines = list(runner.part("machine", 0.2, options.device))
        if all(line.passed for line in lines):
            lines += runner.lines()
    print("\n| check | result | figures |\n| --- | --- | --- |")
    for check, passed, figures in lines:
        print(f"| {check} | {'ok' if passed else 'FAILED'} | {figures} |")
    n_failed = sum(not line.passed for line in lines)
    print(f"\n{n_failed} of {len(lines)} failed, in {time.monotonic() - began:.0f} s.")
    sys.exit(bool(n_failed))


if __name__ == "__main__":
    main()
