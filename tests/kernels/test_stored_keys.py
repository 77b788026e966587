"""A saved family's tag and keys are part of the format, whatever the code calls them."""

import json

import pytest
from kernel_cases import K, make
from safetensors.numpy import load_file

import torchsan as ts

NORMAL = "centre spread step mean mean_precision dof scale"
LEARNED = "learned_mean_precision learned_dof learned_scale charge most_mean_precision at_even_odds"
LINEAR = (
    "covariate_centre covariate_spread beta_prior_mean beta_prior_precision beta beta_covariance"
)
STORED = {
    "gaussian": ("AdaptiveGaussianFamily", f"{NORMAL} {LEARNED}"),
    "gaussian in steps": ("GaussianFamily", NORMAL),
    "diagonal": ("DiagonalFamily", NORMAL),
    "fixed_variance": ("FixedVarianceFamily", "centre spread mean mean_precision"),
    "poisson": ("PoissonFamily", "shape rate exposure"),
    "rounded": ("RoundedFamily", f"{NORMAL} {LINEAR}"),
    "regression": ("RegressionFamily", f"{NORMAL} {LINEAR}"),
    "categorical": ("CategoricalFamily", "levels sizes named concentration"),
    "exponential": ("ExponentialFamily", "shape rate"),
}


def save(name, folder):
    """The manifest and the family's keys of a small fit, which must load as it was."""
    kernel, data, _, _ = make(name, n_groups=2, size=20)
    if name == "gaussian in steps":
        kernel = K.Gaussian(dof=5)
    model = ts.FSAN(kernel=kernel, max_group_clusters=1, max_obs_clusters=2)
    fit = ts.fit(model, data, ts.CAVI(moves=False, starts=1))
    fit.save(folder)
    assert ts.load(folder).atoms().equals(fit.atoms())
    keys = load_file(folder / "posterior.safetensors")
    manifest = json.loads((folder / "fit.json").read_text())
    return manifest, {key.removeprefix("family.") for key in keys if key.startswith("family.")}


@pytest.mark.parametrize("name", STORED)
def test_a_family_keeps_its_tag_and_keys(name, tmp_path):
    manifest, keys = save(name, tmp_path)
    tag, expected = STORED[name]
    assert (manifest["family"], keys) == (tag, set(expected.split()))
    assert manifest["family_module"] == ("examples.exponential" if name == "exponential" else None)


def test_a_mixed_family_prefixes_its_parts_keys(tmp_path):
    manifest, keys = save("mixed", tmp_path)
    assert manifest["family"] == "MixedFamily"
    assert keys == {
        f"{part}_{key}"
        for part in ("gaussian", "diagonal", "categorical", "poisson")
        for key in ["columns", *STORED[part][1].split()]
    }
