"""The kernels as users configure them. Each `bind`s to data to give its mathematics, a Family."""

import re
from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar

from torchsan.settings import Matrix, Positive, Reals, Settings

if TYPE_CHECKING:
    from torchsan.data.grouped import GroupedData
    from torchsan.kernels.family import Family


class Kernel(Settings):
    """The settings of a kernel. A prior left as None is taken from the data."""

    section: ClassVar[str] = "kernel"

    @property
    def name(self) -> str:
        """The class's name in snake case, as its config file is called."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def extra_columns(self) -> tuple[str, ...]:
        """Columns besides the features that this kernel reads."""
        return ()

    @abstractmethod
    def bind(self, data: "GroupedData") -> "Family":
        """The conjugate family with its prior fixed for this data."""


class Gaussian(Kernel):
    """A normal with unknown mean and full covariance, under a normal-inverse-Wishart prior.

    Σ ~ InverseWishart(dof, scale) and μ | Σ ~ Normal(mean, Σ / mean_precision), in the data's
    units. The defaults are the data's mean, dof = d + 5 and scale = 0.1 × each variance.
    """

    mean: Reals | None = None
    mean_precision: Positive | None = None
    dof: Positive | None = None
    scale: Matrix | None = None

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.gaussian import GaussianFamily

        return GaussianFamily.from_data(self, data)
