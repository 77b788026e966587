"""The kernels as users configure them. Each `bind`s to data to give its mathematics, a Family.

The families need torch, so they are imported only inside `bind`.
"""

import re
from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar, Literal

from torchsan.common.settings import Matrix, Names, Positive, Positives, Reals, Settings, Steps
from torchsan.formats.posterior import MIXED_PARTS
from torchsan.kernels.prior_settings import GROUP_MEAN

if TYPE_CHECKING:
    from torchsan.data.grouped import GroupedData
    from torchsan.kernels.columns import FittedGroups
    from torchsan.kernels.family import Family


class Kernel(Settings):
    """The settings of a kernel. Subclass it, with a `Family`, to add your own.

    Annotated fields are its config keys. `admit` refuses data outside the support, and `bind`
    returns the family with its prior fixed. A prior left as None is taken from the data.

    Examples
    --------
    >>> class Narrow(ts.kernels.Kernel):
    ...     def bind(self, data):
    ...         return ts.kernels.FixedVariance(variance=0.36).bind(data)
    >>> ts.fit(ts.FiSAN(kernel=Narrow()), ts.simulate("san").data).n_obs_clusters
    5
    """

    section: ClassVar[str] = "kernel"
    takes_text: ClassVar[bool] = False  # categories, which arrive as codes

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
    """A normal with unknown mean and full covariance, for up to 256 features.

    Σ ~ InverseWishart(dof, scale) and μ | Σ ~ Normal(mean, Σ / mean_precision), in the data's
    units. Unless `dof` or `scale` is given, a second such prior is learned from the data, and each
    atom takes the one that suits it better.

    Parameters
    ----------
    mean : float or (d,), default None
        The atoms' prior mean. None takes the data's.
    mean_precision : float, default None
        How many rows that mean is worth. None takes 0.01.
    dof : float, default None
        Above d − 1. None takes d + 5.
    scale : float, (d,) or (d, d), default None
        None takes 0.1 × each feature's variance.
    step : float or (d,), default None
        The step in which each feature was recorded, or 0 for none. None finds it in the data.

    References
    ----------
    D'Angelo and Denti (2024), A finite-infinite shared atoms nested model for the Bayesian
    analysis of large grouped data.

    Examples
    --------
    >>> kernel = ts.kernels.Gaussian(mean=0, dof=6, scale=2)
    >>> fit = ts.fit(ts.FiSAN(kernel=kernel), ts.simulate("san").data)
    >>> fit.n_obs_clusters
    5
    """

    mean: Reals | None = None
    mean_precision: Positive | None = None
    dof: Positive | None = None
    scale: Matrix | None = None
    step: Steps | None = None

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.adaptive import AdaptiveGaussianFamily
        from torchsan.kernels.gaussian import GaussianFamily

        given = self.dof is not None or self.scale is not None
        return (GaussianFamily if given else AdaptiveGaussianFamily).from_data(self, data)


class Independent(Kernel):
    """The normal-gamma prior of each feature, as `Diagonal` describes it."""

    mean: Reals | None = None
    mean_precision: Positive | None = None
    dof: Positive | None = None
    scale: Positives | None = None


class Diagonal(Independent):
    """Independent normal features, at a cost that is linear in d.

    σ² ~ InverseGamma(dof / 2, scale / 2) and μ | σ² ~ Normal(mean, σ² / mean_precision). The
    defaults are vaguer than `Gaussian`'s, because the cost of a poor prior adds up over the
    features.

    Parameters
    ----------
    mean : float or (d,), default None
        The atoms' prior mean. None takes the data's.
    mean_precision : float, default None
        How many rows that mean is worth. None takes 0.01.
    dof : float, default None
        None takes 2.
    scale : float or (d,), default None
        None takes 0.2 × each feature's variance.
    step : float or (d,), default None
        The step in which each feature was recorded, or 0 for none. None finds it in the data.

    Examples
    --------
    >>> kernel = ts.kernels.Diagonal()
    >>> fit = ts.fit(ts.FiSAN(kernel=kernel), ts.simulate("san").data)
    >>> fit.n_obs_clusters
    5
    """

    step: Steps | None = None

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.diagonal import DiagonalFamily

        return DiagonalFamily.from_data(self, data)


