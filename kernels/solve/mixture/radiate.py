"""Carrying a mixture inward through a radiator: splitting it, and grouping the parts for `merging`.

Each of K parents has a child for each of the T terms of the loss, and the K T children must become K components again.
A child differs from its parent only in the mean and variance of q/p, so none is ever built. Its distance from a founder
(see `divergence`) is a quadratic in that change, with coefficients that all siblings share, and a group's moments
follow from three sums for each parent. Both are linear in the parent's moments, which are taken once.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...model.state import KINKED, A, B, part, submatrix
from ...simd import (
    Array,
    Ints,
    Lanes,
    Record,
    Vector,
    add_outer,
    any_lane,
    dense,
    dot,
    lane_record,
    load,
    matvec,
    maximum,
    minimum,
    pack,
    rough_log,
    routine,
    scale,
    splat,
    sub,
    symmetric,
    tagged,
    unpack,
    unrolled,
    where,
)
from .components import heaviest, with_more_qop
from .divergence import determinant, founder_of

_FAR = 1e300
_NEARER = 1e-6  # taken off every distance, so that rounding gives no founder a claim to found again


def brood_type(terms: int, size: int) -> np.dtype:
    """A parent's children."""
    return lane_record(
        qop=(),  # after the radiator: of this they lose their fractions
        weight=(),  # the parent's; and its first two moments, about the heaviest parent's mean
        x=size,
        square=size * (size + 1) // 2,
        shift=(),  # the weighted change of q/p, of those in the group at hand
        log_det=terms,
        distance=terms,  # twice that from the nearest founder so far, tagged with the founder's group
    )


class Family(NamedTuple):
    parents: Array  # K components
    broods: Array  # K `brood_type`
    losses: Array  # T LOSS


class Yardstick(NamedTuple):
    """Twice the distance from a founder, plus a Gaussian's `log_det`, as a sum over that one's marginal moments.

    The marginal is in the angles and q/p. The angles tell apart equal losses in different layers.
    """

    constant: Lanes
    by_x: Vector
    by_square: Vector  # packed


def terms_of(brood: Record, losses: Array) -> list[Record]:
    return [losses[j] for j in range(len(brood.distance))]


@unrolled
def _prepare(loss: Record) -> None:
    """Set `fractions`: the mean and the mean square of z - 1."""
    shift = loss.mean - 1.0
    loss.fractions = shift, shift * shift + loss.variance


@unrolled
def mean_of(parents: Array, parent: Ints) -> Vector:
    return parents[parent].x


@dense
def _bear(parent: Record, brood: Record, losses: Array, centre: Vector, no_group: int) -> None:
    c, brood.weight = unpack(parent.c), parent.weight
    brood.x = x = sub(parent.x, centre)
    brood.square = pack(add_outer(c, 1.0, x))
    own, by_variance = (
        determinant(submatrix(c, KINKED, KINKED)),
        determinant(submatrix(c, (A, B), (A, B))) * brood.qop**2,
    )
    sizes = (abs(own + by_variance * loss.variance) for loss in terms_of(brood, losses))
    brood.log_det = [rough_log(size, 0.2 * _NEARER) + _NEARER for size in sizes]
    brood.distance = [tagged(splat(_FAR), no_group)] * len(brood.distance)


@unrolled
def _found(family: Family, parent: Ints, term: Ints) -> Yardstick:
    brood, loss, c = family.broods[parent], family.losses[term], unpack(family.parents[parent].c)
    x, c = with_more_qop(brood.x, c, loss.fractions[0] * brood.qop, loss.variance * brood.qop**2)
    log_det = sum(where(term == j, own, 0.0) for j, own in enumerate(brood.log_det)) - _NEARER
    mean, w, constant = founder_of(part(x, KINKED), submatrix(c, KINKED, KINKED), log_det)
    pull, doubled = matvec(w, mean), symmetric(len(w), lambda i, j: w[i][j] * (1.0 if i == j else 2.0))
    return Yardstick(constant + dot(mean, pull), scale(-2.0, pull), pack(doubled))


