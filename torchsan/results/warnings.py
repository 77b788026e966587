"""What a user should know before trusting a fit."""

from collections.abc import Iterator

from torchsan.models.settings import NestedModel
from torchsan.results.fit import Fit

CURES = {
    "cavi": "Raise inference.max_iterations.",
    "svi": "Raise inference.max_steps or inference.batch_rows.",
    "pyro": "Raise inference.steps, or lower inference.learning_rate.",
    "gibbs": "Its chains disagree: raise inference.burn_in and inference.draws.",
}


def warnings_about(fit: Fit) -> Iterator[str]:
    model = fit.model
    if isinstance(model, NestedModel) and _full(
        fit.n_group_clusters or 0, model.max_group_clusters, fit.n_groups
    ):
        yield (
            f"All {model.max_group_clusters} group clusters are in use, so the data may hold more. "
            "Raise model.max_group_clusters."
        )
    if _full(fit.n_obs_clusters, model.max_obs_clusters, fit.n_rows):
        yield (
            f"All {model.max_obs_clusters} atoms are in use, so the data may hold more. "
            "Raise model.max_obs_clusters."
        )
    if not fit.converged:
        yield f"The fit has not converged. {CURES[fit.method.name]}"


def _full(found: int, limit: int, members: int) -> bool:
    return found >= limit and members > limit
