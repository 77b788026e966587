"""A product of families, each on its own columns: given the atom, they are independent."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchsan.backends.interface import Terms
from torchsan.common.text import first_few
from torchsan.data.holding.rows import Rows
from torchsan.kernels.family import Family, Parameters, Predictor, Put, tensor
from torchsan.kernels.gaps import ProductGaps

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

COLUMN_ORDER = "mean", "sd", "corr", "share"


class Part(NamedTuple):
    kind: str
    family: Family
    columns: list[int]

    def rows(self, rows: Rows) -> Rows:
        return Rows(rows.values[:, self.columns], rows.extras)

    def unprefixed(self, parameters: Mapping[str, Tensor]) -> Parameters:
        """This part's entries of the whole family's parameters."""
        return without_prefix(self.kind, parameters)

    def prefixed(self, parameters: Parameters) -> Parameters:
        return {f"{self.kind}_{key}": value for key, value in parameters.items()}


@dataclass(frozen=True)
class MixedFamily(Family):
    """Joins its parts' encodings, features and statistics. Keys begin with the part's `kind`."""

    parts: tuple[Part, ...]

    discrete = property(lambda self: any(p.family.discrete for p in self.parts))
    single_precision = property(lambda self: all(p.family.single_precision for p in self.parts))
    takes_gaps = predicts_on_device = fuses = True
    adapts = property(lambda self: any(p.family.adapts for p in self.parts))

    def encode(self, rows: Rows) -> Tensor:
        return torch.cat([part.family.encode(part.rows(rows)) for part in self.parts])

    def features(self, encoded: Tensor) -> Tensor:
        return torch.cat([part.family.features(rows) for part, rows in self._encodings(encoded)])

    def products(self) -> np.ndarray:
        return np.vstack([self._moved(p.family.products(), i) for i, p in enumerate(self.parts)])

    def log_base(self, rows: Rows) -> Tensor:
        return torch.stack([part.family.log_base(part.rows(rows)) for part in self.parts]).sum(0)

    def coordinates(self, encoded: Tensor) -> Tensor:
        return torch.cat([part.family.coordinates(rows) for part, rows in self._encodings(encoded)])

    def gaps(self) -> ProductGaps:
        parts = [part.family.gaps() for part in self.parts]
        return ProductGaps(parts, [part.columns for part in self.parts], self._widths)

    def expected_natural(self, statistics: Tensor) -> Tensor:
        return self.evidence_and_natural(statistics)[1]

    def evidence(self, statistics: Tensor) -> Tensor:
        return torch.stack(self._by_part("evidence", statistics)).sum(0)

    def evidence_and_natural(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        evidences, naturals = zip(*self._by_part("evidence_and_natural", statistics), strict=True)
        return torch.stack(evidences).sum(0), torch.cat(naturals, -1)

    def adapt(self, statistics: Tensor) -> Self:
        return self.with_families(self._by_part("adapt", statistics))

    def shared_term(self) -> float:
        return sum(part.family.shared_term() for part in self.parts)

    def for_sampler(self) -> Self:
        return self.with_families([part.family.for_sampler() for part in self.parts])

    def draw(self, statistics: Tensor) -> Parameters:
        return self._joined(self._by_part("draw", statistics))

    def natural(self, atoms: Parameters) -> Tensor:
        return torch.cat([part.family.natural(part.unprefixed(atoms)) for part in self.parts], -1)

    def log_predictive(self, statistics: Tensor, encoded: Tensor) -> Tensor:
        pairs = zip(self.split(statistics), self._encodings(encoded), strict=True)
        logs = [part.family.log_predictive(sums, rows) for (part, sums), (_, rows) in pairs]
        return torch.stack(logs).sum(0)

    def predictor(self, statistics: Tensor, put: Put) -> Predictor:
        predictors = self._by_part("predictor", statistics, put)

        def predict(encoded: Tensor) -> Tensor:
            pairs = zip(predictors, self._encodings(encoded), strict=True)
            return torch.stack([predictor(rows) for predictor, (_, rows) in pairs]).sum(0)

        return predict

    def predictive_terms(self, statistics: Tensor) -> Terms | None:
        terms = []
        for i, of_part in enumerate(self._by_part("predictive_terms", statistics)):
            if of_part is None:
                return None
            terms += [term._replace(pairs=self._moved(term.pairs, i)) for term in of_part]
        return terms

    def impute(self, statistics: Tensor, rows: Rows, weights: Tensor) -> Tensor:
        values = tensor(rows.values)
        for part, sums in self.split(statistics):
            values[:, part.columns] = part.family.impute(sums, part.rows(rows), weights)
        return values

    def point_estimate(self, statistics: Tensor) -> Parameters:
        return self._joined(self._by_part("point_estimate", statistics))

    def describe(self, atoms: Parameters, names: Sequence[str]) -> Parameters:
        """Columns in one kernel's order: all the means, then the sds, correlations and shares."""
        columns: Parameters = {}
        for part in self.parts:
            part_names = [names[i] for i in part.columns]
            columns |= part.family.describe(part.unprefixed(atoms), part_names)
        positions = {name: i for i, name in enumerate(names)}

        def position(column: str) -> tuple[int, int]:
            statistic, _, name = column.partition("_")
            return COLUMN_ORDER.index(statistic), positions.get(name, 0)

        return {column: columns[column] for column in sorted(columns, key=position)}

    def marginal_density(self, atoms: Parameters, feature: int, grid: Tensor) -> Tensor:
        part, index = self._locate(feature)
        return part.family.marginal_density(part.unprefixed(atoms), index, grid)

    def moments(self, atoms: Parameters) -> tuple[Tensor, Tensor] | None:
        by_part = [part.family.moments(part.unprefixed(atoms)) for part in self.parts]
        if any(moments is None for moments in by_part):
            return None
        means, spreads = zip(*by_part, strict=True)
        if all(spread.dim() == 2 for spread in spreads):
            return torch.cat(means, 1), torch.cat(spreads, 1)
        blocks = [spread if spread.dim() == 3 else spread.diag_embed() for spread in spreads]
        by_atom = [torch.block_diag(*of_atom) for of_atom in zip(*blocks, strict=True)]
        return torch.cat(means, 1), torch.stack(by_atom)

    def normal_features(self, n_features: int) -> list[int]:
        return [i for part in self.parts if not part.family.discrete for i in part.columns]

    def is_discrete(self, feature: int) -> bool:
        return self._locate(feature)[0].family.discrete

    def levels_of(self, feature: int) -> np.ndarray | None:
        part, index = self._locate(feature)
        return part.family.levels_of(index)

    def comparable(self, rows: Rows) -> np.ndarray:
        values = np.array(rows.values)
        for part in self.parts:
            values[:, part.columns] = part.family.comparable(part.rows(rows))
        return values

    def typical_extras(self) -> dict[str, float]:
        return {key: x for part in self.parts for key, x in part.family.typical_extras().items()}

    def notes(self, names: Sequence[str]) -> list[str]:
        notes = []
        for kind, family, columns in self.parts:
            part_names = [names[i] for i in columns]
            if kind != "categorical":  # that family's own note lists its features
                notes.append(f"Taken as {kind}: {first_few(list(map(repr, part_names)), 12)}.")
            notes += [x.replace("kernel.", f"kernel.{kind}.") for x in family.notes(part_names)]
        return [*notes, "To choose for a column, use kernel=mixed 'kernel.columns={name:type}'."]

    def posterior(self, statistics: Tensor) -> Parameters:
        return self._joined(self._by_part("posterior", statistics))

    def priors(self, statistics: Tensor) -> Parameters:
        return self._joined(self._by_part("priors", statistics))

    def shared_parameters(self, prior: bool) -> Parameters:
        return self._joined([part.family.shared_parameters(prior) for part in self.parts])

    def pyro_shared(self, parameters: Parameters) -> Parameters:
        return self._joined([p.family.pyro_shared(p.unprefixed(parameters)) for p in self.parts])

    def pyro_atoms(self, parameters: Parameters) -> Parameters:
        from pyro.contrib.autoname import scope

        atoms: Parameters = {}
        for part in self.parts:
            with scope(prefix=part.kind):
                atoms |= part.prefixed(part.family.pyro_atoms(part.unprefixed(parameters)))
        return atoms

    def displace(self, name: str, value: Tensor, offset: Tensor) -> Tensor:
        kind, _, key = name.partition("_")
        return next(p for p in self.parts if p.kind == kind).family.displace(key, value, offset)

    def pyro_likelihood(self, atoms: Parameters, extras: Parameters) -> "TorchDistribution":
        from torchsan.kernels.distributions import ByColumns

        likelihoods = [
            part.family.pyro_likelihood(part.unprefixed(atoms), extras) for part in self.parts
        ]
        return ByColumns(likelihoods, [part.columns for part in self.parts])

    def split(self, statistics: Tensor) -> list[tuple[Part, Tensor]]:
        """Each part, with its columns of the statistics (..., S)."""
        return list(zip(self.parts, statistics.split(self._widths, -1), strict=True))

    def with_families(self, families: list[Family]) -> Self:
        """With these in its parts. If none has changed it is itself, as `adapt` promises."""
        pairs = list(zip(self.parts, families, strict=True))
        if all(part.family is family for part, family in pairs):
            return self
        return type(self)(tuple(part._replace(family=family) for part, family in pairs))

    def _by_part(self, method: str, statistics: Tensor, *args: Any) -> list[Any]:
        """What this method of each part's family gives for that part's statistics."""
        return [getattr(part.family, method)(sums, *args) for part, sums in self.split(statistics)]

    def _joined(self, by_part: list[Parameters]) -> Parameters:
        pairs = zip(self.parts, by_part, strict=True)
        return {key: x for part, values in pairs for key, x in part.prefixed(values).items()}

    def _moved(self, pairs: np.ndarray, part: int) -> np.ndarray:
        """A part's coordinates as the whole row's. All parts share coordinate 0, the constant."""
        return np.where(pairs > 0, pairs + sum(self._encoded_widths[:part]), 0)

    def _locate(self, feature: int) -> tuple[Part, int]:
        part = next(part for part in self.parts if feature in part.columns)
        return part, part.columns.index(feature)

    def _encodings(self, encoded: Tensor) -> Iterator[tuple[Part, Tensor]]:
        return zip(self.parts, encoded.split(self._encoded_widths), strict=True)

    @cached_property
    def _encoded_widths(self) -> list[int]:
        return [len(p.family.encode(Rows(np.zeros((1, len(p.columns))), {}))) for p in self.parts]

    @cached_property
    def _widths(self) -> list[int]:
        """Each part's number of features."""
        return [len(part.family.products()) for part in self.parts]


def without_prefix(kind: str, parameters: Mapping[str, Tensor]) -> Parameters:
    prefix = f"{kind}_"
    return {key.removeprefix(prefix): x for key, x in parameters.items() if key.startswith(prefix)}
