"""Selection, rounding and reductions over lanes."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from .host import WIDTH
from .unroll import BUILDER, unrolled
from .values import BIT, FLOAT, I32, INT, Ints, Lanes, Mask, Value, call, call_named, convert, element_of, unify

_OFFSET = 1.5 * 2.0**52
_OFFSET_BITS = int(np.array(_OFFSET).view(np.int64))


@unrolled
def where(mask: Mask, a: Any, b: Any) -> Any:
    """`a` in the lanes of `mask` and `b` in the rest. Tuples go leaf by leaf; a lone value is repeated."""
    if isinstance(a, tuple) or isinstance(b, tuple):
        shaped = a if isinstance(a, tuple) else b
        a, b = (x if isinstance(x, tuple) else (x,) * len(shaped) for x in (a, b))
        items = [where(mask, x, y) for x, y in zip(a, b, strict=True)]
        return type(shaped)(*items) if hasattr(shaped, "_fields") else tuple(items)
    if isinstance(mask, bool):
        return a if mask else b
    if not isinstance(mask, Value):
        return np.where(mask, a, b)
    builder, (_, x, y) = unify(mask, a, b)
    return Value(builder, builder.select(convert(builder, mask, BIT, isinstance(x.type, ir.VectorType)), x, y))


@unrolled
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """The smaller; `b` if either is NaN."""
    return where(a < b, a, b)


@unrolled
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """The larger; `b` if either is NaN."""
    return where(a > b, a, b)


@unrolled
def clip(x: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """`x` held within limits; `low` for NaN, so the result is safe as an index."""
    return minimum(maximum(x, low), high)


@unrolled
def sqrt(x: Lanes) -> Lanes:
    return call("sqrt", x) if isinstance(x, Value) else np.sqrt(x)


@unrolled
def floor(x: Lanes) -> Lanes:
    return call("floor", x) if isinstance(x, Value) else np.floor(x)


@unrolled
def rint(x: Lanes) -> Lanes:
    return call("rint", x) if isinstance(x, Value) else np.rint(x)


@unrolled
def copysign(x: Lanes, sign: Lanes) -> Lanes:
    return call("copysign", x, sign) if isinstance(x, Value) or isinstance(sign, Value) else np.copysign(x, sign)


@unrolled
def isfinite(x: Lanes) -> Mask:
    return abs(x) < math.inf


def recast(x: Value, element: ir.Type) -> Value:
    """The same bits as another type."""
    return Value(x.builder, x.builder.bitcast(x.ir, ir.VectorType(element, WIDTH) if x.vector else element))


def _goes_by_offset(x: Value, element: ir.Type) -> bool:
    """Only AVX-512 converts vectors of 64-bit integers. A sum with _OFFSET has the integer as its last bits."""
    return x.vector and x.element == element and FLOAT == ir.DoubleType()


@unrolled
def to_int(x: Lanes) -> Ints:
    """Truncate. `x` must be finite and within 2^51: `clip` it first."""
    if not isinstance(x, Value):
        return np.asarray(x).astype(np.int64)
    return recast(call("trunc", x) + _OFFSET, INT) - _OFFSET_BITS if _goes_by_offset(x, FLOAT) else x.to(INT)


@unrolled
def to_real(x: Ints) -> Lanes:
    """`x` must be within 2^51."""
    if not isinstance(x, Value):
        return np.asarray(x, dtype=np.float64)
    return recast(x + _OFFSET_BITS, FLOAT) - _OFFSET if _goes_by_offset(x, INT) else x.to(FLOAT)


@unrolled
def tagged(x: Lanes, tag: Ints) -> Lanes:
    """A finite float64 with a small number in place of its last bits, which `minimum` then carries along."""
    builder, shorts, last = x.builder, ir.VectorType(ir.IntType(16), 4 * WIDTH), 0 if sys.byteorder == "little" else 3
    parts = (builder.bitcast(each, shorts) for each in (x.ir, convert(builder, tag, INT, True)))
    picks = ir.Constant(ir.VectorType(I32, 4 * WIDTH), [i + 4 * WIDTH * (i % 4 == last) for i in range(4 * WIDTH)])
    return Value(builder, builder.bitcast(builder.shuffle_vector(*parts, picks), x.ir.type))


def tag_of(x: Lanes) -> Ints:
    return recast(x, INT) & 0xFFFF


@unrolled
def splat(x: Any) -> Any:
    """A scalar, or a tuple of them, in every lane: real, integer or mask as `x` is."""
    if isinstance(x, tuple):
        return tuple(map(splat, x))
    return Value(BUILDER.get(), convert(BUILDER.get(), x, element_of(x), True))


@unrolled
def lane_numbers() -> Ints:
    """0, 1, ... WIDTH - 1."""
    return Value(BUILDER.get(), ir.Constant(ir.VectorType(INT, WIDTH), list(range(WIDTH))))


@unrolled
def lane(x: Lanes, index: int) -> Any:
    """One lane's value, as a scalar."""
    return Value(x.builder, x.builder.extract_element(x.ir, convert(x.builder, index, I32, False)))


def _bits(mask: Value) -> Value:
    packed = mask.builder.bitcast(mask.to(BIT, vector=True).ir, ir.IntType(WIDTH))
    return Value(mask.builder, mask.builder.zext(packed, INT))


@unrolled
def any_lane(mask: Mask) -> Any:
    return _bits(mask) != 0


def rarely(mask: Mask, compute: Callable[[], tuple], usual: tuple) -> tuple:
    """`where(mask, compute(), usual)` for tuples of reals, without the computing unless some lane needs it."""
    if not (isinstance(mask, Value) and mask.vector):
        return where(mask, compute(), usual)
    builder = mask.builder
    before, start = [convert(builder, x, FLOAT, True) for x in usual], builder.block
    with builder.if_then(any_lane(mask).ir, likely=False):
        after, end = [convert(builder, x, FLOAT, True) for x in where(mask, compute(), usual)], builder.block
    merged = [builder.phi(x.type) for x in before]
    for phi, old, new in zip(merged, before, after, strict=True):
        phi.add_incoming(old, start)
        phi.add_incoming(new, end)
    return tuple(Value(builder, phi) for phi in merged)


@unrolled
def count_lanes(mask: Mask) -> Any:
    return Value(mask.builder, call_named(mask.builder, "llvm.ctpop.i64", INT, [_bits(mask).ir]))


@unrolled
def max_lane(x: Lanes) -> Any:
    half = WIDTH // 2
    while half:
        swap = ir.Constant(ir.VectorType(I32, WIDTH), [i ^ half for i in range(WIDTH)])
        x, half = maximum(x, Value(x.builder, x.builder.shuffle_vector(x.ir, x.ir, swap))), half // 2
    return lane(x, 0)
