"""A filter in the direction of flight. Its states and covariances take the place of the smoothed ones on the tape."""

from ..model.block import tape_length
from ..model.tape import fold_at, is_folded, noise_at, size_of
from ..simd import Array, Matrix, Record, Vector, add_outer, diagonal, pack, routine, splat, stage, store, unrolled
from .covariance import predicted, update_with_rows, with_noise

# The usual errors to start from, which stages take as `wide`: mm, radians, 1/GeV and ns. Wider would cost precision.
WIDE = (100.0, 100.0, 0.3, 0.3, 10.0, 100.0)


@unrolled
def wide_variances(node: Record, wide: Array) -> Vector:
    return tuple(wide[i] ** 2 for i in range(size_of(node)))


@unrolled
def _wide_start(node: Record, wide: Array) -> tuple[Vector, Matrix]:
    return node.state, splat(diagonal(wide_variances(node, wide)))


@unrolled
def _leave(before: Record, node: Record, x: Vector, c: Matrix) -> tuple[Vector, Matrix]:
    c = with_noise(c, noise_at(before))
    for column in fold_at(before) if is_folded(before) else ():
        c = add_outer(c, 1.0, column)
    return predicted(node, x, c)


@routine
def _filter_forward(block: Record, tape: Array, rows: Array | None, wide: Array, with_own_rows: bool) -> None:
    x, c = _wide_start(tape[0], wide)
    for k in range(tape_length(block)):
        if k:
            x, c = _leave(tape[k - 1], tape[k], x, c)
        before = x, pack(c)
        x, c, _, _ = update_with_rows(tape, rows, k, x, c)
        state, covariance = (x, pack(c)) if with_own_rows else before
        store(tape[k].state, state)
        store(tape[k].covariance, covariance)


@stage
def predict_forward(block: Record, tape: Array, rows: Array | None, wide: Array) -> None:
    """It leaves node 0's state, the filter's start, as it is."""
    _filter_forward(block, tape, rows, wide, False)


@stage
def filter_forward(block: Record, tape: Array, rows: Array | None, wide: Array) -> None:
    _filter_forward(block, tape, rows, wide, True)
