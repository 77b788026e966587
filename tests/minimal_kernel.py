"""Waiting times, with only the five methods that every family must have."""

from dataclasses import dataclass

import torch

import torchsan as ts
from torchsan.kernels.family import Family, tensor


class Waits(ts.kernels.Kernel):
    def bind(self, data):
        return WaitsFamily(tensor(0.1))


@dataclass(frozen=True)
class WaitsFamily(Family):
    rate: torch.Tensor

    def encode(self, rows):
        return tensor(rows.values.T)

    def features(self, encoded):
        return torch.cat([torch.ones_like(encoded), encoded])

    def log_base(self, rows):
        return torch.zeros(len(rows.values), dtype=torch.float64)

    def expected_natural(self, statistics):
        shape, rate = 1 + statistics[..., 0], self.rate + statistics[..., 1]
        return torch.stack([shape.digamma() - rate.log(), -shape / rate], -1)

    def evidence(self, statistics):
        shape, rate = 1 + statistics[..., 0], self.rate + statistics[..., 1]
        return shape.lgamma() - shape * rate.log() + self.rate.log()
