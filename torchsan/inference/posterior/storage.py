"""A posterior as tensors and manifest entries and back, under the keys of `formats.posterior`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchsan.common.errors import InputError
from torchsan.common.settings import is_ours
from torchsan.formats import posterior as keys
from torchsan.inference.engine import packing
from torchsan.inference.engine.packing import Tensors, nest, unnest
from torchsan.inference.engine.state import BoundModel
from torchsan.inference.posterior.base import Posterior
from torchsan.inference.posterior.labels import Labels
from torchsan.inference.posterior.mixture import ClusteredWeights, GroupWeights, Mixture, Weights
from torchsan.inference.posterior.sampled import SampledPosterior
from torchsan.inference.posterior.trained import TrainedPosterior
from torchsan.inference.posterior.variational import VariationalPosterior
from torchsan.inference.settings import Method, Pyro
from torchsan.kernels.family import Family, tensor
from torchsan.kernels.storage import FAMILIES_BY_TAG, FORMATS, pack_family, unpack_family
from torchsan.models.origin import Origin
from torchsan.models.settings import Model


def manifest_entries(posterior: Posterior) -> dict[str, Any]:
    family_class = type(posterior.family)
    ours = FORMATS.get(family_class)
    return keys.OUTCOME.dump(posterior) | {
        keys.KIND: posterior.kind,
        keys.N_MIXTURES: len(posterior.mixtures),
        keys.FAMILY_TAG: ours.tag if ours else family_class.__name__,
        keys.FAMILY_MODULE: None if ours else family_class.__module__,
    }


def pack_posterior(posterior: Posterior) -> Tensors:
    """Its labels are left to the caller."""
    tensors = nest(keys.FAMILY, pack_family(posterior.family))
    tensors |= nest(keys.EXTRAS, posterior.extras())
    for i, mixture in enumerate(posterior.mixtures):
        weights = pack_weights(mixture.weights)
        tensors |= nest(f"{keys.MIXTURE}.{i}", keys.ATOMS.dump(mixture) | weights)
        tensors |= nest(f"{keys.SHARED}.{i}", packing.pack_shared(mixture.family))
    if isinstance(posterior, SampledPosterior):
        tensors |= nest(keys.ACCEPTANCE, posterior.acceptance)
        tensors |= nest(keys.R_HATS, {name: tensor(x) for name, x in posterior.r_hats.items()})
    if isinstance(posterior, VariationalPosterior):
        tensors |= nest(keys.FACTORS, packing.pack_factors(posterior.factors))
    if isinstance(posterior, TrainedPosterior):
        tensors |= nest(keys.ORIGIN, keys.ORIGIN_SUMS.dump(posterior.origin))
        tensors |= nest(keys.GUIDE, posterior.parameters)
    return tensors


def unpack_posterior(
    manifest: Mapping[str, Any], tensors: Tensors, model: Model, method: Method, labels: Labels
) -> Posterior:
    """The inverse of the two above, for any version. A damaged file raises a KeyError."""
    family = unpack_family(_family_class(manifest, model), unnest(keys.FAMILY, tensors))
    mixtures = [_unpack_mixture(i, tensors, family) for i in range(manifest[keys.N_MIXTURES])]
    fields: dict[str, Any] = {"mixtures": mixtures, "labels": labels, **keys.OUTCOME.load(manifest)}
    extras = unnest(keys.EXTRAS, tensors)
    kind = keys.kind_of(manifest)
    if kind == keys.SAMPLED:
        return SampledPosterior(
            **fields,
            chain_traces=unnest(keys.TRACES, extras),
            acceptance=unnest(keys.ACCEPTANCE, tensors),
            r_hats={name: float(x) for name, x in unnest(keys.R_HATS, tensors).items()},
        )
    template = BoundModel(*model.variational().laws(), family)
    factors = packing.unpack_factors(unnest(keys.FACTORS, tensors), template)
    if kind == keys.VARIATIONAL:
        return VariationalPosterior(**fields, factors=factors, training=extras)
    if kind != keys.TRAINED or not isinstance(method, Pyro):
        raise KeyError(kind)
    return TrainedPosterior(
        **fields,
        factors=factors,
        training=extras,
        program_name=method.program,
        origin=Origin(**keys.ORIGIN_SUMS.load(unnest(keys.ORIGIN, tensors))),
        parameters=unnest(keys.GUIDE, tensors),
    )


def pack_weights(weights: Weights) -> Tensors:
    schema = keys.GROUP_WEIGHTS if isinstance(weights, GroupWeights) else keys.CLUSTERED_WEIGHTS
    return schema.dump(weights)


def unpack_weights(tensors: Tensors) -> Weights:
    if keys.has_group_weights(tensors):
        return GroupWeights(**keys.GROUP_WEIGHTS.load(tensors))
    return ClusteredWeights(**keys.CLUSTERED_WEIGHTS.load(keys.migrated_weights(tensors)))


def _unpack_mixture(index: int, tensors: Tensors, family: Family) -> Mixture:
    stored = unnest(f"{keys.MIXTURE}.{index}", tensors)
    family = replace(family, **unnest(f"{keys.SHARED}.{index}", tensors))
    return Mixture(family=family, weights=unpack_weights(stored), **keys.ATOMS.load(stored))


def _family_class(manifest: Mapping[str, Any], model: Model) -> type[Family]:
    """A file never makes us import anything, so a user's class must be imported already."""
    tag = manifest[keys.FAMILY_TAG]
    module = manifest.get(keys.FAMILY_MODULE)
    # Where the file has no such entry, only a user's kernel can have bound a user's family.
    may_be_users = module if keys.FAMILY_MODULE in manifest else not is_ours(type(model.kernel))
    users = Family.registry.users(tag, module) if may_be_users else None
    if module and not users:
        raise InputError(
            f"This was made with {tag}, which is not part of torchsan. Import {module} first; on "
            f"the command line, add imports=[{module}]."
        )
    return users or FAMILIES_BY_TAG[tag]
