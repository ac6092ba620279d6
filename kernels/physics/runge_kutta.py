"""Propagation through any field: fourth-order Runge-Kutta-Nystrom, with the derivative of every step.

The equation is du/ds = k u x B(x), dx/ds = u, with k = LIGHT q/p. A variation is a pair
(dx, du). Of those that a caller passes, the last goes with a unit change of q/p and the others with
none. Steps end on the boundary of the field's volume, so each sees a continuous field.
"""

import math
from typing import Any

from ..simd import (
    Array,
    Ints,
    Lanes,
    Mask,
    Matrix,
    Record,
    Vector,
    add,
    any_lane,
    axpy,
    clip,
    copysign,
    cross,
    dense,
    dot,
    isfinite,
    lane_record,
    load,
    matvec,
    maximum,
    minimum,
    rarely,
    restash,
    routine,
    scale,
    splat,
    sqrt,
    stash,
    store,
    sub,
    transpose,
    unrolled,
    unstash,
    where,
)
from .field import ON_BOUNDARY, STIFFEST, Volume, contains, lookup, next_boundary
from .helix import LIGHT

MAX_STEPS = 10_000
_SHORTEST_STEP = 0.01  # mm; accepted whatever its error

# The field along a first step, looked up in advance. Within one step each lookup waits for the one before, so a caller
# with many steps to take does better to make each of the three for all of them together.
OPENING = lane_record(x=3, u=3, k=(), h=(), start=3, middle=3, gradient=(3, 3), end=3)


@unrolled
def _first_guess(field: Record, b: Vector, k: Lanes, left: Lanes) -> Lanes:
    """The longest step that the bending allows: its error is about h (h k B)^4 / 100."""
    longest, bend2, room = minimum(abs(left), field.longest_step), k * k * dot(b, b), 60.0 * field.tolerance
    too_long = longest * (longest * longest * bend2) ** 2 > room
    return rarely(too_long, lambda: (sqrt(sqrt(room / longest) / bend2),), (longest,))[0]


@unrolled
def _taken(h: Lanes, moving: Mask, accepted: Mask) -> Lanes:
    """`h` where it is accepted. As a branch, which lets the step begin before its error is known."""
    return rarely(moving & ~accepted, lambda: (0.0,), (where(moving, h, 0.0),))[0]


@unrolled
def _midpoint(x: Vector, u: Vector, k: Lanes, h: Lanes, b: Vector) -> Vector:
    return axpy(0.125 * h * h * k, cross(u, b), axpy(0.5 * h, u, x))


@unrolled
def _stages(u: Vector, k: Lanes, h: Lanes, start: Vector, middle: Vector) -> tuple[Matrix, Matrix]:
    """The direction at each of the four stages, and u x B at the first three."""
    directions, forces = [u], []
    for b, reach in ((start, 0.5 * h * k), (middle, 0.5 * h * k), (middle, h * k)):
        forces.append(cross(directions[-1], b))
        directions.append(axpy(reach, forces[-1], u))
    return tuple(directions), tuple(forces)


@unrolled
def _endpoint(x: Vector, u: Vector, k: Lanes, h: Lanes, stages: Any) -> Vector:
    return axpy(0.5 * h * h * k, stages[1][2], axpy(h, u, x))


@unrolled
def _error(k: Lanes, h: Lanes, start: Vector, middle: Vector, end: Vector) -> Lanes:
    """The step's position error, from the angles that the field and its two differences bend by."""
    first, second = sub(end, start), axpy(-2.0, middle, add(start, end))
    turn = abs(h * k)
    smooth = turn * (turn * dot(middle, middle) + sqrt(dot(first, first)))
    return abs(h) * (turn * sqrt(dot(second, second)) / 12.0 + smooth * smooth / 100.0)


@unrolled
def _combine(x: Vector, u: Vector, h: Lanes, weight: Lanes, forces: Any) -> tuple[Vector, Vector]:
    inner = add(forces[1], forces[2])
    early = add(forces[0], inner)
    return axpy(h * weight, early, axpy(h, u, x)), axpy(weight, add(add(early, inner), forces[3]), u)


