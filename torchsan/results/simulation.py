"""New groups from the posterior predictive distribution."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl
import torch
from pyro.infer import Predictive
from torch import Tensor

from torchsan.floors import SMALL
from torchsan.models.program import Batch
from torchsan.randomness import seeded
from torchsan.results.posterior import Mixture

if TYPE_CHECKING:
    from torchsan.results.fit import Fit

SITES = ("group_cluster", "obs_cluster", "y")


def simulate(fit: "Fit", n_groups: int, n_rows: int, seed: int) -> pl.DataFrame:
    """All the groups share one posterior draw of the weights and atoms, as real groups would."""
    mixtures = fit.posterior.mixtures
    batch = Batch.blank(n_groups, n_rows, fit.posterior.family.typical_extras())
    with seeded(seed):
        mixture = mixtures[int(torch.randint(len(mixtures), ()))]
        if fit.posterior.factors is None:
            clusters, atoms, values = _from_a_draw(mixture, batch)
        else:
            program = fit.pyro()
            drawn = Predictive(
                program.model, guide=program.guide, num_samples=1, return_sites=SITES
            )
            clusters, atoms, values = map(drawn(batch).get, SITES)
    groups = np.repeat(np.arange(n_groups), n_rows)
    labels = {"group": groups, "obs_cluster": _reported(atoms, mixture.atom_overlap)}
    if mixture.clustered:
        labels["group_cluster"] = _reported(clusters, mixture.cluster_overlap).gather(groups)
    columns = values.reshape(len(groups), -1).T.numpy()
    names = [f"input_{name}" if name in labels else name for name in fit.feature_names]
    return pl.DataFrame(labels | dict(zip(names, columns, strict=True)))


def _from_a_draw(mixture: Mixture, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    family, (n_groups, n_rows) = mixture.family, batch.mask.shape
    if mixture.clustered:
        clusters = mixture.pi.multinomial(n_groups, replacement=True)
        weights = mixture.omega[clusters]
    else:
        clusters = torch.arange(n_groups)
        weights = torch.distributions.Dirichlet(mixture.new_group_prior + SMALL).sample((n_groups,))
    atoms = weights.multinomial(n_rows, replacement=True)
    theta = {name: value[atoms] for name, value in family.draw(mixture.statistics).items()}
    return (
        clusters,
        atoms,
        family.pyro_likelihood(theta | family.shared_point(), batch.extras).sample(),
    )


def _reported(labels: Tensor, overlap: Tensor) -> pl.Series:
    """Labels in the fit's numbering; null for a cluster that the data never showed."""
    size, match = overlap[labels.flatten().clamp(max=len(overlap) - 1)].max(1)
    return pl.Series(match.numpy()).set(pl.Series(size.numpy() == 0), None)
