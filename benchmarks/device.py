"""What a fit would leave to the host, and ask of a GPU, measured on the tests' pretend device.

python benchmarks/device.py [svi] [cavi] [small]

All runs on one thread. The host's share is of the time that the fit takes when the device is this
same CPU, so one over it is the most that any GPU could gain.
"""

import sys
import time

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


if __name__ == "__main__":
    run(
        {
            "svi": lambda: measure(ts.SVI(), 40_000, 20),
            "cavi": lambda: measure(ts.CAVI(), 40_000, 20),
            "small": lambda: measure(ts.CAVI(), 80, 3),
        }
    )
