"""Small vectors and matrices as tuples, unrolled in full.

Entries that are the Python numbers 0 or 1 cost nothing. A symmetric matrix is a full tuple of
rows whose mirrored entries are one value; `pack` and `unpack` convert to its stored form.
"""

import math
from collections.abc import Callable
from typing import Any

from .lanes import sqrt, where
from .unroll import unrolled
from .values import Lanes, Mask, Matrix, Vector


def symmetric(size: int, element: Callable[[int, int], Lanes]) -> Matrix:
    """The symmetric matrix of `element(i, j)`, which is evaluated for i <= j only."""
    upper = {(i, j): element(i, j) for i in range(size) for j in range(i, size)}
    return tuple(tuple(upper[min(i, j), max(i, j)] for j in range(size)) for i in range(size))


def unit(size: int, index: int) -> Vector:
    return tuple(float(i == index) for i in range(size))


@unrolled
def diagonal(entries: Vector) -> Matrix:
    return symmetric(len(entries), lambda i, j: entries[i] if i == j else 0.0)


@unrolled
def pack(matrix: Matrix) -> Vector:
    """The upper triangle, row by row."""
    return tuple(x for i, row in enumerate(matrix) for x in row[i:])


@unrolled
def unpack(packed: Vector) -> Matrix:
    entries = iter(packed)
    return symmetric(math.isqrt(2 * len(packed)), lambda i, j: next(entries))


@unrolled
def add(a: Any, b: Any) -> Any:
    return tuple(add(x, y) for x, y in zip(a, b, strict=True)) if isinstance(a, tuple) else a + b


@unrolled
def sub(a: Any, b: Any) -> Any:
    return tuple(sub(x, y) for x, y in zip(a, b, strict=True)) if isinstance(a, tuple) else a - b


@unrolled
def scale(factor: Lanes, a: Any) -> Any:
    return tuple(scale(factor, x) for x in a) if isinstance(a, tuple) else factor * a


@unrolled
def axpy(factor: Lanes, a: Any, b: Any) -> Any:
    """factor a + b."""
    return add(b, scale(factor, a))


@unrolled
def dot(a: Vector, b: Vector) -> Lanes:
    return sum((x * y for x, y in zip(a, b, strict=True)), 0.0)


def quick_dot(a: Vector, b: Vector) -> Lanes:
    """`dot` as two halves, which takes one more instruction and less time, where all else waits for it."""
    half = (len(a) + 1) // 2
    first, second = dot(a[:half], b[:half]), dot(a[half:], b[half:])
    return first + second


@unrolled
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@unrolled
def normalised(a: Vector) -> Vector:
    return scale(1.0 / sqrt(dot(a, a)), a)


@unrolled
def transpose(matrix: Matrix) -> Matrix:
    return tuple(zip(*matrix, strict=True))


@unrolled
def matvec(matrix: Matrix, vector: Vector) -> Vector:
    return tuple(dot(row, vector) for row in matrix)


@unrolled
def matmul(a: Matrix, b: Matrix) -> Matrix:
    return tuple(matvec(transpose(b), row) for row in a)


@unrolled
def similarity(f: Matrix, c: Matrix) -> Matrix:
    """F C F^T, for symmetric C."""
    rows = []
    for i, row in enumerate(f):  # a row at a time keeps few values live
        product = matvec(c, row)
        rows.append([dot(product, other) for other in f[i:]])
    return symmetric(len(f), lambda i, j: rows[i][j - i])


@unrolled
def add_outer(c: Matrix, weight: Lanes, vector: Vector) -> Matrix:
    """C + weight v v^T, for symmetric C."""
    weighted = scale(weight, vector)
    return symmetric(len(c), lambda i, j: c[i][j] + weighted[i] * vector[j])


@unrolled
def invert(c: Matrix, tolerance: float = 1e-13) -> tuple[Matrix, Mask]:
    """The inverse of a symmetric matrix, and whether it was positive definite.

    It is not, where elimination leaves a pivot below `tolerance` times its diagonal entry.
    """
    size, swept, good = len(c), c, True
    for k in range(size):
        row = swept[k]
        fine = row[k] > tolerance * abs(c[k][k])
        good, pivot = fine & good, 1.0 / where(fine, row[k], 1.0)
        rest, edge = add_outer(swept, -pivot, row), (*scale(pivot, row[:k]), -pivot, *scale(pivot, row[k + 1 :]))
        swept = tuple(edge if i == k else (*r[:k], edge[i], *r[k + 1 :]) for i, r in enumerate(rest))
    return symmetric(size, lambda i, j: -swept[i][j]), good
