import numpy as np
import pytest
from helpers import ari
from sklearn.cluster import KMeans

from torchsan.common.kmeans import kmeans, kmeans_labels, lloyd_step


def test_a_step_is_scikit_learns():
    points = np.random.default_rng(0).normal(size=(300, 3))
    peer = KMeans(5, init=points[:5], n_init=1, max_iter=1).fit(points)
    np.testing.assert_allclose(lloyd_step(points, points[:5]), peer.cluster_centers_)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_separate_clusters_are_found_whatever_their_sizes(dtype):
    rng = np.random.default_rng(0)
    truth = np.repeat(np.arange(4), [2000, 500, 100, 30])
    points = 60 * np.eye(4)[truth] + rng.normal(size=(len(truth), 4))
    assert ari(kmeans_labels(points.astype(dtype), 4, rng), truth) == 1


def test_there_are_no_more_centres_than_distinct_points():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3, 7)).repeat(20, 0)
    assert len(kmeans(points, 10, rng)) == 3
