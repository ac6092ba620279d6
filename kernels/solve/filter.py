"""The Kalman filter on a tape, in information form.

The notation is that of P. Billoir and S. Qian, "Simultaneous pattern recognition and track fitting by the Kalman
filtering method": W is the weight matrix, D the Jacobian and U a measurement's weight. The filter runs from the last
node to the first, and carries the chi2 of all later rows as a function of the state, x' W x - 2 b' x + constant. It
starts from W = 0, so no seed leaks into the result and no huge covariance is subtracted away. It is also the block
elimination of the global chi2 in the track's parameters and all its kinks, at a cost linear in the nodes.
"""

from typing import NamedTuple

from ..model.state import KINKED, QOP, A, B, joined, joined_blocks, part, submatrix, unkinked
from ..model.tape import Row, fold_at, hit_rows, is_folded, noise_at, transition
from ..simd import (
    Array,
    Lanes,
    Matrix,
    Record,
    Vector,
    add_outer,
    axpy,
    cross,
    dense,
    dot,
    matmul,
    matvec,
    maximum,
    pack,
    routine,
    scale,
    similarity,
    sub,
    symmetric,
    transpose,
    unpack,
    unrolled,
)


class Information(NamedTuple):
    w: Matrix
    b: Vector


@unrolled
def information_in(first: Record) -> Information:
    """The filter keeps it in the first node of the tape."""
    return Information(unpack(first.w), first.b)


def _keep(first: Record, information: Information) -> None:
    first.w, first.b = pack(information.w), information.b


@unrolled
def start_filter(first: Record) -> None:
    first.w, first.b = [0.0] * len(first.w), [0.0] * len(first.b)


def _inverse(m: Matrix) -> Matrix:
    """Of a 3 x 3 matrix, which need not be symmetric."""
    cofactors = tuple(cross(m[i - 2], m[i - 1]) for i in range(3))
    return scale(1.0 / dot(m[0], cofactors[0]), transpose(cofactors))


def _through_fold(node: Record, after: Information) -> Information:
    """Minimise over the fold's two angles, of unit variance: with G its columns and S = (1 + G' W G)^-1 their
    covariance, W loses W G S G' W."""
    (w, b), g = after, fold_at(node)
    wg = tuple(matvec(w, column) for column in g)
    (n00, n01), (_, n11) = symmetric(2, lambda i, j: dot((1.0, *g[i]), (float(i == j), *wg[j])))
    inverse, adjugate = 1.0 / (n00 * n11 - n01 * n01), ((n11, -n01), (-n01, n00))
    gain, mean = scale(inverse, (matmul(adjugate, wg), matvec(adjugate, matvec(g, b))))  # while the division runs
    node.fold_mean, node.fold_gain, node.fold_covariance = mean, gain, scale(inverse, pack(adjugate))
    lost = transpose(scale(-1.0, wg))
    w = symmetric(len(b), lambda i, j: dot((1.0, *lost[i]), (w[i][j], gain[0][j], gain[1][j])))
    return Information(w, tuple(dot((1.0, *row), (own, *mean)) for row, own in zip(lost, b, strict=True)))


def _through_noise(node: Record, after: Information) -> Information:
    """Minimise over the node's kink: W becomes (W^-1 + Q)^-1, for noise Q in the KINKED block k alone.

    With r for the rest and G = (1 + W_kk Q)^-1, the rows k of W and b are multiplied by G. They come out as products,
    so strong scattering does not leave them as small differences of large numbers. The smoother needs them too.
    """
    after = _through_fold(node, after) if is_folded(node) else after
    (w, b), q, k, r = after, noise_at(node), KINKED, unkinked(len(after.b))
    kk, kr, rr = submatrix(w, k, k), submatrix(w, k, r), submatrix(w, r, r)
    g = _inverse(tuple(tuple(x * q[j] + float(i == j) for j, x in enumerate(row)) for i, row in enumerate(kk)))
    w_kk, w_kr, b_k = symmetric(len(k), lambda i, j: dot(g[i], kk[j])), matmul(g, kr), matvec(g, part(b, k))

    leak = [tuple(-x * variance for x, variance in zip(row, q, strict=True)) for row in transpose(kr)]  # -W_rk Q
    w_rr = symmetric(len(r), lambda i, j: dot((1.0, *leak[i]), (rr[i][j], *transpose(w_kr)[j])))
    b_r = tuple(dot((1.0, *row), (own, *b_k)) for row, own in zip(leak, part(b, r), strict=True))

    node.w_kk, node.w_kr, node.b_k = pack(w_kk), w_kr, b_k
    node.kink_covariance = pack(symmetric(len(k), lambda i, j: q[i] * g[i][j]))
    return Information(joined_blocks(w_kk, w_kr, w_rr), joined(b_k, b_r))


def _with_row(information: Information, row: Row, weight: Lanes) -> Information:
    """W + U, with U = weight h h' (their eq. 2 and 3)."""
    return Information(add_outer(information.w, weight, row.h), axpy(weight * row.residual, row.h, information.b))


@dense
def _absorb_own(node: Record, first: Record) -> None:
    information = _through_noise(node, information_in(first))
    for row in hit_rows(node):
        information = _with_row(information, row, node.weight)
    _keep(first, information)


@dense
def _absorb_other(row: Record, first: Record) -> None:
    _keep(first, _with_row(information_in(first), Row(row.h, row.residual), 1.0))


@routine
def absorb(tape: Array, rows: Array | None, k: int) -> None:
    """From the information on the state that leaves node `k`, to that on its arrival: its noise, then its rows."""
    _absorb_own(tape[k], tape[0])
    if rows is not None:
        for j in range(len(rows)):
            _absorb_other(rows[j, k], tape[0])


@dense
def pull_back(node: Record, first: Record) -> None:
    """To the state that leaves the node before: W becomes D' W D (their eq. 1)."""
    (w, b), (d, offset) = information_in(first), transition(node)
    b = matvec(transpose(d), sub(b, matvec(w, offset)))
    _keep(first, Information(similarity(transpose(d), w), b))


@unrolled
def swamping(node: Record, first: Record, worst: Vector) -> Vector:
    """The largest factor by which scattering cuts the information, and that times the information on q/p.

    What is left has that factor more rounding error.
    """
    after = information_in(first)
    angle = noise_at(node)[0] + (fold_at(node)[1][B] ** 2 if is_folded(node) else 0.0)
    ratio = angle * (after.w[A][A] + after.w[B][B])
    return maximum(worst[0], ratio), maximum(worst[1], ratio * after.w[QOP][QOP])