def _claims(distances: Vector, terms: list[Record], by_weight: bool) -> Vector:
    """Of the children to found the next group, but for their parent's weight."""
    pairs = zip(terms, distances, strict=True)
    return tuple(where(far > 0, loss.weight, 0.0) if by_weight else loss.weight * far for loss, far in pairs)


@dense
def _join_if_nearer(brood: Record, losses: Array, founder: Yardstick, group: int) -> Lanes:
    """Returns the strongest claim of these children."""
    x, square = part(brood.x, KINKED), pack(submatrix(unpack(brood.square), KINKED, KINKED))
    distance = dot(founder.by_square, square) + dot((1.0, *founder.by_x), (founder.constant, *x))
    *by_angles, by_qop = unpack(founder.by_square)[-1]
    slope = dot((1.0, *by_angles, by_qop, by_qop), (founder.by_x[-1], *x, x[-1]))
    by_fractions, terms = (brood.qop * slope, brood.qop**2 * by_qop), terms_of(brood, losses)
    brood.distance = distances = [
        minimum(tagged(dot((1.0, *by_fractions), (distance - own, *loss.fractions)), group), nearest)
        for loss, own, nearest in zip(terms, brood.log_det, brood.distance, strict=True)
    ]
    return brood.weight * functools.reduce(maximum, _claims(distances, terms, False))


@unrolled
def _join_if_founder(brood: Record, losses: Array, term: Ints, group: int) -> Lanes:
    """As `_join_if_nearer`, for founders that stay alone. `term` is negative where this is not the founder's parent."""
    brood.distance = [where(term == j, tagged(splat(-1.0), group), far) for j, far in enumerate(brood.distance)]
    return brood.weight * functools.reduce(maximum, _claims(brood.distance, terms_of(brood, losses), True))


@unrolled
def _strongest_term(family: Family, parent: Ints, by_weight: bool) -> Ints:
    brood = family.broods[parent]
    claims = _claims(brood.distance, terms_of(brood, family.losses), by_weight)
    best = [(claim, j) for j, claim in enumerate(claims)]
    while len(best) > 1:  # in pairs, since all else waits for it
        pairs = zip(best[::2], best[1::2], strict=False)
        best = [where(b[0] > a[0], b, a) for a, b in pairs] + best[len(best) // 2 * 2 :]
    return splat(best[0][1])


@routine
def in_use(parents: Array) -> int:
    """How many there are, up to the last that has weight in any lane. A mixture starts with one."""
    count = len(parents)
    while count > 1 and not any_lane(load(parents[count - 1].weight) > 0.0):
        count -= 1
    return count


@routine
def form_groups(family: Family, by_weight: bool) -> None:
    """Choose K founders, and let every child join the nearest.

    If `by_weight`, the founders are the heaviest children, and the rest are left out.
    """
    (parents, broods, losses), count = family, in_use(family.parents)
    for j in range(len(losses)):
        _prepare(losses[j])
    parent, term = heaviest(parents, count), heaviest(losses, len(losses))
    centre = mean_of(parents, parent)
    for p in range(count):
        _bear(parents[p], broods[p], losses, centre, len(parents))
    for k in range(len(parents)):
        strongest = splat(0.0), parent
        if by_weight:
            for p in range(count):
                claim = _join_if_founder(broods[p], losses, where(parent == p, term, -1), k)
                strongest = where(claim > strongest[0], (claim, p), strongest)
            own = _strongest_term(family, strongest[1], True)
        else:
            founder = _found(family, parent, term)
            for p in range(count):
                claim = _join_if_nearer(broods[p], losses, founder, k)
                strongest = where(claim > strongest[0], (claim, p), strongest)
            own = _strongest_term(family, strongest[1], False)
        parent, term = strongest[1], where(strongest[0] > 0.0, own, term)
