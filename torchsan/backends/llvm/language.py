"""Just enough of a language to write loops over vectors of numbers in Python, for LLVM.

A function written in it runs once, and each operation that it meets writes an instruction. So
`loop` and `when` are the machine's, while Python's own `for` and `if` are unrolled. Types follow
C: a scalar beside a vector is repeated in every lane, and nothing checks an index.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partialmethod
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

INDEX = ir.IntType(64)
POINTER = ir.PointerType()
REALS = {4: ir.FloatType(), 8: ir.DoubleType()}
COMPARISONS = "<", ">"


class Writer(NamedTuple):
    builder: ir.IRBuilder
    vector_bytes: int


writer: ContextVar[Writer] = ContextVar("writer")


def _builder() -> ir.IRBuilder:
    return writer.get().builder


class Value:
    """An index, a real number, or a vector of either."""

    def __init__(self, code: ir.Value) -> None:
        self.code = code

    @classmethod
    def index(cls, number: "Operand") -> "Value":
        return cls(INDEX(0)).like(number)

    @property
    def lanes(self) -> int:
        return getattr(self.code.type, "count", 1)

    @property
    def element(self) -> ir.Type:
        return getattr(self.code.type, "element", self.code.type)

    def like(self, other: "Operand") -> "Value":
        """`other` as a value of this type."""
        if not isinstance(other, Value):
            return Value(ir.Constant(self.code.type, other))
        other = other.to(self.element)
        if other.lanes == self.lanes:
            return other
        first = _builder().insert_element(self.code.type(None), other.code, INDEX(0))
        return Value(first).shuffle(Value(first), [0] * self.lanes)

    def to(self, element: ir.Type) -> "Value":
        """Converted, lane by lane."""
        if element == self.element:
            return self
        if isinstance(self.element, ir.IntType):
            cast = "sitofp"
            if isinstance(element, ir.IntType):
                cast = "trunc" if element.width < self.element.width else "sext"
        elif isinstance(element, ir.IntType):
            cast = "fptosi"
        else:
            cast = "fpext" if element == REALS[8] else "fptrunc"
        return Value(getattr(_builder(), cast)(self.code, self._shaped(element)))

    def bits_as(self, element: ir.Type) -> "Value":
        return Value(_builder().bitcast(self.code, self._shaped(element)))

    def _shaped(self, element: ir.Type) -> ir.Type:
        return element if self.lanes == 1 else ir.VectorType(element, self.lanes)

    def shuffle(self, other: "Value", lanes: Sequence[int]) -> "Value":
        """These lanes of the two vectors, laid end to end."""
        chosen = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        return Value(_builder().shuffle_vector(self.code, other.code, chosen))

    def sum(self) -> "Value":
        """Over the lanes."""
        total = self
        while total.lanes > 2:
            half = total.lanes // 2
            total = total.shuffle(total, range(half)) + total.shuffle(total, range(half, 2 * half))
        first, second = (Value(_builder().extract_element(total.code, INDEX(i))) for i in (0, 1))
        return first + second

    def _apply(self, name: str, other: "Operand", swapped: bool = False) -> "Value":
        left, right = _alike(other, self) if swapped else _alike(self, other)
        builder = _builder()
        whole = isinstance(left.element, ir.IntType)
        if name in COMPARISONS:
            compare = builder.icmp_signed if whole else builder.fcmp_ordered
            return Value(compare(name, left.code, right.code))
        if whole:
            return Value(getattr(builder, name)(left.code, right.code))
        # "contract" lets a product and a sum become one instruction, and allows no reordering.
        return Value(getattr(builder, f"f{name}")(left.code, right.code, flags=["contract"]))

    __add__ = __radd__ = partialmethod(_apply, "add")
    __mul__ = __rmul__ = partialmethod(_apply, "mul")
    __sub__ = partialmethod(_apply, "sub")
    __rsub__ = partialmethod(_apply, "sub", swapped=True)
    __truediv__ = partialmethod(_apply, "div")
    __rtruediv__ = partialmethod(_apply, "div", swapped=True)
    __floordiv__ = partialmethod(_apply, "sdiv")
    __lshift__ = partialmethod(_apply, "shl")
    __rshift__ = partialmethod(_apply, "ashr")
    __lt__ = partialmethod(_apply, "<")
    __gt__ = partialmethod(_apply, ">")

    def __bool__(self) -> bool:
        raise TypeError("This value is not known until the code runs. Use `when` or `where`.")


Operand = Value | int | float


def _alike(left: Operand, right: Operand) -> tuple[Value, Value]:
    """Both in the type of the one with more lanes, or else of the first."""
    values = [x for x in (left, right) if isinstance(x, Value)] or [Value.index(0)]
    widest = max(values, key=lambda value: value.lanes)
    return widest.like(left), widest.like(right)


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    return Value(_builder().select(condition.code, *(x.code for x in _alike(chosen, otherwise))))


def maximum(value: Value, least: Operand) -> Value:
    """A NaN in `value` stays."""
    return where(value < least, least, value)


def minimum(value: Value, most: Operand) -> Value:
    return where(value > most, most, value)


class Variable:
    """A value that a loop may change."""

    def __init__(self, initial: Value) -> None:
        with _builder().goto_block(_builder().function.entry_basic_block):
            self._slot = _builder().alloca(initial.code.type)
        self._like = initial
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(_builder().load(self._slot, typ=self._like.code.type))

    @value.setter
    def value(self, new: Operand) -> None:
        _builder().store(self._like.like(new).code, self._slot)


def loop(start: Operand, stop: Operand, step: Operand = 1) -> Iterator[Value]:
    """`range`, for a `for` statement without `break`."""
    builder = _builder()
    index = Variable(Value.index(start))
    test, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    current = index.value
    builder.cbranch((current < stop).code, body, after)
    builder.position_at_end(body)
    yield current
    index.value = current + step
    builder.branch(test)
    builder.position_at_end(after)


@contextmanager
def when(condition: Value) -> Iterator[None]:
    with _builder().if_then(condition.code):
        yield


class Array:
    """A NumPy array. An index that ends in `...` means a whole vector, from that place onwards."""

    def __init__(
        self, start: ir.Value, dtype: np.dtype, shape: Sequence[Value], strides: Sequence[Value]
    ) -> None:
        """`strides` are in bytes."""
        self.start = start
        self.dtype = dtype
        self.shape = shape
        self.strides = strides
        size = dtype.itemsize
        self.element = REALS[size] if dtype.kind == "f" else ir.IntType(8 * size)
        self.lanes = writer.get().vector_bytes // size

    @property
    def given(self) -> Value:
        """Whether it has any rows. An optional argument is left out by passing an empty array."""
        return self.shape[0] > 0

    def vector(self, fill: Operand = 0.0, lanes: int | None = None) -> Value:
        """A vector of this array's type."""
        return Value(ir.VectorType(self.element, lanes or self.lanes)(None)).like(fill)

    def lane_numbers(self) -> Value:
        return Value(ir.Constant(self.vector().code.type, list(map(float, range(self.lanes)))))

    def _address(self, index: Sequence[Any]) -> ir.Value:
        places = (x for x in index if x is not ...)
        offset = sum(stride * place for stride, place in zip(self.strides, places, strict=False))
        assert isinstance(offset, Value)
        return _builder().gep(self.start, [offset.code], source_etype=ir.IntType(8))

    def load(self, index: Sequence[Any], lanes: int = 1) -> Value:
        kind = self.element if lanes == 1 else ir.VectorType(self.element, lanes)
        return Value(_builder().load(self._address(index), align=1, typ=kind))

    def __getitem__(self, index: Any) -> Value:
        index = index if isinstance(index, tuple) else (index,)
        return self.load(index, self.lanes if index[-1] is ... else 1)

    def __setitem__(self, index: Any, value: Operand) -> None:
        index = index if isinstance(index, tuple) else (index,)
        if not isinstance(value, Value) or value.lanes == 1:
            value = (self.vector() if index[-1] is ... else Value(self.element(None))).like(value)
        _builder().store(value.to(self.element).code, self._address(index), align=1)

    def prefetch(self, index: Sequence[Any]) -> None:
        """Ask for this cell's cache line, without waiting for it."""
        builder = _builder()
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [POINTER, word, word, word])
        name = "llvm.prefetch.p0"
        function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
        # For reading, into every level of the cache, as data.
        builder.call(function, [self._address(index), word(0), word(3), word(1)])

    def below(self, row: Operand) -> "Array":
        """The rows from this one on."""
        shape = self.shape[0] - row, *self.shape[1:]
        return Array(self._address([row]), self.dtype, shape, self.strides)

    def line(self, row: Operand) -> "Array":
        """`array[row]`, with one axis fewer."""
        return Array(self._address([row]), self.dtype, self.shape[1:], self.strides[1:])

    def with_width(self, width: int) -> "Array":
        """A contiguous matrix whose width is known beforehand, which makes indexing cheaper."""
        strides = [Value.index(n * self.dtype.itemsize) for n in (width, 1)]
        return Array(self.start, self.dtype, self.shape, strides)


