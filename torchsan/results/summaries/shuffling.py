"""What the permutation tests share."""

SHUFFLED_CELLS = 2_000_000  # groups × shuffles, for one test
FEWEST_SHUFFLES = 199
ENOUGH_EXTREME = 400  # shuffles; p is then known to a twentieth of itself
TIED = 1 - 1e-9  # statistics in this ratio differ only by rounding


def n_shuffles(n_groups: int, most: int = 9999) -> int:
    return min(max(SHUFFLED_CELLS // n_groups, FEWEST_SHUFFLES), most)
