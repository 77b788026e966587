"""A posterior on disk: the tensors of posterior.safetensors, and its entries in the manifest.

A checkpoint holds the same families, factors and weights, so their keys are here too. A nested
key is `prefix.key`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torchsan.formats.schema import Schema

# Entries of the manifest
KIND = "posterior"
N_MIXTURES = "n_mixtures"
FAMILY_TAG = "family"
FAMILY_MODULE = "family_module"  # None for one of torchsan's families
OUTCOME = Schema("elbo", "converged")

# The values of KIND
VARIATIONAL = "variational"
SAMPLED = "sampled"
TRAINED = "trained"

# Prefixes
FAMILY = "family"
MIXTURE = "mixture"  # followed by its number
SHARED = "shared"  # the family's `shared_fields`; in a saved fit, followed by the mixture's number
FACTORS = "factors"
LAW = "weights"  # what the law of ω keeps for each atom
EXTRAS = "extras"
TRACES = "traces"
ACCEPTANCE = "acceptance"
R_HATS = "r_hats"
ORIGIN = "origin"
GUIDE = "parameters"
CHAIN_STATE = "state"
KEPT_DRAW = "kept"  # followed by its number

# Mixtures
ATOMS = Schema("statistics", "atom_overlap")
CLUSTERED_WEIGHTS = Schema("omega", "pi", "membership", "cluster_overlap")
GROUP_WEIGHTS = Schema("omega", "new_group_prior")

# Variational inference
CONCENTRATIONS = "concentrations"  # (2,): of π's law, and of ω's
BASE_TABLES = "tables"
ATOM_CLUSTERS = "owners"
FACTOR_SUMS = Schema("sizes", "statistics", pooled="counts_by_cluster")
STATE_SUMS = Schema("statistics", rho="rho_on_device", counts="counts_on_device")
STATE_SCALARS = Schema("row_entropy", "log_base")
ORIGIN_SUMS = Schema("rho", "counts_by_cluster", "statistics")

# Samplers
ASSIGNMENTS = Schema("labels", "counts", "statistics", "log_likelihood")
NESTED_STATE = Schema("clusters", "log_pi", "log_omega", upper="group_hyper", lower="obs_hyper")
HDP_STATE = Schema("base", "log_weights")
HMFM_STATE = Schema("gamma", "rate", "size", "log_psi", "log_weights", "base")
KEPT_ATOMS = Schema("statistics", "labels")


class FamilyFormat(NamedTuple):
    """One of torchsan's families. A user's own is stored by its name, module and fields."""

    tag: str
    schema: Schema


_NORMAL = ("centre", "spread", "step", "mean", "mean_precision", "dof", "scale")
_LINEAR = Schema(
    *_NORMAL,
    "covariate_centre",
    "covariate_spread",
    "beta_prior_mean",
    "beta_prior_precision",
    "beta",
    "beta_covariance",
)
_ADAPTIVE = Schema(
    *_NORMAL,
    "learned_mean_precision",
    "learned_dof",
    "learned_scale",
    charge="correlation_penalty",
    most_mean_precision="max_mean_precision",
    at_even_odds="mixes_priors",
)

GAUSSIAN = FamilyFormat("GaussianFamily", Schema(*_NORMAL))
ADAPTIVE_GAUSSIAN = FamilyFormat("AdaptiveGaussianFamily", _ADAPTIVE)
DIAGONAL = FamilyFormat("DiagonalFamily", Schema(*_NORMAL))
FIXED_VARIANCE = FamilyFormat(
    "FixedVarianceFamily", Schema("centre", "spread", "mean", "mean_precision")
)
REGRESSION = FamilyFormat("RegressionFamily", _LINEAR)
ROUNDED = FamilyFormat("RoundedFamily", _LINEAR)
POISSON = FamilyFormat("PoissonFamily", Schema("shape", "rate", "exposure"))
CATEGORICAL = FamilyFormat("CategoricalFamily", Schema("levels", "sizes", "named", "concentration"))
MIXED = FamilyFormat("MixedFamily", Schema())

# A mixed family's parts, in the order of their statistics. A part's keys are `name_key`.
MIXED_PARTS = {
    "gaussian": GAUSSIAN,
    "diagonal": DIAGONAL,
    "categorical": CATEGORICAL,
    "poisson": POISSON,
}
PART_COLUMNS = "columns"


def part_format(name: str, tensors: Mapping[str, Any]) -> FamilyFormat:
    """A part has no tag, so only its keys say whether its prior is learned."""
    return ADAPTIVE_GAUSSIAN if "learned_scale" in tensors else MIXED_PARTS[name]


def has_group_weights(tensors: Mapping[str, Any]) -> bool:
    """Version 1 wrote the keys of both types of weights, and left the other type's empty."""
    return len(tensors.get("new_group_prior", ())) > 0


def migrated_family(tensors: dict[str, Any]) -> dict[str, Any]:
    """Up to version 2, a normal family may have no `step`, which stands for a step of 0."""
    if "spread" in tensors and "step" not in tensors:
        return tensors | {"step": tensors["spread"].new_zeros(())}
    return tensors


def migrated_weights(tensors: dict[str, Any]) -> dict[str, Any]:
    """The kept draws of a version 1 checkpoint have no `cluster_overlap`."""
    return {"cluster_overlap": tensors["omega"].new_zeros(0, 0)} | tensors


def kind_of(manifest: Mapping[str, Any]) -> str:
    """Version 1 named no kind, and kept no guide that Pyro had trained."""
    if KIND in manifest:
        return manifest[KIND]
    return SAMPLED if manifest["elbo"] is None else VARIATIONAL
