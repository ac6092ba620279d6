"""A state and its covariance, in the parameters that users know."""

import math
from typing import Any, NamedTuple

from ..build.records import axes_at, linear_in_position
from ..model.state import POSITION, QOP, SIZE, submatrix, widened
from ..physics.curvilinear import bend_of, deviate, project
from ..physics.helix import PARALLEL, helix, path_abreast, path_to_perigee, propagate, turn_rate
from ..simd import (
    Lanes,
    Mask,
    Matrix,
    Record,
    Vector,
    atan2,
    axpy,
    diagonal,
    dot,
    matvec,
    maximum,
    rint,
    scale,
    similarity,
    sqrt,
    sub,
    transpose,
    unit,
    unrolled,
    where,
)

_BY_QOP, _FIVE = unit(SIZE, QOP), tuple(range(SIZE))
_NEARLY_Z = 0.99
_SMALL = 0.03  # slopes, over sin(theta)


class Parameters(NamedTuple):
    values: Vector
    covariance: Matrix


class Conversion(NamedTuple):
    """Five parameters of a state, and the path on to where they hold; each with its derivatives by the state's five."""

    values: Vector
    rows: Matrix
    path: Lanes
    path_row: Vector


def conversion_of(reference: Record, x: Vector, values: Vector, rows: Matrix, path: Lanes) -> Conversion:
    """From the four parameters before q/p; and their rows, followed by the path's."""
    return Conversion((*values, reference.qop + x[QOP]), (*rows[:QOP], _BY_QOP), path, rows[QOP])


@unrolled
def converted(conversion: Conversion, c: Matrix) -> Parameters:
    return Parameters(conversion.values, similarity((*conversion.rows[:QOP], _BY_QOP), submatrix(c, _FIVE, _FIVE)))


def _track(reference: Record, x: Vector) -> Any:
    return deviate(reference.position, reference.direction, axes_at(reference), x)


def _path_to_line(position: Vector, direction: Vector, turn: Lanes, line: Record) -> Lanes:
    """From the perigee to a line along z, if this one nearly is; else the track must be near already."""
    *across, axis = line.axes
    abreast = axpy((position[2] - line.origin[2]) / axis[2], axis, sub(line.origin, position))
    path = where(abs(axis[2]) > _NEARLY_Z, path_abreast(direction, turn, abreast), 0.0)
    for _ in range(2):
        r, t = helix(position, direction, turn, path)
        offset, ahead, bend = (matvec(across, v) for v in (sub(r, line.origin), t, (-turn * t[1], turn * t[0], 0.0)))
        path -= dot(offset, ahead) / (dot(ahead, ahead) + dot(offset, bend))
    return path


@unrolled
def to_perigee(reference: Record, x: Vector, line: Record | None = None) -> Conversion:
    """(d0, z0, phi, theta, q/p), for a reference near the perigee: to the z axis, or a line's `origin` and `axes`."""
    state, qop, bz = _track(reference, x), reference.qop + x[QOP], reference.field[2]
    if line is None:
        origin, axes = (0.0,) * 3, diagonal((1.0,) * 3)
        path = path_to_perigee(state[0], state[1], turn_rate(qop, bz))
    else:
        origin, axes = line.origin, line.axes
        path = _path_to_line(state[0], state[1], turn_rate(qop, bz), line)
    r, t, variations = propagate(state, qop, bz, path)
    r, bend, sin2 = matvec(axes, sub(r, origin)), bend_of(t, qop, reference.field), dot(t[:2], t[:2])
    ahead, inverse_sin = matvec(axes[:2], t), 1.0 / sqrt(sin2)
    closing = -1.0 / (dot(ahead, ahead) + dot(r[:2], matvec(axes[:2], bend)))
    left, around = (scale(1.0 / sqrt(dot(v, v)), (-v[1], v[0])) for v in (ahead, t[:2]))
    columns = []
    for dr, dt in variations:
        ds = (dot(matvec(axes[:2], dr), ahead) + dot(r[:2], matvec(axes[:2], dt))) * closing
        dr, dt = matvec(axes, axpy(ds, t, dr)), axpy(ds, bend, dt)
        columns.append((dot(left, dr[:2]), dr[2], dot(around, dt[:2]) * inverse_sin, -dt[2] * inverse_sin, ds))
    values = dot(left, r[:2]), r[2], atan2(t[1], t[0]), atan2(sin2 * inverse_sin, t[2])
    return conversion_of(reference, x, values, transpose(columns), path)


@unrolled
def to_plane(reference: Record, x: Vector, frame: Matrix, z: Lanes) -> Conversion:
    """(x, y, tx, ty, q/p) at `z`, which is near the reference. All are in the axes of `frame`."""
    state, (*axes, normal) = _track(reference, x), frame
    bend = bend_of(state[1], reference.qop + x[QOP], reference.field)
    return conversion_of(reference, x, *project(scale(z, normal), normal, axes, state, bend))


