"""Embeddings and other wide data.

python benchmarks/vectors.py [sets] [kernels] [large]

`large` needs `pip install faiss-cpu`, and writes 5 GB under the temporary folder.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet
from common import ROOT, public, released, run, show
from metaclusters import SEEDS, Labelled
from sklearn.cluster import AgglomerativeClustering
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

import torchsan as ts

SETS = "bbc_minilm", "sgd_minilm", "eth80_resnet18", "indian_pines", "mice_protein"
BEFORE = "97e3836"
THREADS = 2


def measured(command: list, folder: Path, code: Path = ROOT) -> tuple[float, float, float]:
    """Seconds, and the peaks of its resident and its anonymous memory, in MB."""
    began = time.perf_counter()
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(code), *sys.path[1:]])}
    process = psutil.Popen(list(map(str, command)), cwd=folder, env=env, stdout=subprocess.DEVNULL)
    resident = anonymous = 0
    while process.poll() is None:
        memory = process.memory_info()
        resident = max(resident, memory.rss)
        anonymous = max(anonymous, memory.rss - memory.shared)
        time.sleep(0.02)
    assert process.returncode == 0
    return time.perf_counter() - began, resident / 2**20, anonymous / 2**20


def train(code: Path, folder: Path, *keys: str) -> tuple[float, float, float]:
    command = [sys.executable, code / "train.py", "data.group=g", f"threads={THREADS}", *keys]
    return measured(command, folder, code)


def kinds_of(data: Labelled, fit: ts.Fit) -> list[float]:
    told = fit.cut(groups=data.number("group_label"))
    groups = fit._result.rows.groups
    return [data.score_groups(x.group_metaclusters, groups) for x in (fit, told)]


def sets() -> None:
    """The earlier release cannot read vectors, so it gets a column for each number."""
    show(
        "set", "kinds untold", "told", "Ward on means", "seconds", "over the release's with 30 PCs"
    )
    for name in SETS:
        data = Labelled.read(name)
        scores = np.mean([kinds_of(data, data.fit(seed)) for seed in SEEDS], 0)
        index = np.unique(data.groups, return_inverse=True)[1]
        means = [data.values[index == j].mean(0) for j in range(index.max() + 1)]
        ward = AgglomerativeClustering(data.number("group_label")).fit_predict(means)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            columns = {f"y{i}": column for i, column in enumerate(data.values.T)}
            pyarrow.parquet.write_table(
                pa.table({"g": data.groups} | columns), folder / "a.parquet"
            )
            now = train(ROOT, folder, f"data.path={public(f'labelled/{name}.parquet')}")[0]
            before = train(released(BEFORE), folder, "data.path=a.parquet", "data.components=30")[0]
        show(name, *scores, data.score_groups(ward, index), now, now / before)


def kernels() -> None:
    """Means over the sets. A round kernel on unit vectors is von Mises and Fisher's, nearly."""
    show("fitted", "kinds untold", "told", "seconds")
    rows: dict[str, list] = {}
    for data in map(Labelled.read, SETS):
        scores = PCA(30, random_state=0).fit_transform(scale(data.values))

        def round_kernel(values: np.ndarray) -> ts.kernels.Kernel:
            return ts.kernels.FixedVariance(variance=0.7 * float(values.var(0).mean()))

        cases = {
            "30 components, diagonal": (scores, ts.kernels.Diagonal()),
            "30 components, full": (scores, ts.kernels.Gaussian()),
            "30 components, one round covariance": (scores, round_kernel(scores)),
            "all features, diagonal": (data.values, ts.kernels.Diagonal()),
            "all features, one round covariance": (data.values, round_kernel(data.values)),
        }
        for name, (values, kernel) in cases.items():
            fit = ts.fit(ts.FiSAN(kernel=kernel), ts.GroupedData(values, data.groups))
            rows.setdefault(name, []).append([*kinds_of(data, fit), fit.fit_seconds])
    for name, figures in rows.items():
        show(name, *np.mean(figures, 0))


def large() -> None:
    """140 noisy copies of sgd_minilm: 2 million vectors of 384 in half precision."""
    show("program", "seconds", "resident MB", "anonymous MB")
    data = Labelled.read("sgd_minilm")
    index = np.unique(data.groups, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    schema = pa.schema({"g": pa.int64(), "embedding": pa.list_(pa.float16(), 384)})
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with pyarrow.parquet.ParquetWriter(folder / "a.parquet", schema) as writer:
            for copy in range(140):
                values = data.values + 0.01 * rng.standard_normal(data.values.shape, np.float32)
                vectors = pa.FixedSizeListArray.from_arrays(values.astype(np.float16).ravel(), 384)
                writer.write_table(
                    pa.table([index + copy * (index.max() + 1), vectors], schema=schema)
                )
        show("torchsan", *train(ROOT, folder, "data.path=a.parquet", "output.format=parquet"))
        peer = [sys.executable, ROOT / "benchmarks" / "one_faiss.py", "a.parquet", 35, THREADS]
        show("FAISS", *measured(peer, folder))


if __name__ == "__main__":
    run({"sets": sets, "kernels": kernels, "large": large})
