"""A simulated opinion survey, for the tutorial and for checking latent class analysis."""

import numpy as np
import polars as pl
from scipy.special import softmax

ANSWERS = ["agree", "disagree", "unsure"]
# Each class's probability of agreeing with each item. On the last two, some of the rest are unsure.
AGREEING = np.array(
    [
        [0.9, 0.85, 0.8, 0.85, 0.75, 0.8, 0.7, 0.65],
        [0.8, 0.75, 0.7, 0.2, 0.15, 0.25, 0.2, 0.6],
        [0.2, 0.15, 0.25, 0.3, 0.2, 0.15, 0.15, 0.1],
    ]
)
UNSURE = np.array([0.3, 0.2, 0.7])
INTERCEPTS = np.array([[0, -0.9, -1.6], [0, 0.2, 0.1]])  # for each kind of region
OF_AGE = np.array([0, 0.02, -0.03])  # log odds ratios
OF_DEGREE = np.array([0, 0.5, -0.8])


def simulate_survey(
    n_regions: int = 30,
    region_size: int = 100,
    overdrawn: float = 1.0,
    skipped: float = 0.0,
    seed: int = 0,
) -> pl.DataFrame:
    """People of three classes, in regions of two kinds, who answer eight items.

    Parameters
    ----------
    n_regions, region_size : int, default 30 and 100
        How many regions there are, and how many people are asked in each.
    overdrawn : float, default 1
        How many times likelier the last class is to be asked. `weight` undoes that.
    skipped : float, default 0
        The share of the answers that are empty.
    seed : int, default 0
        The same seed gives the same table.

    Examples
    --------
    >>> ts.simulate_survey().columns[:5]
    ['region', 'age', 'degree', 'weight', 'q1']
    """
    rng = np.random.default_rng(seed)
    rates = np.array([1, 1, overdrawn])
    kinds = rng.integers(2, size=n_regions)
    shape = n_regions, int(20 * region_size)  # the people from whom each region's are drawn
    age = rng.integers(18, 81, shape)
    degree = rng.random(shape) < 0.35
    logits = (
        INTERCEPTS[kinds, None] + (age[..., None] - 49) * OF_AGE + degree[..., None] * OF_DEGREE
    )
    classes = (rng.random((*shape, 1)) > softmax(logits, axis=2).cumsum(2)[..., :-1]).sum(2)
    asked = (rng.exponential(size=shape) / rates[classes]).argsort(1)[:, :region_size]
    # Each region's sample stands for the same number of people.
    weights = np.take_along_axis(1 / rates[classes], asked, 1) * rates[classes].mean(1)[:, None]
    regions = np.arange(n_regions).repeat(region_size)
    people = regions, asked.ravel()
    age = age[people]
    degree = degree[people]
    classes = classes[people]
    columns = {"region": regions, "age": age, "degree": np.where(degree, "yes", "no")}
    table = pl.DataFrame(columns | {"weight": weights.ravel().round(4)})
    for item, chances in enumerate(AGREEING.T):
        draws = rng.random((3, len(classes)))
        allows_unsure = item >= len(AGREEING.T) - 2
        is_unsure = allows_unsure & (draws[1] < UNSURE[classes])
        codes = np.select([draws[0] <= chances[classes], is_unsure], [0, 2], 1)
        answers = pl.Series(f"q{item + 1}", ANSWERS).gather(codes)
        table = table.with_columns(answers.set(pl.Series(draws[2] < skipped), None))
    return table.with_columns(true_group_cluster=kinds[regions], true_cluster=classes)
