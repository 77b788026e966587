"""The parts of `gpu_check.py`, which runs each in a process of its own.

A part yields lines for the closing table, and prints any detail. Imports are deferred, so that
`train` can time its own.
"""

import io
import json
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from gpu_check import HERE, Line

GROUP_ROWS, SAMPLE_ROWS, CPU_ROWS = 250, 20_000, 1_000_000
TARGET_SECONDS, TARGET_GAIN = 0.1, 3


class Shape(NamedTuple):
    n_rows: int
    n_features: int
    precision: str = "float32"
    n_atoms: int = 35

    def __str__(self) -> str:
        return f"{self.n_rows:,} × {self.n_features}, {self.precision}"


TARGET = Shape(100_000_000, 20)
SWEPT = [TARGET, Shape(10_000_000, 20, "float64"), Shape(10_000_000, 3), Shape(2_000_000, 50)]
SWEPT += [Shape(500_000, 128), Shape(200_000, 20), Shape(200_000, 3), Shape(20_000, 20)]
TILED = [Shape(8_000_000, 20), Shape(8_000_000, 20, "float64"), Shape(2_000_000, 50)]
REHEARSED = [Shape(1500, 3, n_atoms=5), Shape(500, 3, "float64", 5)]
rehearsing = False


def guarded(check: str, work: Callable[[], tuple[bool, str]]) -> Line:
    try:
        return Line(check, *work())
    except Exception as error:  # any error is a failed check, and the next may still pass
        traceback.print_exc()
        return Line(check, False, f"{type(error).__name__}: {' '.join(str(error).split())[:200]}")


def machine(device: str) -> Iterator[Line]:
    from torchsan.cli.checkup import present_devices
    from torchsan.cli.doctor import describe_machine
    from torchsan.inference.runtime import devices

    def card() -> tuple[bool, str]:
        chosen = devices.resolve(device)
        return True, present.get(f"{chosen.type}:{chosen.index or 0}", str(chosen))

    print(*describe_machine(present := present_devices()), sep="\n")
    yield guarded(device, card)


def answers(device: str) -> Iterator[Line]:
    from torchsan.cli import checkup

    if rehearsing:
        checkup.TIMED_STEPS = 2
    checks = checkup.Checkup(1000 if rehearsing else 200_000)
    for name in checkup.CHECKS:
        if name != "speed":
            yield Line(name, *checks.check(name, device))
    for backend in "fused", "torch":
        yield guarded(f"streamed rows, {backend}", partial(streamed, device, backend))


