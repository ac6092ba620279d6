"""The Kalman filter in covariance form, for a state of any size.

It serves whatever needs a state at every step: the filter in the direction of flight, mixtures, and the following of
tracks. Uncorrelated measurements are applied one at a time, so nothing is inverted.
"""

from ..model.state import KINKED, widened
from ..model.tape import Row, hit_rows, transition
from ..simd import (
    Array,
    Lanes,
    Matrix,
    Record,
    Vector,
    add,
    add_outer,
    axpy,
    dense,
    diagonal,
    dot,
    matvec,
    pack,
    quick_dot,
    routine,
    similarity,
    unpack,
    unrolled,
    where,
)


@unrolled
def update(x: Vector, c: Matrix, h: Vector, residual: Lanes, variance: Lanes) -> tuple[Vector, Matrix, Lanes, Lanes]:
    """Add a measurement of h.x, given its `residual` (measured minus predicted) and `variance`.

    Returns the new state and covariance, the chi2 increment, and the inverse variance of the
    residual. An infinite `variance` leaves the state as it is.
    """
    spread = matvec(c, h)
    weight = 1.0 / (dot(h, spread) + variance)
    pull = residual * weight
    return axpy(pull, spread, x), add_outer(c, -weight, spread), pull * residual, weight


def _update_with(row: Row, weight: Lanes, x: Vector, c: Matrix, chi2: Lanes, precision: Lanes) -> tuple:
    x, c, increment, inverse = update(x, c, row.h, row.miss(x), 1.0 / weight)
    return x, c, chi2 + increment, precision * where(weight > 0, inverse, 1.0)


@dense
def _update_with_hit(node: Record, x: Vector, c: Matrix) -> tuple:
    found = x, c, 0.0, 1.0
    for row in hit_rows(node):
        found = _update_with(row, node.weight, *found)
    return found


@unrolled
def update_with_other(row: Record, found: tuple) -> tuple:
    return _update_with(Row(row.h, row.residual), 1.0, *found)


@routine
def update_with_rows(tape: Array, rows: Array | None, k: int, x: Vector, c: Matrix) -> tuple:
    """`update` with each of node `k`'s rows. The last result is the product of their inverse variances."""
    found = _update_with_hit(tape[k], x, c)
    if rows is not None:
        for j in range(len(rows)):
            found = update_with_other(rows[j, k], found)
    return found


@unrolled
def with_noise(c: Matrix, variances: Vector) -> Matrix:
    """C + Q, for a kink of these variances."""
    return unpack(add(pack(c), pack(diagonal(widened(variances, KINKED, len(c))))))


@unrolled
def predicted_state(node: Record, x: Vector) -> Vector:
    """D x + offset: from leaving the node before to arriving at this one."""
    return tuple(quick_dot((1.0, *x), (offset, *row)) for row, offset in zip(*transition(node), strict=True))


@unrolled
def predicted(node: Record, x: Vector, c: Matrix) -> tuple[Vector, Matrix]:
    return predicted_state(node, x), similarity(transition(node)[0], c)
