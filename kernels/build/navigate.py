"""Which passive surfaces a block of tracks crosses, and where.

Every surface is tried against all lanes at once. Whole cylinders and discs round the beam line
are solved in closed form on the seed helix; any other surface is tried against chords, and if there
are many, a tree picks those that are near.
"""

import math
from typing import Any

from ..geometry.tree import MOST_NEAR, item_at, list_near, probe_of
from ..geometry.walk import Search
from ..physics.helix import cross_radius, helix, radial_motion, radius2_after, turn_rate
from ..physics.surfaces import CYLINDER, coordinates, distance_and_normal, periods, wrapped
from ..simd import (
    Array,
    Ints,
    Lanes,
    Mask,
    Record,
    Vector,
    any_lane,
    axpy,
    clip,
    copysign,
    dot,
    floor,
    isfinite,
    load,
    max_lane,
    maximum,
    minimum,
    routine,
    splat,
    sqrt,
    stage,
    sub,
    unrolled,
    where,
)
from .anchors import anchor_at
from .keys import note_crossing
from .tables import SurfaceIndex, Tables

_CHORD_ANGLE = 0.05  # the most that a helix turns along one chord
_MOST_CHORDS = 2000.0


@unrolled
def at_perigee(block: Record, job: Record) -> tuple[Vector, Vector, Lanes]:
    """The seed's position, direction and turn rate there."""
    turn = turn_rate(block.qop, job.bz)
    return (*helix(block.position, block.direction, turn, block.perigee), turn)


@unrolled
def chord_roots(surface: Record, start: Vector, end: Vector) -> tuple[Lanes, Lanes]:
    """The fractions of the way from `start` to `end` at which the line meets the surface; a plane has one."""
    chord = sub(end, start)
    c, normal = distance_and_normal(surface, start)
    b = dot(normal, chord)
    a = where(surface.kind == CYLINDER, distance_and_normal(surface, end)[0] - b - c, 0.0)
    q = -0.5 * (b + copysign(sqrt(b * b - 4.0 * a * c), b))
    return c / q, q / a


@unrolled
def _within(surface: Record, passive: Record, position: Vector) -> Mask:
    local = coordinates(surface, position)[0]
    a, b = (abs(wrapped(local[i] - passive.middle[i], periods(surface)[i])) <= passive.half[i] for i in range(2))
    return a & b


@unrolled
def _roots_at(surfaces: Array, passives: Array, j: Ints, ends: Any) -> tuple[Lanes, Lanes]:
    return chord_roots(surfaces[passives[j].surface], *ends)


@unrolled
def _crossing(
    surfaces: Array, passives: Array, j: Ints, ends: Any, paths: Vector, fraction: Lanes
) -> tuple[Lanes, Ints, Lanes, Mask]:
    """The path, the surface's row, the squared cosine of incidence, and whether that is within its bounds."""
    passive, chord = passives[j], sub(ends[1], ends[0])
    surface, point = surfaces[passive.surface], axpy(fraction, chord, ends[0])
    cosine2 = dot(distance_and_normal(surface, point)[1], chord) ** 2 / dot(chord, chord)
    return paths[0] + fraction * (paths[1] - paths[0]), passive.surface, cosine2, _within(surface, passive, point)


@routine
def _cross_one(
    block: Record, job: Record, keys: Array, surfaces: Array, passives: Array, j: Ints, chord: Any, live: Mask
) -> None:
    """Append the crossings of `passives[j]` by a chord: its two ends, and their paths along the track."""
    roots = _roots_at(surfaces, passives, j, chord[0])
    for root in range(2):
        fraction = roots[0] if root == 0 else roots[1]
        crossed = live & (fraction > 0.0) & (fraction <= 1.0)
        if any_lane(crossed):
            path, row, cosine2, within = _crossing(surfaces, passives, j, chord[0], chord[1], fraction)
            note_crossing(block, job, keys, path, row, cosine2, crossed & within)


@routine
def _cross_chord(
    block: Record, job: Record, keys: Array, surfaces: Array, passives: Array, chord: Any, live: Mask
) -> None:
    for j in range(len(passives) if any_lane(live) else 0):
        _cross_one(block, job, keys, surfaces, passives, j, chord, live)


@unrolled
def _extent(start: Vector, end: Vector) -> tuple[Vector, Vector]:
    """The least and the greatest squared radius, and z, on a chord; with room for the rounding."""
    a, b = start[:2], end[:2]
    chord = sub(b, a)
    nearest = axpy(clip(-dot(a, chord) / maximum(dot(chord, chord), 1e-30), 0.0, 1.0), chord, a)
    radii = 0.999 * dot(nearest, nearest), 1.001 * maximum(dot(a, a), dot(b, b))
    return radii, (minimum(start[2], end[2]) - 0.1, maximum(start[2], end[2]) + 0.1)


@routine
def _cross_coaxial(block: Record, job: Record, keys: Array, tables: Tables, chord: Any, live: Mask) -> None:
    extent = _extent(chord[0][0], chord[0][1])
    for kind in range(2 if any_lane(live) else 0):
        passives, (low, high) = (tables.tubes, extent[0]) if kind == 0 else (tables.rings, extent[1])
        for j in range(len(passives)):
            surface = tables.surfaces[passives[j].surface]
            place = surface.radius**2 if kind == 0 else surface.origin[2]
            near = live & (low <= place) & (high >= place)
            if any_lane(near):
                _cross_one(block, job, keys, tables.surfaces, passives, j, chord, near)


