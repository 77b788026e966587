"""The kernels as users configure them. Each `bind`s to data to give its mathematics, a Family.

The families need torch, so they are imported only then.
"""

import re
from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar

from torchsan.kernels.prior_settings import GROUP_MEAN
from torchsan.settings import Matrix, Names, Positive, Positives, Reals, Settings

if TYPE_CHECKING:
    from torchsan.data.grouped import GroupedData
    from torchsan.kernels.extras import FittedGroups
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
        """Numeric columns besides the features that this kernel reads."""
        return ()

    @property
    def label_columns(self) -> tuple[str, ...]:
        """Columns of labels that this kernel reads."""
        return ()

    @property
    def covariate_names(self) -> tuple[str, ...]:
        return ()

    def admit(self, data: "GroupedData", fitted: "FittedGroups | None" = None) -> "GroupedData":
        """Refuse data outside the support, and attach any extras that the family needs."""
        return data

    @abstractmethod
    def bind(self, data: "GroupedData") -> "Family":
        """The conjugate family with its prior fixed for this admitted data."""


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


class Diagonal(Kernel):
    """Independent normal features, each under a normal-inverse-gamma prior; linear in d.

    σ² ~ InverseGamma(dof / 2, scale / 2) and μ | σ² ~ Normal(mean, σ² / mean_precision). The
    defaults, dof = 2 and scale = 0.2 × each variance, are vaguer than `Gaussian`'s, because a
    misplaced prior is paid for once for every feature.
    """

    mean: Reals | None = None
    mean_precision: Positive | None = None
    dof: Positive | None = None
    scale: Positives | None = None

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.diagonal import DiagonalFamily

        return DiagonalFamily.from_data(self, data)


class FixedVariance(Kernel):
    """Independent normal features of known `variance`; μ ~ Normal(mean, variance / mean_precision).

    By default the atoms' means are spread as widely as the data.
    """

    variance: Positives = 1.0
    mean: Reals | None = None
    mean_precision: Positives | None = None

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.fixed_variance import FixedVarianceFamily

        return FixedVarianceFamily.from_data(self, data)


class CountKernel(Kernel):
    """`exposure` scales a row's counts: a column, or `group_mean` for its group's mean count."""

    exposure: str | None = None

    @property
    def extra_columns(self) -> tuple[str, ...]:
        own = () if self.exposure in (None, GROUP_MEAN) else (str(self.exposure),)
        return own + self.covariate_names

    def admit(self, data: "GroupedData", fitted: "FittedGroups | None" = None) -> "GroupedData":
        from torchsan.kernels.extras import check_counts, with_covariates, with_exposure

        check_counts(data, self.name)
        return with_covariates(with_exposure(data, self.exposure, fitted), self.covariate_names)


class Poisson(CountKernel):
    """Independent counts y ~ Poisson(exposure × λ), with λ ~ Gamma(shape, rate).

    By default the shape is 0.5 and the prior mean of λ is the data's.
    """

    shape: Positives | None = None
    rate: Positives | None = None

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.poisson import PoissonFamily

        return PoissonFamily.from_data(self, data)


class Covariates(Diagonal):
    """One feature whose mean is shifted by covariates · β, with independent normal priors on β.

    By default a coefficient's prior sd is the feature's sd over the covariate's.
    """

    covariates: Names = ()
    coefficient_mean: Reals = 0.0
    coefficient_variance: Positives | None = None

    @property
    def covariate_names(self) -> tuple[str, ...]:
        return self.covariates

    def idle(self) -> dict[str, str]:
        keys = () if self.covariates else ("coefficient_mean", "coefficient_variance")
        return dict.fromkeys(keys, "kernel.covariates names no column")


class Rounded(CountKernel, Covariates):
    """A count is a latent normal rounded up, and 0 if that is negative: zero inflation comes free.

    The prior is on the latent value over the exposure. By default, as in the CAM paper,
    mean_precision is 1 / variance and the scale is 2 counts², so that atoms can be one count wide.
    """

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.rounded import RoundedFamily

        return RoundedFamily.from_data(self, data)


class Regression(Covariates):
    """y = μ + covariates · β + noise, where the atom gives μ and σ² and each group has its own β.

    The rows of a group that agree in the column `unit` are clustered as one. `centre_groups`
    subtracts each group's mean first.
    """

    unit: str | None = None
    centre_groups: bool = False

    @property
    def extra_columns(self) -> tuple[str, ...]:
        return self.covariates

    @property
    def label_columns(self) -> tuple[str, ...]:
        return () if self.unit is None else (self.unit,)

    def admit(self, data: "GroupedData", fitted: "FittedGroups | None" = None) -> "GroupedData":
        from torchsan.kernels.regression import admit

        return admit(self, data, fitted)

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.regression import RegressionFamily

        return RegressionFamily.from_data(self, data)
