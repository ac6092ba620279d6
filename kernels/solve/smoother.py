"""Solving a tape: the filter, one inversion at node 0, and the smoother, which plays the kinks forward from there.

In the notation of `filter`, the best kink at a node is w = Q (b - W x)_k, with the rows that the filter left there.
"""

from ..model.block import tape_length
from ..model.state import KINKED, QOP, UNMEASURED_QOP, T, joined, widened
from ..model.tape import Row, covariance_at, fold_at, hit_rows, is_folded, noise_at, size_of, transition
from ..simd import (
    REAL,
    Array,
    Lanes,
    Matrix,
    Record,
    Vector,
    add,
    add_outer,
    axpy,
    dense,
    dot,
    invert,
    isfinite,
    load,
    matvec,
    pack,
    quick_dot,
    scale,
    similarity,
    splat,
    stage,
    store,
    symmetric,
    transpose,
    unit,
    unpack,
    unrolled,
)
from .covariance import predicted_state
from .filter import absorb, information_in, pull_back, start_filter, swamping

UNMEASURED_TIME = 1e6  # ns: as UNMEASURED_QOP
# Of its diagonal entry. Below it, float64 has nothing but rounding left, and float32 too few digits for the errors.
_LEAST_PIVOT = {8: 1e-12, 4: 1e-3}[REAL.itemsize]


def kinked_rows(node: Record) -> Matrix:
    """W_k, over the whole state."""
    return tuple(map(joined, unpack(node.w_kk), node.w_kr))


@dense
def _first_state(block: Record, node: Record) -> Vector:
    """C = W^-1, and x = C b."""
    information = information_in(node)
    w = add_outer(information.w, UNMEASURED_QOP**-2, unit(size_of(node), QOP))
    if size_of(node) > T:
        w = add_outer(w, UNMEASURED_TIME**-2, unit(size_of(node), T))
    c, regular = invert(w, _LEAST_PIVOT)
    node.covariance, block.singular = pack(c), ~regular
    return matvec(c, information.b)


@unrolled
def pass_node(node: Record, x: Vector) -> tuple[Vector, Lanes]:
    """Record the state and the kink. Returns the state that leaves, and the chi2 of the hit and the kinks."""
    misses = [row.miss(x) for row in hit_rows(node)]
    force = tuple(quick_dot((1.0, *scale(-1.0, x)), (b, *w)) for b, w in zip(node.b_k, kinked_rows(node), strict=True))
    kink = tuple(variance * f for variance, f in zip(noise_at(node), force, strict=True))
    node.state, node.kink = x, kink
    x, chi2 = add(x, widened(kink, KINKED, len(x))), node.weight * dot(misses, misses) + dot(force, kink)
    if not is_folded(node):
        return x, chi2
    angles = [quick_dot((1.0, *scale(-1.0, x)), (f, *m)) for f, m in zip(node.fold_mean, node.fold_gain, strict=True)]
    return axpy(angles[1], fold_at(node)[1], axpy(angles[0], fold_at(node)[0], x)), chi2 + dot(angles, angles)


@unrolled
def _chi2_of(row: Record, x: Vector) -> Lanes:
    return Row(row.h, row.residual).miss(x) ** 2


@stage
def solve(block: Record, tape: Array, rows: Array | None) -> None:
    """Fill in every node's `state` and `kink`, the first one's `covariance`, and the block's `chi2`."""
    swamped = splat((0.0, 0.0))
    start_filter(tape[0])
    for k in range(tape_length(block) - 1, -1, -1):
        swamped = swamping(tape[k], tape[0], swamped)
        absorb(tape, rows, k)
        if k:
            pull_back(tape[k], tape[0])

    x, chi2 = _first_state(block, tape[0]), splat(0.0)
    for k in range(tape_length(block)):
        if k:
            x = predicted_state(tape[k], x)
        if rows is not None:
            for j in range(len(rows)):
                chi2 += _chi2_of(rows[j, k], x)
        x, cost = pass_node(tape[k], x)
        chi2 += cost
    store(block.chi2, chi2)
    store(block.swamping, swamped)
    store(block.singular, load(block.singular) | ~isfinite(chi2))


def gain(node: Record) -> Matrix:
    """K = 1 - Q W_k: the derivative of the smoothed state that leaves by that which arrives."""
    k = [unit(size_of(node), i) for i in range(size_of(node))]
    for i, variance, row in zip(KINKED, noise_at(node), kinked_rows(node), strict=True):
        k[i] = axpy(-variance, row, k[i])
    return tuple(k)


@unrolled
def leaving_covariance(node: Record) -> Matrix:
    """K C K' + cov(w | x). Each is a sum of positive terms."""
    size, free = size_of(node), unpack(node.kink_covariance)
    c = similarity(gain(node), covariance_at(node))
    free = widened(tuple(widened(row, KINKED, size) for row in free), KINKED, size)
    return symmetric(size, lambda i, j: c[i][j] + (free[i][j] if i in KINKED else 0.0))


def _past_fold(node: Record, c: Matrix) -> Matrix:
    """The same for a fold, whose K is 1 - G M. With S the covariance of its angles, that is C + G Y' + Y G', where
    Y = G (S + M C M') / 2 - C M'."""
    g, m, free = transpose(fold_at(node)), node.fold_gain, unpack(node.fold_covariance)
    cm = tuple(matvec(c, row) for row in m)
    half = symmetric(2, lambda i, j: 0.5 * dot((1.0, *m[i]), (free[i][j], *cm[j])))
    y = [[dot((-1.0, *row), (cm[n][i], *half[n])) for n in range(2)] for i, row in enumerate(g)]
    return symmetric(len(c), lambda i, j: dot((1.0, *g[i], *y[i]), (c[i][j], *y[j], *g[j])))


@dense
def spread(before: Record, node: Record) -> None:
    c = leaving_covariance(before)
    node.covariance = pack(similarity(transition(node)[0], _past_fold(before, c) if is_folded(before) else c))


@stage
def smooth_covariances(block: Record, tape: Array) -> None:
    """After `solve`, fill in every node's `covariance`."""
    for k in range(1, tape_length(block)):
        spread(tape[k - 1], tape[k])
