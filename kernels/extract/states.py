"""The results at each hit: states and unbiased residuals."""

import math
from typing import Any

from ..build.records import unwhitening
from ..model.block import frame_of_stack, is_done, is_good, is_sound, tape_length
from ..model.tape import HIT_ROWS, covariance_at, has_hit, is_on_helix
from ..physics.helix import turn_rate
from ..simd import (
    WIDTH,
    Array,
    Mask,
    Record,
    Vector,
    any_lane,
    dense,
    lane,
    load,
    matvec,
    pack,
    routine,
    scatter_row,
    similarity,
    splat,
    sqrt,
    stage,
    transpose,
    unrolled,
    where,
)
from ..solve.unbiased import given_by_hit, without
from .parameters import (
    Conversion,
    Heading,
    converted,
    heading_of,
    polar_conversion,
    polar_near_helix,
    sloped_conversion,
)

STATE_VALUES = 20  # the parameters, and their packed covariance
RESIDUALS = ("residual0", "residual1", "err_residual0", "err_residual1", "chi2", "weight")


@routine
def blank_gaps(block: Record, table: Array, last: float = math.nan) -> None:
    """NaN for all the hits of tracks that will not write them all: a hit that the track misses has no node.

    On a track without a status, the last column gets `last`.
    """
    lanes = is_done(block) & (~is_sound(block) | (load(block.holes) + load(block.dropped) > 0.0))
    if any_lane(lanes):
        for i in range(WIDTH):
            if lane(lanes, i):
                first = lane(load(block.first), i)
                for hit in range(first, first + lane(load(block.hits), i)):
                    for column in range(table.shape[1]):
                        table[hit, column] = math.nan
                    table[hit, table.shape[1] - 1] = last if lane(is_sound(block), i) else math.nan


@unrolled
def write_at_hit(block: Record, reference: Record, table: Array, row: Any, lanes: Mask = True) -> None:
    scatter_row(table, block.first + reference.slot - 1, row, is_good(block) & (reference.slot > 0) & lanes)


def _write_state(
    block: Record, node: Record, reference: Record, table: Array, conversion: Conversion, lanes: Mask = True
) -> None:
    state = converted(conversion, covariance_at(node))
    write_at_hit(block, reference, table, (state.values, pack(state.covariance)), lanes)


@dense
def _write_polar(block: Record, node: Record, reference: Record, table: Array, lanes: Mask) -> None:
    _write_state(block, node, reference, table, polar_conversion(reference, node.state), lanes)


@dense
def _write_near_helix(block: Record, node: Record, reference: Record, table: Array, helix: Heading) -> Mask:
    """Returns the lanes that are left to `_write_polar`."""
    if not is_on_helix(node):
        return splat(True)
    conversion, holds = polar_near_helix(reference, node.state, helix)
    _write_state(block, node, reference, table, conversion)
    return ~holds & is_good(block)


@dense
def _write_sloped(block: Record, job: Record, node: Record, reference: Record, table: Array) -> None:
    _write_state(block, node, reference, table, sloped_conversion(reference, node.state, frame_of_stack(job)))


@routine
def _write_states(block: Record, job: Record, tape: Array, references: Array, table: Array) -> None:
    """Every hit's `state` and `covariance`, in its surface's coordinates."""
    blank_gaps(block, table)
    helix = heading_of(load(block.direction), turn_rate(load(block.qop), job.bz))
    for k in range(tape_length(block)):
        if any_lane(load(references[k].slot) > 0):
            if job.at_perigee:
                left = _write_near_helix(block, tape[k], references[k], table, helix)
                if any_lane(left):
                    _write_polar(block, tape[k], references[k], table, left)
            else:
                _write_sloped(block, job, tape[k], references[k], table)


@stage
def write_smoothed(block: Record, job: Record, tape: Array, references: Array, smoothed: Array) -> None:
    _write_states(block, job, tape, references, smoothed)


@stage
def write_predicted(block: Record, job: Record, tape: Array, references: Array, predicted: Array) -> None:
    _write_states(block, job, tape, references, predicted)


@stage
def write_filtered(block: Record, job: Record, tape: Array, references: Array, filtered: Array) -> None:
    _write_states(block, job, tape, references, filtered)


@unrolled
def _residuals(node: Record, reference: Record) -> Vector:
    unbiased, back = without(node, given_by_hit(node)), unwhitening(reference)
    residuals, c = matvec(back, unbiased.residuals), similarity(back, unbiased.covariance)
    pairs = [where(back[i][i] > 0, (residuals[i], sqrt(c[i][i])), (0.0, math.inf)) for i in range(HIT_ROWS)]
    return transpose(pairs), where(has_hit(node), (unbiased.chi2, node.weight), 0.0)


@stage
def write_residuals(block: Record, tape: Array, references: Array, residuals: Array) -> None:
    blank_gaps(block, residuals, 0.0)
    for k in range(tape_length(block)):
        write_at_hit(block, references[k], residuals, _residuals(tape[k], references[k]))
