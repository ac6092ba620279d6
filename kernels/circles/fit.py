"""Circle fits, one list of points per lane.

The geometric fit is Gauss-Newton from Taubin's, and stops where chi2 is first stationary: after two passes on a typical
track. All fits work relative to the points, so a short arc far from the origin loses no digits.
"""

import math
from typing import NamedTuple

from ..physics.circle import Arc, centre_and_radius, closest_approach, distance, distance_and_slopes, varied
from ..simd import (
    WIDTH,
    Array,
    Ints,
    Lanes,
    Mask,
    Matrix,
    Record,
    Vector,
    add,
    any_lane,
    axpy,
    dot,
    gather,
    gather_row,
    invert,
    isfinite,
    kernel,
    lane_numbers,
    lane_record,
    load,
    matvec,
    max_lane,
    minimum,
    pack,
    routine,
    scale,
    scatter_row,
    splat,
    sqrt,
    store,
    unpack,
    unrolled,
    where,
)
from ..status import Status
from . import algebraic

METHODS = ("linear", "taubin", "geometric")
LINEAR, TAUBIN, GEOMETRIC = range(3)
MAX_POINTS = 2**20
MAX_ITERATIONS = 500
POINT = lane_record(offset=2, weight=())
RUN = 4  # points fetched at once from each list
REAL_COLUMNS = ("curvature", "phi", "d0", "err_curvature", "err_phi", "err_d0", "xc", "yc", "radius", "chi2")
WHOLE_COLUMNS = ("status", "ndf", "n_hits", "iterations")


class Residuals(NamedTuple):
    """The normal equations of the perpendicular distances d, whose derivatives are J."""

    chi2: Lanes
    gradient: Vector  # sum of w d J
    information: Vector  # sum of w J J^T, packed


class Fit(NamedTuple):
    arc: Arc
    covariance: Matrix  # of the arc's own three parameters
    chi2: Lanes
    used: Lanes
    iterations: Lanes
    solved: Mask  # the points determine a circle
    converged: Mask


@unrolled
def _no_residuals() -> Residuals:
    return Residuals(*splat((0.0, (0.0,) * 3, (0.0,) * 6)))


@unrolled
def _add_residual(sums: Residuals, arc: Arc, point: Record) -> Residuals:
    d, slopes = distance_and_slopes(arc, point.offset)
    weighted = scale(point.weight, slopes)
    products = tuple(weighted[i] * slopes[j] for i in range(3) for j in range(i, 3))
    return Residuals(
        sums.chi2 + point.weight * d * d, axpy(d, weighted, sums.gradient), add(sums.information, products)
    )


@unrolled
def _gauss_newton(sums: Residuals, spread: Lanes) -> tuple[Vector, Mask, Lanes]:
    """The next step, whether it still matters, and the chi2 that a step must not exceed.

    `spread` is the weighted sum of squared distances from the first point, which sets the rounding error.
    """
    covariance, good = invert(unpack(sums.information))
    step = where(good, scale(-1.0, matvec(covariance, sums.gradient)), 0.0)
    matters = -dot(step, sums.gradient) > 1e-13 * sums.chi2 + 1e-29 * spread
    return step, matters, sums.chi2 + 4e-15 * sqrt(spread) * sqrt(sums.chi2)


@routine
def _minimise(points: Array, length: int, arc: Arc, spread: Lanes, active: Mask) -> tuple[Arc, Residuals, Lanes, Mask]:
    """Gauss-Newton, shortening any step that makes chi2 worse. Also returns the iterations, and where they ran out."""
    best, trial, iterations, fraction, ceiling = _no_residuals(), arc, splat(0.0), splat(1.0), splat(math.inf)
    for _ in range(MAX_ITERATIONS):
        residuals = _no_residuals()
        for i in range(length):
            residuals = _add_residual(residuals, trial, points[i])
        better = active & (residuals.chi2 <= ceiling)
        arc, best = where(better, (trial, residuals), (arc, best))
        step, matters, ceiling = _gauss_newton(best, spread)
        fraction = where(better, minimum(1.0, 2.0 * fraction), 0.3 * fraction)
        trial = varied(arc, scale(fraction, step))
        arc = where(active & ~matters, trial, arc)
        iterations += where(active, 1.0, 0.0)
        active &= matters
        if not any_lane(active):
            break
    return arc, best, iterations, active


@unrolled
def _add_square(chi2: Lanes, arc: Arc, point: Record) -> Lanes:
    d = distance(arc, point.offset)
    return chi2 + point.weight * d * d


