"""The inference methods as users configure them."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from torchsan.common.settings import Count, Positive, Settings

Effort = Annotated[float, Field(gt=0, le=1000)]


class Method(Settings):
    """`precision` is the sweep's; totals are summed in float64. `block_rows` only affects speed."""

    section: ClassVar[str] = "inference"
    name: ClassVar[str]
    convergence_hint: ClassVar[str] = ""  # what to tell the user if a fit has not converged

    precision: Literal["auto", "float64", "float32"] = "auto"
    block_rows: Count | None = None
    backend: Literal["auto", "fused", "torch"] = "auto"
    _search: Any = None  # see `SearchSettings.attached_to`


class CAVI(Method):
    """Exact coordinate-ascent variational inference, with a search over clusterings.

    Parameters
    ----------
    effort : float, default 1
        Scales the search's starts and trials. More also makes smaller gains worth a sweep.
    moves : bool, default True
        False gives the best of `starts` plain runs: the papers' algorithm, if the kernel's `dof`
        or `scale` fixes the prior.
    starts : int or None, default None
        By default 4 × effort, or 10 × effort without moves.
    tolerance : float, default 1e-8
        The fit has converged when an iteration gains less ELBO than this for each row. On large
        data, a gain that is not worth its sweep ends it too; a smaller tolerance tightens both.
    max_iterations : int, default 2000
        The limit for the CAVI run that follows the search, or for each run without moves. The
        first goes in cycles of three, so it may pass the limit by two.
    precision : {"auto", "float64", "float32"}, default "auto"
        Of the sweep over rows. "auto" searches in float32 where that is safe, and ends in
        float64. Totals are summed in float64 either way.
    block_rows : int or None, default None
        Rows in a block of the sweep. It affects only speed.
    backend : {"auto", "fused", "torch"}, default "auto"
        What sweeps the rows: one compiled pass where the kernel allows it, or torch's operators.

    References
    ----------
    Blei and Jordan (2006), Variational inference for Dirichlet process mixtures. The moves
    follow Hughes and Sudderth (2013), and the extrapolation is SQUAREM (Varadhan and Roland,
    2008).

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.CAVI(effort=0.25))
    >>> fit.converged
    True
    """

    name: ClassVar[str] = "cavi"
    convergence_hint: ClassVar[str] = "Raise inference.max_iterations."

    effort: Effort = 1.0
    moves: bool = True
    starts: Count | None = None
    tolerance: Positive = 1e-8
    max_iterations: Count = 2000

    def unused_keys(self) -> dict[str, str]:
        if self.moves or self.starts is None:
            return {}
        return {"effort": "there are no moves, and inference.starts sets the starts"}


class SVI(Method):
    """Natural-gradient stochastic variational inference, for millions of rows and more.

    Parameters
    ----------
    effort : float, default 1
        Scales the search on subsamples that gives the start.
    batch_rows : int, default 65536
        About how many rows a step takes.
    forgetting : float, default 0.6
        How fast the steps shrink, above 0.5 and up to 1.
    delay : float, default 2
        Step t has size (t + delay) ** −forgetting.
    step_size : float, optional
        Up to 1: the size of every step, in place of that decay.
    epochs : float, optional
        The steps take at most this many times the data's rows.
    patience : int, optional
        Stop early on the fit's `held_out` rows: once their log-density has not risen by `tolerance`
        in so many checks, which are ten steps apart.
    tolerance : float, default 1e-4
        The steps stop once ten of them gain less than this for each row of a fresh batch.
    max_steps : int, default 5000
        The most steps in all.
    precision : {"auto", "float64", "float32"}, default "auto"
        Of the sweep over rows. Totals are summed in float64 either way.
    block_rows : int or None, default None
        Rows in a block of the sweep. It affects only speed.
    backend : {"auto", "fused", "torch"}, default "auto"
        What sweeps the rows: one compiled pass where the kernel allows it, or torch's operators.

    References
    ----------
    Hoffman, Blei, Wang and Paisley (2013), Stochastic variational inference.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.SVI(effort=0.25))
    >>> fit.n_group_clusters
    3
    """

    name: ClassVar[str] = "svi"
    convergence_hint: ClassVar[str] = "Raise inference.epochs, max_steps or batch_rows."

    effort: Effort = 1.0
    batch_rows: Count = 65536
    forgetting: Annotated[float, Field(gt=0.5, le=1)] = 0.6
    delay: Annotated[float, Field(ge=1, allow_inf_nan=False)] = 2.0
    step_size: Annotated[float, Field(gt=0, le=1)] | None = None
    epochs: Positive | None = None
    patience: Count | None = None
    tolerance: Positive = 1e-4
    max_steps: Count = 5000

    def unused_keys(self) -> dict[str, str]:
        if self.step_size is None:
            return {}
        return dict.fromkeys(["forgetting", "delay"], "inference.step_size is constant")


