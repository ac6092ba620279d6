"""What the tracers keep beside the tape. Each is an array with one record for every hit, or for every node."""

from enum import IntEnum
from typing import Any

import numpy as np

from ..model.state import U, V
from ..simd import (
    REAL,
    WIDTH,
    Ints,
    Lanes,
    Matrix,
    Record,
    Vector,
    axpy,
    dot,
    lane,
    lane_numbers,
    lane_record,
    unrolled,
    where,
)


class Grade(IntEnum):
    """How well a hit says where the track went."""

    ABSENT = 0
    UNPLACED = 1  # a hole, or a strip that lacks the azimuth
    ROUGH = 2  # a strip, by its middle
    PAIRED = 3  # a strip that crosses another, or a point with one long error
    EXACT = 4


# What is known of a hit before the fit, in input order.
HIT = lane_record(
    index=int,  # in the input columns
    surface=int,  # row in the surface table
    dim=(),  # coordinates measured
    position=3,
    normal=3,  # for a space point, the direction of an error that is very long; or zero
    grade=int,
    radius=(),  # of the cylinder that an UNPLACED hit is on
    time=(),
    path=(),  # along the seed; NaN for a hole that gets no node
)

# The track about which a node is linearised.
REFERENCE = lane_record(
    # From the plan
    slot=int,  # 1 + the hit's place among its track's input hits; 0 if the node has no hit
    surface=int,
    measured=bool,  # it has a hit, and that is not a hole
    repeat=bool,  # the previous hit is on the same surface, whose material then counts once
    # The reference itself
    position=3,
    direction=3,
    qop=(),
    kink=3,  # the w about which the next link is linearised
    path=(),
    # From `meet`
    axes=(2, 3),
    shift=3,  # the path on to the surface is shift . (1, u, v)
    local=(2, 3),  # and each local coordinate there is local[i] . (1, u, v)
    curvature=(),  # 1 / radius of a curved surface's coordinates
    # From the hit's measurement
    whiten=3,  # lower triangle L, by rows, that gives the hit's residuals unit errors; 0 for what is not measured
    # From the link
    field=3,
    slip=(),  # what the path from the node before lacked
)

# The material at a node, and what that and the next leg's do to the reference.
SCATTERER = lane_record(
    material=int,
    traversed=(),  # mm along the track
    lean=2,  # d ln(traversed) / d(a, b)
    radiation=(),  # radiation lengths along the track
    drift=(),  # an electron's mean change of q/p by radiation, which the next offset holds
    straggling=(),  # the part of the noise in q/p that is not radiation
    loss=(),  # mean energy loss
    qop_after=(),
    qop_row=3,  # d qop_after / d(a, b, q/p)
)

# The volume of material on the way from a node to the next: at most one. Its lengths are taken along `across`.
LEG = lane_record(
    material=int,
    across=3,
    lead=(),  # from the node to the volume
    thickness=(),  # within it
    share=(),  # the thickness whose noise the node carries
    magnetised=bool,
    qop=(),  # halfway through
    qop_row=3,  # its derivatives by (a, b, q/p) at the node
)


def lane_rows(**fields: Any) -> np.dtype:
    """A record for one lane alone, so that each lane can gather a different one: see `own_row`."""
    return np.dtype([(name, REAL, shape) for name, shape in fields.items()])


@unrolled
def own_row(n: Ints) -> Ints:
    """Where each lane keeps its nth row."""
    rows = n * WIDTH + lane_numbers()
    if not isinstance(n, int):
        rows.by_lane = [(lane(n, i) if n.vector else n) * WIDTH + i for i in range(WIDTH)]
    return rows


def axes_at(reference: Record) -> Any:
    """U and V, with U known to be horizontal."""
    u, v = reference.axes
    return (u[0], u[1], 0.0), v


def linear_in_position(coefficients: Vector, x: Vector) -> Lanes:
    return dot(coefficients, (1.0, x[U], x[V]))


@unrolled
def crossing_at(reference: Record, x: Vector) -> Vector:
    """Where the track `x` meets the node's surface."""
    (u, v), along = axes_at(reference), linear_in_position(reference.shift, x)
    return axpy(along, reference.direction, axpy(x[U], u, axpy(x[V], v, reference.position)))


def unwhitening(reference: Record) -> Matrix:
    """From residuals of unit error back to the hit's own coordinates; 0 for what is not measured."""
    l00, l10, l11 = reference.whiten
    first, second = where(l00 > 0, 1.0 / l00, 0.0), where(l11 > 0, 1.0 / l11, 0.0)
    return (first, 0.0), (-l10 * first * second, second)
