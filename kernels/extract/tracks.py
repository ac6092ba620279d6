"""From the state at node 0 to a track's row of output."""

import math

from ..build.records import crossing_at
from ..model.block import degrees_of_freedom, fail, frame_of_stack, is_done, is_sound, tape_length
from ..model.state import SIZE, A, B
from ..model.tape import covariance_at
from ..physics.helix import PARALLEL
from ..simd import (
    Array,
    Ints,
    Lanes,
    Matrix,
    Record,
    Vector,
    clip,
    copysign,
    dense,
    dot,
    isfinite,
    load,
    maximum,
    minimum,
    pack,
    rint,
    routine,
    scatter,
    scatter_row,
    sqrt,
    stage,
    to_int,
    unrolled,
    where,
)
from ..status import Status
from .parameters import Conversion, Parameters, converted, to_perigee, to_plane

_OFF_AXIS = 6.0  # errors of its angle by which a track must leave the z axis, to have an azimuth and a perigee
# Columns of `values`: the parameters, their errors, their packed covariance, then these.
CHI2, Z, HEADING, VALUES = 25, 26, 27, 28
COUNTS = ("status", "ndf", "n_hits", "n_holes", "n_outliers", "iterations", "direction_assumed")


@unrolled
def _plane_of(block: Record, job: Record, node: Record, reference: Record) -> Lanes:
    """The depth of a stack's parameters: the first point's own, or where the track meets the first sensor."""
    return where(isfinite(block.plane), block.plane, dot(crossing_at(reference, node.state), job.frame[2]))


@routine
def result_conversion(
    block: Record, job: Record, spot: Record | None, tape: Array, references: Array, x: Vector
) -> Conversion:
    """Of a state at node 0, to the parameters of the result."""
    if job.at_perigee:
        return to_perigee(references[0], x, spot)
    return to_plane(references[0], x, frame_of_stack(job), _plane_of(block, job, tape[0], references[0]))


@dense
def _write_values(
    block: Record, job: Record, node: Record, reference: Record, fitted: Parameters, values: Array
) -> None:
    parameters, c = fitted
    row, theta = (*parameters, *(sqrt(c[i][i]) for i in range(SIZE)), *pack(c)), parameters[3]
    angles = covariance_at(node)
    least = maximum(_OFF_AXIS * sqrt(maximum(angles[A][A], angles[B][B])), 1e3 * PARALLEL)
    fail(block, job.at_perigee & ~(abs(theta - math.pi / 2) < math.pi / 2 - minimum(least, 0.3)), Status.NO_PERIGEE)
    fail(block, ~isfinite(sum(row)), Status.SINGULAR)
    ends = _plane_of(block, job, node, reference), copysign(1.0, dot(reference.direction, job.frame[2]))
    row, ends = where(is_sound(block), (row, ends), math.nan)
    scatter_row(values, block.track, (row, block.chi2, ends), is_done(block))


@unrolled
def _write_counts(block: Record, job: Record, outliers: Ints, counts: Array) -> None:
    ndf, holes = to_int(rint(clip(degrees_of_freedom(block, job), 0.0, 1e6))), to_int(block.holes)
    for i, count in enumerate(
        (block.status, ndf, block.hits - holes - outliers, holes, outliers, block.iterations, block.assumed)
    ):
        scatter(counts, block.track * len(COUNTS) + i, count, is_done(block))


@routine
def write_result(
    block: Record,
    job: Record,
    spot: Record | None,
    tape: Array,
    references: Array,
    x: Vector,
    c: Matrix,
    values: Array,
    counts: Array,
) -> None:
    """Write the finished lanes' rows, for this state at node 0. A track with a status gets NaN."""
    fitted = converted(result_conversion(block, job, spot, tape, references, x), c)
    _write_values(block, job, tape[0], references[0], fitted, values)
    outliers = load(block.dropped)
    if job.outlier_chi2 < math.inf:
        for k in range(tape_length(block)):
            outliers += load(tape[k].weight) < 0.5
    _write_counts(block, job, outliers, counts)


@stage
def write_tracks(
    block: Record, job: Record, spot: Record | None, tape: Array, references: Array, values: Array, counts: Array
) -> None:
    write_result(block, job, spot, tape, references, load(tape[0].state), covariance_at(tape[0]), values, counts)
