"""What a user should know before trusting a fit."""

from collections.abc import Iterator

from torchsan.errors import coded
from torchsan.metaclusters.cutting import FEW_GROUPS, mostly_alone
from torchsan.results.record import FitRecord

# The codes of `warnings_about`.
OF_THE_OUTCOME = {"full_limit", "groups_alone", "too_few_rows", "cut_too_fine", "not_converged"}
WIDE, ROWS_A_FEATURE = 10, 30  # each atom's mean must be paid for in every feature


def renewed(fit: FitRecord) -> tuple[str, ...]:
    """The fit's warnings, with those that follow from its outcome worked out again."""
    pairs = zip(fit.warnings, fit.warning_codes, strict=True)
    return *(text for text, code in pairs if code not in OF_THE_OUTCOME), *warnings_about(fit)


def warnings_about(fit: FitRecord) -> Iterator[str]:
    n_clusters, n_kinds = fit.n_group_clusters or 0, fit.n_group_metaclusters
    levels = {
        "max_group_clusters": ("group clusters", n_clusters, fit.n_groups, n_kinds),
        "max_obs_clusters": ("atoms", fit.atoms_in_use, fit.n_rows, fit.n_obs_metaclusters),
    }
    for key in fit.model.limits(getattr(fit.method, "sampler", "auto")):
        (noun, found, members, n_joined), limit = levels[key], getattr(fit.model, key)
        if found >= limit and members > limit:
            meaning = "Real data fills any limit, so read the metaclusters"
            if n_joined >= found:
                meaning = "The metaclusters are as many, and finer structure cannot show"
            yield coded(
                "full_limit",
                f"All {limit} {noun} are in use: model.{key} is the fit's resolution. {meaning}.",
            )
    if (
        fit.group_clusters is not None
        and fit.n_groups > FEW_GROUPS
        and mostly_alone(fit.group_clusters)
    ):
        yield coded(
            "groups_alone",
            f"Nearly every group is a cluster of its own ({n_clusters} for {fit.n_groups}): with "
            "enough rows, no two groups are equal. `group_metacluster` says which are alike.",
        )
    n_features = len(fit.feature_names)
    if fit.n_obs_clusters == 1 and n_features >= WIDE and fit.n_rows < ROWS_A_FEATURE * n_features:
        yield coded(
            "too_few_rows",
            f"One atom describes all the rows, but {fit.n_rows:,} rows in {n_features} features "
            "can hide structure. Try fewer features, and leave the kernel's prior to its default.",
        )
    for (level, asked), found in zip(
        fit.cuts.asked, (n_kinds, fit.n_obs_metaclusters), strict=True
    ):
        if isinstance(asked, int) and found < asked:
            yield coded(
                "cut_too_fine",
                f"metaclusters.{level}={asked} is more than this fit tells apart: it has {found}.",
            )
    if not fit.converged:
        parts = "The fit has not converged.", fit.posterior.doubts(), fit.method.cure
        yield coded("not_converged", " ".join(filter(None, parts)))
