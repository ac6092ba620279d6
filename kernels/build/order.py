"""Putting a track's hits in order of flight: along its seed helix, or by their depth in a stack."""

import math

from ..model.block import fail, is_sound, most_hits
from ..physics.helix import helix, path_abreast, path_to_perigee, path_to_radius, radial_motion, turn_rate
from ..physics.surfaces import POINT
from ..simd import (
    Array,
    Lanes,
    Mask,
    Record,
    Vector,
    any_lane,
    axpy,
    copysign,
    dot,
    isfinite,
    load,
    maximum,
    minimum,
    rarely,
    rint,
    scale,
    splat,
    stage,
    store,
    sub,
    unrolled,
    where,
)
from ..status import Status
from .direction import passes_beam_line
from .keys import append, key_of
from .navigate import at_perigee
from .records import Grade

_NEWTON_STEPS = 6
_FURTHEST_HOLE = 1e4  # mm beyond the last hit, up to which material counts
_MARGIN = 0.05  # mm: material this close before the first hit is in its plane, and counts as behind it
_FLATTEST = 1e-3  # cosine to a stack's axis of a seed that advances along it


@unrolled
def _first_guess(hit: Record, block: Record, turn: Lanes) -> Lanes:
    """The path to come abreast of the hit, on the right lap."""
    offset, period = sub(hit.position, block.position), 2 * math.pi / maximum(abs(turn), 1e-30)
    path = path_abreast(block.direction, turn, offset, rough=True)
    expected = where(block.wound & (hit.grade == Grade.EXACT), offset[2] * (1.0 / block.direction[2]), block.middle)
    return path + period * rint((expected - path) * abs(turn) * (0.5 / math.pi))


@unrolled
def _at_radius(hit: Record, block: Record, job: Record, path: Lanes) -> Lanes:
    position, direction, turn = at_perigee(block, job)
    out = path_to_radius(radial_motion(position, direction, turn), turn, hit.radius)
    return where(hit.radius > 0, block.perigee + out, path)


@unrolled
def _newton(hit: Record, block: Record, turn: Lanes, path: Lanes) -> tuple[Lanes, Mask]:
    """A step toward the hit's plane, or to the closest approach of a space point; and whether to take another."""
    position, direction = helix(block.position, block.direction, turn, path)
    is_point = (hit.surface == POINT) | (dot(hit.normal, hit.normal) == 0)
    normal = where(is_point, axpy(-dot(direction, hit.normal), hit.normal, direction), hit.normal)
    step = where(hit.radius > 0, 0.0, dot(normal, sub(hit.position, position)) / dot(normal, direction))
    curl = abs(turn * step) * (abs(normal[0]) + abs(normal[1]))
    step = where(isfinite(step), rarely(curl > 0.5, lambda: (step / (2.0 * curl),), (step,))[0], 0.0)
    return path + step, (curl * abs(step) > 0.2) & (hit.grade > Grade.ABSENT)


@unrolled
def extend(hit: Record, path: Lanes, ends: Vector) -> Vector:
    hit.path = path
    return where(hit.dim > 0, (minimum(path, ends[0]), maximum(path, ends[1])), ends)


@unrolled
def _list_hit(hit: Record, slot: int, block: Record, job: Record, keys: Array, last_hole: Lanes, high: Lanes) -> Lanes:
    """A hole gets a node if it lies after the start of the span. Returns the end of the span, with this hit."""
    is_hole = (hit.grade > Grade.ABSENT) & (hit.path > block.span[0] + 2 * _MARGIN) & (hit.path < last_hole)
    kept = where(hit.dim > 0, isfinite(hit.path), is_hole)
    path = where(abs(hit.path - block.span[0] - _MARGIN) < 0.2 * _MARGIN, hit.path - 1.5 * _MARGIN, hit.path)
    append(block, job, keys, key_of(path, slot, hit.surface), block.started & kept)
    return where(kept & (hit.path < block.span[1] + _FURTHEST_HOLE), maximum(hit.path, high), high)


@unrolled
def _open_list(block: Record, job: Record) -> Lanes:
    """Widen the span to where material begins to count. Returns the path beyond which holes are left out."""
    low, high = block.span
    advances = ~job.in_stack | (dot(block.direction, block.axis) > _FLATTEST)
    fail(block, block.started & ~(isfinite(high - low) & isfinite(block.qop) & advances), Status.NO_SEED)
    block.started &= is_sound(block)
    block.assumed |= job.direction_is_stated & (job.outward != 0) & passes_beam_line(block)
    from_perigee = job.at_perigee & ~(block.displaced | block.growing)
    block.span = where(from_perigee, minimum(block.perigee, low), where(job.in_stack, low, low - _MARGIN)), high
    block.keys = 0
    return where(job.may_stop, high, math.inf)  # where the track may stop, a later hole says nothing of it


@stage
def list_hits(block: Record, job: Record, hits: Array, keys: Array) -> None:
    """Once the hits have paths, and the block their span."""
    last_hole, high, located = _open_list(block, job), load(block.span)[1], splat(True)
    for i in range(most_hits(block)):
        high = _list_hit(hits[i], i + 1, block, job, keys, last_hole, high)
        located &= (load(hits[i].dim) == 0.0) | isfinite(load(hits[i].path))
    store(block.span, (load(block.span)[0], high))
    fail(block, load(block.started) & ~located & (job.trials == 0), Status.NO_SEED)


@stage
def locate_on_helix(block: Record, job: Record, hits: Array) -> None:
    """Find the path along the seed to each hit, and so the span of the track."""
    turn = turn_rate(load(block.qop), job.bz)
    perigee = path_to_perigee(load(block.position), load(block.direction), turn)
    store(block.perigee, perigee)
    low, high = splat((math.inf, -math.inf))
    for i in range(most_hits(block)):  # in a loop of their own, these overlap
        store(hits[i].path, _first_guess(hits[i], block, turn))
    for i in range(most_hits(block)):
        hit, guess = hits[i], load(hits[i].path)
        if any_lane(load(hit.radius) > 0.0):
            guess = _at_radius(hit, block, job, guess)
        path, unsettled = guess, splat(True)
        for _ in range(_NEWTON_STEPS):
            closer, again = _newton(hit, block, turn, path)
            path, unsettled = where(unsettled, closer, path), unsettled & again
            if not any_lane(unsettled):
                break
        # Where the seed misses the surface, a hit starts from abreast and a hole is left out.
        low, high = extend(hit, where(unsettled, where(load(hit.dim) > 0.0, guess, math.nan), path), (low, high))
    store(block.span, (low, high))
    store(block.guessed, splat(True))


@unrolled
def face_axis(block: Record, job: Record) -> Vector:
    block.axis = axis = scale(copysign(1.0, dot(block.direction, job.frame[2])), job.frame[2])
    block.perigee = 0.0
    return axis


@stage
def locate_by_depth(block: Record, job: Record, hits: Array) -> None:
    """In a stack, a hit's path is its depth along the axis."""
    axis, ends, rough = face_axis(block, job), splat((math.inf, -math.inf)), splat(False)
    for i in range(most_hits(block)):
        ends = extend(hits[i], dot(load(hits[i].position), axis), ends)
        rough |= (load(hits[i].dim) > 0.0) & (load(hits[i].grade) < Grade.EXACT)
    store(block.span, ends)
    store(block.guessed, rough & job.has_edges)
