"""The inference methods as users configure them."""

from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator, Field

from torchsan.settings import Count, Positive, Settings

Effort = Annotated[float, Field(gt=0, le=1000)]


class Method(Settings):
    """`precision` is the sweep's; totals are summed in float64. `block_rows` only affects speed."""

    section: ClassVar[str] = "inference"
    name: ClassVar[str]
    cure: ClassVar[str] = ""  # for a fit that has not converged

    precision: Literal["auto", "float64", "float32"] = "auto"
    block_rows: Count | None = None


class CAVI(Method):
    """Exact coordinate-ascent variational inference, with a search over clusterings.

    `effort` scales the starts and the search. `moves=False` gives the papers' plain algorithm:
    the best of `starts` runs. A run has converged when an iteration gains less than `tolerance`
    of ELBO per row.
    """

    name: ClassVar[str] = "cavi"
    cure: ClassVar[str] = "Raise inference.max_iterations."

    effort: Effort = 1.0
    moves: bool = True
    starts: Count | None = None
    tolerance: Positive = 1e-8
    max_iterations: Count = 2000

    def idle(self) -> dict[str, str]:
        if self.moves or self.starts is None:
            return {}
        return {"effort": "there are no moves, and inference.starts sets the starts"}


class SVI(Method):
    """Natural-gradient stochastic variational inference on mini-batches of about `batch_rows`.

    Step t has size (t + delay) ** −forgetting. The steps stop once they gain less than
    `tolerance` a row on fresh batches. `effort` scales the search that gives the start.
    """

    name: ClassVar[str] = "svi"
    cure: ClassVar[str] = "Raise inference.max_steps or inference.batch_rows."

    effort: Effort = 1.0
    batch_rows: Count = 65536
    forgetting: Annotated[float, Field(gt=0.5, le=1)] = 0.6
    delay: Annotated[float, Field(ge=1, allow_inf_nan=False)] = 2.0
    tolerance: Positive = 1e-4
    max_steps: Count = 5000


def _dotted(program: object) -> object:
    return f"{program.__module__}.{program.__qualname__}" if isinstance(program, type) else program


class Pyro(Method):
    """Pyro's own SVI with TraceEnum_ELBO, started from a closed-form fit.

    Each step takes `batch_groups` groups and at most `group_rows` rows of each. `program` is a
    subclass of `torchsan.Program`, or its dotted name, for models beyond conjugacy.
    """

    name: ClassVar[str] = "pyro"
    cure: ClassVar[str] = "Raise inference.steps, or lower inference.learning_rate."

    effort: Effort = 1.0
    program: Annotated[str | None, BeforeValidator(_dotted)] = None
    steps: Count = 500
    learning_rate: Positive = 0.02
    batch_groups: Count = 32
    group_rows: Count = 32


class Gibbs(Method):
    """Posterior sampling. Each chain runs `burn_in` iterations, then `draws` × `thin` more.

    `sampler` is the model's first by default; docs/inference.md lists them. `kept_draws`, over
    all chains, are kept whole for partitions, densities and prediction. `effort` is that of the
    variational start.
    """

    name: ClassVar[str] = "gibbs"
    cure: ClassVar[str] = "Its chains disagree: raise inference.burn_in and inference.draws."

    sampler: str = "auto"
    chains: Annotated[int, Field(ge=1, le=4096)] = 4
    burn_in: Annotated[int, Field(ge=0)] = 500
    draws: Count = 1000
    thin: Count = 1
    kept_draws: Count = 400
    start: Literal["variational", "dispersed"] = "variational"
    effort: Effort = 0.5

    def idle(self) -> dict[str, str]:
        return (
            {"effort": "dispersed chains need no variational fit"}
            if self.start == "dispersed"
            else {}
        )
