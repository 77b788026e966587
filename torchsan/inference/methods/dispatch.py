"""Choosing the solver for a method, and checking that the problem fits in memory."""

from dataclasses import dataclass, replace

import psutil
import torch

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.inference.engine import cavi
from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.layouts import convert_factors
from torchsan.inference.engine.state import Factors
from torchsan.inference.events import Monitor, Progress, StopFit
from torchsan.inference.job import Job
from torchsan.inference.methods import restarts, svi
from torchsan.inference.methods.fixed_rows import FixedRows, HeldOut
from torchsan.inference.methods.mcmc import chains
from torchsan.inference.methods.mcmc.hdp import HDPSampler
from torchsan.inference.methods.mcmc.hmfm import HMFMSampler, MarginalHMFMSampler
from torchsan.inference.methods.mcmc.nested import NestedSampler
from torchsan.inference.methods.mcmc.own_atoms import OwnAtomsSampler
from torchsan.inference.methods.mcmc.sampler import Sampler
from torchsan.inference.posterior.base import Solution
from torchsan.inference.posterior.variational import Optimum
from torchsan.inference.search import fixed, stages
from torchsan.inference.settings import CAVI, SVI, Gibbs, Method, Pyro
from torchsan.models.hierarchical import HDP, HMFM
from torchsan.models.nested import NDP
from torchsan.models.settings import Model, TwoLevelModel

STATE_COPIES = 8  # states alive at once in the search, or working copies in a sampler


@dataclass
class _LatestFactors(Monitor):
    factors: Factors | None

    def progress(self, event: Progress) -> None:
        self.factors = event.factors or self.factors


def solve(job: Job, method: Method, held_out: HeldOut | None = None) -> Solution:
    fixed_rows = FixedRows(job.blocks, held_out)
    latest = _LatestFactors(job.initial)
    monitors = [latest, *job.reporter.monitors]
    reporter = replace(job.reporter, monitors=monitors, measure=fixed_rows.measure)
    job = replace(job, reporter=reporter)
    if job.model.n_classes:
        job = fixed.without_category_prior(job)
    try:
        solution = _run(job, method, fixed_rows)
    except StopFit:
        solution = _stopped_at(latest.factors, job)
    if job.model.n_classes:
        assert isinstance(solution, Optimum)
        with torch.inference_mode():
            return fixed.with_all_classes(solution)
    return solution


def _run(job: Job, method: Method, fixed_rows: FixedRows) -> Solution:
    if isinstance(method, Pyro):
        from torchsan.inference.methods import pyro_svi  # Pyro takes a second to import

        return pyro_svi.solve(job, method, fixed_rows)
    model = job.model
    with torch.inference_mode():  # spares the many small operations autograd's bookkeeping
        if isinstance(method, Gibbs):
            return chains.solve(job, method, make_sampler(model, method.sampler, job.blocks))
        if isinstance(method, SVI):
            return svi.solve(job, method)
        assert isinstance(method, CAVI)
        solver = stages if method.moves or model.n_classes or model.n_kinds else restarts
        return solver.solve(job, method)


@torch.inference_mode()
def _stopped_at(q: Factors | None, job: Job) -> Optimum:
    """The state of all rows under the last factors, which may be those of a subsample."""
    if q is None:
        raise InputError("A monitor stopped the fit before its first step. Let it take one.")
    bound = job.bound_model()._replace(family=q.bound.family)
    if q.bound.obs_law.layout != bound.obs_law.layout:  # the nested DP starts as another model
        q = convert_factors(q, bound)
    return Optimum(cavi.init_from_globals(q, job.blocks), converged=False)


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
