"""`fit_circles`."""

from typing import Any, Literal

import numpy as np

from ..core import jagged, options
from ..core.arrays import entry_point
from ..core.symptoms import note_statuses
from ..kernels.circles import fit as circle
from ..kernels.simd import WIDTH, aligned_zeros
from .points import as_points, columns, longest

Method = Literal["geometric", "taubin", "linear"]
DEFAULT_METHOD: Method = "geometric"


@entry_point
def fit_circles(
    x: Any, y: Any = None, weights: Any = None, *, method: Method = DEFAULT_METHOD, threads: int | None = None
) -> Any:
    """Fit a circle to each innermost list of points.

    Args:
        x, y: Awkward arrays, NumPy arrays or lists, nested alike. Or x alone: hits with the fields x, y and
            perhaps `weight`, in any layout that `fit` takes.
        weights: 1 / sigma^2 across the circle, for each point, each list or all; 1 if left out.
            A point of weight 0 is ignored.
        method: "geometric" minimises the squared distances, by iterating from Taubin's fit. "taubin" minimises the
            circle's equation, scaled by its mean gradient, and has little bias. "linear" minimises the squares of
            a0 (x^2 + y^2) - 2 a1 x - y - a2, with x along the chord from first to last point; or those of
            r^2 - R^2, for arcs of 151 to 209 degrees.
        threads: by default, all that this job was granted.

    Returns:
        A record for each list, nested as the lists are: `status`; the signed `curvature` (positive
        anticlockwise, in the order of the points); the direction `phi` and signed distance `d0` at the
        closest approach to (0, 0); their `err_*` and packed `cov`; `xc`, `yc`, `radius`; `chi2`, `ndf`,
        `n_hits` and `iterations`. The real fields are NaN unless `status` is 0.

        The status is TOO_FEW_HITS for fewer than three points, SINGULAR for fewer than three distinct ones, and
        TOO_LARGE for over 1,048,576. It is BAD_HIT for a missing or non-finite value or a negative weight, and
        NOT_CONVERGED if 500 passes find no minimum.
    """
    if method not in circle.METHODS:
        raise options.unknown("method", method, circle.METHODS)
    points, renest = as_points(x, y, weights)
    offsets, count = points.offsets, len(points.offsets) - 1
    reals, wholes = columns(circle.REAL_COLUMNS, count, np.float64), columns(circle.WHOLE_COLUMNS, count, np.int32)
    cov = np.empty((count + WIDTH, 6))
    inputs = offsets, points.x, points.y, points.weights, circle.METHODS.index(method)

    def work(start: int, stop: int) -> None:
        scratch = aligned_zeros(longest(offsets[start : stop + 1], circle.MAX_POINTS) + circle.RUN, circle.POINT)
        circle.fit_lists(*inputs, start, stop, scratch, (reals, wholes, cov))

    points.run(work, threads)
    names = (*circle.WHOLE_COLUMNS, *circle.REAL_COLUMNS, "cov")
    fields = {name: column[:count] for name, column in zip(names, (*wholes, *reals, cov), strict=True)}
    note_statuses(fields["status"])
    return renest(jagged.records(fields, count))
