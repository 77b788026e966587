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


def fcs(events, version="3.1", kind="<f4", overshoot=0, start=2048, **keywords):
    """A file's bytes. A keyword is dropped if it is None, and has no $ if it ends in _."""
    data = events if isinstance(events, bytes) else np.asarray(events).astype(kind).tobytes()
    kind, end = np.dtype(kind), start + len(data) - 1 + overshoot
    n_events, n_channels = (0, 0) if isinstance(events, bytes) else np.shape(events)
    text = {
        "PAR": n_channels,
        "TOT": n_events,
        "MODE": "L",
        "NEXTDATA": 0,
        "DATATYPE": {"f4": "F", "f8": "D"}.get(kind.str[1:], "I"),
        "BYTEORD": "4,3,2,1" if kind.str[0] == ">" else "1,2,3,4",
        **({} if version == "2.0" else {"BEGINDATA": start, "ENDDATA": end}),
    }
    for n in range(1, (n_channels or keywords.get("PAR", 0)) + 1):
        text |= {f"P{n}B": 8 * kind.itemsize, f"P{n}R": 1024, f"P{n}E": "0,0", f"P{n}N": f"y{n}"}
    text = "|" + "".join(
        f"{key[:-1] if key[-1] == '_' else '$' + key}|{value}|"
        for key, value in (text | keywords).items()
        if value is not None
    )
    offsets = 58, 57 + len(text.encode()), start, end, 0, 0
    head = f"FCS{version}    " + "".join(f"{offset:8}" for offset in offsets) + text
    return head.encode().ljust(start) + data


ITEMS = [f"q{i}" for i in range(6)]


def survey(shares, answered, size=400):
    """A year for each share of the first class, in which most rows have so many answers."""
    rng, years = np.random.default_rng(0), np.repeat(np.arange(len(shares)), size)
    first = rng.random(len(years)) < np.array(shares)[years]
    answers = 1.0 * (rng.random((len(years), 6)) < np.where(first, 0.88, 0.12)[:, None])
    some = rng.random(len(years)) < years / years.max()
    answers[some[:, None] & (rng.random(answers.shape).argsort(1) >= answered)] = np.nan
    table = pl.DataFrame(answers, ITEMS).with_columns(year=years)
    sheet = {"year": range(len(shares)), "when": range(len(shares))}
    return ts.read_table(table, "year", missing="marginalize", sample_sheet=sheet)


def shares_of(result):
    return result.composition().filter(obs_metacluster=0)["share"].to_numpy()