class FixedVariance(Kernel):
    """Independent normal features of known variance; μ ~ Normal(mean, variance / mean_precision).

    Parameters
    ----------
    variance : float or (d,), default 1
        In the data's units.
    mean : float or (d,), default None
        None takes the data's.
    mean_precision : float or (d,), default None
        None spreads the atoms' means as widely as the data.

    Examples
    --------
    >>> kernel = ts.kernels.FixedVariance(variance=0.36)
    >>> fit = ts.fit(ts.FiSAN(kernel=kernel), ts.simulate("san").data)
    >>> fit.n_obs_clusters
    5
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
        if self.exposure is None or self.exposure == GROUP_MEAN:
            return self.covariate_names
        return (self.exposure, *self.covariate_names)

    def admit(self, data: "GroupedData", fitted: "FittedGroups | None" = None) -> "GroupedData":
        from torchsan.kernels.columns import check_counts, with_covariates, with_exposure

        check_counts(data, self.name)
        return with_covariates(with_exposure(data, self.exposure, fitted), self.covariate_names)


class Poisson(CountKernel):
    """Independent counts y ~ Poisson(exposure × λ), with λ ~ Gamma(shape, rate).

    Parameters
    ----------
    exposure : str or None, default None
        What scales a row's counts: a column among the data's `extras`, or "group_mean" for its
        group's mean count.
    shape : float or (d,), default None
        None takes 0.5.
    rate : float or (d,), default None
        None gives λ the data's mean.

    Examples
    --------
    >>> counts = ts.GroupedData([[0, 1, 0, 2] * 10, [40, 52, 47, 45] * 10])
    >>> ts.fit(ts.CAM(kernel=ts.kernels.Poisson()), counts).n_group_clusters
    2
    """

    shape: Positives | None = None
    rate: Positives | None = None

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.poisson import PoissonFamily

        return PoissonFamily.from_data(self, data)


class Covariates(Independent):
    """One feature whose mean is shifted by covariates · β, with independent normal priors on β.

    By default a coefficient's prior sd is the feature's sd over the covariate's.
    """

    covariates: Names = ()
    coefficient_mean: Reals = 0.0
    coefficient_variance: Positives | None = None

    @property
    def covariate_names(self) -> tuple[str, ...]:
        return self.covariates

    def unused_keys(self) -> dict[str, str]:
        keys = () if self.covariates else ("coefficient_mean", "coefficient_variance")
        return dict.fromkeys(keys, "kernel.covariates names no column")


class Rounded(CountKernel, Covariates):
    """One count, as a latent normal rounded up and 0 if negative: this allows for excess zeros.

    The prior is `Diagonal`'s, on the latent value divided by the exposure.

    Parameters
    ----------
    exposure : str or None, default None
        What scales a row's counts: a column among the data's `extras`, or "group_mean" for its
        group's mean count.
    mean, mean_precision : float, default None
        None takes the data's mean, and 1 over its variance.
    dof, scale : float, default None
        None takes 2, and 2 counts², so that an atom can be one count wide.
    covariates : list of str, default ()
        Columns among the data's `extras`. `name:level` is 1 where the column has that level.
    coefficient_mean : float or (r,), default 0
        The prior mean of each of the r coefficients.
    coefficient_variance : float or (r,), default None
        None takes the feature's variance over the covariate's.

    References
    ----------
    Denti, Camerlenghi, Guindani and Mira (2023), A common atoms model for the Bayesian
    nonparametric analysis of nested data.

    Examples
    --------
    >>> counts = ts.GroupedData([[0, 1, 0, 2] * 10, [40, 52, 47, 45] * 10])
    >>> ts.fit(ts.CAM(kernel=ts.kernels.Rounded()), counts).n_group_clusters
    2
    """

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.rounded import RoundedFamily

        return RoundedFamily.from_data(self, data)


class Regression(Covariates):
    """y = μ + covariates · β + noise, where the atom gives μ and σ² and each group its own β.

    Parameters
    ----------
    covariates : list of str, default ()
        Columns among the data's `extras`. `name:level` is 1 where the column has that level.
    coefficient_mean : float or (r,), default 0
        The prior mean of each of the r coefficients.
    coefficient_variance : float or (r,), default None
        None takes the feature's variance over the covariate's.
    unit : str or None, default None
        A kept column. Rows of a group with the same value in it always share an atom.
    centre_groups : bool, default False
        Whether to subtract each group's mean first.
    mean, mean_precision, dof, scale : float, default None
        As for `Diagonal`.

    References
    ----------
    Colombi, Argiento, Camerlenghi and Paci (2024), Hierarchical mixture of finite mixtures.

    Examples
    --------
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 200))
    >>> data = ts.GroupedData(3 * x + noise, [0] * 200, extras={"x": x})
    >>> fit = ts.fit(ts.FiSAN(kernel=ts.kernels.Regression(covariates=["x"])), data)
    >>> round(fit.coefficients()["coefficient"][0])
    3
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


