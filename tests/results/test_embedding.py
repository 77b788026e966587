"""The groups as vectors."""

import numpy as np
import polars as pl
import pytest
from helpers import QUICK
from scipy.spatial.distance import cdist
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.projector.projector_plugin import ProjectorPlugin

import torchsan as ts
from torchsan.estimator import GroupedMixture

TRUTH = ts.simulate(n_groups=30, group_size=80)


def vectors(table):
    return table.drop("group").to_numpy()


def test_their_distances_are_the_groups_and_new_groups_lie_by_their_own_kind():
    train, test = TRUTH.data.split(0.4)
    fit = ts.fit(ts.FiSAN(), train, QUICK)
    known = vectors(fit.embedding())
    np.testing.assert_allclose(cdist(known, known), fit.group_distances(), atol=1e-12)
    new = vectors(fit.predict(test, all_new=True).embedding())
    nearest = cdist(new, known).argmin(1)
    assert (TRUTH.group_clusters[nearest] == TRUTH.group_clusters).all()


def test_the_estimator_gives_them():
    mixture = GroupedMixture(effort=0.1).fit(TRUTH.values, groups=TRUTH.groups)
    found = mixture.embedding(TRUTH.values, TRUTH.groups)
    np.testing.assert_allclose(vectors(found), vectors(mixture.fit_.embedding()), atol=0.05)


@pytest.mark.slow
def test_the_projector_has_them_with_the_kinds_and_the_sheet(tmp_path):
    sheet = {"group": range(30), "site": ["a\tb", "c\nd", None] * 10}
    data = ts.read_table(TRUTH.table(), "group", sample_sheet=sheet)
    fit = ts.fit(ts.FiSAN(), data, QUICK, log_dir=tmp_path)
    plugin = ProjectorPlugin(TBContext(logdir=str(tmp_path)))
    plugin._update_configs()
    (listed,) = plugin._configs["."].embeddings
    assert list(listed.tensor_shape) == [30, fit.n_obs_clusters]
    labels = pl.read_csv(tmp_path / listed.metadata_path, separator="\t")
    assert labels["group_metacluster"].to_list() == fit.group_metaclusters.tolist()
    assert labels["site"].null_count() == 10
