"""The keys of the two files that hold normal components: the second fit's, and the batches'."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchsan.formats.schema import Schema

# In both files.
COMPONENTS = Schema("sizes", "means", "covariances")

# pieces.npz
SPACE = Schema("limits", "closed", "centre", "axes", "origins")
CONSENSUS = Schema("populations", "steps", "counts", "overlaps", "links")

# batches.npz. A key whose value is None is left out.
CORRECTION = Schema(
    "column",
    "names",
    "offsets",
    "states",
    "of_group",
    "features",
    "centre",
    "axes",
    "reach",
    "kind_shifts",
    "group_scatter",
    of_piece="component_populations",
)
OPTIONAL_IN_CORRECTION = "of_piece", "kind_shifts", "group_scatter"
OFFSET_VARIANCE = "variance"  # it is there, with the COMPONENTS, if any batch is anchored
BATCH_STATES = "removed", "shrunk", "not removed"  # `states` holds indices into these


def migrated_consensus(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Every key of SPACE and CONSENSUS. Version 3 takes no logarithms, and has no links."""
    return {"origins": np.full(len(stored["centre"]), np.nan), "links": None} | dict(stored)


def migrated_correction(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Every key of CORRECTION. Version 3 has no group scatter: it is a third of the reach."""
    arrays: dict[str, Any] = dict.fromkeys(OPTIONAL_IN_CORRECTION) | dict(stored)
    if arrays["group_scatter"] is None:
        arrays["group_scatter"] = arrays["reach"] / 3
    return arrays