class Categorical(Kernel):
    """Independent categorical features: with no others, multilevel latent class analysis.

    A feature's levels are its distinct values, whether text or numbers. Each atom's shares of
    them are Dirichlet(concentration, ..., concentration).

    Parameters
    ----------
    concentration : float, default 1
        The prior's pseudo-count for each level.

    References
    ----------
    Vermunt (2003), Multilevel latent class models.

    Examples
    --------
    >>> answers = ts.GroupedData([[[1, 1, 2]] * 20, [[3, 2, 1]] * 20])
    >>> ts.fit(ts.FiSAN(kernel=ts.kernels.Categorical()), answers).n_obs_clusters
    2
    """

    takes_text: ClassVar[bool] = True

    concentration: Positive = 1.0

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.categorical import CategoricalFamily

        return CategoricalFamily.from_data(self.concentration, data)


class Mixed(Kernel):
    """A product of kernels, each on its own columns. Given the atom, they are independent.

    Parameters
    ----------
    columns : dict, optional
        Maps a feature's name to "gaussian", "diagonal", "poisson" or "categorical". One that
        is left out is categorical if it is text or has just two values, and otherwise gaussian.
    gaussian, diagonal, poisson, categorical : Kernel, optional
        The settings for the columns of that type, with any lists in the features' order.

    Examples
    --------
    >>> rng, atom = np.random.default_rng(0), np.arange(200) % 2
    >>> values = np.c_[rng.normal(9 * atom), rng.poisson(1 + 9 * atom), rng.integers(2, size=200)]
    >>> kernel = ts.kernels.Mixed(columns={"y2": "poisson"})
    >>> ts.fit(ts.FiSAN(kernel=kernel), ts.GroupedData(values, atom)).n_obs_clusters
    2
    """

    takes_text: ClassVar[bool] = True

    columns: dict[str, Literal["gaussian", "diagonal", "poisson", "categorical"]] | None = None
    gaussian: Gaussian = Gaussian()
    diagonal: Diagonal = Diagonal()
    poisson: Poisson = Poisson()
    categorical: Categorical = Categorical()

    @property
    def extra_columns(self) -> tuple[str, ...]:
        return self.poisson.extra_columns if self._count_columns() else ()

    def unused_keys(self) -> dict[str, str]:
        unused = {"diagonal", "poisson"} - set((self.columns or {}).values())
        return {kind: f"kernel.columns makes no feature {kind}" for kind in sorted(unused)}

    def admit(self, data: "GroupedData", fitted: "FittedGroups | None" = None) -> "GroupedData":
        from torchsan.kernels.columns import feature_indices, refuse_text

        for name in set(self._count_columns()) & data.level_names.keys():
            refuse_text(name, "poisson")
        counts = sorted(feature_indices(self._count_columns(), data))
        if not counts:
            return data
        admitted = self.poisson.admit(data.columns(counts), fitted)
        return data.replace(extras=admitted.extras, group_extras=admitted.group_extras)

    def bind(self, data: "GroupedData") -> "Family":
        from torchsan.kernels.columns import column_types
        from torchsan.kernels.mixed import MixedFamily, Part

        types = column_types(data, self.columns or {})
        parts = []
        for kind in MIXED_PARTS:
            if columns := [i for i, column_type in enumerate(types) if column_type == kind]:
                parts.append(Part(kind, getattr(self, kind).bind(data.columns(columns)), columns))
        return MixedFamily(tuple(parts))

    def _count_columns(self) -> list[str]:
        return [name for name, kind in (self.columns or {}).items() if kind == "poisson"]
