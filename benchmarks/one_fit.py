"""One default fit in a process of its own, by whichever torchsan is on the path. Prints JSON.

python benchmarks/one_fit.py FILE.parquet SEED HELD_OUT_SHARE
"""

import json
import resource
import sys
import time

import polars as pl

import torchsan as ts

path, seed, share = sys.argv[1], int(sys.argv[2]), float(sys.argv[3])
table = pl.read_parquet(path).drop("row_label", "group_label", "batch", strict=False)
data, fit = ts.read_table(table, "g"), ts.fit  # the import is not part of the time
train, test = data.split(share, seed=0) if share else (data, data)
began = time.perf_counter()
result = fit(ts.FiSAN(), train, seed=seed)
figures = {
    "seconds": time.perf_counter() - began,
    "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10,
    "elbo": result.elbo,
    "log_density": float(result.predict(test).log_density.mean()),
    "found": [result.n_group_clusters, result.n_obs_clusters],
}
print(json.dumps(figures))
