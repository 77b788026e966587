import json
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import QUICK

import torchsan as ts
from torchsan import simulate
from torchsan.kernels import poisson


@pytest.fixture(scope="module")
def fit():
    table = simulate("san", n_features=2).table()
    data = ts.read_table(table, "group", keep="true_cluster", transform="standardize")
    return ts.fit(ts.CAM(kernel=ts.kernels.Gaussian(scale=[[1, 0.2], [0.2, 1]])), data, QUICK)


def test_a_saved_fit_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "a")
    ts.load(tmp_path / "a").save(tmp_path / "b")
    loaded = ts.load(tmp_path / "b")
    assert loaded.summary() == fit.summary()
    assert (loaded.model, loaded.method, loaded._result.recipe) == (
        fit.model,
        fit.method,
        fit._result.recipe,
    )
    assert (
        loaded._result.posterior.factors.bound.obs_law
        == fit._result.posterior.factors.bound.obs_law
    )
    assert loaded.groups().equals(fit.groups()) and loaded.history.equals(fit.history)
    assert loaded.observations().equals(fit.observations())
    assert loaded.atoms(0.9).equals(fit.atoms(0.9)) and loaded.weights(0.9).equals(fit.weights(0.9))
    assert np.array_equal(loaded._result.sample.values, fit._result.sample.values)


def test_saving_never_overwrites(fit, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ts.InputError, match="never overwritten"):
        fit.save(tmp_path)


@pytest.mark.parametrize("name", ["posterior.safetensors", "obs_clusters.npy", "fit.json"])
@pytest.mark.parametrize("harm", ["truncate", "flip", "delete"])
def test_a_damaged_fit_is_refused_by_name(fit, tmp_path, name, harm):
    fit.save(tmp_path / "mine")
    path = tmp_path / "mine" / name
    content = path.read_bytes()
    path.write_bytes(content[:-9] if harm == "truncate" else content[:-1] + b"\x7f")
    if harm == "delete":
        path.unlink()
    with pytest.raises(ts.InputError, match=r"mine (is damaged|holds no saved fit)"):
        ts.load(tmp_path / "mine")


@pytest.mark.parametrize(
    ("change", "expected"),
    [({"format_version": 99}, "newer torchsan"), ({"model": {"_class": "os.system"}}, "not part")],
)
def test_a_newer_or_foreign_fit_is_refused(fit, tmp_path, change, expected):
    fit.save(tmp_path / "a")
    manifest = tmp_path / "a" / "fit.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(ts.InputError, match=expected):
        ts.load(tmp_path / "a")


@pytest.mark.parametrize("with_modules", [True, False])
def test_a_users_classes_and_ours_of_the_same_name_stay_apart(tmp_path, with_modules):
    @dataclass(frozen=True)
    class PoissonFamily(poisson.PoissonFamily):
        pass

    class Poisson(ts.kernels.Kernel):
        def bind(self, data):
            return PoissonFamily.from_data(ts.kernels.Poisson(), data)

    counts = ts.GroupedData([[0, 1, 0, 2] * 5, [40, 52, 47, 45] * 5])
    for name, kernel in ("ours", ts.kernels.Poisson()), ("theirs", Poisson()):
        fit = ts.fit(ts.FSAN(kernel=kernel), counts, ts.CAVI(effort=0.1))
        fit.save(tmp_path / name)
        if not with_modules:  # as earlier releases saved it
            manifest = json.loads((path := tmp_path / name / "fit.json").read_text())
            del manifest["family_module"]
            manifest["model"]["kernel"].pop("_module", None)
            path.write_text(json.dumps(manifest))
        loaded = ts.load(tmp_path / name)
        assert type(loaded._result.posterior.family) is type(fit._result.posterior.family)
        assert type(loaded.model.kernel) is type(kernel)
