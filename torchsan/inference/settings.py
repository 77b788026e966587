"""The inference methods as users configure them."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from torchsan.settings import Count, Positive, Settings


class Method(Settings):
    """`precision` is the sweep's; totals are summed in float64. `block_rows` only affects speed."""

    section: ClassVar[str] = "inference"
    name: ClassVar[str]

    precision: Literal["auto", "float64", "float32"] = "auto"
    block_rows: Count | None = None


class CAVI(Method):
    """Exact coordinate-ascent variational inference, with a search over clusterings.

    `effort` scales the starts and the search. `moves=False` gives the papers' plain algorithm:
    the best of `starts` runs. A run has converged when an iteration gains less than `tolerance`
    of ELBO per row.
    """

    name: ClassVar[str] = "cavi"

    effort: Annotated[float, Field(gt=0, le=1000)] = 1.0
    moves: bool = True
    starts: Count | None = None
    tolerance: Positive = 1e-8
    max_iterations: Count = 2000
