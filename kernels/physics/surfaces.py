"""Planes, cylinders and discs: the distance to them, and local coordinates in ACTS's conventions."""

import math
from typing import Any

import numpy as np

from ..simd import (
    Lanes,
    Mask,
    Record,
    Vector,
    atan2,
    axpy,
    dot,
    matvec,
    rint,
    scale,
    sincos,
    sqrt,
    sub,
    unrolled,
    where,
)

# The first two rows of a surface table are these two kinds: no surface at all, and a space point.
# A wire's local z runs along it from its middle; `measurements.wire` has its coordinates.
FREE, POINT, PLANE, CYLINDER, DISC, WIRE = range(6)

SURFACE = np.dtype(
    [
        ("origin", np.float64, 3),
        ("axes", np.float64, (3, 3)),  # local x, y and z, a row each
        ("kind", np.int64),
        ("radius", np.float64),  # of a cylinder, or midway across a disc
        ("thickness", np.float64),
        ("material", np.int64),  # row in the material table
    ]
)


@unrolled
def is_curved(surface: Record) -> Mask:
    return (surface.kind == CYLINDER) | (surface.kind == DISC)


@unrolled
def wrapped(x: Lanes, period: Lanes) -> Lanes:
    """`x` within half a period of zero; unchanged where the period is 0."""
    return x - period * rint(x / where(period == 0, 1.0, period))


def plane_distance(surface: Record, position: Vector) -> tuple[Lanes, Vector]:
    """`distance_and_normal`, for any surface but a cylinder."""
    return dot(sub(position, surface.origin), surface.axes[2]), surface.axes[2]


@unrolled
def distance_and_normal(surface: Record, position: Vector) -> tuple[Lanes, Vector]:
    """A signed distance, exact near the surface, and its gradient."""
    (height, axis), round_ = plane_distance(surface, position), surface.kind == CYLINDER
    radial = axpy(-height, axis, sub(position, surface.origin))
    outward = scale(1.0 / where(round_, surface.radius, 1.0), radial)
    return where(round_, (0.5 * (dot(outward, radial) - surface.radius), outward), (height, axis))


@unrolled
def flat_coordinates(surface: Record, position: Vector) -> tuple[Vector, Any]:
    """(x, y) in a plane, and their gradients."""
    return matvec(surface.axes[:2], sub(position, surface.origin)), surface.axes[:2]


@unrolled
def coordinates(surface: Record, position: Vector) -> tuple[Vector, Any]:
    """(x, y) in a plane, (r phi, z) on a cylinder or (r, phi) on a disc, and their gradients."""
    ex, ey, ez = surface.axes
    x, y, z = matvec(surface.axes, sub(position, surface.origin))
    r, phi = sqrt(x * x + y * y + 1e-30), atan2(y, x)
    inverse = 1.0 / r
    outward, around = (
        axpy(x * inverse, ex, scale(y * inverse, ey)),
        axpy(x * inverse**2, ey, scale(-y * inverse**2, ex)),
    )
    cylinder = (surface.radius * phi, z), (scale(surface.radius, around), ez)
    other = where(surface.kind == DISC, ((r, phi), (outward, around)), ((x, y), (ex, ey)))
    return where(surface.kind == CYLINDER, cylinder, other)


@unrolled
def periods(surface: Record) -> Vector:
    """After which each local coordinate repeats; 0 if it does not."""
    return where(surface.kind == CYLINDER, 2 * math.pi * surface.radius, 0.0), where(
        surface.kind == DISC, 2 * math.pi, 0.0
    )


@unrolled
def flat_position(surface: Record, local: Vector) -> Vector:
    return axpy(local[0], surface.axes[0], axpy(local[1], surface.axes[1], surface.origin))


@unrolled
def position_of(surface: Record, local: Vector) -> Vector:
    """The inverse of `coordinates`."""
    round_, flat = surface.kind == CYLINDER, surface.kind == PLANE
    r = where(round_, surface.radius, local[0])
    sin, cos = sincos(where(round_, local[0] / where(round_, surface.radius, 1.0), local[1]))
    across = where(flat, local, (r * cos, r * sin))
    return axpy(where(round_, local[1], 0.0), surface.axes[2], flat_position(surface, across))
