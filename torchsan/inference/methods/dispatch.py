"""Choosing the solver for a method, and checking that the problem fits in memory."""

import psutil
import torch

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.job import Job
from torchsan.inference.methods import restarts, svi
from torchsan.inference.methods.mcmc import chains
from torchsan.inference.methods.mcmc.hdp import HDPSampler
from torchsan.inference.methods.mcmc.hmfm import HMFMSampler, MarginalHMFMSampler
from torchsan.inference.methods.mcmc.nested import NestedSampler
from torchsan.inference.methods.mcmc.own_atoms import OwnAtomsSampler
from torchsan.inference.methods.mcmc.sampler import Sampler
from torchsan.inference.posterior.base import Solution
from torchsan.inference.search import fixed, stages
from torchsan.inference.settings import CAVI, SVI, Gibbs, Method, Pyro
from torchsan.models.hierarchical import HDP, HMFM
from torchsan.models.nested import NDP
from torchsan.models.settings import Model, TwoLevelModel

STATE_COPIES = 8  # states alive at once in the search, or working copies in a sampler


def solve(job: Job, method: Method) -> Solution:
    if isinstance(method, Pyro):
        from torchsan.inference.methods import pyro_svi  # Pyro takes a second to import

        return pyro_svi.solve(job, method)
    model = job.model
    with torch.inference_mode():  # spares the many small operations autograd's bookkeeping
        if isinstance(method, Gibbs):
            return chains.solve(job, method, make_sampler(model, method.sampler, job.blocks))
        if model.n_classes:
            job = fixed.without_category_prior(job)
        if isinstance(method, SVI):
            optimum = svi.solve(job, method)
        else:
            assert isinstance(method, CAVI)
            solver = stages if method.moves or model.n_classes or model.n_kinds else restarts
            optimum = solver.solve(job, method)
        return fixed.with_all_classes(optimum) if model.n_classes else optimum


def make_sampler(model: Model, name: str, blocks: Blocks) -> Sampler:
    """`name` is "auto", or one of the model's `samplers`."""
    if isinstance(model, HDP):
        return HDPSampler(blocks, model)
    if isinstance(model, HMFM):
        sampler_class = MarginalHMFMSampler if name == "marginal" else HMFMSampler
        return sampler_class(blocks, model)
    if isinstance(model, NDP):
        obs_law = model.obs_sticks(n_vectors=model.max_group_clusters)
        return OwnAtomsSampler(blocks, model.group_sticks(), obs_law)
    assert isinstance(model, TwoLevelModel)
    return NestedSampler(blocks, *model.sampled_laws(name))


def check_memory(model: Model, method: Method, data: GroupedData, n_statistics: int) -> None:
    """The rows may be on disk, but the tables by group and by atom are in memory."""
    n_atoms = model.max_atoms()
    n_clusters = model.max_group_clusters if isinstance(model, TwoLevelModel) else 0
    state_cells = data.n_groups * (n_atoms + n_clusters) + 2 * n_atoms * (n_statistics + n_clusters)
    cells = STATE_COPIES * state_cells
    keys = "model.max_obs_clusters or model.max_group_clusters"
    if isinstance(method, Gibbs):
        draw_cells = data.n_groups * (3 if n_clusters else n_atoms) + n_atoms * n_statistics
        cells = method.chains * (cells + 3 * data.n_rows) + 2 * method.kept_draws * draw_cells
        keys = "model.max_obs_clusters, inference.chains or inference.kept_draws"
    needed = 8 * cells
    installed = psutil.virtual_memory().total
    if needed > installed:
        raise InputError(
            f"{data.n_groups:,} groups, {n_clusters} group clusters, {n_atoms} atoms and "
            f"{data.n_features} features need about {needed / 2**30:,.0f} GB, and this machine has "
            f"{installed / 2**30:,.0f} GB. Lower {keys}."
        )
