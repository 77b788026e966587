"""Users' own files: FCS values beside a second reader's, and a large folder of samples.

python benchmarks/files.py [second_reader] [folder]

`second_reader` needs `pip install fcsparser six`, which takes NumPy 1, for the interpreter that
FCSPARSER_PYTHON names.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import ROOT, public, run, show
from large_files import train

import torchsan as ts

PARSE = """
import fcsparser, json, sys
text, events = fcsparser.parse(sys.argv[1], channel_naming="$PnN", dtype="float64")
print(json.dumps([text, events.to_dict("list")], default=str))
"""


def second_reader() -> None:
    """fcsparser gives the numbers as stored, so the standard's scaling is done here."""
    python = os.environ.get("FCSPARSER_PYTHON", sys.executable)
    show("file", "events × channels", "largest relative difference")
    for path in sorted(public("field_files").glob("*.fcs")):
        text, stored = json.loads(subprocess.check_output([python, "-c", PARSE, path]))
        expected = np.array(list(stored.values()), float).T
        for n, column in enumerate(expected.T, 1):
            decades, start = map(float, text[f"$P{n}E"].split(","))
            if decades:
                column[:] = (start or 1) * 10 ** (decades * column / float(text[f"$P{n}R"]))
            column /= float(text.get(f"$P{n}G", 1))
            column *= float(text.get("$TIMESTEP", 1)) if text[f"$P{n}N"] == "Time" else 1
        ours = ts.read_table(path, features=list(stored), layout="files").values
        difference = np.abs(ours - expected) / np.maximum(np.abs(expected), 1e-300)
        show(path.name, "{:,} × {}".format(*ours.shape), f"{difference.max():.0e}")


def folder() -> None:
    sys.path.append(str(ROOT))
    from examples.blood_samples import COFACTOR, write_samples

    show("200 files of 100,000 events", "seconds", "anonymous MB", "found")
    with tempfile.TemporaryDirectory() as scratch:
        write_samples(Path(scratch) / "rows", 200, 100_000)
        keys = "data.group=null", "data.layout=files", "data.compensate=true"
        keys += f"data.cofactor={COFACTOR}", "data.sample_sheet=rows/donors.csv"
        keys += "data.describe=[pS6]", "data.batch=day", "tests.block=donor"
        for method in "svi", "cavi":
            show(method, *train(Path(scratch), *keys, f"inference={method}"))


if __name__ == "__main__":
    run({"second_reader": second_reader, "folder": folder})
