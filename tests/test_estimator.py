import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import ari
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchsan as ts
from torchsan.estimator import GroupedMixture

try:
    from sklearn.utils.estimator_checks import parametrize_with_checks
except RuntimeError as error:  # scikit-learn 1.6's checks cannot be imported beside SciPy 1.14
    if "SCIPY_ARRAY_API" not in str(error):
        raise

    def parametrize_with_checks(estimators):
        return pytest.mark.skip("this scikit-learn's checks need SCIPY_ARRAY_API=1")


TRUTH = ts.simulate("san", n_features=2)
ORDER = np.random.default_rng(0).permutation(300)
X, GROUPS, ATOMS = TRUTH.values[ORDER], TRUTH.groups[ORDER], TRUTH.obs_clusters[ORDER]


@pytest.mark.slow
@parametrize_with_checks([GroupedMixture(effort=0.1)])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_it_answers_as_a_fit_does():
    mixture = GroupedMixture(3, model=ts.CAM, kernel="diagonal", effort=0.1, random_state=4)
    labels = mixture.fit_predict(X, groups=GROUPS)
    mixture, data = pickle.loads(pickle.dumps(mixture)), ts.GroupedData(X, GROUPS)
    fit = ts.fit(ts.CAM(kernel=ts.kernels.Diagonal()), data, ts.CAVI(effort=0.1), seed=4).cut(obs=3)
    found, shares = fit.predict(data), mixture.transform(X, GROUPS)
    assert np.array_equal(labels, fit.obs_metaclusters)
    assert np.array_equal(mixture.predict(X, GROUPS), found.obs_metaclusters)
    assert mixture.score(X, groups=GROUPS) == pytest.approx(found.mean_log_density)
    np.testing.assert_allclose(shares.max(1), found.obs_metacluster_probabilities, rtol=1e-6)
    np.testing.assert_allclose(shares.sum(1), 1)
    alone = fit.predict(ts.GroupedData(X, np.arange(300)), all_new=True)
    np.testing.assert_allclose(mixture.score_samples(X), alone.log_density)


def test_groups_reach_it_in_a_pipeline_in_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), GroupedMixture(effort=0.1))
    grid = {"groupedmixture__max_obs_clusters": [2, 10]}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, grid, cv=GroupKFold(2), error_score="raise")
        search.fit(X, groups=GROUPS)
        assert ari(search.best_estimator_.predict(X, groups=GROUPS), ATOMS) > 0.95
    assert search.best_params_ == {"groupedmixture__max_obs_clusters": 10}
    assert search.best_estimator_[-1].fit_.n_groups == 6


def test_groups_may_travel_in_a_column():
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(site=GROUPS)
    pipeline = make_pipeline(GroupedMixture(group="site", effort=0.1), LogisticRegression())
    search = GridSearchCV(pipeline, {"groupedmixture__n_clusters": [2, 5]}, cv=KFold(2))
    best = search.fit(frame, ATOMS).best_estimator_[0]
    assert search.best_score_ > 0.95 and best.fit_.n_groups == 6
    assert len(best.get_feature_names_out(frame.columns)) == 5
    assert best.set_output(transform="pandas").transform(frame).columns[-1] == "groupedmixture4"


def test_groups_that_never_arrive_are_warned_of():
    with pytest.warns(ts.FitWarning, match="enable_metadata_routing"):
        GroupedMixture(effort=0.1).fit(X)
    with pytest.raises(ts.InputError, match="Did you mean 'fisan'"):
        GroupedMixture(model="fisann").fit(X, groups=GROUPS)
    with pytest.raises(ts.InputError, match=r"Use torchsan\.fit"):
        GroupedMixture().fit(ts.GroupedData(X, GROUPS))


def test_a_scorer_that_loses_the_groups_is_warned_of():
    truth = ts.simulate("san", n_features=2)
    frame = truth.table().select("group", "y1", "y2").to_pandas()
    mixture = GroupedMixture(effort=0.1).fit(truth.values, groups=truth.groups)
    with pytest.warns(ts.FitWarning, match="each row is taken as a new group"):
        get_scorer("adjusted_rand_score")(mixture, truth.values, truth.obs_clusters)
    with warnings.catch_warnings(action="error", category=ts.FitWarning):
        labels = cross_val_predict(
            GroupedMixture(effort=0.1, group="group"),
            frame,
            cv=KFold(2, shuffle=True, random_state=0),
        )
    assert len(labels) == len(frame)


def test_n_kinds_is_the_number_of_kinds_and_not_of_group_clusters():
    truth = ts.simulate("san")
    mixture = GroupedMixture(effort=0.1, n_kinds=2).fit(truth.values, groups=truth.groups)
    assert (mixture.fit_.n_group_metaclusters, mixture.fit_.n_group_clusters) == (2, 3)


def test_partial_fit_adds_rows_and_finds_a_population_that_comes_late():
    truth = ts.simulate(n_groups=30, group_size=60, n_features=2, n_obs_clusters=4, separation=8.0)
    X, groups = truth.values, truth.groups
    is_late = truth.obs_clusters == np.bincount(truth.obs_clusters).argmax()
    first = (groups < 15) & ~is_late
    mixture = GroupedMixture(effort=0.25).partial_fit(X[first], groups=groups[first])
    before = mixture.predict(X[first], groups=groups[first])
    mixture.partial_fit(X[groups >= 15], groups=groups[groups >= 15])
    assert (mixture.predict(X[first], groups=groups[first]) == before).all()
    assert ari(mixture.predict(X, groups=groups), truth.obs_clusters) > 0.99
    assert mixture.transform(X, groups=groups).shape[1] == before.max() + 2
    with pytest.raises(ts.InputError, match="every call"):
        mixture.partial_fit(X)
