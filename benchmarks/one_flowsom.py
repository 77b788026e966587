"""FlowSOM in a process of its own. Saves its labels, and prints its median time once compiled.

python benchmarks/one_flowsom.py VALUES.npy LABELS.npy CLUSTERS SEED REPEATS
"""

import sys
import time

import numpy as np
from flowsom.models import FlowSOMEstimator

values, (n_clusters, seed, repeats) = np.load(sys.argv[1]), map(int, sys.argv[3:])
FlowSOMEstimator(n_clusters=n_clusters, seed=seed).fit_predict(
    values[:: len(values) // 1000].copy()
)
timings = []
for _ in range(repeats):
    np.random.seed(seed)
    began = time.perf_counter()
    labels = FlowSOMEstimator(n_clusters=n_clusters, seed=seed).fit_predict(values)
    timings.append(time.perf_counter() - began)
np.save(sys.argv[2], labels)
print(np.median(timings))
