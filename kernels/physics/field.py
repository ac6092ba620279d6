"""Looking up a magnetic field and its gradient, by linear interpolation on a regular grid.

A field is one `FIELD` record, which sums one or more parts, and a flat array of the vectors at the
nodes of their grids, last axis fastest. `lookup` continues the edge values outward; the field's volume
is a separate matter, which propagators handle with `contains` and `next_boundary`. Where a part ends
inside that volume there is a wall, at which the field jumps.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.core import cgutils
from numba.np.numpy_support import from_dtype

from ..simd import (
    WIDTH,
    Array,
    Lanes,
    Mask,
    Matrix,
    Record,
    Vector,
    add,
    axpy,
    clip,
    floor,
    gather_row,
    kernel,
    load,
    maximum,
    minimum,
    routine,
    scale,
    splat,
    sqrt,
    store,
    sub,
    to_int,
    unrolled,
    where,
)
from ..simd.arrays import ArrayView
from ..simd.values import INT, Value
from ..simd.views import BYTE, Address

UNIFORM, RZ, XY, XYZ = range(4)  # RZ nodes hold (br, bz); XY and XYZ nodes hold (bx, by, bz)
ON_BOUNDARY = 1e-4  # mm
STIFFEST = 0.05  # steps are chosen for at least this |q/p|, which keeps the derivative by q/p accurate near zero

MAX_PARTS = 8
_ACROSS_WALL = 0.01  # mm: the step that crosses one

_WHOLE = [  # what a field has, and each of its parts
    ("kind", np.int64),
    ("origin", np.float64, 3),  # of the grid's coordinates
    ("low", np.float64, 3),  # these three make the Volume
    ("high", np.float64, 3),
    ("radius", np.float64),
    ("strongest", np.float64),  # bounds on the field, its gradient and its second derivative
    ("steepest", np.float64),
    ("roughest", np.float64, 2),  # that derivative, and the jump in the gradient between cells
    ("longest_step", np.float64),
    ("tolerance", np.float64),  # position error allowed in one step
]
PART = np.dtype(
    [
        *_WHOLE,
        ("uniform", np.float64, 3),
        ("first", np.float64),  # of its numbers among the nodes
        ("start", np.float64, 3),  # these four are per axis: (x, y, z), or (r, unused, z)
        ("inverse_spacing", np.float64, 3),
        ("cells", np.float64, 3),
        ("stride", np.float64, 3),
        ("mirrored", np.int64),  # whether any axis is
        ("fold", np.float64, 3),  # what multiplies a negative coordinate: -1 if that axis is mirrored
        ("parity", np.float64, (3, 3)),  # [axis][component]: what then multiplies the field
    ]
)
FIELD = np.dtype([*_WHOLE, ("has_walls", np.int64), ("count", np.int64), ("parts", PART, MAX_PARTS)])


class Volume(NamedTuple):
    """A box, cut by a cylinder along z."""

    axis: Vector  # a point on it
    radius: Lanes
    low: Vector
    high: Vector
    walled: Any = 0  # the number of parts, if they have walls
    parts: Any = 0  # their address, since a tuple of lanes cannot hold records


@unrolled
def _interpolate(field: Record, nodes: Array, point: Vector, axes: tuple[int, ...], size: int) -> tuple[Vector, Any]:
    """The vector at `point`, and its derivative along each of `axes`."""
    index, fractions, slopes = field.first, [], []
    for axis in axes:
        t = (point[axis] - field.start[axis]) * field.inverse_spacing[axis]
        held = clip(t, 0.0, field.cells[axis])
        cell = minimum(floor(held), field.cells[axis] - 1.0)
        index = index + cell * field.stride[axis]
        fractions.append(held - cell)
        slopes.append(where(held == t, field.inverse_spacing[axis], 0.0))

    def blend(corner: Any, level: int) -> tuple[Vector, Any]:
        if level == len(axes) - 1:  # neighbours on the last axis are neighbours in memory
            row = gather_row(nodes, corner, 2 * size)
            near, far = (row[:size], ()), (row[size:], ())
        else:
            near, far = blend(corner, level + 1), blend(corner + to_int(field.stride[axes[level]]), level + 1)
        change = sub(far, near)
        value, derivatives = axpy(fractions[level], change, near)
        return value, (change[0], *derivatives)

    value, derivatives = blend(to_int(index), 0)
    return value, tuple(map(scale, slopes, derivatives))


@unrolled
def _uniform(field: Record, position: Vector) -> tuple[Vector, Matrix]:
    every = position[0] == position[0]
    return where(every, field.uniform, field.uniform), ((0.0,) * 3,) * 3


@unrolled
def _cylindrical(field: Record, nodes: Array, position: Vector) -> tuple[Vector, Matrix]:
    x, y, z = sub(position, field.origin)
    r = sqrt(maximum(x * x + y * y, 1e-12))
    inverse = 1.0 / r
    cos, sin = x * inverse, y * inverse
    fold, radial, axial = where(z < 0, (field.fold[2], field.parity[2][0], field.parity[2][2]), 1.0)
    value, slopes = _interpolate(field, nodes, (r, 0.0, fold * z), (0, 2), 2)
    (br, bz), (br_r, bz_r), (br_z, bz_z) = ((radial * v[0], axial * v[1]) for v in (value, *slopes))
    hoop, br_z = br * inverse, fold * br_z
    stretch = br_r - hoop
    shear = stretch * cos * sin
    gradient = (
        (hoop + stretch * cos * cos, shear, br_z * cos),
        (shear, hoop + stretch * sin * sin, br_z * sin),
        (bz_r * cos, bz_r * sin, fold * bz_z),
    )
    return (br * cos, br * sin, bz), gradient


@unrolled
def _folded(field: Record, position: Vector) -> Vector:
    return tuple(where(x < 0, fold * x, x) for x, fold in zip(sub(position, field.origin), field.fold, strict=True))


@unrolled
def _planar(field: Record, nodes: Array, point: Vector) -> tuple[Vector, Matrix]:
    b, (by_x, by_y) = _interpolate(field, nodes, point, (0, 1), 3)
    return b, tuple((by_x[i], by_y[i], 0.0) for i in range(3))


@unrolled
def _spatial(field: Record, nodes: Array, point: Vector) -> tuple[Vector, Matrix]:
    b, slopes = _interpolate(field, nodes, point, (0, 1, 2), 3)
    return b, tuple(zip(*slopes, strict=True))


@unrolled
def _unfolded(field: Record, position: Vector, b: Vector, gradient: Matrix) -> tuple[Vector, Matrix]:
    negative = [x < 0 for x in sub(position, field.origin)]
    folds = [where(negative[axis], field.fold[axis], 1.0) for axis in range(3)]
    signs = [math.prod(where(negative[axis], field.parity[axis][i], 1.0) for axis in range(3)) for i in range(3)]
    turned = tuple(tuple(signs[i] * folds[j] * gradient[i][j] for j in range(3)) for i in range(3))
    return tuple(signs[i] * b[i] for i in range(3)), turned


@routine
def _lookup_part(field: Record, nodes: Array, position: Vector) -> tuple[Vector, Matrix]:
    if field.kind == RZ:
        return _cylindrical(field, nodes, position)
    if field.kind == UNIFORM:
        return _uniform(field, position)
    point = _folded(field, position)
    b, gradient = _planar(field, nodes, point) if field.kind == XY else _spatial(field, nodes, point)
    if field.mirrored:
        return _unfolded(field, position, b, gradient)
    return b, gradient


@unrolled
def _walls(part: Record) -> Volume:
    return Volume(part.origin, part.radius, part.low, part.high)


@unrolled
def _with_part(total: Any, part: Record, position: Vector, own: Any) -> tuple[Vector, Matrix]:
    return where(contains(_walls(part), position), add(total, own), total)


@routine
def lookup(field: Record, nodes: Array, position: Vector) -> tuple[Vector, Matrix]:
    """B in tesla, and its gradient dB[i] / dx[j] per mm. Any position is safe, NaN included."""
    zero = splat(0.0), splat(0.0), splat(0.0)
    total = zero, (zero, zero, zero)
    for i in range(field.count):
        own = _lookup_part(field.parts[i], nodes, position)
        if field.count == 1:
            return own
        total = _with_part(total, field.parts[i], position, own)
    return total


@unrolled
def volume_of(field: Record, window: Vector = None) -> Volume:
    """The field's volume, or its part within a `window` (low, high) of z."""
    low, high = field.low, field.high
    if window is not None:
        low, high = (*low[:2], maximum(low[2], window[0])), (*high[:2], minimum(high[2], window[1]))
    parts = field._field("parts").address
    address = Value(parts.builder, parts.builder.ptrtoint(parts.pointer, INT))
    return Volume(field.origin, field.radius, low, high, field.count * field.has_walls, address)


