"""`check_smoothness` and its settings.

The five stages are those of CERN's THRESH: the coordinate limits, the circle, the order, the gaps and the deviations.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import awkward as ak
import numpy as np

from ..core import jagged, options
from ..core.arrays import entry_point
from ..core.options import POSITIVE, Range
from ..kernels.circles import fit as circle
from ..kernels.circles import smoothness
from ..kernels.circles.order import POINT
from ..kernels.simd import aligned_zeros
from .fitting import Method
from .points import Points, as_points, columns, longest

RISE = 77.5 / 17.5  # of the tolerance from straight tracks to zero radius, as measured in a bubble chamber


@dataclass(frozen=True)
class Smoothness:
    """The settings of the smoothness test, and the keys of a config's [smoothness] table. Lengths are in mm.

    Slow tracks are less circular, so below the radius R0 = `flat_radius` the tolerance at radius R is
    d1 + (d2 - d1) (1 - R / R0)^2. Here d1 is `tolerance`, and d2 is `tolerance_at_zero`, by default 4.43 d1.

    `count_outside` says whether a point beyond the limits counts as the view's one bad point. `method` is the circle
    fit. Points up to `lead_angle` radians behind the first precede it; lower it for nearly full turns. A `gap_factor`
    of inf allows any gap. THRESH's report has the method "linear" and a tolerance of 0.0175.
    """

    x_min: float = -math.inf
    x_max: float = math.inf
    y_min: float = -math.inf
    y_max: float = math.inf
    count_outside: bool = False  # whether a point beyond the limits uses up the view's one bad point
    method: Method = "taubin"
    # Rad; a point this far behind the first precedes it, rather than ending a full turn
    lead_angle: Annotated[float, Range(0, math.pi)] = 0.5
    # A gap is too large beyond this many mean gaps; inf turns the gap test off
    gap_factor: Annotated[float, Range(above=1)] = 6.0
    # The largest deviation of a stiff track; the default suits a silicon tracker
    tolerance: Annotated[float, POSITIVE] = 1.0
    tolerance_at_zero: float | None = None  # soft tracks are less circular; RISE * tolerance if left out
    # The radius at which the tolerance has fallen to `tolerance`
    flat_radius: Annotated[float, Range(above=0)] = 4000.0
    leave_one_out: bool = False  # try without each point in turn, not just the furthest and its end point

    def __post_init__(self) -> None:
        if self.method not in circle.METHODS:
            raise options.unknown("method", self.method, circle.METHODS)
        options.check_ranges(self)
        for low, high in ("x_min", "x_max"), ("y_min", "y_max"):
            Range(above=-math.inf).check(high, getattr(self, high))
            Range(below=getattr(self, high)).check(low, getattr(self, low))
        Range(self.tolerance, below=math.inf).check("tolerance_at_zero", self._at_zero)

    @property
    def _at_zero(self) -> float:
        return RISE * self.tolerance if self.tolerance_at_zero is None else self.tolerance_at_zero


def check_points(points: Points, rules: Smoothness, threads: int | None, from_axis: bool = False) -> ak.Array:
    """One record per list. With `from_axis`, a track starts at its point nearest (0, 0), wherever that is listed."""
    values = vars(rules) | {
        "tolerance_at_zero": rules._at_zero,
        "method": circle.METHODS.index(rules.method),
        "from_axis": from_axis,
    }
    settings = np.array([tuple(values[name] for name in smoothness.RULES.names or ())], smoothness.RULES)
    offsets, count, size = points.offsets, len(points.offsets) - 1, len(points.x)
    reals = columns(smoothness.REAL_COLUMNS, count, np.float64)
    wholes = columns(smoothness.WHOLE_COLUMNS, count, np.int32)
    each = {
        "order": np.full(size, -1, np.int32),
        "reason": np.zeros(size, np.int32),
        "deviation": np.full(size, np.nan),
    }

    def work(start: int, stop: int) -> None:
        scratch = aligned_zeros(longest(offsets[start : stop + 1], smoothness.MAX_POINTS), POINT)
        out = reals, wholes, tuple(each.values())
        smoothness.check_lists(offsets, points.x, points.y, settings, start, stop, scratch, out)

    points.run(work, threads)
    names = (*smoothness.WHOLE_COLUMNS, *smoothness.REAL_COLUMNS)
    fields = {name: column[:count] for name, column in zip(names, (*wholes, *reals), strict=True)}
    return jagged.records(fields | {name: points.listed(column) for name, column in each.items()}, count)


@entry_point
def check_smoothness(x: Any, y: Any = None, *, threads: int | None = None, **settings: Any) -> Any:
    """Order each innermost list of points (a view) along its circle, and reject the bad ones.

    Args:
        x, y: Awkward arrays, NumPy arrays or lists, nested alike. A view's first point should be near one end.
            Or x alone: hits with the fields x and y, in any layout that `fit` takes.
        threads: by default, all that this job was granted.
        settings: the fields of `Smoothness`. Set `tolerance` to suit the detector.

    Returns:
        A record for each view, nested as the views are: its `verdict` (a `Verdict`) and `gap_case` (a
        `GapCase`); the last circle's `curvature`, `xc`, `yc`, `radius`, `tolerance` and `max_deviation`; and
        lists, in the order given, of each point's `order` along the track (-1 if it was taken out), `reason`
        for rejection (a `Reason`; 0 if kept) and `deviation` to the right of the circle.

            verdict                        reason                                gap_case: the large gaps
        0   SMOOTH                         KEPT                                  NONE
        1   CLEANED of its bad points      OUTSIDE the limits, or not finite     SEVERAL, which reject the view
        2   rejected for GAPS              beyond a GAP                          one in the MIDDLE, which is allowed
        3   ROUGH: several bad points,     the largest DEVIATION                 before the LAST point, which goes
            or one among four
        4   TOO_FEW: under four points     the END_POINT, when leaving out       after the FIRST point, which goes
                                           the furthest did not help
        5   NO_CIRCLE, or over 4,096       LEFT_OUT by `leave_one_out`           FIRST_REVERSED: that point had also
            points                                                               reversed the order
        6                                  its VIEW is rejected
    """
    rules = options.from_table(Smoothness, settings, "check_smoothness")
    points, renest = as_points(x, y, weighted=False)
    return renest(check_points(points, rules, threads))
