"""One small table, and what it takes to see that two readings of it agree."""

import numpy as np
import polars as pl

import torchsan as ts

QUICK = ts.CAVI(effort=0.1)


def table(**design):
    """Its numbers fit in single precision, as some formats store them."""
    rows = ts.simulate("san", **{"n_features": 2, "group_size": 20} | design).table()
    features = pl.col("^y.*$").cast(pl.Float32).cast(pl.Float64)
    return rows.select(pl.format("s{}", "group").alias("g"), features)


def by_row(data):
    """Labels and values, back in input order."""
    labels = data.group_names.gather(data.groups_of(np.asarray(data.positions)))
    return labels.to_list(), np.asarray(data.values[data.positions]).tolist()


def assert_same_fit(data, expected):
    assert by_row(data) == by_row(expected) and data.feature_names == expected.feature_names
    ours, theirs = (ts.fit(ts.FiSAN(), rows, QUICK) for rows in (data, expected))
    assert ours.elbo == theirs.elbo and ours.groups().equals(theirs.groups())


def one_file_a_group(rows, folder, write=pl.DataFrame.write_csv, suffix="csv"):
    folder.mkdir(parents=True, exist_ok=True)
    for (name,), part in rows.group_by("g"):
        write(part.drop("g"), folder / f"{name}.{suffix}")
    return folder
