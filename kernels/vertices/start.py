"""Reading a vertex's prongs, and the place from which its fit starts.

Two helices cross twice in x and y. A decay starts from the crossing at which they agree in z, and which is not beyond
their first hits.
"""

import math

from ..carrying.departures import departure_of, stated_at
from ..model.block import fail
from ..model.state import SIZE, submatrix
from ..physics.helix import helix, path_abreast, turn_rate
from ..simd import (
    Array,
    Ints,
    Lanes,
    Mask,
    Record,
    Vector,
    add,
    copysign,
    dot,
    gather,
    gather_row,
    isfinite,
    load,
    maximum,
    minimum,
    pack,
    scale,
    splat,
    sqrt,
    stage,
    store,
    sub,
    unrolled,
    where,
)
from ..status import Status
from .records import most_prongs

_ALIKE = 1e-14  # squared difference of direction, and of curvature per mm, below which two tracks are parallel
_SLACK, _DOWNSTREAM = 10.0, 0.3  # mm by which a vertex may lie beyond a first hit, and the cost of each mm more


@unrolled
def _take_particle(prong: Record, row: Vector) -> None:
    prong.mass, prong.charge, prong.inverse_charge = row[0], row[1], 1.0 / row[1]


@unrolled
def _take(prong: Record, departure: tuple, status: Lanes, listed: Mask) -> Mask:
    """Returns whether the track has a result."""
    position, direction, qop, c, field = departure
    packed, five = pack(submatrix(c, tuple(range(SIZE)), tuple(range(SIZE)))), range(SIZE)
    sound = (status == 0) & isfinite(sum((*position, *direction, qop, prong.mass, *packed)))
    for i in five:
        sound &= c[i][i] > 0
    prong.start, prong.heading, prong.qop, prong.stated, prong.bz = position, direction, qop, packed, field[2]
    prong.used, prong.refit, prong.weight = listed & sound, (0.0, 0.0, 0.0), 1.0
    return sound


@stage
def read_prongs(
    vertex: Record,
    rules: Record,
    field: Record | None,
    grid: Array | None,
    stated: Record,
    tracks: Array,
    hypotheses: Array,
    prongs: Array,
) -> None:
    """`tracks` has each prong's row in the `stated` columns, or -1. `hypotheses` has a mass and a charge
    for each prong, or for all.
    """
    used, failed = splat(0), splat(False)
    for i in range(most_prongs(vertex)):
        listed = i < load(vertex.prongs)
        place = where(listed, load(vertex.first) + i, 0)
        row = gather(tracks, place)
        _take_particle(prongs[i], gather_row(hypotheses, minimum(place, len(hypotheses) - 1), 2))
        departure = departure_of(rules, field, grid, stated, maximum(row, 0), prongs[i])
        status = where(row < 0, 1.0, stated_at(stated, maximum(row, 0))[0])
        failed |= ~_take(prongs[i], departure, status, listed) & listed
        used += load(prongs[i].used)
    fail(vertex, failed & (not rules.adaptive), Status.BAD_TRACK)
    fail(vertex, used < 2 - rules.has_beam, Status.TOO_FEW_TRACKS)


@unrolled
def _circle(prong: Record) -> tuple:
    return prong.start, prong.heading, turn_rate(prong.qop, prong.bz)


@unrolled
def _differ(first: tuple, second: tuple) -> Mask:
    gap = *sub(first[1], second[1]), first[2] - second[2]
    return dot(gap, gap) > _ALIKE


@unrolled
def _crossings(first: tuple, second: tuple) -> tuple[Vector, Vector]:
    """The points of the first helix at which it crosses the second in x and y, or else comes near to it.

    A circle of curvature k is k |e|^2 = 2 e . left, for an offset e from its start. The first has the points
    e = (m ahead + k m^2 left / 2) / (1 + k^2 m^2 / 4), which put into the second give a quadratic in m.
    """
    frames = []
    for _, (x, y, _), turn in first, second:
        inverse = 1.0 / sqrt(x * x + y * y)
        frames.append(((x * inverse, y * inverse), (-y * inverse, x * inverse), turn * inverse))
    (ahead, left, k), (_, other_left, other_k) = frames
    offset = sub(first[0], second[0])[:2]
    gradient = scale(2.0, sub(scale(other_k, offset), other_left))
    c = other_k * dot(offset, offset) - 2.0 * dot(other_left, offset)
    a, b = 0.25 * c * k * k + other_k + 0.5 * k * dot(gradient, left), dot(gradient, ahead)
    q = -0.5 * (b + copysign(sqrt(maximum(b * b - 4.0 * a * c, 0.0)), b))
    points = []
    for m in c / q, q / a:
        e = scale(m / (1.0 + 0.25 * (k * m) ** 2), add(ahead, scale(0.5 * k * m, left)))
        points.append((*add(first[0][:2], e), first[0][2] + first[1][2] * path_abreast(first[1], first[2], e)))
    return points[0], points[1]


def _path_to(circle: tuple, point: Vector) -> Lanes:
    start, direction, turn = circle
    offset = sub(point, start)
    return where(turn == 0, dot(offset, direction), path_abreast(direction, turn, offset))


@unrolled
def _cost(prong: Record, rules: Record, point: Vector) -> Lanes:
    circle = _circle(prong)
    path = _path_to(circle, point)
    gap = sub(helix(circle[0], circle[1], circle[2], path)[0], point)
    beyond = where(rules.at_first_hits, _DOWNSTREAM * maximum(path - _SLACK, 0.0), 0.0)
    return where(prong.used, sqrt(dot(gap, gap)) + beyond, 0.0)


@unrolled
def _set_out(prong: Record, point: Vector) -> None:
    prong.path = where(prong.used, _path_to(_circle(prong), point), 0.0)


@unrolled
def _survey(prong: Record, count: Ints, pair: tuple, total: Vector, differ: Mask) -> tuple:
    """Keep the first two prongs, the sum of all the starts, and whether any is not parallel to the first."""
    own = _circle(prong)
    pair = where(prong.used & (count == 0), own, pair[0]), where(prong.used & (count == 1), own, pair[1])
    total = where(prong.used, add(total, prong.start), total)
    return count + prong.used, pair, total, differ | (prong.used & _differ(pair[0], own))


@stage
def seed_vertex(vertex: Record, rules: Record, prongs: Array) -> None:
    """Whichever is nearest to all the prongs: the mean of their starts, or a crossing of the first two."""
    nothing = splat(((0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0.0))
    count, pair, total, differ = splat(0), (nothing, nothing), nothing[0], splat(False)
    for i in range(most_prongs(vertex)):
        count, pair, total, differ = _survey(prongs[i], count, pair, total, differ)
    fail(vertex, ~differ & (not rules.has_beam), Status.SINGULAR)
    best, least = scale(1.0 / (1.0 * count), total), splat(math.inf)
    for point in (best,) + _crossings(pair[0], pair[1]):
        cost = splat(0.0)
        for i in range(most_prongs(vertex)):
            cost += _cost(prongs[i], rules, point)
        best, least = where(cost < least, (point, cost), (best, least))
    store(vertex.position, best)
    for i in range(most_prongs(vertex)):
        _set_out(prongs[i], best)
