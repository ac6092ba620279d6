"""The coordinates in which every fit is linearised.

A reference is a point, a unit direction T and q/p. With U horizontal and V = T x U, a nearby
track is (u, v, a, b, dq): it passes through the point + u U + v V along T + a U + b V. Unlike
azimuth and polar angle, these are regular for every direction and every incidence.
"""

from typing import Any

from ..simd import Lanes, Matrix, Vector, axpy, cross, dot, matvec, scale, sqrt, sub, transpose, unrolled, where
from .helix import LIGHT, PARALLEL, arc_factors, turn_rate, varied_on_helix

NOTHING = (0.0, 0.0, 0.0)


@unrolled
def axes_of(direction: Vector) -> tuple[Vector, Vector]:
    sin2 = direction[0] ** 2 + direction[1] ** 2
    inverse, along_z = 1.0 / sqrt(sin2 + 1e-37), sin2 < PARALLEL**2
    u = (where(along_z, 0.0, -direction[1] * inverse), where(along_z, 1.0, direction[0] * inverse), 0.0)
    return u, cross(direction, u)


@unrolled
def bend_of(direction: Vector, qop: Lanes, field: Vector) -> Vector:
    """The change of direction per mm, in a field in tesla."""
    return scale(LIGHT * qop, cross(direction, field))


@unrolled
def deviate(position: Vector, direction: Vector, axes: Any, x: Vector) -> Any:
    """The track `x` as propagators take it: position, direction, and their variations by each of its coordinates."""
    (u, v), (by_u, by_v, a, b, *_) = axes, x
    inverse = 1.0 / sqrt(1.0 + a**2 + b**2)
    turned = scale(inverse, axpy(a, u, axpy(b, v, direction)))
    by_a, by_b = (scale(inverse, axpy(-slope * inverse, turned, axis)) for slope, axis in ((a, u), (b, v)))
    variations = (u, NOTHING), (v, NOTHING), (NOTHING, by_a), (NOTHING, by_b), (NOTHING, NOTHING)
    return axpy(by_u, u, axpy(by_v, v, position)), turned, variations


def _on_plane(normal: Vector, duals: Any, inverse: Lanes, curls: Vector, extra: Lanes, variations: Any) -> Matrix:
    """How two coordinates, two slopes and the path change with each variation, once it is carried on to a plane."""
    columns = []
    for dr, dt in variations:
        ds = -dot(normal, dr) * inverse
        tilts = [dot(dual, dt) * inverse + curl * ds for dual, curl in zip(duals, curls, strict=True)]
        columns.append((*(dot(dual, dr) + extra * dot(dual, dt) for dual in duals), *tilts, ds))
    return transpose(columns)


@unrolled
def project(origin: Vector, normal: Vector, axes: Any, state: Any, bend: Vector) -> tuple[Vector, Matrix, Lanes]:
    """Carry a state that is close to a plane onto it.

    Returns its two coordinates and two slopes along `axes`, the derivatives by each variation of those and of the
    extra path (a row each), and that path.
    """
    position, direction, variations = state
    offset, inverse = sub(position, origin), 1.0 / dot(normal, direction)
    extra = -dot(normal, offset) * inverse
    slopes = [dot(axis, direction) * inverse for axis in axes]
    duals = [axpy(-slope, normal, axis) for slope, axis in zip(slopes, axes, strict=True)]
    curls = [dot(dual, bend) * inverse for dual in duals]
    arrived = (slope + curl * extra for slope, curl in zip(slopes, curls, strict=True))
    rows = _on_plane(normal, duals, inverse, curls, extra, variations)
    offset = axpy(0.5 * extra * extra, bend, offset)
    return (*(dot(dual, offset) for dual in duals), *arrived), rows, extra


@unrolled
def helix_jacobian(sin: Lanes, cos: Lanes, qop: Lanes, bz: Lanes, path: Lanes, error: float | None = None) -> Matrix:
    """What `project` makes of `helix.propagate` between two references on one helix, of polar angle (sin, cos).

    In axes that turn with the track, both references have the same T, U and V, and most terms fold away. For
    `error`, see `arc_factors`.
    """
    direction, axes = (sin, 0.0, cos), ((0.0, 1.0, 0.0), (-cos, 0.0, sin))
    variations, arc = deviate(NOTHING, direction, axes, (0.0,) * 5)[2], arc_factors(turn_rate(qop, bz), path, error)
    curls = matvec(axes, bend_of(direction, qop, (0.0, 0.0, bz)))
    return _on_plane(direction, axes, 1.0, curls, 0.0, varied_on_helix(direction, bz, path, arc, variations, True))
