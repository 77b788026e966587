"""Which code a method's settings call for."""

import torch

from torchsan.inference.engine.job import Job
from torchsan.inference.methods import restarts, svi
from torchsan.inference.methods.mcmc import chains
from torchsan.inference.posterior.base import Solution
from torchsan.inference.search import stages
from torchsan.inference.settings import CAVI, SVI, Gibbs, Method, Pyro


def solve(job: Job, method: Method) -> Solution:
    if isinstance(method, Pyro):
        from torchsan.inference.methods import pyro_svi  # Pyro takes a second to import

        return pyro_svi.solve(job, method)
    with torch.inference_mode():  # spares the many small operations autograd's bookkeeping
        if isinstance(method, Gibbs):
            return chains.solve(job, method)
        if isinstance(method, SVI):
            return svi.solve(job, method)
        assert isinstance(method, CAVI)
        return (stages if method.moves else restarts).solve(job, method)
