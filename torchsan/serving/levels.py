"""The pieces of the populations, where a second fit gave them, and the kinds."""

import numpy as np
import torch
from torch import Tensor, nn

from torchsan.metaclusters.checks import OutlierBounds
from torchsan.metaclusters.consensus import Consensus
from torchsan.metaclusters.cuts import GroupCut
from torchsan.metaclusters.group_means import GroupMeans
from torchsan.serving.tensors import buffer, safe_log, sum_by_group

LEAST_SHARE = 1e-30  # the root of 0 has no gradient


class Pieces(nn.Module):
    """`Consensus.label`, as probabilities (N, M) from the kernel's coordinates (N, c)."""

    def __init__(self, consensus: Consensus) -> None:
        super().__init__()
        space = consensus.space
        logged = np.flatnonzero(~np.isnan(space.origins))
        self.n_pieces = len(consensus)
        self.lowest, self.highest = map(buffer, space.limits)
        # torch.export cannot save an empty buffer.
        self.has_logs = len(logged) > 0
        if self.has_logs:
            self.logged = buffer(logged)
            self.origins = buffer(space.origins[logged])
        self.has_gaps = space.closed.size > 0
        if self.has_gaps:
            self.gap_starts, self.gap_lengths = map(buffer, space.closed)
        sizes, means, covariances = consensus.pieces
        whitening = np.linalg.inv(np.linalg.cholesky(covariances))
        # One product takes a row into the space, and then into each piece's own units.
        self.to_pieces = buffer(
            np.einsum("cr,msr->cms", space.axes, whitening).reshape(len(space.axes), -1)
        )
        self.from_means = buffer(
            -np.einsum("mr,msr->ms", space.centre @ space.axes + means, whitening).ravel()
        )
        self.constant = buffer(np.log(sizes) + np.linalg.slogdet(whitening)[1])

    def forward(self, coordinates: Tensor) -> Tensor:
        x = coordinates.clamp(self.lowest, self.highest)
        if self.has_logs:
            above = x.index_select(1, self.logged) - self.origins
            x = x.index_copy(1, self.logged, above.clamp(min=1e-12).log())
        if self.has_gaps:
            x = x - (x[:, None] - self.gap_starts).clamp(min=0).clamp(max=self.gap_lengths).sum(1)
        whitened = self.from_means.addmm(x, self.to_pieces).unflatten(1, (self.n_pieces, -1))
        return self.constant.add(whitened.square().sum(2), alpha=-0.5).softmax(1)


class KindsOfClusters(nn.Module):
    """Where each kind is some group clusters."""

    def __init__(self, cut: GroupCut) -> None:
        super().__init__()
        self.joining = buffer(np.eye(len(cut))[cut.of_cluster])

    def forward(self, cluster_logits: Tensor) -> Tensor:
        return safe_log(cluster_logits.softmax(1) @ self.joining)


class KindsOfShares(nn.Module):
    """`GroupCut.points` and then `chances`: log-probabilities (J, C)."""

    def __init__(self, cut: GroupCut, bounds: OutlierBounds, counts_labels: bool) -> None:
        super().__init__()
        has_parts = len(cut.of_part) > 0
        self.counts_labels = counts_labels
        self.blur = buffer(cut.blur / 2)
        self.centres = buffer(cut.parts if has_parts else cut.centres)
        self.joining = buffer(np.eye(len(cut))[cut.of_part if has_parts else slice(None)])
        self.spread, self.spread_of_a_row = map(float, cut.spread)
        self.means = None if cut.means is None else _Means(cut.means, bounds)

    def forward(self, members: Tensor, rows: Tensor, groups: Tensor, n_groups: int) -> Tensor:
        """`members` (N, L) are the rows' probabilities of the atoms or pieces."""
        counted = members
        if self.counts_labels:
            counted = torch.zeros_like(members).scatter(1, members.argmax(1, keepdim=True), 1.0)
            counted = counted + (members - members.detach())  # with the probabilities' gradient
        counts = sum_by_group(counted, groups, n_groups)
        sizes = counts.detach().sum(1, keepdim=True).clamp(min=1)
        points = (counts / sizes @ self.blur).clamp(min=LEAST_SHARE).sqrt()
        if self.means is not None:
            points = torch.cat([points, self.means(rows, groups, sizes)], 1)
        squares = (points[:, None] - self.centres).square().sum(2)
        variances = self.spread + self.spread_of_a_row / sizes
        return safe_log((squares / (-2 * variances)).softmax(1) @ self.joining)


class _Means(nn.Module):
    def __init__(self, means: GroupMeans, bounds: OutlierBounds) -> None:
        super().__init__()
        self.lowest = buffer(bounds.clipped(np.full_like(bounds.centre, -np.inf)))
        self.highest = buffer(bounds.clipped(np.full_like(bounds.centre, np.inf)))
        self.centre = buffer(means.centre)
        self.axes = buffer(means.axes)

    def forward(self, rows: Tensor, groups: Tensor, sizes: Tensor) -> Tensor:
        centred = rows.clamp(self.lowest, self.highest) - self.centre
        return sum_by_group(centred, groups, sizes.shape[0]) / sizes @ self.axes