def totals(vectors: list[Value]) -> list[Value]:
    """Each vector's sum, in order, packed into vectors. This takes a third of the work of `sum`."""
    lanes = vectors[0].lanes
    for _ in range(lanes.bit_length() - 1):
        vectors = [
            a.shuffle(b, range(0, 2 * lanes, 2)) + a.shuffle(b, range(1, 2 * lanes, 2))
            for a, b in zip(vectors[::2], vectors[1::2], strict=True)
        ]
    return vectors


def _float_format(value: Value) -> tuple[ir.IntType, int, int]:
    """An integer of the same size, the bits of the fraction, and the exponent's bias."""
    return (ir.IntType(32), 23, 127) if value.element == REALS[4] else (INDEX, 52, 1023)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    result = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def exp2(x: Value) -> Value:
    """2 ** x, to the last digit or two, where that is a normal number."""
    whole, bits, bias = _float_format(x)
    # Adding this rounds x to a whole number, and leaves the biased exponent in the lowest bits.
    rounder = 1.5 * 2**bits + bias
    shifted = x + rounder
    taylor = [math.log(2) ** k / math.factorial(k) for k in range(7 if bits == 23 else 13)]
    power = (shifted.bits_as(whole) << bits).bits_as(x.element)
    return _polynomial(x - (shifted - rounder), taylor) * power


def log2(x: Value) -> Value:
    """Of a positive normal number. NaN and infinity give NaN."""
    whole, bits, _ = _float_format(x)
    exponent = (x.bits_as(whole) - x.like(0.5**0.5).bits_as(whole)) >> bits
    fraction = (x.bits_as(whole) - (exponent << bits)).bits_as(x.element)  # from √½ to √2
    z = (fraction - 1.0) / (fraction + 1.0)
    atanh = [2 / math.log(2) / k for k in range(1, 9 if bits == 23 else 21, 2)]
    return z * _polynomial(z * z, atanh) + (exponent.to(ir.IntType(32)).to(x.element) + x * 0.0)
