"""FAISS's k-means from Parquet to labels, for benchmarks/vectors.py: FILE CENTRES THREADS."""

import sys

import faiss
import numpy as np
import pyarrow.parquet

path, n_centres, threads = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
faiss.omp_set_num_threads(threads)
column = pyarrow.parquet.read_table(path, columns=["embedding"])["embedding"].combine_chunks()
vectors = column.flatten().to_numpy().reshape(len(column), -1).astype(np.float32)
kmeans = faiss.Kmeans(vectors.shape[1], n_centres, max_points_per_centroid=len(vectors))
kmeans.train(vectors)
kmeans.assign(vectors)
