"""What torchrun tells each process that it starts. Nothing here imports torch."""

import os


def is_one_of_several() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1


def follows() -> bool:
    """Whether another process leads, and so writes the results."""
    return is_one_of_several() and int(os.environ.get("RANK", 0)) > 0


def place_on_machine() -> tuple[int, int]:
    """This one's number among its machine's processes, and how many those are."""
    rank = int(os.environ.get("LOCAL_RANK", 0))
    return rank, max(rank + 1, int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
