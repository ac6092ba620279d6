"""Grouping Gaussians by their Kullback-Leibler distance from founders.

The heaviest founds the first group, and each further group is founded by the one whose weight times distance from
its nearest founder is largest. Every Gaussian joins its nearest founder. That takes no search over pairs, so every
lane does the same work. A *member* is a record with `log_det`, of its own covariance, `distance` and `group`.
"""

import math
from typing import NamedTuple

from ...model.state import widened
from ...simd import (
    Lanes,
    Matrix,
    Record,
    Vector,
    add_outer,
    cross,
    dot,
    invert,
    log,
    matvec,
    scale,
    sub,
    symmetric,
    unit,
    where,
)


class Founder(NamedTuple):
    mean: Vector
    weight: Matrix  # the inverse of its covariance
    constant: Lanes


def determinant(c: Matrix) -> Lanes:
    """Of a positive definite matrix."""
    if len(c) <= 3:
        return dot(c[0], _cofactors(c)[0])
    return c[0][0] * determinant(tuple(row[1:] for row in add_outer(c, -1.0 / c[0][0], c[0])[1:]))


def _cofactors(c: Matrix) -> Matrix:
    """Of a symmetric matrix of up to three rows."""
    whole = [widened(row, tuple(range(len(c))), 3) for row in c] + [unit(3, i) for i in range(len(c), 3)]
    return symmetric(len(c), lambda i, j: cross(whole[i - 2], whole[i - 1])[j])


def founder_of(x: Vector, c: Matrix, log_det: Lanes) -> Founder:
    """A small matrix is inverted by cofactors: one division, and a short chain."""
    return Founder(x, scale(1.0 / determinant(c), _cofactors(c)) if len(c) <= 3 else invert(c)[0], log_det - len(x))


def distance_from(founder: Founder, x: Vector, c: Matrix) -> Lanes:
    """Twice the distance of a Gaussian, plus its `log_det`."""
    step, w = sub(x, founder.mean), founder.weight
    pull, size = matvec(w, step), len(x)
    across = sum(dot(w[i][i + 1 :], c[i][i + 1 :]) for i in range(size))
    return dot(step, pull) + (sum(w[i][i] * c[i][i] for i in range(size)) + 2.0 * across) + founder.constant


def enrol(member: Record, own_determinant: Lanes) -> None:
    member.log_det, member.distance, member.group = log(abs(own_determinant)), math.inf, 0


def join_if_nearer(member: Record, distance: Lanes, group: int) -> Lanes:
    """Returns twice the member's distance from its nearest founder so far."""
    old = member.distance, member.group
    member.distance, member.group = nearest = where(distance < old[0], (distance, group), old)
    return nearest[0] - member.log_det
