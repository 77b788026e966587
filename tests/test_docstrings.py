"""Everything public has a docstring that names its parameters, and an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pytest
import torch

import torchsan as ts
from torchsan import estimator

PUBLIC = {
    f"{module.__name__.split('.')[-1]}.{name}": thing
    for module in (ts, ts.kernels, ts.plots, ts.priors, estimator)
    for name in module.__all__
    if not inspect.ismodule(thing := getattr(module, name))
}
# Documented with their class, whose example theirs go on from.
METHODS = {
    ts.Fit: [name for name, _ in inspect.getmembers(ts.Fit, inspect.isfunction) if name[0] != "_"],
    ts.GroupedData: ["from_frame", "split"],
    ts.FiSAN: ["pyro"],
}
WITHOUT_PARAMETERS = ts.Fit, ts.FitModule, ts.Prediction, ts.InputError, ts.FitWarning, ts.StopFit
# Their examples run the user's own torch code, which follows the default device.
USERS_TORCH = ts.FiSAN.pyro, ts.Fit.pyro, ts.Program, ts.FitModule, ts.Stream


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_names_the_parameters_and_its_example_runs(name, tmp_path, monkeypatch):
    """Under a default device that can compute nothing, so that each must place its own tensors."""
    monkeypatch.chdir(tmp_path)
    thing, names = PUBLIC[name], {"ts": ts, "np": np, "__name__": "example"}
    for each in thing, *(getattr(thing, method) for method in METHODS.get(thing, ())):
        text = inspect.getdoc(each)
        listed = " ".join(re.findall(r"^(?:\*\*\w+|[\w, ]+ :)", text, re.MULTILINE))
        for parameter in () if each in WITHOUT_PARAMETERS else inspect.signature(each).parameters:
            assert parameter == "self" or re.search(rf"\b{parameter}\b", listed), (each, parameter)
        example = doctest.DocTestParser().get_doctest(text, names, each.__name__, None, 0)
        with torch.device("cpu" if each in USERS_TORCH else "meta"):
            outcome = doctest.DocTestRunner().run(example, clear_globs=False)
        assert outcome.attempted and not outcome.failed, each
        names = example.globs


def test_a_models_signature_shows_names_and_defaults():
    signature = str(inspect.signature(ts.FiSAN))
    assert "max_obs_clusters=35" in signature and "Annotated" not in signature
