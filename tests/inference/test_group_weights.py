"""The EM for groups' weights under fixed atoms, against a general optimiser."""

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import softmax

from torchsan.inference.posterior.mixture import Likelihoods, fit_group_weights


def test_it_finds_each_groups_posterior_mode():
    rng = np.random.default_rng(0)
    values = rng.gamma(0.3, size=(90, 4))
    groups = np.repeat([0, 2], [30, 60])  # group 1 has no rows
    row_weights = rng.uniform(0, 2, 90)
    prior = np.array([0.1, 0.2, 0.3, 0.4])
    chunks = [
        Likelihoods(*(torch.from_numpy(x[rows]) for x in (values, groups, row_weights)))
        for rows in (slice(0, 50), slice(50, 90))
    ]
    fitted = fit_group_weights(3, torch.from_numpy(prior), lambda: chunks, 2000, 1e-12)

    def loss(logits, rows):
        weights = softmax(logits)
        return -row_weights[rows] @ np.log(values[rows] @ weights) - prior @ np.log(weights)

    for group in range(3):
        best = minimize(loss, np.zeros(4), args=(groups == group,), tol=1e-9)
        np.testing.assert_allclose(fitted[group], softmax(best.x), atol=1e-5)
