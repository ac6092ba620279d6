"""Elementary functions as polynomials, since a call to libm would take one lane at a time.

Each is a Taylor series, shortened by Chebyshev economisation in exact arithmetic.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from llvmlite import ir

from .host import EPSILON, REAL
from .lanes import clip, copysign, floor, maximum, minimum, rarely, recast, rint, sqrt, to_real, where
from .unroll import unrolled
from .values import FLOAT, I32, INT, Lanes, Value, convert

_INFO = np.finfo(REAL)
_RAW = ir.IntType(_INFO.bits)
_BIAS = _INFO.maxexp - 1
_ONE, _ROOT_HALF = (int(np.array(x, REAL).view(f"i{REAL.itemsize}")) for x in (1.0, math.sqrt(0.5)))
_PI_HIGH = math.ldexp(round(math.ldexp(math.pi, _INFO.nmant // 2 - 2)), 2 - _INFO.nmant // 2)
_PI_LOW = math.pi - _PI_HIGH + math.sin(math.pi)  # sin(pi) is what the double lacks of pi


@functools.cache
def _economised(
    term: Callable[[int], Fraction], low: float, high: float, error: float = EPSILON / 2
) -> tuple[float, ...]:
    """The shortest polynomial within a relative `error` of sum(term(n) x^n) on [low, high]."""
    series = [term(n) for n in range(26)]
    a, b = (Fraction(x).limit_denominator(1000) for x in (low, high))
    shift, stretch = -(a + b) / (b - a), 2 / (b - a)
    zero, chebyshev = Fraction(0), [[Fraction(1)], [shift, stretch]]
    while len(chebyshev) < len(series):
        last, before = chebyshev[-1], chebyshev[-2]
        terms = zip([*last, zero], [zero, *last], [*before, zero, zero], strict=True)
        chebyshev.append([2 * (shift * x + stretch * y) - z for x, y, z in terms])
    while abs(amount := series[-1] / chebyshev[len(series) - 1][-1]) < abs(term(0)) * error:
        series = [x - amount * y for x, y in zip(series[:-1], chebyshev[len(series) - 1], strict=False)]
    return tuple(map(float, series))


def _from_table(builder: ir.IRBuilder, numbers: list[float]) -> list[Value]:
    """Whole vectors, in memory that LLVM cannot see into. It would build each from a scalar, in two more steps."""
    vectors, name = [convert(builder, x, FLOAT, True) for x in numbers], f"coefficients{hash(tuple(numbers)) % 2**64}"
    if name not in builder.module.globals:
        table = ir.GlobalVariable(builder.module, ir.ArrayType(vectors[0].type, len(vectors)), name)
        table.linkage, table.storage_class, table.global_constant = "internal", "externally_initialized", True
        table.initializer = ir.Constant(table.value_type, vectors)
    table = builder.module.globals[name]
    return [Value(builder, builder.load(builder.gep(table, [I32(0), I32(i)]))) for i in range(len(vectors))]


@unrolled
def polynomial(coefficients: Sequence[Any], x: Lanes) -> Lanes:
    """sum(coefficients[n] x^n), by Estrin's scheme for its short dependency chain."""
    terms = list(coefficients)
    if isinstance(x, Value) and x.vector and not any(isinstance(term, Value) for term in terms):
        terms = _from_table(x.builder, terms)
    while len(terms) > 1:
        terms = [terms[i] + terms[i + 1] * x if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def _sine_term(n: int) -> Fraction:
    return Fraction((-1) ** n, math.factorial(2 * n + 3))


def _cosine_term(n: int) -> Fraction:
    return Fraction((-1) ** n, math.factorial(2 * n + 2))


def _arctan_term(n: int) -> Fraction:
    return Fraction((-1) ** n, 2 * n + 1)


def _arcsin_term(n: int) -> Fraction:
    return Fraction(math.comb(2 * n, n), 4**n * (2 * n + 1))


def _log_term(n: int) -> Fraction:
    return Fraction((-1) ** n, n + 1)


def _exp_term(n: int) -> Fraction:
    return Fraction(1, math.factorial(n))


def _near_zero(a: Lanes, error: float = EPSILON / 2) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """`arc_functions`, within a quarter turn."""
    a2 = a * a
    odd, even = (polynomial(_economised(term, 0, 2.47, error), a2) for term in (_sine_term, _cosine_term))
    return a - a * a2 * odd, 1.0 - a2 * even, odd, even


@unrolled
def sincos(angle: Lanes) -> tuple[Lanes, Lanes]:
    halves = rint(angle * (1 / math.pi))
    sin, cos, _, _ = _near_zero(angle - halves * _PI_HIGH - halves * _PI_LOW)
    sign = 1.0 - 2.0 * (halves - 2.0 * floor(0.5 * halves))
    return sign * sin, sign * cos


@unrolled
def arc_functions(a: Lanes) -> tuple[Lanes, ...]:
    """sin a, cos a, (a - sin a) / a^3 and (1 - cos a) / a^2: all regular at a = 0."""
    far = abs(a) > math.pi / 2

    def beyond() -> tuple[Lanes, ...]:
        (sin, cos), inverse = sincos(a), 1.0 / where(far, a, 1.0)
        return sin, cos, (1.0 - sin * inverse) * inverse**2, (1.0 - cos) * inverse**2

    return rarely(far, beyond, _near_zero(a))


def short_arc_functions(a: Lanes, error: float) -> tuple[Lanes, ...]:
    """`arc_functions` to a relative `error`, and without a branch: NaN beyond a quarter turn."""
    return _near_zero(where(abs(a) > math.pi / 2, math.nan, a), max(error, EPSILON / 2))


@unrolled
def atan2(y: Lanes, x: Lanes, rough: bool = False) -> Lanes:
    """If `rough`, to 1e-5 of itself."""
    ax, ay = abs(x), abs(y)
    small, large = minimum(ax, ay), maximum(ay, ax)
    upper = small > math.tan(math.pi / 8) * large
    t = where(upper, small - large, small) / where(upper, small + large, where(large == 0, 1.0, large))
    angle = where(upper, math.pi / 4, 0.0) + t * polynomial(
        _economised(_arctan_term, 0, 0.172, 1e-5 if rough else EPSILON / 2), t * t
    )
    angle = where(ay > ax, math.pi / 2 - angle, angle)
    return copysign(where(x < 0, math.pi - angle, angle), y)


@unrolled
def asin(x: Lanes) -> Lanes:
    return atan2(x, sqrt((1.0 - x) * (1.0 + x)))


def rough_asin_ratio(square: Lanes) -> Lanes:
    """asin(x) / x to a few parts in a million, from x^2; NaN above 1."""
    near = where(square > 1.0, math.nan, polynomial(_economised(_arcsin_term, 0, 0.5, 3e-6), square))
    return rarely((square > 0.5) & (square <= 1.0), lambda: (asin(sqrt(square)) / sqrt(square),), (near,))[0]


def _split(x: Value) -> tuple[Lanes, Lanes]:
    """The power of two of a normal positive number, and the rest: between the square roots of 1/2 and 2."""
    shifted = recast(x.to(FLOAT), _RAW).to(INT) + (_ONE - _ROOT_HALF)
    power = ((shifted >> _INFO.nmant) & (2**_INFO.nexp - 1)) - _BIAS
    mantissa = recast(((shifted & (2**_INFO.nmant - 1)) + _ROOT_HALF).to(_RAW), FLOAT)
    return to_real(power) if REAL.itemsize == 8 else power.to(ir.IntType(32)).to(FLOAT), mantissa


@unrolled
def rough_log(x: Lanes, error: float = 1e-4) -> Lanes:
    """Natural logarithm within `error`, of a normal positive number only."""
    power, mantissa = _split(x)
    return power * math.log(2) + (mantissa - 1.0) * polynomial(
        _economised(_log_term, -0.3, 0.42, 2 * error), mantissa - 1.0
    )


@unrolled
def log(x: Lanes) -> Lanes:
    """Natural logarithm of a normal positive number; -inf at 0, NaN below."""
    if not isinstance(x, Value):
        return np.log(x)
    x = x.to(FLOAT)
    exponent, mantissa = _split(x)
    t = (mantissa - 1.0) / (mantissa + 1.0)
    series = polynomial(_economised(_arctan_term, -0.03, 0), -(t * t))  # artanh
    result = 2.0 * t * series + exponent * math.log(2)
    return where(x > 0, where(x < math.inf, result, x), where(x == 0, -math.inf, math.nan))


@unrolled
def exp(x: Lanes) -> Lanes:
    """Exponential; exactly 0 where the result would be subnormal."""
    if not isinstance(x, Value):
        return np.exp(x)
    twos = clip(rint(x * (1 / math.log(2))), 1.0 - _BIAS, float(_BIAS))
    power = recast(((twos.to(ir.IntType(32)).to(INT) + _BIAS) << _INFO.nmant).to(_RAW), FLOAT)
    result = polynomial(_economised(_exp_term, -0.35, 0.35), x - twos * math.log(2)) * power
    return where(x < (1 - _BIAS) * math.log(2), 0.0, where(x > (_BIAS + 0.5) * math.log(2), math.inf, result))
