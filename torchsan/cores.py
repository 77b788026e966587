"""How many processor cores this process may use, and how many of them others leave free."""

import math
import os
import time
from pathlib import Path

CGROUP = Path("/sys/fs/cgroup")
PROC = Path("/proc")
WINDOW_SECONDS = 0.25  # the kernel counts idle time in hundredths of a second
# A core counts as free if this share of it is. Two threads beside one busy process get two
# thirds of a core each, which must not pass for two cores.
FREE_SHARE = 0.6


def usable_cores() -> int:
    """Those of the affinity mask, within a container's quota, shared among torchrun's processes."""
    cores = min(len(_allowed()), _quota()) / int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return max(1, math.floor(cores))


class FreeCores:
    """Call it for the cores that were idle or ours in the last window; 1 until one has passed."""

    def __init__(self) -> None:
        self._allowed, self._free = _allowed(), 1
        self._began, self._available = time.monotonic(), self._available_seconds()

    def __call__(self) -> int:
        if (elapsed := time.monotonic() - self._began) >= WINDOW_SECONDS:
            before, self._available = self._available, self._available_seconds()
            self._began += elapsed
            if before is None or self._available is None:
                # The load average is slow, and counts our own threads.
                load = os.getloadavg()[0] if hasattr(os, "getloadavg") else 0.0
                free = len(self._allowed) - max(load - self._free, 0)
            else:
                free = (self._available - before) / elapsed
            self._free = max(1, math.floor(free + 1 - FREE_SHARE))
        return self._free

    def _available_seconds(self) -> float | None:
        """Our own processor time and the allowed cores' idle time; None where that is unknown."""
        names, idle, total = {f"cpu{core}" for core in self._allowed}, 0, 0
        for name, *ticks in map(str.split, _read(PROC / "stat").splitlines()):
            if name in names:
                idle, total = idle + int(ticks[3]) + int(ticks[4]), total + sum(map(int, ticks))
        # Some sandboxes show only zeros.
        return idle / os.sysconf("SC_CLK_TCK") + time.process_time() if total else None


def _allowed() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _quota() -> float:
    """The tightest limit, in cores, of this process's control group and those above it."""
    limit = math.inf
    for line in _read(PROC / "self" / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        own = Path(path.lstrip("/"))
        for folder in (CGROUP / ("cpu" if controllers else "") / p for p in (own, *own.parents)):
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            fields = " ".join(_read(folder / name) for name in files).split()
            if len(fields) == 2 and fields[0].isdigit():  # "max" and -1 mean no limit
                limit = min(limit, int(fields[0]) / int(fields[1]))
    return limit


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="ascii", errors="replace")
    except OSError:
        return ""
