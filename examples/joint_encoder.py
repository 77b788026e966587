"""An encoder trained jointly with the mixture: a variational autoencoder whose prior is a fit.

python examples/joint_encoder.py
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

import torchsan as ts

WIDTH = 30  # of the observed rows
CODE = 2
NOISE = 0.25
N_GROUPS = 60
GROUP_SIZE = 50
BATCH_GROUPS = 10


def simulate() -> tuple[Tensor, np.ndarray, np.ndarray]:
    """Rows (J, m, WIDTH) that bend and blur two hidden features; the true kinds and populations."""
    design = {"n_features": CODE, "n_group_clusters": 3, "n_obs_clusters": 4, "separation": 5.0}
    truth = ts.simulate(n_groups=N_GROUPS, group_size=GROUP_SIZE, **design)
    hidden = torch.tensor(truth.values / truth.values.std(), dtype=torch.float32)
    rows = (hidden @ torch.randn(CODE, WIDTH) + torch.randn(WIDTH)).tanh()
    rows += NOISE * torch.randn_like(rows)
    return rows.view(N_GROUPS, GROUP_SIZE, WIDTH), truth.group_clusters, truth.obs_clusters


class Autoencoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(WIDTH, 64), nn.Tanh(), nn.Linear(64, 2 * CODE))
        self.decoder = nn.Sequential(nn.Linear(CODE, 64), nn.Tanh(), nn.Linear(64, WIDTH))

    def loss(self, rows: Tensor, log_prior: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Minus the ELBO for each row, up to a constant, of whole groups (B, m, WIDTH)."""
        groups = torch.arange(len(rows)).repeat_interleave(rows.shape[1])
        rows = rows.flatten(0, 1)
        mean, log_sd = self.encoder(rows).chunk(2, 1)
        codes = mean + log_sd.exp() * torch.randn_like(mean)
        errors = (self.decoder(codes) - rows).square().sum(1) / (2 * NOISE**2)
        return (errors - log_sd.sum(1) - log_prior(codes, groups)).mean()

    def codes(self, rows: Tensor) -> ts.GroupedData:
        return ts.GroupedData(list(self.encoder(rows)[..., :CODE]))


def descend(loss: Callable[[Tensor], Tensor], rows: Tensor, modules: list[nn.Module]) -> float:
    """Train the modules, and give the final loss on all rows."""
    optimiser = torch.optim.Adam(nn.ModuleList(modules).parameters(), 0.003)
    for _ in range(600):
        optimiser.zero_grad()
        loss(rows[torch.randperm(len(rows))[:BATCH_GROUPS]]).backward()
        optimiser.step()
    return loss(rows).item()


def train(rows: Tensor) -> tuple[ts.Fit, float, float]:
    """The fit of the final codes, and the losses under a normal prior and under the mixture."""
    network = Autoencoder()
    normal = torch.distributions.Normal(0.0, 1.0)

    def plain_loss(batch: Tensor) -> Tensor:
        return network.loss(batch, lambda codes, _: normal.log_prob(codes).sum(1))

    before = descend(plain_loss, rows, [network])
    mixture = ts.fit(ts.FiSAN(), network.codes(rows)).module().float()
    after = descend(lambda batch: network.loss(batch, mixture.log_prob), rows, [network, mixture])
    return ts.fit(ts.FiSAN(), network.codes(rows)), before, after


if __name__ == "__main__":
    torch.manual_seed(0)
    fit, before, after = train(simulate()[0])
    print(f"Loss for each row: {before:.2f} under a normal prior, {after:.2f} under the mixture")
    print(fit)
