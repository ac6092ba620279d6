"""Where a track is kinked: the fitted kink at every scatterer, and the test for a break between hits."""

from ..build.records import crossing_at
from ..model.block import is_good, tape_length
from ..model.tape import covariance_at, has_hit, noise_at
from ..simd import (
    WIDTH,
    Array,
    Mask,
    Record,
    Vector,
    add,
    diagonal,
    dot,
    invert,
    lane,
    lane_numbers,
    load,
    matvec,
    pack,
    scatter_row,
    splat,
    sqrt,
    stage,
    sub,
    to_real,
    unpack,
    unrolled,
    where,
)
from ..solve.filter import Information, absorb, information_in, pull_back, start_filter
from ..solve.forward import wide_variances

KINKS = ("x", "y", "z", "azimuthal", "polar", "qop", "expected", "energy_loss")


@unrolled
def _scatters(block: Record, scatterer: Record, k: int) -> Mask:
    return is_good(block) & (scatterer.traversed > 0) & (k + 1 < block.nodes)


@unrolled
def _kink(node: Record, reference: Record, scatterer: Record) -> Vector:
    (a, b, qop), expected = node.kink, sqrt(noise_at(node)[0])
    return crossing_at(reference, node.state), a, -b, qop + scatterer.drift, expected, scatterer.loss


@stage
def write_kinks(
    block: Record,
    tape: Array,
    references: Array,
    scatterers: Array,
    kinks: Array,
    kink_ranges: Array,
    kinks_used: Array,
) -> None:
    """Append to `kinks`, of which `kinks_used[0]` rows are taken, and note each track's start and stop there."""
    count, row = splat(0), splat(0)
    for k in range(tape_length(block)):
        count += _scatters(block, scatterers[k], k)
    for i in range(WIDTH):
        start = kinks_used[0]
        row = where(lane_numbers() == i, start, row)
        kinks_used[0] += lane(count, i)
        if lane(is_good(block), i):
            kink_ranges[lane(load(block.track), i), 0] = start
            kink_ranges[lane(load(block.track), i), 1] = kinks_used[0]
    for k in range(tape_length(block)):
        wanted = _scatters(block, scatterers[k], k)
        scatter_row(kinks, row, _kink(tape[k], references[k], scatterers[k]), wanted)
        row += wanted


@unrolled
def _worse_break(node: Record, reference: Record, later: Information, wide: Array, worst: tuple) -> tuple:
    """The chi2 between the prediction from earlier hits and the information from this hit on."""
    backward, _ = invert(unpack(pack(add(later.w, diagonal(tuple(1.0 / v for v in wide_variances(node, wide)))))))
    weight, good = invert(add(backward, covariance_at(node)))
    gap = sub(matvec(backward, later.b), node.state)
    chi2 = dot(gap, matvec(weight, gap))
    return where(good & has_hit(node) & (chi2 > worst[0]), (chi2, to_real(reference.slot - 1)), worst)


@stage
def write_breaks(block: Record, tape: Array, rows: Array | None, references: Array, wide: Array, breaks: Array) -> None:
    """After `predict_forward`: the largest chi2 between the filters from either end, and the hit after it."""
    worst = splat((0.0, -1.0))
    start_filter(tape[0])
    for k in range(tape_length(block) - 1, 0, -1):
        absorb(tape, rows, k)
        worst = _worse_break(tape[k], references[k], information_in(tape[0]), wide, worst)
        pull_back(tape[k], tape[0])
    scatter_row(breaks, load(block.track), worst, is_good(block))
