"""New groups' weights on the atoms, from their rows."""

import torch
from torch import Tensor, nn

from torchsan.common.floors import SMALL
from torchsan.inference.posterior.mixture import NEW_GROUP_STEPS, ClusteredWeights, GroupWeights
from torchsan.serving.tensors import buffer, parameter, safe_log, sum_by_group


class GroupClusters(nn.Module):
    """`ClusteredWeights.place`."""

    def __init__(self, weights: ClusteredWeights) -> None:
        super().__init__()
        self.pi_logits = parameter(weights.pi.clamp(min=SMALL).log())
        self.omega_logits = parameter(weights.omega.clamp(min=SMALL).log())
        self.reported = buffer(weights.cluster_overlap.argmax(0))

    def forward(self, likelihoods: Tensor, groups: Tensor, n_groups: int) -> tuple[Tensor, Tensor]:
        """From (N, L), up to each row's factor: weights (J, L) and the clusters' logits (J, K*)."""
        omega = self.omega_logits.softmax(1)
        logits = sum_by_group(safe_log(likelihoods @ omega.T), groups, n_groups) + self.pi_logits
        return logits.softmax(1) @ omega, logits.index_select(1, self.reported)


class OwnWeights(nn.Module):
    """`GroupWeights.place`. There are no group clusters, and so no logits of theirs."""

    def __init__(self, weights: GroupWeights) -> None:
        super().__init__()
        self.log_prior = parameter(weights.new_group_prior.clamp(min=SMALL).log())

    def forward(self, likelihoods: Tensor, groups: Tensor, n_groups: int) -> tuple[Tensor, Tensor]:
        prior = self.log_prior.exp()
        counts = prior.expand(n_groups, -1)
        for _ in range(NEW_GROUP_STEPS):
            xi = counts.index_select(0, groups) * likelihoods
            xi = xi / xi.sum(1, keepdim=True).clamp(min=torch.finfo(xi.dtype).tiny)
            counts = prior + sum_by_group(xi, groups, n_groups)
        return counts / counts.sum(1, keepdim=True), counts[:, :0]
