"""Choosing the solver for a method, and checking that the problem fits in memory."""

import os

import torch

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.inference.job import Job
from torchsan.inference.methods import restarts, svi
from torchsan.inference.methods.mcmc import chains
from torchsan.inference.posterior.base import Solution
from torchsan.inference.search import fixed, stages
from torchsan.inference.settings import CAVI, SVI, Gibbs, Method, Pyro
from torchsan.models.settings import Model

COPIES = 8  # states alive at once in the search, or working copies in a sampler


def solve(job: Job, method: Method) -> Solution:
    if isinstance(method, Pyro):
        from torchsan.inference.methods import pyro_svi  # Pyro takes a second to import

        return pyro_svi.solve(job, method)
    with torch.inference_mode():  # spares the many small operations autograd's bookkeeping
        if isinstance(method, Gibbs):
            return chains.solve(job, method)
        if classes := job.model.fixed_numbers()[1]:
            job = fixed.by_likelihood(job)
        if isinstance(method, SVI):
            optimum = svi.solve(job, method)
        else:
            assert isinstance(method, CAVI)
            searches = method.moves or any(job.model.fixed_numbers())
            optimum = (stages if searches else restarts).solve(job, method)
        return fixed.with_every_class(optimum) if classes else optimum


def check_memory(model: Model, method: Method, data: GroupedData, n_statistics: int) -> None:
    """The rows may be on disk, but the tables by group and by atom are in memory."""
    n_atoms, n_clusters = model.most_atoms(), getattr(model, "max_group_clusters", 0)
    cells = data.n_groups * (n_atoms + n_clusters) + 2 * n_atoms * (n_statistics + n_clusters)
    cells, cure = COPIES * cells, "model.max_obs_clusters or model.max_group_clusters"
    if isinstance(method, Gibbs):
        draw_cells = data.n_groups * (3 if n_clusters else n_atoms) + n_atoms * n_statistics
        cells = method.chains * (cells + 3 * data.n_rows) + 2 * method.kept_draws * draw_cells
        cure = "model.max_obs_clusters, inference.chains or inference.kept_draws"
    needed, present = 8 * cells, _physical_bytes()
    if needed > present:
        raise InputError(
            f"{data.n_groups:,} groups, {n_clusters} group clusters, {n_atoms} atoms and "
            f"{data.n_features} features need about {needed / 2**30:,.0f} GB, and this machine has "
            f"{present / 2**30:,.0f} GB. Lower {cure}."
        )


def _physical_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        return float("inf")
