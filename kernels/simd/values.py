"""`Value`: an LLVM scalar or vector whose Python operators emit instructions.

No fast-math flag is ever set. Products are fused into sums here rather than by LLVM, so
every copy of an expression rounds alike, however the optimiser unrolls or inlines it.
The Python numbers 0 and 1 fold away, which is how sparse matrices skip their zeros.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir

from .host import REAL, WIDTH

FLOAT = ir.DoubleType() if REAL.itemsize == 8 else ir.FloatType()
INT, BIT, I32 = ir.IntType(64), ir.IntType(1), ir.IntType(32)

# The same source runs on Values, on Numba's lane types and on NumPy arrays.
Lanes: TypeAlias = Any
Ints: TypeAlias = Any
Mask: TypeAlias = Any
Vector: TypeAlias = Any  # a tuple of Lanes
Matrix: TypeAlias = Any  # a tuple of rows
Record: TypeAlias = Any  # one element of a structured array
Array: TypeAlias = Any


def _is(x: Any, number: int) -> bool:
    return not isinstance(x, Value) and x == number


def element_of(x: Any) -> ir.Type:
    if isinstance(x, Value):
        return x.element
    if isinstance(x, (bool, np.bool_)):
        return BIT
    return INT if isinstance(x, (int, np.integer)) else FLOAT


def convert(builder: ir.IRBuilder, x: Any, element: ir.Type, vector: bool) -> ir.Value:
    """`x`, a Value or a Python number, as an LLVM value of the given type."""
    if not isinstance(x, Value):
        one = ir.Constant(element, int(x) if isinstance(element, ir.IntType) else float(x))
        return ir.Constant(ir.VectorType(element, WIDTH), [one] * WIDTH) if vector else one
    value, have = x.ir, x.element
    if have != element:
        target = ir.VectorType(element, WIDTH) if x.vector else element
        to_integer = isinstance(element, ir.IntType)
        if have == BIT:
            cast = builder.zext if to_integer else builder.uitofp
        elif isinstance(have, ir.IntType):
            narrower = to_integer and element.width < have.width
            cast = builder.trunc if narrower else builder.sext if to_integer else builder.sitofp
        elif to_integer:
            cast = builder.fptosi
        else:
            cast = builder.fpext if element == ir.DoubleType() else builder.fptrunc
        value = cast(value, target)
    if vector and not x.vector:
        blank = ir.Constant(ir.VectorType(element, WIDTH), None)
        first = builder.insert_element(blank, value, I32(0))
        value = builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(I32, WIDTH), None))
    return value


def unify(*xs: Any, least: ir.Type = BIT) -> tuple[ir.IRBuilder, list[ir.Value]]:
    """The operands in one common type, no lower than `least` in the order mask, integer, real."""
    builder = next(x.builder for x in xs if isinstance(x, Value))
    element = max([least, *map(element_of, xs)], key=[BIT, INT, FLOAT].index)
    vector = any(isinstance(x, Value) and x.vector for x in xs)
    return builder, [convert(builder, x, element, vector) for x in xs]


def call(name: str, *xs: Any) -> Value:
    """A portable LLVM intrinsic whose operands and result are all real."""
    builder, args = unify(*xs, least=FLOAT)
    kind = args[0].type
    lanes = f"v{WIDTH}" if isinstance(kind, ir.VectorType) else ""
    return Value(builder, call_named(builder, f"llvm.{name}.{lanes}f{8 * REAL.itemsize}", kind, args))


def call_named(builder: ir.IRBuilder, name: str, result: ir.Type, args: list[ir.Value]) -> ir.Value:
    function = builder.module.globals.get(name) or ir.Function(
        builder.module, ir.FunctionType(result, [a.type for a in args]), name
    )
    return builder.call(function, args)


def _arithmetic(real: str, integer: str, a: Any, b: Any) -> Value:
    builder, args = unify(a, b, least=INT)
    is_real = Value(builder, args[0]).element == FLOAT
    return Value(builder, getattr(builder, real if is_real else integer)(*args))


def _bitwise(instruction: str, a: Any, b: Any) -> Value:
    builder, args = unify(a, b)
    return Value(builder, getattr(builder, instruction)(*args))


def _compare(relation: str, a: Any, b: Any) -> Value:
    builder, args = unify(a, b, least=INT)
    if Value(builder, args[0]).element != FLOAT:
        return Value(builder, builder.icmp_signed(relation, *args))
    compare = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
    return Value(builder, compare(relation, *args))


class Value:
    """A real, a 64-bit integer or a mask: either one per lane or one shared by all lanes."""

    __array_ufunc__ = None  # NumPy scalars defer to the reflected operators

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.ir = builder, value
        self.vector = isinstance(value.type, ir.VectorType)
        self.element = value.type.element if self.vector else value.type
        self.factors: tuple[Any, Any] | None = None
        self.by_lane: list[Any] | None = None  # the same as scalars, if there is a quicker way than to take it apart

    def to(self, element: ir.Type, vector: bool = False) -> Value:
        return Value(self.builder, convert(self.builder, self, element, vector or self.vector))

    def __add__(self, other: Any) -> Any:
        if _is(other, 0) and self.element == FLOAT:
            return self
        if factors := getattr(other, "factors", None):
            return call("fmuladd", *factors, self)
        if self.factors:
            return call("fmuladd", *self.factors, other)
        return _arithmetic("fadd", "add", self, other)

    def __mul__(self, other: Any) -> Any:
        if self.element == FLOAT and not isinstance(other, Value) and other in (0, 1, -1):
            return 0.0 if other == 0 else self if other == 1 else -self
        product = _arithmetic("fmul", "mul", self, other)
        if product.element == FLOAT:
            product.factors = (self, other)
        return product

    def __neg__(self) -> Any:
        if self.element != FLOAT:
            return _arithmetic("fsub", "sub", 0, self)
        negated = Value(self.builder, self.builder.fneg(self.ir))
        if self.factors:
            negated.factors = (self.factors[0], -self.factors[1])
        return negated

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        if not isinstance(other, Value):
            return self * (1.0 / other)
        return _arithmetic("fdiv", "", self.to(FLOAT), other)

    def __rtruediv__(self, other: Any) -> Any:
        return 0.0 if other == 0 else _arithmetic("fdiv", "", other, self.to(FLOAT))

    def __pow__(self, power: int) -> Any:
        if not isinstance(power, int) or power < 1:
            raise TypeError("lanes take only a constant positive integer power")
        return self if power == 1 else self ** (power // 2) * self ** (power - power // 2)

    def __abs__(self) -> Value:
        if self.element == FLOAT:
            return call("fabs", self)
        return Value(self.builder, self.builder.select((self < 0).ir, (-self).ir, self.ir))

    def __and__(self, other: Any) -> Value:
        return _bitwise("and_", self, other)

    def __or__(self, other: Any) -> Value:
        return _bitwise("or_", self, other)

    def __xor__(self, other: Any) -> Value:
        return _bitwise("xor", self, other)

    def __lshift__(self, other: Any) -> Value:
        return _bitwise("shl", self, other)

    def __rshift__(self, other: Any) -> Value:
        return _bitwise("ashr", self, other)

    def __invert__(self) -> Value:
        return self ^ (True if self.element == BIT else -1)

    def __lt__(self, other: Any) -> Value:
        return _compare("<", self, other)

    def __le__(self, other: Any) -> Value:
        return _compare("<=", self, other)

    def __gt__(self, other: Any) -> Value:
        return _compare(">", self, other)

    def __ge__(self, other: Any) -> Value:
        return _compare(">=", self, other)

    def __eq__(self, other: Any) -> Value:  # type: ignore[override]
        return _compare("==", self, other)

    def __ne__(self, other: Any) -> Value:  # type: ignore[override]
        return _compare("!=", self, other)

    def __bool__(self) -> bool:
        raise TypeError("an unrolled function cannot branch on a run-time value: use where()")

    __radd__, __rmul__, __rand__, __ror__, __rxor__ = __add__, __mul__, __and__, __or__, __xor__
