"""Made-up flow cytometry: a folder of FCS files, and a sample sheet.

python examples/blood_samples.py FOLDER [SAMPLES [EVENTS]]

Each donor gives blood before and after a treatment, which lowers the helper T cells, raises the
monocytes, and raises pS6 in the B cells. The samples are run on four days, each with its own shift
in every detector. As from a real instrument, dim cells pile up near zero, one detector sees only
noise, and some events are wild.
"""

import sys
from pathlib import Path

import flowio
import numpy as np
import polars as pl

COFACTOR = 150
PANEL = {
    "B530-A": "CD3",
    "B585-A": "CD4",
    "B695-A": "CD8",
    "R660-A": "CD19",
    "R780-A": "CD56",
    "V450-A": "CD14",
    "V610-A": "CD123",
    "V710-A": "pS6",
    "V780-A": "",
}
# The markers' means on the arcsinh scale; then the shares before the treatment and after.
POPULATIONS = {
    "helper T": ([4, 4, 0, 0, 0, 0, 0, 1, 1], 0.42, 0.20),
    "cytotoxic T": ([4, 0, 4.5, 0, 0, 0, 0, 1, 1], 0.22, 0.27),
    "B": ([0, 0, 0, 4, 0, 0, 0, 1, 1], 0.10, 0.10),
    "NK": ([0, 0, 1, 0, 3.5, 0, 0, 1, 1], 0.105, 0.075),
    "monocyte": ([0, 2, 0, 0, 0, 4.5, 0, 1, 1], 0.15, 0.35),
    "plasmacytoid dendritic": ([0, 2.5, 0, 0, 0, 0, 4, 1, 1], 0.005, 0.005),
}
WILD_SHARE, N_DAYS = 0.001, 4
B_CELLS, PS6, RISE = 2, 7, 0.5
# Each dye also shines into the next detector.
SPILLOVER = np.eye(len(PANEL)) + 0.15 * np.eye(len(PANEL), k=1)


def write_samples(folder: Path, n_samples: int = 16, n_events: int = 3000) -> None:
    folder.mkdir(parents=True)
    rng, (means, *shares) = (
        np.random.default_rng(0),
        map(np.array, zip(*POPULATIONS.values(), strict=True)),
    )
    matrix = ",".join(map(str, [len(PANEL), *PANEL, *SPILLOVER.ravel()]))
    sheet, days = [], rng.normal(0, 0.3, (N_DAYS, len(PANEL)))
    ages, basal = rng.integers(20, 80, n_samples), rng.normal(0, 0.4, n_samples)
    for sample in range(n_samples):
        donor, treated = divmod(sample, 2)
        cells = rng.choice(len(means), n_events, p=rng.dirichlet(600 * shares[treated]))
        staining = rng.normal(0, 0.05, len(PANEL))
        signals = rng.normal(means[cells] + staining, 0.4)
        signals[:, PS6] += 1 + basal[donor] + RISE * treated * (cells == B_CELLS)
        signals = np.where(signals > 0, signals, signals / 10) + days[day := donor % N_DAYS]
        wild = rng.random(n_events) < WILD_SHARE
        signals[wild] = rng.uniform(-9, 9, (wild.sum(), len(PANEL)))
        signals = COFACTOR * np.sinh(signals)
        events = np.column_stack([np.arange(n_events) / 100, signals @ SPILLOVER])
        name, visit = f"donor{donor + 1}", ("baseline", "treated")[treated]
        with (path := folder / f"{name}_{visit}.fcs").open("wb") as file:
            names, markers = ["Time", *PANEL], ["", *PANEL.values()]
            flowio.create_fcs(file, events.ravel(), names, markers, {"spillover": matrix})
        sheet.append((path.name, visit, name, f"day{day + 1}", int(ages[donor])))
    columns = ["file", "condition", "donor", "day", "age"]
    pl.DataFrame(sheet, columns, orient="row").write_csv(folder / "donors.csv")


if __name__ == "__main__":
    if Path(sys.argv[1]).exists():
        sys.exit(f"{sys.argv[1]} exists already. Name a new folder.")
    write_samples(Path(sys.argv[1]), *map(int, sys.argv[2:]))
