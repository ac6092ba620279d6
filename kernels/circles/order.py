"""Stages 3 and 4 of the smoothness test: the order of points along a circle, and the gaps between them.

Lengths of arc stand for angles throughout, so that straight tracks need no special case.

A track turns in the sense that puts most points within half a turn ahead of the first; a tie keeps the listed sense.
"""

import math

from ..physics.circle import Arc, centre_and_radius, directed, path_length
from ..simd import Array, Ints, Lanes, Mask, lane_record, load, maximum, minimum, rint, routine, splat, store, where
from ..status import Code

# `weight` is 1 while a point is in the fit. `along` is infinite while it is not.
POINT = lane_record(position=2, offset=2, weight=(), along=(), gap=(), rank=int, reason=int)


class GapCase(Code):
    """Where the gap test found gaps that are too large."""

    NONE = 0  # a
    SEVERAL = 1  # b: the view is rejected
    MIDDLE = 2  # c: taken as deliberate
    LAST = 3  # d: the last point is rejected
    FIRST = 4  # e: the first point is rejected
    FIRST_REVERSED = 5  # e, where that point had put the others in reverse order


@routine
def _measure(points: Array, length: int, arc: Arc, from_axis: bool) -> Lanes:
    """Store each point's place on the arc. Returns that of the first in the fit, or of the nearest to (0, 0)."""
    start, least = splat(0.0), splat(math.inf)
    for i in range(length):
        x, y = load(points[i].position)
        along = path_length(arc, (x, y))
        store(points[i].along, along)
        key = x * x + y * y if from_axis else splat(0.0)
        start, least = where((load(points[i].weight) > 0) & (key < least), (along, key), (start, least))
    return start


@routine
def order_points(points: Array, length: int, arc: Arc, solved: Mask, lead_angle: float, from_axis: bool) -> Arc:
    """Set `along`, `rank` and the `gap` to the next point. Returns the arc, directed as the track runs.

    Most points lie less than half a turn ahead of the first; a tie leaves the sense in which they are
    listed. Points up to `lead_angle` behind the first precede it. Without a circle, the listed order stays.
    """
    start, radius = _measure(points, length, arc, from_axis), centre_and_radius(arc)[2]
    turn, votes = 2 * math.pi * radius, splat(0.0)
    per_turn = 1.0 / turn
    for i in range(length):
        along = load(points[i].along) - start
        along -= turn * rint(along * per_turn)
        store(points[i].along, along)
        votes += where((load(points[i].weight) > 0) & (along != 0), where(along > 0, 1.0, -1.0), 0.0)
    for i in range(length):
        along = where(votes < 0, -1.0, 1.0) * load(points[i].along)
        along = where(solved, where(along < -lead_angle * radius, along + turn, along), i)
        store(points[i].along, where(load(points[i].weight) > 0, along, math.inf))

    # Counting, unlike sorting, takes the same path in every lane. Equal places keep their listed order.
    for i in range(length):
        along, rank, following = load(points[i].along), splat(0), splat(math.inf)
        for j in range(length):
            other = load(points[j].along)
            before = other <= along if j <= i else other < along
            rank = where(before, rank + 1, rank)
            following = where(before, following, minimum(other, following))
        store(points[i].rank, where(along < math.inf, rank - 1, -1))
        store(points[i].gap, where(following < math.inf, following - along, 0.0))
    return directed(arc, votes)


@routine
def end_points(points: Array, length: int, used: Lanes) -> tuple[Ints, Ints, Lanes]:
    """The indices of the first and last ordered points, and the place midway between them."""
    first, last, middle = splat(-1), splat(-1), splat(0.0)
    for i in range(length):
        rank = load(points[i].rank)
        first, last = where(rank == 0, i, first), where(rank == used - 1.0, i, last)
        middle += where((rank == 0) | (rank == used - 1.0), 0.5 * load(points[i].along), 0.0)
    return first, last, middle


@routine
def gap_case(points: Array, length: int, used: Lanes, factor: float) -> Ints:
    """Compare each gap with `factor` times the mean of all but the largest."""
    total, largest = splat(0.0), splat(0.0)
    for i in range(length):
        total += load(points[i].gap)
        largest = maximum(load(points[i].gap), largest)
    limit = factor * (total - largest) / (used - 2.0)
    count, place, listed, reversed_ = splat(0), splat(0), splat(0), splat(False)
    for i in range(length):
        rank, large = load(points[i].rank), load(points[i].gap) > limit
        count, place = where(large, (count + 1, rank), (count, place))
        # Reversed: the point listed first is still first, but the one listed second is no longer second.
        reversed_ = where(listed == 0, rank == 0, where((listed == 1) & (rank == 1), False, reversed_))
        listed = where(rank >= 0, listed + 1, listed)
    case = where(place == used - 2.0, GapCase.LAST.value, GapCase.MIDDLE.value)
    case = where(place == 0, where(reversed_, GapCase.FIRST_REVERSED.value, GapCase.FIRST.value), case)
    return where(count == 1, case, where(count == 0, GapCase.NONE.value, GapCase.SEVERAL.value))