def streamed(device: str, backend: str) -> tuple[bool, str]:
    """CAVI steps on weighted rows that go through the copy stream, in many blocks."""
    from dataclasses import replace

    import numpy as np

    from torchsan.inference.engine import cavi
    from torchsan.inference.engine.blocks import Blocks
    from torchsan.inference.runtime.devices import Placement

    state, sample = fitted_sample(REHEARSED[1] if rehearsing else Shape(SAMPLE_ROWS, 10))
    data = sample.replace(weights=np.random.default_rng(0).uniform(0.5, 2, sample.n_rows))
    place = replace(Placement.choose(device, backend=backend), memory_fraction=0)
    elbos = []
    for where in place, Placement():
        blocks = Blocks(data, state.bound.family, where, block_rows=data.n_rows // 7)
        elbos.append(next(cavi.accelerate(state, blocks)).elbo / data.n_rows)
    gap = abs(elbos[0] - elbos[1])
    return gap < 1e-8 and not place.notes, " ".join([f"ELBO {gap:.0e} a row off", *place.notes])


def fitted_sample(shape: Shape) -> tuple[Any, Any]:
    """A state with this many atoms, and the simulated rows that it describes."""
    import numpy as np

    import torchsan as ts
    from torchsan.inference.engine.blocks import Blocks
    from torchsan.inference.engine.starts import kmeans_start
    from torchsan.inference.engine.state import BoundModel

    n_groups = 2 if rehearsing else SAMPLE_ROWS // GROUP_ROWS
    data = simulated(n_groups, shape.n_features).data
    model = ts.FiSAN(kernel=ts.kernels.Gaussian(), max_obs_clusters=shape.n_atoms)
    bound = BoundModel(*model.laws(), model.kernel.bind(data))
    rng = np.random.default_rng(0)
    return kmeans_start(bound, Blocks(data, bound.family), 4, shape.n_atoms, rng), data


def simulated(n_groups: int, n_features: int) -> Any:
    import torchsan as ts

    clusters = {"n_group_clusters": min(n_groups, 8), "n_obs_clusters": 12}
    return ts.simulate(n_groups=n_groups, group_size=GROUP_ROWS, n_features=n_features, **clusters)


class Sweeper:
    """Copies of one sample, made on the device so that no time goes on simulating or uploading."""

    def __init__(self, shape: Shape, device: str) -> None:
        import torch

        from torchsan.inference.runtime.devices import Placement

        self.shape, self.place = shape, Placement.choose(device, shape.precision)
        self.state, self.sample = fitted_sample(shape)
        self.family, self.natural = self.state.bound.family, self.state.factors.natural
        if self.place.device.type == "cuda":
            torch.cuda.empty_cache()
        fitting = self.place.room(1 / 4) // (shape.n_features * self.place.dtype.itemsize)
        self.copies = max(1, min(shape.n_rows, fitting) // self.sample.n_rows)
        self.shape = shape._replace(n_rows=self.copies * self.sample.n_rows)
        encoded = self.family.encode(self.sample.rows(slice(None)))
        self.encoded = self.place.put(encoded).repeat(1, self.copies)

    def _data(self, copies: int, values: Any) -> Any:
        import numpy as np

        offsets = np.arange(copies * self.sample.n_groups + 1) * GROUP_ROWS
        return self.sample.replace(values=values, offsets=offsets)

    def on_device(self, backend: str) -> Any:
        from dataclasses import replace

        import numpy as np

        from torchsan.inference.engine.blocks import Blocks
        from torchsan.inference.engine.loading import Resident

        unread = np.broadcast_to(np.nan, (self.shape.n_rows, self.shape.n_features))
        place, resident = replace(self.place, backend=backend), Resident(0, self.encoded, None)
        return Blocks(self._data(self.copies, unread), self.family, place, resident=resident)

    def on_cpu(self) -> Any:
        """Of fewer copies, if they are many."""
        import numpy as np

        from torchsan.inference.engine.blocks import Blocks
        from torchsan.inference.runtime.devices import Placement

        copies = min(self.copies, CPU_ROWS // self.sample.n_rows)
        data = self._data(copies, np.tile(self.sample.values, (copies, 1)))
        return Blocks(data, self.family, Placement(dtype=self.place.dtype))

    def timed(self, blocks: Any) -> tuple[float, float, Any]:
        """The seconds of the first and of the best sweep, and its sums for one copy."""
        import torch

        from torchsan.inference.engine.sweep import sweep

        copies = blocks.data.n_rows // self.sample.n_rows
        shape, generator = (self.sample.n_groups, len(self.natural)), torch.Generator()
        log_weights = torch.randn(shape, generator=generator.manual_seed(0), dtype=torch.float64)
        log_weights, times = log_weights.to(blocks.placement.device).repeat(copies, 1), []
        for _ in range(2 if rehearsing else 4):
            began = time.perf_counter()
            counts, statistics, entropy = sweep(blocks, self.family, self.natural, log_weights)
            times.append((time.perf_counter() - began) * self.copies / copies)
        counts = counts.cpu().view(copies, *shape)
        # The entropy is a small difference of large sums, so it is judged beside the rows.
        rows_and_entropy = torch.tensor([self.sample.n_rows, entropy / copies], dtype=torch.float64)
        sums = counts.amin(0), counts.amax(0), statistics / copies, rows_and_entropy
        return times[0], min(times), sums


def sweeps(device: str) -> Iterator[Line]:
    def compare(shape: Shape) -> tuple[bool, str]:
        sweeper = Sweeper(shape, device)
        first, fused, found = sweeper.timed(sweeper.on_device("fused"))
        _, plain, _ = sweeper.timed(sweeper.on_device("torch"))
        _, cpu, expected = sweeper.timed(sweeper.on_cpu())
        pairs = zip(found, expected, strict=True)
        error = max(float((x - y).abs().nan_to_num(1e30).max() / y.abs().max()) for x, y in pairs)
        figures = (
            f"Triton {1000 * fused:.1f} ms (first {first:.1f} s), torch {1000 * plain:.1f} ms, "
            f"CPU {1000 * cpu:,.0f} ms; sums {error:.0e} off"
        )
        if sweeper.shape.n_rows < shape.n_rows * 0.8:
            figures += f"; only {sweeper.shape.n_rows:,} rows fit"
        elif shape == TARGET:
            met = fused <= TARGET_SECONDS and plain >= TARGET_GAIN * fused
            figures += f"; the H100's target is {'met' if met else 'missed'}"
        sound = error < (1e-3 if shape.precision == "float32" else 1e-9)
        return sound and not sweeper.place.notes, " ".join([figures, *sweeper.place.notes])

    for shape in REHEARSED if rehearsing else SWEPT:
        yield guarded(f"sweep of {shape}", partial(compare, shape))


def tilings(device: str) -> Iterator[Line]:
    """Whether a neighbour of each tiling is faster on this card, and where a sweep's time goes."""
    from torchsan.backends.triton import sweep as gpu

    def try_neighbours(shape: Shape) -> tuple[bool, str]:
        sweeper = Sweeper(shape, device)
        sweep = partial(sweeper.timed, sweeper.on_device("fused"))
        chosen = fastest = sweep()[1]
        profile(sweep)
        dtype = sweeper.place.dtype
        scoring = gpu.SCORING_FORMS if shape.n_features >= gpu.FEW_COORDINATES else gpu.SCORING
        for table in scoring, gpu.SUMMING:
            rows, slab, warps, stages = table[dtype]
            for tiling in (rows // 2, slab, warps), (rows, slab, 2 * warps):
                if tiling[0] < gpu.SMALLEST_TILE:
                    continue
                with mock.patch.dict(table, {dtype: gpu.Tiling(*tiling, stages)}):
                    seconds = sweep()[1]
                print(tiling, f"{1000 * seconds:.2f} ms")
                fastest = min(fastest, seconds)
        figures = f"{1000 * chosen:.1f} ms, and {1000 * fastest:.1f} at best"
        return not sweeper.place.notes, " ".join([figures, *sweeper.place.notes])

    for shape in REHEARSED[:1] if rehearsing else TILED:
        yield guarded(f"tilings of {shape}", partial(try_neighbours, shape))


def profile(work: Callable[[], Any]) -> None:
    import torch

    with torch.profiler.profile() as profiler:
        work()
    events = sorted(profiler.key_averages(), key=lambda event: -event.self_device_time_total)
    print(*(f"{x.key[:24]} {x.self_device_time_total / 1000:.2f} ms" for x in events[:6]), sep="; ")


def simulate(path: str, n_rows: str, n_features: str) -> Iterator[Line]:
    table = simulated(int(n_rows) // GROUP_ROWS, int(n_features)).table()
    table.write_parquet(path, compression="lz4")
    yield from ()


def train(device: str, run_dir: str, *keys: str) -> Iterator[Line]:
    """The command's seconds in each phase that its progress line shows."""
    seconds: Counter[str] = Counter()
    phase, since = "imports", time.perf_counter()

    def enter(name: str) -> None:
        nonlocal phase, since
        seconds[phase] += time.perf_counter() - since
        phase, since = name.split()[0].strip(","), time.perf_counter()

    from torchsan.cli.main import main
    from torchsan.report.screen import ProgressLine

    folder, open_line = Path(run_dir.removeprefix("run_dir=")), ProgressLine.__init__

    def opened(line: ProgressLine, name: str = "set-up") -> None:
        open_line(line, name)
        enter(name)

    with (
        mock.patch.multiple(ProgressLine, __init__=opened, show=lambda _, name, *__: enter(name)),
        mock.patch("torchsan.cli.run_folder.RUNS", folder),  # so that any store is made afresh
        redirect_stdout(io.StringIO()),
    ):
        main(["train", f"device={device}", run_dir, *keys])
    enter("end")
    notes = json.loads((folder / "summary.json").read_text())["notes"]
    fell_back = [note for note in notes if "fused pass" in note or "Triton" in note]
    passed = all("are faster" in note for note in fell_back)
    phases = ", ".join(f"{name} {own:.1f}" for name, own in seconds.items())
    yield Line("train", passed, " ".join([f"{seconds.total():.1f} s: {phases}.", *fell_back]))


def agreement(least: str, *runs: str) -> Iterator[Line]:
    import numpy as np

    import torchsan as ts

    one, other = fits = [ts.load(run) for run in runs]
    table = np.zeros([fit.n_obs_metaclusters for fit in fits])
    np.add.at(table, (one.obs_metaclusters, other.obs_metaclusters), 1)
    share = float(min(table.max(0).sum(), table.max(1).sum()) / one.n_rows)
    figures = f"{len(table)} and {table.shape[1]}, the same for {share:.1%} of the rows"
    yield Line("agreement", share >= float(least), figures)


def main() -> None:
    global rehearsing
    name, results, rehearsing, arguments = json.loads(sys.argv[1])
    with ExitStack() as stack:
        if rehearsing:
            sys.path.append(str(HERE.parent / "tests"))
            from pretend import interpreting, pretending

            stack.enter_context(pretending())
            stack.enter_context(interpreting(tile_rows=2048))
        if name != "train":
            from torchsan.inference.runtime.threads import threaded

            stack.enter_context(threaded())
        for line in globals()[name](*arguments):
            print(*line)
            with Path(results).open("a") as file:
                print(json.dumps([line.check, bool(line.passed), line.figures]), file=file)


if __name__ == "__main__":
    main()