@dense
def _advance(
    state: Any, held: Ints, k: Lanes, rate: Lanes, h: Lanes, stages: Any, samples: Matrix, gradient: Matrix
) -> Any:
    """One step. The state's variations are `held` in a stash.

    `rate` is dk / d(q/p); `samples` are B at the start, middle and end.
    """
    x, u, variations = state
    fields = [samples[i] for i in (0, 1, 1, 2)]
    directions, forces = stages[0], (*stages[1], cross(stages[0][3], fields[3]))
    # The derivative of k u x B by position. It is a small term, so all stages take it at the middle.
    mean = scale(0.5 * k, add(directions[1], directions[2]))
    focusing = transpose([cross(mean, column) for column in transpose(gradient)])
    bends, half = [scale(k, b) for b in fields], 0.5 * h

    def varied(dx: Vector, du: Vector, dk: Lanes) -> tuple[Vector, Vector]:
        pull = matvec(focusing, axpy(half, axpy(dk * h / 3.0, forces[0], du), dx))

        def force(stage: int, turned: Vector) -> Vector:
            (a, b, c), (p, q, r), base = turned, bends[stage], axpy(dk, forces[stage], pull)
            return base[0] + b * r - c * q, base[1] + c * p - a * r, base[2] + a * q - b * p

        f0 = force(0, du)
        f1 = force(1, axpy(half, f0, du))
        f2 = force(2, axpy(half, f1, du))
        f3 = force(3, axpy(h, f2, du))
        return _combine(dx, du, h, h / 6.0, (f0, f1, f2, f3))

    position, direction = _combine(x, u, h, h * k / 6.0, forces)
    *others, by_qop = unstash(held, variations)
    by_qop = varied(by_qop[0], by_qop[1], rate)
    restash(held, (*(varied(dx, du, 0.0) for dx, du in others), by_qop))
    return position, direction, variations


@unrolled
def _cross_boundary(state: Any, held: Ints, jump: Vector, normal: Vector, lanes: Mask) -> None:
    """A displaced track meets the boundary later, and misses du/ds = `jump` meanwhile: edge focusing."""
    inverse, variations = 1.0 / dot(normal, state[1]), unstash(held, state[2])
    restash(held, [(dx, where(lanes, axpy(dot(normal, dx) * inverse, jump, du), du)) for dx, du in variations])


@unrolled
def _finish(state: Any, failed: Mask) -> Any:
    excess = dot(state[1], state[1]) - 1.0  # so small that a series gives the direction its length again
    return where(failed, math.nan, state[0]), scale(1.0 + excess * (0.375 * excess - 0.5), state[1]), state[2]


@unrolled
def open_step(opening: Record, state: Any, qop: Lanes, path: Lanes) -> None:
    """Say which way `look_along` is to look: that of `propagate`, if it starts well inside the field."""
    opening.x, opening.u, opening.k, opening.h = state[0], state[1], LIGHT * qop, path


@unrolled
def _choose_middle(field: Record, step: Record) -> Vector:
    """Shorten the step to what the field at its start allows, and return its midpoint."""
    step.h = copysign(_first_guess(field, step.start, step.k, abs(step.h)), step.h)
    return _midpoint(step.x, step.u, step.k, step.h, step.start)


@unrolled
def _end_of(step: Record) -> Vector:
    return _endpoint(step.x, step.u, step.k, step.h, _stages(step.u, step.k, step.h, step.start, step.middle))


@routine
def look_along(field: Record, nodes: Array, openings: Array, count: int) -> None:
    for n in range(count):
        store(openings[n].start, lookup(field, nodes, load(openings[n].x))[0])
    for n in range(count):
        middle, gradient = lookup(field, nodes, _choose_middle(field, openings[n]))
        store(openings[n].middle, middle)
        store(openings[n].gradient, gradient)
    for n in range(count):
        store(openings[n].end, lookup(field, nodes, _end_of(openings[n]))[0])