@routine
def _cross_near(
    block: Record,
    job: Record,
    keys: Array,
    surfaces: Array,
    index: SurfaceIndex | None,
    search: Any,
    chord: Any,
    live: Mask,
) -> Mask:
    """Append the crossings that the index finds. Returns the lanes that must try every surface instead."""
    if index is not None:
        probe = probe_of(chord[0][0], chord[0][1], 0.0)
        near, live = list_near(index.tree, search.nearby, probe, where(live, MOST_NEAR, 0))
        for n in range(max_lane(near)):
            j = item_at(index.tree, search.nearby, n, n < near)
            _cross_one(block, job, keys, surfaces, index.passives, j, chord, n < near)
    return live


@unrolled
def _tube(tube: Record, surface: Record, block: Record, z: Lanes, dz: Lanes, path: Lanes) -> Mask:
    """Whether the track is on it. `path` counts from the perigee, which is at `z`."""
    inside = abs(z + dz * path - (surface.origin[2] + tube.middle[1] * surface.axes[2][2])) <= tube.half[1]
    path = path + block.perigee
    return inside & (path > block.span[0]) & (path < block.span[1])


@unrolled
def _ring(ring: Record, radial: Vector, turn: Lanes, path: Lanes) -> Mask:
    r2 = radius2_after(radial, turn, path)
    return (r2 >= (ring.middle[0] - ring.half[0]) ** 2) & (r2 <= (ring.middle[0] + ring.half[0]) ** 2)


@unrolled
def _reach_in_z(z: Lanes, dz: Lanes, low: Lanes, high: Lanes, live: Mask) -> tuple[float, float]:
    """The least and the greatest of any lane between these paths, with room for the rounding."""
    middle, half = z + 0.5 * dz * (low + high), 0.5 * abs(dz * (high - low))
    half += 1.0 + 1e-4 * (abs(middle) + half)
    down, up = where(live & isfinite(half), (half - middle, half + middle), -math.inf)
    return -max_lane(down), max_lane(up)


@stage
def cross_tubes_and_rings(block: Record, job: Record, tables: Tables, crossings: Array) -> None:
    """Append the seed helix's crossings of those within `block.span`."""
    live = load(block.started)
    position, direction, turn = at_perigee(block, job)
    radial = radial_motion(position, direction, turn)
    (low, high), perigee = load(block.span), load(block.perigee)
    low, high = low - perigee, high - perigee

    # A track meets a tube once on its way out, unless it starts before its perigee or turns back.
    period = 2 * math.pi / maximum(abs(turn), 1e-30)
    returns = live & ((low < -1e-3) | (high > 0.5 * period))
    laps = int(max_lane(where(returns, clip(floor(high / period + 0.5), 0.0, 1000.0), -1.0)))
    reach2 = max_lane(where(returns, math.inf, where(live, radius2_after(radial, turn, high), 0.0)))
    for j in range(len(tables.tubes)):
        tube = tables.tubes[j]
        surface = tables.surfaces[tube.surface]
        if surface.radius**2 > 1.001 * reach2:
            break
        out, cosine2 = cross_radius(radial, turn, surface.radius)
        crossed = live & _tube(tube, surface, block, position[2], direction[2], out)
        note_crossing(block, job, crossings, perigee + out, tube.surface, cosine2, crossed)
        for n in range(1, 2 * laps + 2):
            path = n // 2 * period + (out if n % 2 == 0 else -out)
            crossed = returns & _tube(tube, surface, block, position[2], direction[2], path)
            note_crossing(block, job, crossings, perigee + path, tube.surface, cosine2, crossed)

    per_z, (lowest, highest) = 1.0 / direction[2], _reach_in_z(position[2], direction[2], low, high, live)
    for j in range(len(tables.rings)):
        ring = tables.rings[j]
        z = tables.surfaces[ring.surface].origin[2]
        if z > highest:
            break
        if z > lowest:
            path = (z - position[2]) * per_z
            crossed = live & (path > low) & (path < high) & _ring(ring, radial, turn, path)
            if any_lane(crossed):
                note_crossing(block, job, crossings, perigee + path, ring.surface, direction[2] ** 2, crossed)


@stage
def cross_others(
    block: Record, job: Record, tables: Tables, index: SurfaceIndex | None, search: Search | None, crossings: Array
) -> None:
    """Append the seed helix's crossings of all other passive surfaces."""
    position, direction, turn = load(block.position), load(block.direction), turn_rate(load(block.qop), job.bz)
    (low, high), live = load(block.span), load(block.started)
    chords = clip(floor(abs(turn) * (high - low) / _CHORD_ANGLE) + 1.0, 1.0, _MOST_CHORDS)
    start, step = helix(position, direction, turn, low)[0], (high - low) / chords
    for n in range(int(max_lane(where(live, chords, 0.0)))):
        paths = low + n * step, low + (n + 1) * step
        end = helix(position, direction, turn, paths[1])[0]
        left = _cross_near(
            block, job, crossings, tables.surfaces, index, search, ((start, end), paths), live & (n < chords)
        )
        _cross_chord(block, job, crossings, tables.surfaces, tables.others, ((start, end), paths), left)
        start = end


@stage
def cross_between_anchors(
    block: Record,
    job: Record,
    tables: Tables,
    index: SurfaceIndex | None,
    search: Search | None,
    anchors: Array,
    keys: Array,
) -> None:
    """Append the crossings of all passive surfaces on the way from each anchor to the next."""
    for n in range(1, max_lane(load(block.anchors))):
        (start, _, _, low), (end, _, _, high) = anchor_at(anchors, splat(n - 1)), anchor_at(anchors, splat(n))
        chord = (start, end), (low, high)
        left = _cross_near(block, job, keys, tables.surfaces, index, search, chord, n < load(block.anchors))
        unindexed = left if job.all_indexed else n < load(block.anchors)
        _cross_coaxial(block, job, keys, tables, chord, unindexed)
        _cross_chord(block, job, keys, tables.surfaces, tables.others, chord, left)
