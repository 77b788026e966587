"""A family as flat tensors and back, under the tags and keys of `formats.posterior`."""

from torchsan.formats import posterior as keys
from torchsan.kernels.adaptive import AdaptiveGaussianFamily
from torchsan.kernels.categorical import CategoricalFamily
from torchsan.kernels.diagonal import DiagonalFamily
from torchsan.kernels.family import Family, Parameters, tensor
from torchsan.kernels.fixed_variance import FixedVarianceFamily
from torchsan.kernels.gaussian import GaussianFamily
from torchsan.kernels.mixed import MixedFamily, Part, without_prefix
from torchsan.kernels.poisson import PoissonFamily
from torchsan.kernels.regression import RegressionFamily
from torchsan.kernels.rounded import RoundedFamily

FORMATS: dict[type[Family], keys.FamilyFormat] = {
    GaussianFamily: keys.GAUSSIAN,
    AdaptiveGaussianFamily: keys.ADAPTIVE_GAUSSIAN,
    DiagonalFamily: keys.DIAGONAL,
    FixedVarianceFamily: keys.FIXED_VARIANCE,
    RegressionFamily: keys.REGRESSION,
    RoundedFamily: keys.ROUNDED,
    PoissonFamily: keys.POISSON,
    CategoricalFamily: keys.CATEGORICAL,
    MixedFamily: keys.MIXED,
}
FAMILIES_BY_TAG = {stored.tag: family_class for family_class, stored in FORMATS.items()}


def pack_family(family: Family) -> Parameters:
    if isinstance(family, MixedFamily):
        tensors: Parameters = {}
        for part in family.parts:
            columns = {keys.PART_COLUMNS: tensor(part.columns)}
            tensors |= part.prefixed(pack_family(part.family) | columns)
        return tensors
    if type(family) in FORMATS:
        return FORMATS[type(family)].schema.dump(family)
    return family.stored()


def unpack_family(family_class: type[Family], tensors: Parameters) -> Family:
    if issubclass(family_class, MixedFamily):
        parts = []
        for name in keys.MIXED_PARTS:
            if stored := without_prefix(name, tensors):
                family = unpack_family(FAMILIES_BY_TAG[keys.part_format(name, stored).tag], stored)
                parts.append(Part(name, family, stored[keys.PART_COLUMNS].long().tolist()))
        return family_class(tuple(parts))
    if family_class in FORMATS:
        return family_class(**FORMATS[family_class].schema.load(keys.migrated_family(tensors)))
    return family_class.from_stored(tensors)