def _dotted_name(program: object) -> object:
    return f"{program.__module__}.{program.__qualname__}" if isinstance(program, type) else program


class Pyro(Method):
    """Pyro's own SVI with TraceEnum_ELBO, from a closed-form fit, for models beyond conjugacy.

    Parameters
    ----------
    effort : float, default 1
        Scales the search that gives the start.
    program : subclass of Program, or its dotted name, default None
        None trains the conjugate model.
    steps : int, default 500
        The number of Adam steps.
    learning_rate : float, default 0.02
        At the first step. It falls to a twentieth by the last.
    batch_groups, group_rows : int, default 32
        A step takes this many groups, and at most this many rows of each.
    precision : {"auto", "float64", "float32"}, default "auto"
        Of the sweep over rows. Totals are summed in float64 either way.
    block_rows : int or None, default None
        Rows in a block of the sweep. It affects only speed.
    backend : {"auto", "fused", "torch"}, default "auto"
        What sweeps the rows: one compiled pass where the kernel allows it, or torch's operators.

    References
    ----------
    Bingham et al. (2019), Pyro: deep universal probabilistic programming.

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.Pyro(effort=0.25, steps=3))
    >>> fit.extras["elbo"].shape
    torch.Size([3])
    """

    name: ClassVar[str] = "pyro"
    convergence_hint: ClassVar[str] = "Raise inference.steps, or lower inference.learning_rate."

    effort: Effort = 1.0
    program: Annotated[str | None, BeforeValidator(_dotted_name)] = None
    steps: Count = 500
    learning_rate: Positive = 0.02
    batch_groups: Count = 32
    group_rows: Count = 32


class Gibbs(Method):
    """Posterior sampling, for honest uncertainty and for the models that have no other method.

    Parameters
    ----------
    sampler : str, default "auto"
        One of the model's `samplers`, by default its first.
    chains : int, default 4
        They run side by side.
    burn_in : int, default 500
        Iterations that are thrown away.
    draws : int, default 1000
        For each chain, after thinning.
    thin : int, default 1
        Iterations for each draw.
    kept_draws : int, default 400
        How many draws, over all chains, are kept whole for partitions, densities and prediction.
    start : {"variational", "dispersed"}, default "variational"
        Variational fits, or k-means with fewer atoms and group clusters in each chain.
    effort : float, default 0.5
        Scales the search that gives the variational start.
    apart : int or None, default None
        How many chains start at other optima than the variational fit's, by default half. They
        reveal whether the posterior has a second mode.
    split_merge_every : int or None, default 4
        Iterations for each attempt to split or merge an atom, a group cluster, or both.
    precision : {"auto", "float64", "float32"}, default "auto"
        Of the sweep over rows. Totals are summed in float64 either way.
    block_rows : int or None, default None
        Rows in a block of the sweep. It affects only speed.
    backend : {"auto", "fused", "torch"}, default "auto"
        What sweeps the rows: one compiled pass where the kernel allows it, or torch's operators.

    References
    ----------
    Blocked: Ishwaran and James (2001). Slice: Kalli, Griffin and Walker (2011). Telescoping:
    Frühwirth-Schnatter, Malsiner-Walli and Grün (2021). Split and merge: Jain and Neal (2004).

    Examples
    --------
    >>> fit = ts.fit(ts.FiSAN(), ts.simulate("san").data, ts.Gibbs(burn_in=20, draws=40))
    >>> fit.traces()["log_likelihood"].shape
    (4, 40)
    """

    name: ClassVar[str] = "gibbs"
    convergence_hint: ClassVar[str] = (
        "Raise inference.burn_in and inference.draws. If the chains stay apart, each is in a mode "
        "of its own, and the probabilities only reflect how many chains are in each mode."
    )

    sampler: str = "auto"
    chains: Annotated[int, Field(ge=1, le=4096)] = 4
    burn_in: Annotated[int, Field(ge=0)] = 500
    draws: Count = 1000
    thin: Count = 1
    kept_draws: Count = 400
    start: Literal["variational", "dispersed"] = "variational"
    effort: Effort = 0.5
    apart: Annotated[int, Field(ge=0)] | None = None
    split_merge_every: Count | None = 4

    @model_validator(mode="after")
    def _check_apart(self) -> Self:
        if (self.apart or 0) > self.chains:
            raise ValueError("inference.apart is more than inference.chains. Lower it.")
        return self

    def unused_keys(self) -> dict[str, str]:
        if self.start != "dispersed":
            return {}
        return {
            "effort": "dispersed chains need no variational fit",
            "apart": "dispersed chains all start in different places",
        }