@unrolled
def contains(volume: Volume, position: Vector, margin: Lanes = 0.0) -> Mask:
    """Whether `position` lies in the volume, at least `margin` from its boundary. A wall may be anywhere."""
    x, y, _ = sub(position, volume.axis)
    reach = volume.radius - margin
    inside = (x * x + y * y <= reach * reach) & (reach > 0) & (margin * volume.walled <= 0)
    for value, low, high in zip(position, volume.low, volume.high, strict=True):
        inside = inside & (value - margin >= low) & (value + margin <= high)
    return inside


@unrolled
def _next_face(volume: Volume, position: Vector, heading: Vector, inside: Mask) -> tuple[Lanes, Vector]:
    x, y, _ = sub(position, volume.axis)
    a, half = maximum(heading[0] ** 2 + heading[1] ** 2, 1e-30), x * heading[0] + y * heading[1]
    discriminant = half * half + a * (volume.radius**2 - x * x - y * y)
    root, inverse = sqrt(maximum(discriminant, 0.0)), 1.0 / a
    enter, leave = (-half - root) * inverse, (root - half) * inverse
    way_in = way_out = (x, y, 0.0)
    for axis in range(3):
        inverse = 1.0 / where(abs(heading[axis]) < 1e-15, 1e-15, heading[axis])
        first, second = ((face[axis] - position[axis]) * inverse for face in (volume.low, volume.high))
        near, far = minimum(first, second), maximum(first, second)
        normal = tuple(float(i == axis) for i in range(3))
        enter, way_in = where(near > enter, (near, normal), (enter, way_in))
        leave, way_out = where(far < leave, (far, normal), (leave, way_out))
    met = (leave > maximum(enter, 0.0) + 4 * ON_BOUNDARY) & (volume.low[2] < volume.high[2])
    entry = where(met, maximum(enter, 0.0), math.inf)
    return where(inside, (leave, way_out), (entry, way_in))


