"""What a user should know before trusting a fit."""

from collections.abc import Iterator

from torchsan.results.record import FitRecord


def warnings_about(fit: FitRecord) -> Iterator[str]:
    levels = {
        "max_group_clusters": ("group clusters", fit.n_group_clusters or 0, fit.n_groups),
        "max_obs_clusters": ("atoms", fit.n_obs_clusters, fit.n_rows),
    }
    for key in fit.model.limits(getattr(fit.method, "sampler", "auto")):
        (noun, found, members), limit = levels[key], getattr(fit.model, key)
        if found >= limit and members > limit:
            yield f"All {limit} {noun} are in use, so the data may hold more. Raise model.{key}."
    if not fit.converged:
        yield f"The fit has not converged. {fit.method.cure}"