@routine
def fit_block(points: Array, length: int, cloud: algebraic.Cloud, method: int) -> Fit:
    """Fit `points[:length]`, records with the `offset` and `weight` that each had on joining `cloud`."""
    centroid, sums = scale(1.0 / cloud.weight, cloud.total), splat((0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    for i in range(length):
        sums = algebraic.add_to_sums(sums, centroid, load(points[i].offset), load(points[i].weight))
    moments = algebraic.moments_of(sums, centroid, cloud.weight)

    matrix, active = moments.matrix, cloud.used >= 3
    for _ in range(0 if method == LINEAR else 60):
        matrix, active = algebraic.lower_spectrum(matrix, active)
        if not any_lane(active):
            break
    solution, solved = algebraic.null_vector(matrix)
    if method == LINEAR:
        solution = algebraic.linear_solution(moments, solution, cloud)
    solved &= cloud.used >= 3
    arc = algebraic.arc_of(solution, moments, cloud)

    if method == GEOMETRIC:
        spread = sums[0] + sums[2] + dot(centroid, cloud.total)
        arc, best, iterations, unfinished = _minimise(points, length, arc, spread, solved)
        chi2, (covariance, good) = best.chi2, invert(unpack(best.information))
    else:
        covariance, good = invert(algebraic.information(arc, moments, cloud.weight))
        chi2, iterations, unfinished = splat(0.0), splat(0.0), splat(False)
        for i in range(length):
            chi2 = _add_square(chi2, arc, points[i])
    return Fit(arc, covariance, chi2, cloud.used, iterations, solved & good & isfinite(chi2), ~unfinished)


@unrolled
def block_lists(offsets: Array, start: int, stop: int, limit: int) -> tuple[Ints, Ints, Mask]:
    """Where the lists from `start` on begin, their lengths, and which exceed `limit`. Those count as empty."""
    index = start + lane_numbers()
    first = gather(offsets, minimum(index, stop))
    count = gather(offsets, minimum(index + 1, stop)) - first
    return first, where(count > limit, 0, count), count > limit


@unrolled
def _fetch_run(array: Array, index: Ints) -> Vector:
    return gather_row(array, index, RUN)


@unrolled
def _fetch_last_run(array: Array, index: Ints) -> Vector:
    """The same, without reading past the end."""
    return tuple(gather(array, minimum(index + i, array.shape[0] - 1)) for i in range(RUN))


@unrolled
def _put_run(cloud: algebraic.Cloud, points: Array, start: int, count: Ints, run: Matrix) -> algebraic.Cloud:
    for i, (x, y, given) in enumerate(zip(*run, strict=True)):
        point, weight = points[start + i], where(start + i < count, given, 0.0)
        cloud = algebraic.add_to_cloud(cloud, (x, y), weight)
        point.offset, point.weight = cloud.last, weight
    return cloud


@unrolled
def _report(fit: Fit, bad: Mask, too_long: Mask, row: int, reals: Vector, wholes: Vector, cov: Array) -> None:
    parameters, covariance = closest_approach(fit.arc, fit.covariance)
    errors = tuple(sqrt(covariance[i][i]) for i in range(3))
    values = (*parameters, *errors, *centre_and_radius(fit.arc), fit.chi2)
    status = where(fit.converged, int(Status.OK), int(Status.NOT_CONVERGED))
    for failed, why in (
        (~(fit.solved & isfinite(sum(values))), Status.SINGULAR),
        (fit.used < 3, Status.TOO_FEW_HITS),
        (bad, Status.BAD_HIT),
        (too_long, Status.TOO_LARGE),
    ):
        status = where(failed, int(why), status)
    good = status == int(Status.OK)
    counts = status, where(good, fit.used - 3.0, 0.0), fit.used, fit.iterations
    for column, value in zip((*reals, *wholes), (*where(good, values, math.nan), *counts), strict=True):
        store(column, row, value)
    scatter_row(cov, row + lane_numbers(), where(good, pack(covariance), math.nan), splat(True))


@kernel
def fit_lists(
    offsets: Array, x: Array, y: Array, weights: Array, method: int, start: int, stop: int, points: Array, out: Vector
) -> None:
    """Fit lists `start` to `stop`, with weight 1 if `weights` is empty.

    `points` is scratch for the longest list and a RUN more. `out` holds the REAL_COLUMNS and the
    WHOLE_COLUMNS, as tuples of arrays, and the packed covariances, all with room for a whole last block.
    """
    for row in range(start, stop, WIDTH):
        first, count, too_long = block_lists(offsets, row, stop, MAX_POINTS)
        length, cloud, w = max_lane(count), algebraic.no_cloud(), splat((1.0, 1.0, 1.0, 1.0))
        inside = max_lane(first) + length + RUN <= len(x)
        for i in range(0, length, RUN):
            if inside:
                u, v = _fetch_run(x, first + i), _fetch_run(y, first + i)
            else:
                u, v = _fetch_last_run(x, first + i), _fetch_last_run(y, first + i)
            if len(weights):
                w = _fetch_run(weights, first + i) if inside else _fetch_last_run(weights, first + i)
            cloud = _put_run(cloud, points, i, count, (u, v, w))
        fit = fit_block(points, length, cloud, method)
        _report(fit, ~algebraic.is_sound(cloud), too_long, row, out[0], out[1], out[2])
