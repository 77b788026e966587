"""What a sweep must gain to be worth its time, and which moves may still spend sweeps on a guess.

On real data the ELBO never stops rising, so a search cannot run until it does. Work is counted,
never timed, so that a seed fixes the answer.
"""

from dataclasses import dataclass, field

from torchsan.inference.engine.blocks import Blocks
from torchsan.inference.engine.state import State
from torchsan.inference.search import tuning


def is_crowded(state: State) -> bool:
    """Whether the limit, more than the data, sets the number of atoms."""
    return state.n_atoms > max(1, tuning.NEAR_LIMIT * state.bound.obs_law.size)


@dataclass
class Budget:
    """In nats. Each kind of move has an account: its gains go in, and its sweeps come out.

    The default asks nothing of a sweep, and so never runs out.
    """

    price_by_atom: float = 0.0
    highest_price: float = 0.0
    allowance: float = 1.0  # what an account opens with
    credit: dict[str, float] = field(default_factory=dict)  # by the move's name
    closed: set[str] = field(default_factory=set)  # accounts that may never guess

    @classmethod
    def of(cls, blocks: Blocks, effort: float, all_rows: int | None = None) -> "Budget":
        """A subsample's sweeps are cheaper, beside those of `all_rows` that must follow them."""
        data = blocks.data
        share = max(data.n_rows / (all_rows or data.n_rows), 1 / tuning.GROWTH)
        scale = data.n_rows * data.n_features * share**0.5 / effort**2
        prices = scale * tuning.PRICE_OF_WORK * blocks.work, scale * tuning.HIGHEST_PRICE
        return cls(*prices, allowance=tuning.ALLOWANCE * data.n_rows)

    def price(self, state: State) -> float:
        """Of one sweep. A cheap one need gain less, so small or simple data is searched fully."""
        return min(self.price_by_atom * state.n_atoms, self.highest_price)

    def allows_guess(self, account: str) -> bool:
        return account not in self.closed and self.credit.get(account, self.allowance) > 0

    def record(self, account: str, profit: float) -> None:
        """An account has a ceiling, since a large gain says little about the next one."""
        credit = self.credit.get(account, self.allowance) + profit
        self.credit[account] = min(credit, tuning.SAVINGS * self.allowance)
