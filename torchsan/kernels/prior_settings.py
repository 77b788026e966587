"""What the families read from a kernel's settings, as protocols, to avoid an import cycle."""

from typing import Any, Protocol, Self

GROUP_MEAN = "group_mean"  # as an exposure: each group's own mean count


class MeanPrior(Protocol):
    @property
    def mean(self) -> Any: ...
    @property
    def mean_precision(self) -> Any: ...


class KnownVariance(MeanPrior, Protocol):
    @property
    def variance(self) -> Any: ...


class NormalPrior(MeanPrior, Protocol):
    @property
    def dof(self) -> Any: ...
    @property
    def scale(self) -> Any: ...


class GammaPrior(Protocol):
    @property
    def shape(self) -> Any: ...
    @property
    def rate(self) -> Any: ...


class LinearPrior(NormalPrior, Protocol):
    @property
    def covariates(self) -> tuple[str, ...]: ...
    @property
    def coefficient_mean(self) -> Any: ...
    @property
    def coefficient_variance(self) -> Any: ...

    def replace(self, **changes: Any) -> Self: ...


class RegressionPrior(LinearPrior, Protocol):
    @property
    def unit(self) -> str | None: ...
    @property
    def centre_groups(self) -> bool: ...