@unrolled
def _next_wall(volume: Volume, position: Vector, heading: Vector) -> Lanes:
    """The loop over the parts is left in the code, so that a field without walls skips it."""
    builder = volume.parts.builder
    parts = ArrayView(Address(builder, builder.inttoptr(volume.parts.ir, BYTE.as_pointer()), from_dtype(PART)), ())
    nearest = cgutils.alloca_once_value(builder, splat(math.inf).ir)
    with cgutils.for_range(builder, volume.walled.ir) as loop:
        walls = _walls(parts[Value(builder, loop.index)])
        distance = _next_face(walls, position, heading, contains(walls, position))[0]
        builder.store(minimum(distance, Value(builder, builder.load(nearest))).ir, nearest)
    return Value(builder, builder.load(nearest))


@unrolled
def next_boundary(volume: Volume, position: Vector, heading: Vector, inside: Mask) -> tuple[Lanes, Vector]:
    """How far along a straight line a track leaves the volume (if `inside`) or enters it, and a normal there.

    The distance is infinite if it never does, and negative if it has overshot the way out. It stops short of a
    wall, so that steps close in on that, and the one that crosses it is too short to matter.
    """
    distance, normal = _next_face(volume, position, heading, inside)
    short = maximum(0.9 * _next_wall(volume, position, heading), _ACROSS_WALL)
    return where(inside & (short < distance), short, distance), normal


@kernel
def evaluate(fields: Array, nodes: Array, points: Array, values: Array) -> None:
    """The field, zero outside its volume. Both arrays have the shape (3, n), n a multiple of WIDTH."""
    for i in range(0, points.shape[1], WIDTH):
        position = load(points[0], i), load(points[1], i), load(points[2], i)
        b = where(contains(volume_of(fields[0]), position), lookup(fields[0], nodes, position)[0], 0.0)
        store(values[0], i, b[0])
        store(values[1], i, b[1])
        store(values[2], i, b[2])
