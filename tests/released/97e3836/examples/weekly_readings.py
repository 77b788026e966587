"""Make up three weeks of readings from a fleet of pumps, for docs/weekly.md.

python examples/weekly_readings.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

FEATURES = ["flow", "pressure", "vibration"]
# Idle, normal load, full load, and cavitation, which begins in the second week.
STATES = np.array([[2, 1.0, 0.3], [40, 3.0, 1.5], [75, 5.5, 2.5], [45, 1.5, 6.0]])
NOISE = np.array([3, 0.3, 0.35])
DUTIES = np.array([[0.7, 0.25, 0.05], [0.1, 0.6, 0.3]])  # of a standby pump, and of a main one
N_PUMPS, N_READINGS = 40, 300


def week(number: int) -> pl.DataFrame:
    rng, pumps = np.random.default_rng(number), np.arange(N_PUMPS)
    shares = np.pad(DUTIES[1 * (pumps < 26)], ((0, 0), (0, 1)))
    shares[: 8 * (number > 1)] = 0.1, 0.3, 0.2, 0.4
    states = np.concatenate([rng.choice(4, N_READINGS, p=own) for own in shares])
    table = pl.DataFrame(rng.normal(STATES[states], NOISE).round(2), FEATURES)
    return table.with_columns(pump=pl.format("pump{}", pl.Series(pumps.repeat(N_READINGS))))


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    for number in 1, 2, 3:
        week(number).write_csv(folder / f"week{number}.csv")
