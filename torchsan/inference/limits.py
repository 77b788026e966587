"""Refusing a problem that cannot fit in memory, before anything is allocated."""

import os

from torchsan.data.grouped import GroupedData
from torchsan.errors import InputError
from torchsan.models.settings import Model

COPIES = 8  # states alive at once in the search, or working copies in a sampler


def check_memory(model: Model, data: GroupedData, n_statistics: int, replicas: int = 1) -> None:
    """The rows may be on disk, but the tables by group and by atom are in memory."""
    n_atoms, n_clusters = model.max_obs_clusters, getattr(model, "max_group_clusters", 0)
    cells = data.n_groups * (n_atoms + n_clusters) + 2 * n_atoms * (n_statistics + n_clusters)
    needed, present = 8 * COPIES * cells * replicas, _physical_bytes()
    if needed > present:
        raise InputError(
            f"{data.n_groups:,} groups, {n_clusters} group clusters, {n_atoms} atoms and "
            f"{data.n_features} features need about {needed / 2**30:,.0f} GB, and this machine has "
            f"{present / 2**30:,.0f} GB. Lower model.max_obs_clusters or model.max_group_clusters."
        )


def _physical_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        return float("inf")
