"""Exact motion in a uniform field along z, zero included.

`turn` is the angle by which the direction turns about z, anticlockwise, per mm of path.
"""

from typing import Any

from ..simd import (
    Lanes,
    Vector,
    add,
    arc_functions,
    asin,
    atan2,
    axpy,
    rough_asin_ratio,
    short_arc_functions,
    sqrt,
    unrolled,
    where,
)

LIGHT = 0.299792458e-3  # GeV per tesla and mm
PARALLEL = 1e-9  # sin(theta) below which a track has no azimuth


@unrolled
def turn_rate(qop: Lanes, bz: Lanes) -> Lanes:
    return -LIGHT * bz * qop


def _rotated(cos: Lanes, sin: Lanes, along_z: Lanes, a: Vector) -> Vector:
    return cos * a[0] - sin * a[1], cos * a[1] + sin * a[0], along_z * a[2]


@unrolled
def arc_factors(turn: Lanes, path: Lanes, error: float | None = None) -> tuple[Lanes, ...]:
    """cos and sin of the angle turned; the advance ahead and to the left; and their derivatives by `turn`.

    With an `error` they are quicker, and hold only up to a quarter turn: see `short_arc_functions`.
    """
    angle = turn * path
    sin, cos, odd, even = arc_functions(angle) if error is None else short_arc_functions(angle, error)
    sinc, square = 1.0 - angle * angle * odd, path * path
    return cos, sin, path * sinc, path * angle * even, square * angle * (odd - even), square * (sinc - even)


@unrolled
def varied_on_helix(direction: Vector, bz: Lanes, path: Lanes, arc: Vector, variations: Any, turned: bool) -> Any:
    """For each variation (d position, d direction) of the start, that of the end. The last goes with a unit of q/p.

    `arc` is from `arc_factors`. If `turned`, the result is in axes that have turned about z with the track.
    """
    cos, sin, ahead, left, d_ahead, d_left = arc
    # Each pair is a turn about z, with a stretch.
    moved, steered, by_turn, carried = (1.0, 0.0), (ahead, left), (d_ahead, d_left), (cos, sin)
    if turned:
        by_turn = _rotated(cos, -sin, 0.0, (*by_turn, 0.0))[:2]
        moved, steered, carried = (cos, -sin), (ahead, -left), (1.0, 0.0)
    ends = [
        (add(_rotated(*moved, 1.0, dr), _rotated(*steered, path, dt)), _rotated(*carried, 1.0, dt))
        for dr, dt in variations
    ]
    bent = _rotated(*by_turn, 0.0, direction), _rotated(0.0, path, 0.0, _rotated(*carried, 1.0, direction))
    return (*ends[:-1], axpy(turn_rate(1.0, bz), bent, ends[-1]))


def _end_of_arc(position: Vector, direction: Vector, path: Lanes, arc: Vector) -> tuple[Vector, Vector]:
    cos, sin, ahead, left, _, _ = arc
    return add(position, _rotated(ahead, left, path, direction)), _rotated(cos, sin, 1.0, direction)


@unrolled
def helix(position: Vector, direction: Vector, turn: Lanes, path: Lanes) -> tuple[Vector, Vector]:
    """Position and direction after `path` mm."""
    return _end_of_arc(position, direction, path, arc_factors(turn, path))


def along_arc(state: Any, bz: Lanes, path: Lanes, arc: Vector) -> Any:
    """`propagate`, given the `arc_factors`."""
    position, direction, variations = state
    return *_end_of_arc(position, direction, path, arc), varied_on_helix(direction, bz, path, arc, variations, False)


@unrolled
def propagate(state: Any, qop: Lanes, bz: Lanes, path: Lanes) -> Any:
    """`state` = (position, unit direction, variations) after `path` mm."""
    return along_arc(state, bz, path, arc_factors(turn_rate(qop, bz), path))


@unrolled
def path_abreast(direction: Vector, turn: Lanes, offset: Vector, rough: bool = False) -> Lanes:
    """The path, within half a turn either way, to where the track passes nearest in x-y to a point `offset` away."""
    sin2 = direction[0] ** 2 + direction[1] ** 2
    ahead = offset[0] * direction[0] + offset[1] * direction[1]
    left = offset[1] * direction[0] - offset[0] * direction[1]
    straight = abs(turn) < 1e-30
    path = where(straight, ahead, atan2(turn * ahead, sin2 - turn * left, rough)) * (1.0 / where(straight, sin2, turn))
    return where(sin2 < PARALLEL**2, 0.0, path)


@unrolled
def path_to_perigee(position: Vector, direction: Vector, turn: Lanes) -> Lanes:
    return path_abreast(direction, turn, (-position[0], -position[1]))


@unrolled
def radial_motion(position: Vector, direction: Vector, turn: Lanes) -> tuple[Lanes, Lanes]:
    """(d0^2, growth) of a state at its perigee, such that r^2 = d0^2 + growth (2 sin(turn s / 2) / turn)^2."""
    left = position[1] * direction[0] - position[0] * direction[1]
    return position[0] ** 2 + position[1] ** 2, direction[0] ** 2 + direction[1] ** 2 + turn * left


@unrolled
def radius2_after(radial: Vector, turn: Lanes, path: Lanes) -> Lanes:
    return radial[0] + 2.0 * radial[1] * path * path * arc_functions(turn * path)[3]


@unrolled
def path_to_radius(radial: Vector, turn: Lanes, radius: Lanes) -> Lanes:
    """The path from the perigee out to `radius`; NaN if the track never gets there."""
    chord = sqrt((radius * radius - radial[0]) / radial[1])
    half_sine = 0.5 * abs(turn) * chord + 1e-30
    return chord * asin(half_sine) / half_sine


@unrolled
def cross_radius(radial: Vector, turn: Lanes, radius: Lanes) -> tuple[Lanes, Lanes]:
    """`path_to_radius`, to a few parts in a million; and the squared cosine of incidence there."""
    chord2 = (radius * radius - radial[0]) * (1.0 / radial[1])
    half_sine2 = 0.25 * turn * turn * chord2
    return sqrt(chord2) * rough_asin_ratio(half_sine2), radial[1] ** 2 * chord2 * (1.0 - half_sine2) * (1.0 / radius**2)
