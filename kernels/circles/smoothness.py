"""The five-stage smoothness test, one view per lane. A view may lose one bad point; two reject it.

The circle is fitted with equal weights. After the gap test rejects a point, stages 2 to 4 run again, and `gap_case`
stays that of the first round. With `leave_one_out`, the least sum of squares decides which point goes.
"""

import math

import numpy as np

from ..physics.circle import Arc, centre_and_radius, deviation
from ..simd import (
    WIDTH,
    Array,
    Ints,
    Lanes,
    Mask,
    Record,
    Vector,
    any_lane,
    gather,
    isfinite,
    kernel,
    load,
    max_lane,
    maximum,
    minimum,
    routine,
    scatter,
    splat,
    store,
    unrolled,
    where,
)
from ..status import Code
from .algebraic import Cloud, add_to_cloud, no_cloud
from .fit import Fit, block_lists, fit_block
from .order import GapCase, end_points, gap_case, order_points

MAX_POINTS = 4096  # ordering takes quadratic time
FEWEST = 4  # a circle passes through any three points
REAL_COLUMNS = ("curvature", "xc", "yc", "radius", "tolerance", "max_deviation")
WHOLE_COLUMNS = ("verdict", "gap_case")
RULES = np.dtype(
    [(name, "f8") for name in ("x_min", "x_max", "y_min", "y_max", "lead_angle", "gap_factor")]
    + [(name, "f8") for name in ("tolerance", "tolerance_at_zero", "flat_radius")]
    + [("method", "i8"), ("leave_one_out", "?"), ("count_outside", "?"), ("from_axis", "?")]
)


class Verdict(Code):
    """What became of a view. The numbers are written to files, so they never change."""

    SMOOTH = 0
    CLEANED = 1  # smooth without its rejected points
    GAPS = 2  # rejected by the gap test
    ROUGH = 3  # rejected: more bad points than one, or too few points to tell which is bad
    TOO_FEW = 4  # not tested: fewer than four points within the limits
    NO_CIRCLE = 5  # not tested: the points determine no circle, or are too many


class Reason(Code):
    """Why a point was rejected. The numbers are written to files, so they never change."""

    KEPT = 0
    OUTSIDE = 1  # beyond the coordinate limits, or not finite
    GAP = 2  # an end point too far from its neighbour
    DEVIATION = 3  # the furthest from the circle
    END_POINT = 4  # the end point whose removal mended the fit, after that of the furthest had not
    LEFT_OUT = 5  # the point whose removal gave the best fit
    VIEW = 6  # its view was rejected


@unrolled
def _admit(point: Record, x: Lanes, y: Lanes, present: Mask, rules: Record) -> Mask:
    """Stage 1: store a point. Returns where it is outside the limits."""
    inside = (x >= rules.x_min) & (x <= rules.x_max) & (y >= rules.y_min) & (y <= rules.y_max)
    inside &= isfinite(x) & isfinite(y)
    point.position, point.weight = (x, y), where(present & inside, 1.0, 0.0)
    point.reason = where(inside, Reason.KEPT.value, Reason.OUTSIDE.value)
    return present & ~inside


@unrolled
def _tolerance(arc: Arc, rules: Record) -> Lanes:
    nearness = maximum(1.0 - centre_and_radius(arc)[2] / rules.flat_radius, 0.0)
    return rules.tolerance + (rules.tolerance_at_zero - rules.tolerance) * nearness**2


@routine
def _survey(points: Array, length: int) -> Cloud:
    cloud = no_cloud()
    for i in range(length):
        cloud = add_to_cloud(cloud, load(points[i].position), load(points[i].weight))
        store(points[i].offset, cloud.last)
    return cloud


@routine
def _furthest(points: Array, length: int, arc: Arc) -> tuple[Lanes, Ints, Lanes]:
    """The distance, index and place of the fitted point that lies furthest from the arc."""
    worst = splat(0.0), splat(-1), splat(0.0)
    for i in range(length):
        distance = abs(deviation(arc, load(points[i].position)))
        further = (load(points[i].weight) > 0) & (distance > worst[0])
        worst = where(further, (distance, i, load(points[i].along)), worst)
    return worst


@routine
def _mark(points: Array, length: int, index: Ints, reason: Ints) -> None:
    """Take each lane's point `index` out of the fit, or put it back if `reason` is KEPT. Index -1 is no point."""
    weight = where(reason == Reason.KEPT.value, 1.0, 0.0)
    for i in range(length):
        store(points[i].weight, where(index == i, weight, load(points[i].weight)))
        store(points[i].reason, where(index == i, reason, load(points[i].reason)))


@routine
def _fit_and_order(points: Array, length: int, spare: Mask, rules: Record) -> tuple[Fit, Arc, Ints, Mask, Mask]:
    """Stages 2 to 4, twice if an end point is rejected, which only a view with a point to `spare` may afford.

    The points never move, so the second round starts from the first that is left, in the listed order.
    That undoes any reversal by a wild first point. Returns the last fit and its directed arc, the first
    round's gap case, where a point was rejected, and where the view is.
    """
    first_case, dropped = splat(0), splat(False)
    while True:
        fit = fit_block(points, length, _survey(points, length), rules.method)
        arc = order_points(points, length, fit.arc, fit.solved, rules.lead_angle, rules.from_axis)
        case = gap_case(points, length, fit.used, rules.gap_factor)
        case = where(fit.solved & (fit.used >= FEWEST), case, GapCase.NONE.value)
        first_case = where(dropped, first_case, case)
        at_end = case >= GapCase.LAST.value
        drop = at_end & spare & ~dropped
        if not any_lane(drop):
            return fit, arc, first_case, dropped, at_end | (case == GapCase.SEVERAL.value)
        first, last, _ = end_points(points, length, fit.used)
        _mark(points, length, where(drop, where(case == GapCase.LAST.value, last, first), -1), splat(Reason.GAP.value))
        dropped |= drop


