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


def fcs(events, version="3.1", kind="<f4", overshoot=0, **keywords):
    """A file's bytes, put together here so that FlowIO is not checked against itself."""
    data, kind = np.asarray(events).astype(kind).tobytes(), np.dtype(kind)
    start, channels = 2048, range(1, np.shape(events)[1] + 1)
    end = start + len(data) - 1 + overshoot
    text = {
        "PAR": len(channels),
        "TOT": len(events),
        "MODE": "L",
        "NEXTDATA": 0,
        "DATATYPE": {"f4": "F", "f8": "D"}.get(kind.str[1:], "I"),
        "BYTEORD": "4,3,2,1" if kind.str[0] == ">" else "1,2,3,4",
        **({} if version == "2.0" else {"BEGINDATA": start, "ENDDATA": end}),
    }
    for n in channels:
        text |= {f"P{n}B": 8 * kind.itemsize, f"P{n}R": 1024, f"P{n}E": "0,0", f"P{n}N": f"y{n}"}
    text = "|" + "".join(f"${key}|{value}|" for key, value in (text | keywords).items())
    offsets = 58, 57 + len(text), start, end, 0, 0
    head = f"FCS{version}    " + "".join(f"{offset:8}" for offset in offsets) + text
    return head.encode().ljust(start) + data
