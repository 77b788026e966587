"""`fit`: joins a model, data and an inference method into a result."""

import time
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import torch

from torchsan.data.grouped import GroupedData
from torchsan.errors import InputError
from torchsan.inference import plain
from torchsan.inference.blocks import Blocks
from torchsan.inference.devices import Placement
from torchsan.inference.job import Job, Monitor
from torchsan.inference.settings import CAVI, Method
from torchsan.models.settings import Model
from torchsan.results.clustering import identify
from torchsan.results.fit import Fit
from torchsan.results.history import History
from torchsan.results.labelling import label_solution
from torchsan.results.sample import Sample


def fit(
    model: Model,
    data: GroupedData,
    method: Method | None = None,
    *,
    seed: int = 0,
    device: str | torch.device = "auto",
    monitors: Sequence[Monitor] = (),
) -> Fit:
    """Fit `model` to `data`, by CAVI unless another method is given."""
    began = time.perf_counter()
    method = method or CAVI()
    placement = Placement.choose(device, method.precision)
    family = model.kernel.bind(data)
    blocks = Blocks(family.admit(data), family, placement, method.block_rows)
    history = History()
    found = label_solution(
        plain.solve(Job(model, blocks, seed, [history, *monitors]), method), blocks
    )
    return Fit(
        model=model,
        method=method,
        seed=seed,
        feature_names=data.feature_names,
        recipe=data.recipe,
        history=history.table(),
        sample=Sample.of(data, found["obs_clusters"]),
        warnings=(),
        **identify(data),
        **found,
        fit_seconds=time.perf_counter() - began,
    )