@routine
def _mend(points: Array, length: int, arc: Arc, used: Lanes, wanted: Mask, rules: Record) -> tuple[Arc, Mask]:
    """Stage 5: where `wanted`, reject the one point that spoils the fit. Returns the arc, and where that worked."""
    _, furthest, place = _furthest(points, length, arc)
    first, last, middle = end_points(points, length, used)
    choice, reason, mended, least, best = splat(-1), splat(0), splat(False), splat(math.inf), arc
    for attempt in range(length if rules.leave_one_out else 2):
        if rules.leave_one_out:
            index, why = where(wanted & (load(points[attempt].weight) > 0), attempt, -1), Reason.LEFT_OUT.value
        elif attempt == 0:
            index, why = where(wanted, furthest, -1), Reason.DEVIATION.value
        else:
            index, why = where(wanted & ~mended, where(place < middle, first, last), -1), Reason.END_POINT.value
        if not any_lane(index >= 0):
            continue
        _mark(points, length, index, splat(why))
        fit = fit_block(points, length, _survey(points, length), rules.method)
        smooth = _furthest(points, length, fit.arc)[0] <= _tolerance(fit.arc, rules)
        _mark(points, length, index, splat(Reason.KEPT.value))
        take = (index >= 0) & fit.solved & (fit.chi2 < least if rules.leave_one_out else smooth)
        choice, reason, mended = where(take, (index, why, smooth), (choice, reason, mended))
        least, best = where(take, (fit.chi2, fit.arc), (least, best))
    _mark(points, length, where(mended, choice, -1), reason)
    return where(mended, best, arc), mended


@unrolled
def _verdict(fit: Fit, dropped: Mask, cleaned: Mask, gaps: Mask, rough: Mask, too_long: Mask) -> Ints:
    verdict = where(cleaned | dropped, Verdict.CLEANED.value, Verdict.SMOOTH.value)
    for mask, outcome in (
        (rough, Verdict.ROUGH),
        (gaps, Verdict.GAPS),
        (~fit.solved, Verdict.NO_CIRCLE),
        ((fit.used < FEWEST) & ~dropped, Verdict.TOO_FEW),
        (too_long, Verdict.NO_CIRCLE),
    ):
        verdict = where(mask, outcome.value, verdict)
    return verdict


@unrolled
def _report_point(
    point: Record, arc: Arc, solved: Mask, verdict: Ints, index: Ints, present: Mask, out: Vector
) -> Lanes:
    """Write a point's order, reason and deviation. Returns the size of the last, if the point is in the fit."""
    rejected = (verdict == Verdict.GAPS.value) | (verdict == Verdict.ROUGH.value)
    reason = where(rejected & (point.weight > 0), Reason.VIEW.value, point.reason)
    distance = where(solved, deviation(arc, point.position), math.nan)
    for column, value in zip(out, (point.rank, reason, distance), strict=True):
        scatter(column, index, value, present)
    return where(point.weight > 0, abs(distance), 0.0)


@unrolled
def _report_view(arc: Arc, solved: Mask, worst: Lanes, codes: Vector, rules: Record, row: int, out: Vector) -> None:
    values = where(solved, (arc.curvature, *centre_and_radius(arc), _tolerance(arc, rules), worst), math.nan)
    for column, value in zip((*out[0], *out[1]), (*values, *codes), strict=True):
        store(column, row, value)


@kernel
def check_lists(
    offsets: Array, x: Array, y: Array, settings: Array, start: int, stop: int, points: Array, out: Vector
) -> None:
    """Test lists `start` to `stop` under `settings[0]`, a record of RULES.

    `points` is scratch for the longest list. `out` holds three tuples of arrays: the REAL_COLUMNS and the
    WHOLE_COLUMNS, with room for a whole last block, and the points' order, reason and deviation.
    """
    rules = settings[0]
    for row in range(start, stop, WIDTH):
        first, count, too_long = block_lists(offsets, row, stop, MAX_POINTS)
        length, outside = max_lane(count), splat(0)
        for i in range(length):
            index = minimum(first + i, len(x) - 1)
            outside += where(_admit(points[i], gather(x, index), gather(y, index), i < count, rules), 1, 0)
        bad = outside if rules.count_outside else splat(0)

        fit, arc, case, dropped, gaps = _fit_and_order(points, length, bad == 0, rules)
        rough = (bad > 1) | (_furthest(points, length, arc)[0] > _tolerance(arc, rules))
        wanted = rough & fit.solved & (fit.used > FEWEST) & (bad == 0) & ~dropped & ~gaps
        if any_lane(wanted):
            arc, mended = _mend(points, length, fit.arc, fit.used, wanted, rules)
            arc = order_points(points, length, arc, fit.solved, rules.lead_angle, rules.from_axis)
            rough, dropped = rough & ~mended, dropped | mended

        verdict, worst = _verdict(fit, dropped, outside > 0, gaps, rough, too_long), splat(0.0)
        for i in range(length):
            worst = maximum(_report_point(points[i], arc, fit.solved, verdict, first + i, i < count, out[2]), worst)
        _report_view(arc, fit.solved, worst, (verdict, case), rules, row, out)
