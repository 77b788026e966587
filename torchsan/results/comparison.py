"""Comparing fits by how well they predict rows that none of them has seen."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from torchsan.data.grouped import GroupedData
from torchsan.results.fit import Fit

SHOWN = ("n_group_clusters", "n_obs_clusters", "converged", "fit_seconds")


def compare(fits: Sequence[Fit], held_out: GroupedData, device: str = "auto") -> pl.DataFrame:
    """Best first. `standard_error` is that of the row-by-row `difference` from the best."""
    scores = [fit.predict(held_out, device=device).log_density for fit in fits]
    best = max(scores, key=np.mean)
    rows = [
        {
            "model": fit.model.name,
            "inference": fit.method.name,
            "heldout_log_density": score.mean(),
            "difference": (score - best).mean(),
            "standard_error": (score - best).std() / np.sqrt(len(best)),
            **{name: getattr(fit, name) for name in SHOWN},
        }
        for fit, score in zip(fits, scores, strict=True)
    ]
    return pl.DataFrame(rows).sort("heldout_log_density", descending=True)