class Meeting(NamedTuple):
    """Where a track meets its node's surface: the local coordinates and (a, b), with their rows of the Jacobian."""

    local: Vector
    by_local: Matrix
    slopes: Vector
    by_slopes: Matrix


def _on_surface(reference: Record, x: Vector, curls: Vector = None) -> Meeting:
    """`curls` are the changes of (a, b) for each mm, if they are known."""
    shift, *by_position = reference.shift
    curls = curls or matvec(axes_at(reference), bend_of(reference.direction, reference.qop, reference.field))
    by_angle = tuple((*scale(curl, tuple(by_position)), *unit(3, i)) for i, curl in enumerate(curls))
    a, b = (dot(row, x[:SIZE]) + curl * shift for row, curl in zip(by_angle, curls, strict=True))
    local = tuple(linear_in_position(coefficients, x) for coefficients in reference.local)
    by_local = tuple(widened(coefficients[1:], POSITION, SIZE) for coefficients in reference.local)
    return Meeting(local, by_local, (a, b), by_angle)


def _direction(reference: Record, met: Meeting) -> Vector:
    (u, v), (a, b) = axes_at(reference), met.slopes
    return axpy(a, u, axpy(b, v, reference.direction))


def _at_surface(reference: Record, x: Vector, values: Vector, rows: Matrix) -> Conversion:
    rows = *rows, widened(reference.shift[1:], POSITION, SIZE)
    return conversion_of(reference, x, values, rows, linear_in_position(reference.shift, x))


def _polar(reference: Record, x: Vector, met: Meeting, phi: Lanes, theta: Lanes, inverse_sin: Lanes) -> Conversion:
    rows = *met.by_local, scale(inverse_sin, met.by_slopes[0]), scale(-1.0, met.by_slopes[1])
    return _at_surface(reference, x, (*met.local, phi, theta), rows)


@unrolled
def polar_conversion(reference: Record, x: Vector) -> Conversion:
    """(loc0, loc1, phi, theta, q/p) on the node's surface."""
    met = _on_surface(reference, x)
    t = _direction(reference, met)
    sin = sqrt(dot(t[:2], t[:2]))
    return _polar(reference, x, met, atan2(t[1], t[0]), atan2(sin, t[2]), 1.0 / maximum(sin, PARALLEL))


class Heading(NamedTuple):
    """Of a helix about z, where its path is 0."""

    phi: Lanes
    theta: Lanes
    sin: Lanes
    cos: Lanes
    turn: Lanes


@unrolled
def heading_of(direction: Vector, turn: Lanes) -> Heading:
    sin = sqrt(dot(direction[:2], direction[:2]))
    return Heading(atan2(direction[1], direction[0]), atan2(sin, direction[2]), sin, direction[2], turn)


def _small_arctan(x: Lanes) -> Lanes:
    return x - x * (x * x) * (1 / 3 - 0.2 * x * x)


def polar_near_helix(reference: Record, x: Vector, helix: Heading) -> tuple[Conversion, Mask]:
    """`polar_conversion` by series, for a reference on the `helix`; and the lanes in which they hold, to 1e-8."""
    met = _on_surface(reference, x, (helix.turn * helix.sin, 0.0))
    a, b = met.slopes
    inverse = 1.0 / (helix.sin - b * helix.cos)
    tan = a * inverse
    shrink = tan * tan * (0.5 - 0.375 * tan * tan)
    longer = a * tan * (0.5 - 0.125 * tan * tan)  # what the slope a adds to the direction's part across z
    tilt = (longer * helix.cos - b) * (1.0 - longer * helix.sin)
    phi = helix.phi + helix.turn * reference.path + _small_arctan(tan)
    angles = phi - 2 * math.pi * rint(phi * (0.5 / math.pi)), helix.theta + _small_arctan(tilt)
    return _polar(reference, x, met, *angles, inverse - inverse * shrink), abs(a) + abs(b) < _SMALL * helix.sin


@unrolled
def sloped_conversion(reference: Record, x: Vector, frame: Matrix) -> Conversion:
    """(loc0, loc1, tx, ty, q/p) on the node's surface."""
    local, rows, _, by_angle = met = _on_surface(reference, x)
    t, axes = matvec(frame, _direction(reference, met)), [matvec(frame, axis) for axis in axes_at(reference)]
    inverse = 1.0 / t[2]
    slopes = scale(inverse, t[:2])
    for i, slope in enumerate(slopes):
        by_a, by_b = ((axis[i] - slope * axis[2]) * inverse for axis in axes)
        rows = *rows, axpy(by_a, by_angle[0], scale(by_b, by_angle[1]))
    return _at_surface(reference, x, (*local, *slopes), rows)
