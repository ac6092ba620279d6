"""The derivatives of a hit's rows by the shifts and rotations of the body that it is on.

To move a surface is to move the track the other way, so the rows themselves give these, for every kind of hit.

They are taken on the track *without its kinks*. A smoothed slope is correlated with the residuals round it, so its
derivatives would pull the detector toward whatever makes the kinks look smaller: a telescope would grow without end.
The state at the first node is uncorrelated with every residual.
"""

import numpy as np

from ..build.records import axes_at, crossing_at
from ..model.block import is_good, tape_length
from ..model.state import POSITION, A, B, U, V, part
from ..model.tape import covariance_at, transition
from ..simd import (
    WIDTH,
    Array,
    Lanes,
    Record,
    Vector,
    axpy,
    cross,
    dot,
    lane,
    load,
    matvec,
    maximum,
    scale,
    stage,
    sub,
    unrolled,
)
from ..solve.covariance import predicted_state
from .probes import HIT

BODY = np.dtype([("centre", np.float64, 3), ("axes", np.float64, (3, 3))])


def _by_motion(body: Record, lever: Vector, gradient: Vector) -> Vector:
    return (*matvec(body.axes, gradient), *matvec(body.axes, cross(lever, gradient)))


@unrolled
def _derive(probe: Record, node: Record, reference: Record, place: Record, bodies: Array, x: Vector) -> None:
    (u, v), (_, by_u, by_v), body = axes_at(reference), reference.shift, bodies[place.body]
    normal = axpy(-by_u, u, axpy(-by_v, v, reference.direction))  # over the cosine of incidence
    lever, steepness = sub(crossing_at(reference, x), body.centre), maximum(1.0 - by_u * x[A] - by_v * x[B], 0.1)
    derivatives, weight, by_lever = [], 0.0, (0.0, 0.0, 0.0)
    c = covariance_at(node)
    for row, variance in zip(probe.row[HIT], probe.variance, strict=False):
        h = part(row, POSITION)
        gradient = axpy(dot(h, (x[A], x[B])) / steepness, normal, axpy(-h[0], u, scale(-h[1], v)))
        derivatives.append(_by_motion(body, lever, gradient))
        weight += variance * dot(h, h)
        for axis, i in (u, U), (v, V):
            by_lever = axpy(
                variance * c[i][i], tuple(each * each for each in matvec(body.axes, cross(axis, gradient))), by_lever
            )
    blur: Lanes = 0.5 * sum(c[i][i] + (node.state[i] - x[i]) ** 2 for i in (A, B))  # the variance of each slope
    probe.derivatives = derivatives
    probe.spurious = [weight * blur * each * each for each in _by_motion(body, lever, normal)] + [*by_lever]


@stage
def lay_derivatives(block: Record, tape: Array, references: Array, places: Array, probes: Array, bodies: Array) -> None:
    x = load(tape[0].state)
    for k in range(tape_length(block)):
        if k:
            x = predicted_state(tape[k], x)
        _derive(probes[k], tape[k], references[k], places[k], bodies, x)


@unrolled
def _spell_out(node: Record) -> None:
    """A tape does not store the entries that its structure settles."""
    node.jacobian, node.offset = transition(node)


@stage
def archive_tape(
    block: Record,
    tape: Array,
    rows: Array | None,
    references: Array,
    places: Array,
    probes: Array,
    archive: tuple,
    archived_rows: Array | None,
    archived: Array,
    archive_places: Array,
) -> None:
    """Append the block's nodes to the `archive`, while it has room. `archived[0]` counts them all.

    Each good track gets the place of its first node, its lane, and its number of nodes.
    """
    start, (tapes, kept_references, kept_places, kept_probes) = archived[0], archive
    archived[0] += tape_length(block)
    if archived[0] > len(tapes):
        return
    for k in range(tape_length(block)):
        tapes[start + k], kept_references[start + k] = tape[k], references[k]
        kept_places[start + k], kept_probes[start + k] = places[k], probes[k]
        _spell_out(tapes[start + k])
        if rows is not None:
            for j in range(len(rows)):
                archived_rows[j, start + k] = rows[j, k]  # type: ignore[index]
    for i in range(WIDTH):
        if lane(is_good(block), i):
            own = archive_places[lane(load(block.track), i)]
            own[0], own[1], own[2] = start, i, lane(load(block.nodes), i)
