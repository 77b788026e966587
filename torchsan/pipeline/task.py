"""`Task`: all that the user asks of one fit."""

from dataclasses import dataclass, field
from pathlib import Path

import torch

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.inference.settings import SVI, Method
from torchsan.metaclusters.settings import Design, Metaclusters
from torchsan.models.settings import Model
from torchsan.pipeline.checks import check_arguments
from torchsan.results.result import FitResult


@dataclass(frozen=True, eq=False)
class Task:
    """`torchsan.fit` describes most of these."""

    model: Model
    data: GroupedData
    method: Method
    seed: int = 0
    device: str | torch.device = "auto"
    init_from: FitResult | None = None
    keep_numbers: bool = False
    forget: float | None = None
    checkpoint: Path | None = None
    checkpoint_seconds: float = 60.0
    held_out: GroupedData | None = None
    metaclusters: Metaclusters = field(default_factory=Metaclusters)
    design: Design = field(default_factory=Design)

    def __post_init__(self) -> None:
        check_arguments(self.model, self.data, self.method, self.seed)
        if isinstance(self.method, SVI) and self.method.patience and self.held_out is None:
            raise InputError(
                "inference.patience stops on held-out rows. Set data.holdout or, in Python, give "
                "`held_out`."
            )

    @property
    def numbered_like(self) -> FitResult | None:
        """The earlier fit, if its numbers and names are to be kept."""
        return self.init_from if self.keep_numbers or self.forget is not None else None
