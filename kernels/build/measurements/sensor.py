"""Pixels and strips: two local coordinates of a sensor, or one, along axes turned by a stereo angle.

This kind goes first, and leaves empty rows at every node that is not its own.
"""

from typing import Any

from ...model.block import fail, most_hits, tape_length
from ...physics.surfaces import DISC, FREE, POINT, distance_and_normal, flat_position, is_curved, periods, position_of
from ...simd import (
    WIDTH,
    Array,
    Mask,
    Record,
    Vector,
    aligned_zeros,
    any_lane,
    axpy,
    gather_column,
    isfinite,
    load,
    rint,
    scale,
    scatter_row,
    sincos,
    splat,
    stage,
    sub,
    unrolled,
    where,
)
from ...status import Status
from ..pack import FAR, is_error
from ..records import Grade, lane_rows, own_row
from ..tables import Tables
from .kind import Kind

READING = lane_rows(measured=2, precision=2, axis=2)  # by slot; 1 / error, and the stereo angle's cosine and sine


@unrolled
def _stereo(hit: Record, columns: Record) -> Vector:
    return sincos(gather_column(columns.angle, hit.index, 0.0))[::-1]


def _local(measured: Vector, axis: Vector) -> Vector:
    cos, sin = axis
    return cos * measured[0] - sin * measured[1], sin * measured[0] + cos * measured[1]


@unrolled
def _read(hit: Record, columns: Record, axis: Vector, slot: int, readings: Array) -> tuple[Vector, Mask]:
    """Store the reading. Returns the local position, and whether the hit is sound."""
    dim, measured, precision = where(hit.surface == POINT, 0.0, hit.dim), [], []
    sound = (dim == 0) | isfinite(axis[0]) & ((dim == 1) | (dim == 2))
    for least, (values, errors) in enumerate(((columns.loc0, columns.err0), (columns.loc1, columns.err1)), 1):
        value, error = gather_column(values, hit.index, 0.0), gather_column(errors, hit.index, 0.0)
        sound &= ~(dim >= least) | (abs(value) < FAR) & is_error(error)
        measured.append(where(dim >= least, value, 0.0))
        precision.append(where(dim >= least, 1.0 / error, 0.0))
    cos, sin = where(dim > 0, axis, (1.0, 0.0))
    scatter_row(readings, own_row(slot), (measured, precision, cos, sin), None)
    return _local(measured, (cos, sin)), sound


@unrolled
def _place_flat(hit: Record, surfaces: Array, local: Vector) -> Mask:
    """Returns the lanes for which that was wrong, since their surface is curved."""
    surface, placed = surfaces[hit.surface], where(hit.dim > 1, Grade.EXACT, Grade.ROUGH)
    hit.position, hit.normal, hit.radius = flat_position(surface, local), surface.axes[2], 0.0
    hit.grade = where(hit.dim > 0, placed, where(hit.surface == FREE, Grade.ABSENT, Grade.UNPLACED))
    return is_curved(surface)


@unrolled
def _place_curved(hit: Record, surfaces: Array, readings: Array, slot: int) -> None:
    surface, strip, reading = surfaces[hit.surface], hit.dim < 2, readings[own_row(slot)]
    local, axis, curved = _local(reading.measured, reading.axis), reading.axis, is_curved(surface)
    disc = surface.kind == DISC
    position = position_of(surface, where(disc & strip, (surface.radius, local[1]), local))
    no_azimuth = curved & strip & ((hit.dim == 0) | (abs(where(disc, axis[1], axis[0])) < 0.5))
    hit.position = where(curved, position, hit.position)
    hit.normal = where(curved, distance_and_normal(surface, position)[1], hit.normal)
    hit.grade = where(no_azimuth, Grade.UNPLACED, hit.grade)
    hit.radius = where(no_azimuth & ~disc, surface.radius, 0.0)


@stage
def pack_readings(block: Record, job: Record, columns: Record, tables: Tables, hits: Array, readings: Array) -> None:
    sound, curved = splat(True), splat(False)
    for i in range(most_hits(block)):
        axis = _stereo(hits[i], columns) if job.has_angles else splat((1.0, 0.0))
        local, fine = _read(hits[i], columns, axis, i + 1, readings)
        sound, curved = sound & fine, curved | _place_flat(hits[i], tables.surfaces, local)
    for i in range(most_hits(block) if any_lane(curved) else 0):
        _place_curved(hits[i], tables.surfaces, readings, i + 1)
    fail(block, ~sound, Status.BAD_HIT)


def _turned(reading: Record, local: Any) -> Any:
    cos, sin = reading.axis
    return axpy(cos, local[0], scale(sin, local[1])), axpy(cos, local[1], scale(-sin, local[0]))


@unrolled
def _go_to_lap(reference: Record, surfaces: Array, readings: Array) -> None:
    """Count an azimuth from the lap that the hit is on. One lap moves both coordinates; a strip has only one."""
    reading, period = readings[own_row(reference.slot)], periods(surfaces[reference.surface])
    (first, *by_first), (second, *by_second) = reference.local
    (r0, r1), lap = sub(reading.measured, _turned(reading, (first, second))), _turned(reading, period)
    is_pixel, whole = reading.precision[1] > 0, period[0] + period[1]
    along = where(is_pixel, (r0 * lap[0] + r1 * lap[1]) / whole**2, r0 / lap[0])
    laps = where((reference.curvature > 0) & (is_pixel | (abs(lap[0]) > 0.1 * whole)), rint(along), 0.0)
    reference.local = (first + laps * period[0], *by_first), (second + laps * period[1], *by_second)


@unrolled
def _write(node: Record, reference: Record, readings: Array) -> None:
    reading = readings[own_row(reference.slot)]
    rows = list(zip(reading.precision, reading.measured, _turned(reading, reference.local), strict=True))
    node.h = [scale(precision, predicted[1:]) for precision, _, predicted in rows]
    node.residual = [precision * (measured - predicted[0]) for precision, measured, predicted in rows]
    node.dim = sum(where(precision > 0, 1.0, 0.0) for precision in reading.precision)
    reference.whiten = reading.precision[0], 0.0, reading.precision[1]


@stage
def write_readings(block: Record, tables: Tables, tape: Array, references: Array, readings: Array) -> None:
    for k in range(tape_length(block)):
        if any_lane(load(references[k].curvature) > 0.0):
            _go_to_lap(references[k], tables.surfaces, readings)
        _write(tape[k], references[k], readings)


KIND = Kind(
    name="sensor",
    is_used=lambda job: True,
    columns=("loc0", "loc1", "err0", "err1", "angle"),
    scratch=lambda hits: {"readings": aligned_zeros((hits + 1) * WIDTH, READING)},
    pack=pack_readings,
    write=write_readings,
)
