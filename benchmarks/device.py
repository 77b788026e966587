"""What a fit would leave to the host, and ask of a GPU, measured on the tests' pretend device.

python benchmarks/device.py [svi] [cavi] [small] [kernels]

All runs on one thread. The host's share is of the time that the fit takes when the device is this
same CPU, so one over it is the most that any GPU could gain.
"""

import re
import sys
import time

import torch
from common import ROOT, run, show

import torchsan as ts
from torchsan.inference.runtime.threads import threaded

sys.path.append(str(ROOT / "tests"))
from pretend import pretending

GPU_BYTES = 16 << 30


def measure(method: ts.CAVI | ts.SVI, n_groups: int, n_features: int) -> None:
    design = {"n_group_clusters": 8, "n_obs_clusters": 12, "group_size": 250}
    data = ts.simulate(n_groups=n_groups, n_features=n_features, **design).data
    began = time.perf_counter()
    with threaded(1), pretending(GPU_BYTES) as ledger:
        fit = ts.fit(ts.FiSAN(), data, method, device="cuda")
    host = time.perf_counter() - began - ledger.pretending_seconds
    heading = "host s", "device s", "host's share", "launches", "waits", "uploads", "downloads"
    show("rows × d", "found", *heading, "MB moved", "peak MB")
    show(
        f"{data.n_rows:,} × {n_features}",
        (fit.n_group_clusters, fit.n_obs_clusters),
        *(host, ledger.computing_seconds, host / (host + ledger.computing_seconds)),
        *(ledger.launches.total(), ledger.waits.total(), ledger.uploads, ledger.downloads),
        *(ledger.bytes_moved >> 20, ledger.peak >> 20),
    )


def kernels() -> None:
    """What the first plan compiles to, for float32 rows under 35 atoms. It needs only Triton."""
    from compiling import compile_sweep

    show("card", "d", "kernel", "registers", "spilled bytes", "warp instructions a row")
    for capability, n_features in (80, 20), (90, 3), (90, 20), (90, 50):
        codes = compile_sweep(capability, torch.float32, n_features, 35)
        width = (n_features + 1) * (n_features + 2) // 2
        for name in "score_features", "normalise", "sum_products":
            code = next(code for code in codes if code.name == name)
            whole, loop = instructions(code.assembly)
            n_slabs = -(-width // code.options.get("SLAB", width))
            # The sums' loop is over thousands of rows, so what is outside it does not count.
            issued = n_slabs * loop + (whole - loop) * (name != "sum_products")
            a_row = issued * code.options["num_warps"] / code.options["ROWS"]
            show(f"sm_{capability}", n_features, name, code.registers, code.spilled_bytes, a_row)


def instructions(assembly: str) -> tuple[int, int]:
    """How many a kernel has, and how many its longest loop has."""
    labels, count, loop = {}, 0, 0
    for line in assembly.splitlines():
        if label := re.match(r"\s*(\.L_x_\d+):", line):
            labels[label[1]] = count
        elif re.match(r"\s*/\*[0-9a-f]+\*/", line):
            count += 1
            if jump := re.search(r"BRA.*(\.L_x_\d+)", line):
                loop = max(loop, count - labels.get(jump[1], count))
    return count, loop


if __name__ == "__main__":
    run(
        {
            "svi": lambda: measure(ts.SVI(), 40_000, 20),
            "cavi": lambda: measure(ts.CAVI(), 40_000, 20),
            "small": lambda: measure(ts.CAVI(), 80, 3),
            "kernels": kernels,
        }
    )
