"""Refusing a problem that cannot fit in memory, before anything is allocated."""

import os

from torchsan.common.errors import InputError
from torchsan.data.grouped import GroupedData
from torchsan.inference.settings import Gibbs, Method
from torchsan.models.settings import Model

COPIES = 8  # states alive at once in the search, or working copies in a sampler


def check_memory(model: Model, method: Method, data: GroupedData, n_statistics: int) -> None:
    """The rows may be on disk, but the tables by group and by atom are in memory."""
    n_atoms, n_clusters = model.most_atoms(), getattr(model, "max_group_clusters", 0)
    cells = data.n_groups * (n_atoms + n_clusters) + 2 * n_atoms * (n_statistics + n_clusters)
    cells, cure = COPIES * cells, "model.max_obs_clusters or model.max_group_clusters"
    if isinstance(method, Gibbs):
        a_draw = data.n_groups * (3 if n_clusters else n_atoms) + n_atoms * n_statistics
        cells = method.chains * (cells + 3 * data.n_rows) + 2 * method.kept_draws * a_draw
        cure = "model.max_obs_clusters, inference.chains or inference.kept_draws"
    needed, present = 8 * cells, _physical_bytes()
    if needed > present:
        raise InputError(
            f"{data.n_groups:,} groups, {n_clusters} group clusters, {n_atoms} atoms and "
            f"{data.n_features} features need about {needed / 2**30:,.0f} GB, and this machine has "
            f"{present / 2**30:,.0f} GB. Lower {cure}."
        )


def _physical_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        return float("inf")
