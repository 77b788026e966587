"""What the families read from a kernel's settings, as protocols, to avoid an import cycle."""

from typing import Any, Protocol, Self

GROUP_MEAN = "group_mean"  # as an exposure: each group's own mean count


class NormalPrior(Protocol):
    mean: Any
    mean_precision: Any
    dof: Any
    scale: Any


class KnownVariance(Protocol):
    mean: Any
    mean_precision: Any
    variance: Any


class GammaPrior(Protocol):
    shape: Any
    rate: Any


class LinearPrior(NormalPrior, Protocol):
    covariates: tuple[str, ...]
    coefficient_mean: Any
    coefficient_variance: Any

    def replace(self, **changes: Any) -> Self: ...


class RegressionPrior(LinearPrior, Protocol):
    unit: str | None
    centre_groups: bool
