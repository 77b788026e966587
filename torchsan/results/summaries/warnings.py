"""What a user should know before trusting a fit."""

from collections.abc import Iterator

from torchsan.models.settings import HMFM, FiSAN
from torchsan.results.fit import Fit

CURES = {
    "cavi": "Raise inference.max_iterations.",
    "svi": "Raise inference.max_steps or inference.batch_rows.",
    "pyro": "Raise inference.steps, or lower inference.learning_rate.",
    "gibbs": "Its chains disagree: raise inference.burn_in and inference.draws.",
}


def warnings_about(fit: Fit) -> Iterator[str]:
    model = fit.model
    # A slice sampler and HMFM's add components as they need them.
    limited = getattr(fit.method, "sampler", None) != "slice" and not isinstance(model, HMFM)
    levels = [
        (
            "atoms",
            "max_obs_clusters",
            fit.n_obs_clusters,
            fit.n_rows,
            limited or isinstance(model, FiSAN),
        )
    ]
    if fit.n_group_clusters is not None:
        levels.insert(
            0, ("group clusters", "max_group_clusters", fit.n_group_clusters, fit.n_groups, limited)
        )
    for noun, key, found, members, bounded in levels:
        if bounded and found >= (limit := getattr(model, key)) and members > limit:
            yield f"All {limit} {noun} are in use, so the data may hold more. Raise model.{key}."
    if not fit.converged:
        yield f"The fit has not converged. {CURES[fit.method.name]}"
