"""The sweep in `language`: features, scores, softmax and sums, for a chunk of rows at a time.

Every feature is a product of two of the coordinates x = (1, encoded row). A vector holds
consecutive rows. Features exist only a slab at a time, and ξ a chunk at a time, so both stay in
cache. Logits are in base 2. `sweep` describes the arguments.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

from torchsan.backends.interface import LOG_2
from torchsan.backends.llvm.language import (
    Array,
    Operand,
    Value,
    Variable,
    exp2,
    log2,
    loop,
    maximum,
    minimum,
    totals,
    when,
    where,
)
from torchsan.backends.llvm.machine import Compiled, processor
from torchsan.common.floors import EXPONENT_32, EXPONENT_64

CHUNK = 256  # rows
LOOKAHEAD = 16  # rows
CACHE_LINE = 64  # bytes
SLAB = 32  # features
TILE = 4  # a matrix product keeps TILE × `tile_width` sums in registers


def tile_width() -> int:
    return processor().registers // 2 // TILE


@Compiled
def assign(
    log_weights: Array,
    lines: Array,
    merges: Array,
    xi: Array,
    counts: Array,
    statistics: Array,
    group_totals: Array,
    entropy_lost: Array,
    log_normalisers: Array,
    labels: Array,
    probabilities: Array,
    *arguments: Any,
) -> None:
    chunk = Chunk(*arguments)
    for _ in chunk.each():
        chunk.start_from(log_weights, lines)
        chunk.add_log_densities()
        chunk.softmax()
        with when(labels.given):
            chunk.write_likeliest(log_normalisers, labels, probabilities)
        with when(xi.given):
            for atom in chunk.atoms():
                for i in loop(0, chunk.size):
                    xi[atom, chunk.start + i] = chunk.logits[atom, i]
        with when(merges.given):
            chunk.add_entropy_lost(merges, entropy_lost)
        chunk.add_by_group(chunk.scale, group_totals)
        with when(counts.given):
            with when(chunk.weights.given):
                for atom in chunk.atoms():
                    for i in chunk.vectors():
                        chunk.logits[atom, i, ...] *= chunk.weight[0, i, ...]
            chunk.add_statistics(statistics)
            chunk.add_by_group(chunk.logits, counts, weighted=True)


@Compiled
def score_groups(omega: Array, scores: Array, *arguments: Any) -> None:
    chunk = Chunk(*arguments)
    for _ in chunk.each():
        chunk.clear(chunk.logits, chunk.n_atoms)
        chunk.add_log_densities()
        for i in chunk.vectors():
            chunk.exponentiate(i)
        mixed = chunk.spare
        chunk.clear(mixed, omega.shape[0])
        chunk.multiply(mixed, omega, Value.index(0), chunk.n_atoms, chunk.logits)
        for cluster in loop(0, scores.shape[1]):
            for i in chunk.vectors():
                mixed[cluster, i, ...] = log2(mixed[cluster, i, ...]) + chunk.scale[0, i, ...]
        chunk.add_by_group(mixed, scores)


@Compiled
def add_rows(total: Array, lines: Array, terms: Array) -> None:
    """total[lines[i]] += terms[i] for each i in turn."""
    for i in loop(0, lines.shape[0]):
        line = _line_of(total, lines, i)
        for column in loop(0, total.shape[1]):
            line[column] += terms[i, column]


def _line_of(table: Array, lines: Array, i: Value) -> Array:
    """table[lines[i]]. A large table is not in cache, so a later line is fetched meanwhile."""
    coming = table.line(lines[minimum(i + LOOKAHEAD, lines.shape[0] - 1)])
    for column in loop(0, table.shape[1], CACHE_LINE // table.dtype.itemsize):
        coming.prefetch([column])
    coming.prefetch([table.shape[1] - 1])
    return table.line(lines[i])


@dataclass
class Chunk:
    """The steps of the pass, on lines of `work` that each hold one number for each of its rows."""

    work: Array
    encoded: Array
    offsets: Array  # left out if each row is a group of its own
    first_groups: Array
    weights: Array
    extra_logits: Array
    pairs: Array
    coefficients: Array
    bounds: Array
    powers: Array
    n_atoms: Value

    def __post_init__(self) -> None:
        self.lanes = self.work.lanes
        self.least_exponent = EXPONENT_32 if self.work.dtype.itemsize == 4 else EXPONENT_64
        work = self.work.with_width(CHUNK + self.lanes)
        self.weight, self.scale, self.best, self.features = map(work.below, range(4))
        self.x = self.features.below(SLAB)
        self.logits = self.x.below(self.encoded.shape[0] + 1)  # they become ξ
        self.spare = self.logits.below(self.coefficients.shape[0])

    def each(self) -> Iterator[None]:
        """Load each chunk in turn. Past its last row, x is 0, so nothing there adds to a sum."""
        n_rows = self.encoded.shape[1]
        for start in loop(0, n_rows, CHUNK):
            self.start = start
            self.size = minimum(n_rows - start, CHUNK)
            step = tile_width() * self.lanes
            self.padded = (self.size + (step - 1)) // step * step
            with when(self.size < CHUNK):
                self.clear(self.x, self.encoded.shape[0] + 1)
            for i in self.vectors():
                real = self.x.lane_numbers() < self.size - i
                self.weight[0, i, ...] = self.x[0, i, ...] = where(real, self.x.vector(1.0), 0.0)
            for coordinate in loop(0, self.encoded.shape[0]):
                self._copy(self.encoded.line(coordinate), self.x.line(coordinate + 1))
            with when(self.weights.given):
                self._copy(self.weights, self.weight.line(0))
            yield

    def _copy(self, source: Array, target: Array) -> None:
        """A vector at a time, if the source is contiguous."""
        whole = self.size // source.lanes * source.lanes
        whole = where(source.strides[0] > source.dtype.itemsize, 0, whole)
        whole = where(source.strides[0] < source.dtype.itemsize, 0, whole)
        for i in loop(0, whole, source.lanes):
            target[i, ...] = source[self.start + i, ...]
        for i in loop(whole, self.size):
            target[i] = source[self.start + i]

    def atoms(self) -> Iterator[Value]:
        return loop(0, self.n_atoms)

    def vectors(self) -> Iterator[Value]:
        return loop(0, self.padded, self.lanes)

    def groups(self) -> Iterator[tuple[Value, Value, Value]]:
        """Each group, and where its rows begin and end within the chunk."""
        number = self.start // CHUNK
        for group in loop(self.first_groups[number], self.first_groups[number + 1] + 1):
            first, last = (self.offsets[group + i] - self.start for i in (0, 1))
            yield group, maximum(first, 0), minimum(last, self.size)

    def lone_rows(self) -> Iterator[Value]:
        """Each row of the chunk if there are no offsets, and otherwise none."""
        return loop(0, where(self.offsets.given, 0, self.size))

    def start_from(self, log_weights: Array, lines: Array) -> None:
        """Set each row's logits to its group's. Rows that are groups of their own need `lines`."""
        with when(self.offsets.given):
            for group, first, last in self.groups():
                line = Variable(group)
                with when(lines.given):
                    line.value = lines[group]
                for atom in self.atoms():
                    weight = self.logits.vector(log_weights[line.value, atom] / LOG_2)
                    for i in loop(first, last, self.lanes):  # the next group overwrites any overrun
                        self.logits[atom, i, ...] = weight
        for i in self.lone_rows():
            weights = _line_of(log_weights, lines, self.start + i)
            for atom in self.atoms():
                self.logits[atom, i] = weights[atom] * (1 / LOG_2)

    def clear(self, lines: Array, n_lines: Operand) -> None:
        for line in loop(0, n_lines):
            for i in self.vectors():
                lines[line, i, ...] = 0.0

    def slabs(self, first: Operand, last: Value) -> Iterator[tuple[Value, Value]]:
        """Make these features, a slab at a time. Gives each slab's first feature and its length."""
        for start in loop(first, last, SLAB):
            length = minimum(last - start, SLAB)
            for s in loop(0, length):
                a = self.pairs[start + s, 0]
                b = self.pairs[start + s, 1]
                for i in self.vectors():
                    self.features[s, i, ...] = self.x[a, i, ...] * self.x[b, i, ...]
            yield start, length

    def multiply(self, out: Array, left: Array, start: Value, length: Value, right: Array) -> None:
        """out += left[:, start : start + length] @ right[:length]."""
        step = tile_width() * self.lanes
        vectors = range(0, step, self.lanes)
        for i in loop(0, self.padded, step):
            for row in loop(0, left.shape[0], TILE):
                cells = list(product(range(TILE), vectors))
                sums = [Variable(out[row + r, i + v, ...]) for r, v in cells]
                for s in loop(0, length):
                    factors = [out.vector(left[row + r, start + s]) for r in range(TILE)]
                    lines = [right[s, i + v, ...] for v in vectors]
                    for total, (factor, line) in zip(sums, product(factors, lines), strict=True):
                        total.value += factor * line
                for total, (r, v) in zip(sums, cells, strict=True):
                    out[row + r, i + v, ...] = total.value

    def add_log_densities(self) -> None:
        """The terms with a logarithm, each summed in `spare`, and then the linear one."""
        n_logs = self.powers.shape[0]
        n_lines = self.coefficients.shape[0]
        for term in loop(0, n_logs + 1):
            is_log = term < n_logs
            target = self.logits.below(where(is_log, n_lines, 0))
            self.clear(self.spare, where(is_log, n_lines, 0))
            last = where(is_log, self.bounds[minimum(term + 1, n_logs)], self.pairs.shape[0])
            for start, length in self.slabs(self.bounds[term], last):
                self.multiply(target, self.coefficients, start, length, self.features)
            for atom in loop(0, where(is_log, self.n_atoms, 0)):
                for i in self.vectors():
                    logs = log2(maximum(target[atom, i, ...], 0.0) + 1.0)
                    self.logits[atom, i, ...] += logs * self.powers[term, atom]
        for atom in loop(0, self.extra_logits.shape[0]):
            self._copy(self.extra_logits.line(atom), self.best.line(0))
            for i in self.vectors():
                self.logits[atom, i, ...] += self.best[0, i, ...] * (1 / LOG_2)

    def exponentiate(self, i: Value) -> Value:
        """2 ** (logits − the row's largest) in place, and their sum. `scale` keeps that largest."""
        top = Variable(self.logits[0, i, ...])
        total = Variable(self.logits.vector())
        for atom in loop(1, self.n_atoms):
            top.value = maximum(top.value, self.logits[atom, i, ...])
        self.scale[0, i, ...] = top.value
        for atom in self.atoms():
            exponent = maximum(self.logits[atom, i, ...] - top.value, self.least_exponent)
            self.logits[atom, i, ...] = power = exp2(exponent)
            total.value += power
        return total.value

    def softmax(self) -> None:
        """ξ in place of the logits, log-normalisers in `scale`, and the largest ξ in `best`."""
        for i in self.vectors():
            total = self.exponentiate(i)
            self.best[0, i, ...] = inverse = 1.0 / total
            self.scale[0, i, ...] += log2(total)
            for atom in self.atoms():
                self.logits[atom, i, ...] *= inverse

    def write_likeliest(self, log_normalisers: Array, labels: Array, probabilities: Array) -> None:
        for i in self.vectors():
            label = Variable(self.logits.vector())
            for atom in self.atoms():
                worse = self.logits[atom, i, ...] < self.best[0, i, ...]
                label.value = where(worse, label.value, atom)
            self.spare[0, i, ...] = label.value
        for i in loop(0, self.size):
            row = self.start + i
            labels[row] = self.spare[0, i]
            probabilities[row] = self.best[0, i]
            log_normalisers[row] = self.scale[0, i] * LOG_2

    def add_entropy_lost(self, merges: Array, lost: Array) -> None:
        """Σ (a + b) log(a + b) − a log a − b log b over the rows' ξ, for each pair of atoms."""
        for atom in self.atoms():
            for i in self.vectors():
                xi = self.logits[atom, i, ...]
                self.spare[atom, i, ...] = xi * log2(xi)
        for merge in loop(0, merges.shape[0]):
            a = merges[merge, 0]
            b = merges[merge, 1]
            total = Variable(self.logits.vector())
            for i in self.vectors():
                both = self.logits[a, i, ...] + self.logits[b, i, ...]
                gain = both * log2(both) - self.spare[a, i, ...] - self.spare[b, i, ...]
                total.value += gain * self.weight[0, i, ...]
            lost[merge] += total.value.sum()

    def add_by_group(self, lines: Array, sums: Array, weighted: bool = False) -> None:
        """Add each line's sum over a group's rows to `sums` (B, lines), by the rows' weights.

        If each row is a group of its own, the sums need not have been set to zero.
        """
        with when(self.offsets.given):
            for group, first, last in self.groups():
                for line in loop(0, sums.shape[1]):
                    total = Variable(lines.vector())
                    for i in loop(first, last, self.lanes):
                        terms = lines[line, i, ...]
                        terms = terms if weighted else terms * self.weight[0, i, ...]
                        total.value += where(lines.lane_numbers() < last - i, terms, 0.0)
                    sums[group, line] += total.value.sum()
        for i in self.lone_rows():
            for line in loop(0, sums.shape[1]):
                term = lines[line, i]
                sums[self.start + i, line] = term if weighted else term * self.weight[0, i]

    def add_statistics(self, tiles: Array) -> None:
        """ξ @ featuresᵀ, added in double precision to `tiles` (L / TILE, S / wide, TILE × wide)."""
        wide = tile_width()
        for start, length in self.slabs(0, self.pairs.shape[0]):
            for atom in loop(0, self.n_atoms, TILE):
                for s in loop(0, length, wide):
                    sums = [Variable(self.logits.vector()) for _ in range(TILE * wide)]
                    for i in self.vectors():
                        xis = [self.logits[atom + r, i, ...] for r in range(TILE)]
                        features = [self.features[s + r, i, ...] for r in range(wide)]
                        for total, (xi, feature) in zip(sums, product(xis, features), strict=True):
                            total.value += xi * feature
                    tile = tiles.line(atom // TILE).line((start + s) // wide)
                    for k, part in enumerate(totals([total.value for total in sums])):
                        place = k * self.lanes
                        tile[place, ...] = tile.load([place], self.lanes) + part