@routine
def _field_at_start(field: Record, nodes: Array, x: Vector, opening: Record | None) -> Vector:
    if opening is None:
        return lookup(field, nodes, x)[0]
    return load(opening.start)


@routine
def _sample(
    field: Record, nodes: Array, state: Any, k: Lanes, h: Lanes, start: Vector, opening: Record | None, is_first: bool
) -> tuple[Vector, Matrix, Vector]:
    """B in the middle of a step, its gradient there, and B at the end."""
    if opening is not None:
        if is_first and not any_lane((h != load(opening.h)) | (k != load(opening.k))):
            return load(opening.middle), load(opening.gradient), load(opening.end)
    middle, gradient = lookup(field, nodes, _midpoint(state[0], state[1], k, h, start))
    end = lookup(field, nodes, _endpoint(state[0], state[1], k, h, _stages(state[1], k, h, start, middle)))[0]
    return middle, gradient, end


@routine
def propagate_held(
    field: Record,
    nodes: Array,
    volume: Volume,
    state: Any,
    held: Ints,
    qop: Lanes,
    path: Lanes,
    opening: Record | None,
) -> Any:
    """As `propagate`, but the variations are `held` in a stash, and the state's own give only their shape.

    An `opening` changes no bit of the result.
    """
    sense = copysign(1.0, path)
    left = where(isfinite(path), abs(path), 0.0)
    inside = contains(volume, axpy(-2 * ON_BOUNDARY * sense, state[1], state[0]))
    start = _field_at_start(field, nodes, state[0], opening)
    allowed = splat(math.inf)
    busy = left > 0
    for step in range(MAX_STEPS):
        rate = where(inside, LIGHT, 0.0)
        k = rate * qop
        length = where(inside, minimum(_first_guess(field, start, k, left), allowed), left)
        near = busy & ~(inside & contains(volume, state[0], length + 4 * ON_BOUNDARY))
        moving = busy
        if any_lane(near):
            distance, normal = next_boundary(volume, state[0], scale(sense, state[1]), inside)
            crossing = near & (abs(distance) < ON_BOUNDARY)
            jump = scale(where(inside, -LIGHT, LIGHT) * qop, cross(state[1], start))
            _cross_boundary(state, held, jump, normal, crossing)
            inside, moving = inside ^ crossing, busy & ~crossing
            length = where(near, minimum(length, maximum(distance, -length)), length)

        h = sense * length
        middle, gradient, end = _sample(field, nodes, state, k, h, start, opening, step == 0)
        stages = _stages(state[1], k, h, start, middle)
        error = _error(rate * maximum(STIFFEST, abs(qop)), h, start, middle, end)
        accepted = moving & ~((error > field.tolerance) & (length > _SHORTEST_STEP))
        if any_lane(accepted):
            state = _advance(state, held, k, rate, _taken(h, moving, accepted), stages, (start, middle, end), gradient)
            start = where(accepted, end, start)
            left = where(accepted, left - length, left)
        busy = busy & (left > 0)
        if not any_lane(busy):
            break
        change = clip(0.8 * sqrt(sqrt(field.tolerance / error)), 0.1, 4.0)
        allowed = where(moving, where(accepted & (change == 4.0), math.inf, abs(length) * change), allowed)
    return _finish(state, busy | ~isfinite(path)), where(inside, start, 0.0)


@routine
def propagate(field: Record, nodes: Array, volume: Volume, state: Any, qop: Lanes, path: Lanes) -> Any:
    """`state` = (position, unit direction, variations) after `path` mm, forward or backward; and B there.

    The field acts within `volume`. The position is NaN if MAX_STEPS did not suffice.
    """
    held = stash(state[2])
    (position, direction, variations), b = propagate_held(field, nodes, volume, state, held, qop, path, None)
    return (position, direction, unstash(held, variations)), b
