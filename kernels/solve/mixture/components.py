"""Gaussian mixtures of states, one mixture per lane.

A mixture is the first `count` records of an array of `COMPONENT`. All lanes share `count`; a lane
with fewer components has weight 0 in the spare ones, whose other values (NaN included) are ignored.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ...build.records import own_row
from ...model.state import QOP, part, submatrix, widened
from ...simd import (
    REAL,
    WIDTH,
    Array,
    Ints,
    Lanes,
    Matrix,
    Record,
    Vector,
    add,
    add_outer,
    aligned_zeros,
    axpy,
    exp,
    isfinite,
    lane_record,
    load,
    log,
    maximum,
    minimum,
    pack,
    routine,
    scatter_row,
    splat,
    store,
    sub,
    unpack,
    unrolled,
    where,
)
from ..covariance import with_noise
from .divergence import Founder, determinant, distance_from, enrol, founder_of, join_if_nearer


def component_type(size: int) -> np.dtype:
    """`chi2` is a pending factor exp(-chi2 / 2) on the weight. The last three fields are working space."""
    return lane_record(weight=(), chi2=(), x=size, c=size * (size + 1) // 2, log_det=(), distance=(), group=int)


COMPONENT = component_type(5)  # the only size that `merger` takes
SMALLEST_WEIGHT = 1e-100  # far enough from underflow to be multiplied by any likelihood's prefactor
Gaussian = tuple[Lanes, Vector, Vector]  # weight, mean, packed covariance
_GROUP = np.dtype([("weight", REAL), ("x", REAL, 5), ("c", REAL, 15), ("spare", REAL, 3)])  # padded to whole vectors
NOTHING = (0.0, (0.0,) * 5, (0.0,) * 15)


def merge_scratch(limit: int) -> np.ndarray:
    """The work space for merging down to `limit` components."""
    return aligned_zeros(limit * WIDTH, _GROUP)


@unrolled
def nothing_like(component: Record) -> Gaussian:
    return 0.0, (0.0,) * len(component.x), (0.0,) * len(component.c)


@unrolled
def read(component: Record) -> Gaussian:
    return component.weight, component.x, component.c


@unrolled
def write(component: Record, gaussian: Gaussian) -> None:
    component.weight, component.x, component.c = gaussian
    component.chi2 = 0.0


@unrolled
def variance_of(component: Record, i: int) -> Lanes:
    return unpack(component.c)[i][i]


def with_more_qop(x: Vector, c: Matrix, change: Lanes, variance: Lanes) -> tuple[Vector, Matrix]:
    """A Gaussian after an independent change of its q/p."""
    return add(x, widened((change,), (QOP,), len(x))), with_noise(c, (0.0, 0.0, variance))


@unrolled
def merge(a: Gaussian, b: Gaussian) -> Gaussian:
    """The Gaussian with the weight, mean and covariance of the two together. `a` must be finite."""
    total = a[0] + b[0]
    share, step = b[0] / total, sub(b[1], a[1])
    within = unpack(axpy(share, sub(b[2], a[2]), a[2]))
    both = total, axpy(share, step, a[1]), pack(add_outer(within, share * (1.0 - share), step))
    return where(b[0] > 0, both, a)


@unrolled
def _usable(component: Record) -> Lanes:
    """The chi2 of a component that has weight and a finite state; otherwise infinity."""
    finite = isfinite(sum(component.x) + sum(component.c) + component.weight + component.chi2)
    return where(finite & (component.weight > 0), component.chi2, math.inf)


@unrolled
def _apply_chi2(component: Record, least: Lanes) -> Lanes:
    chi2 = component.chi2
    component.weight = weight = where(chi2 < math.inf, component.weight * exp(0.5 * (least - chi2)), 0.0)
    component.chi2 = 0.0
    return weight


@routine
def normalise(components: Array, count: int, cutoff: float) -> Lanes:
    """Fold each `chi2` into its weight, drop weights below `cutoff` of the sum, and scale the rest to sum to 1.

    Only differences of chi2 are exponentiated, so no chi2 is too large. Components that are not finite
    are dropped, and the heaviest never is. Returns the logarithm of the sum: -inf if nothing is left.
    """
    least, total, heaviest, kept = splat(math.inf), splat(0.0), splat(0.0), splat(0.0)
    for i in range(count):
        chi2 = _usable(components[i])
        store(components[i].chi2, chi2)
        least = minimum(chi2, least)
    for i in range(count):
        weight = _apply_chi2(components[i], least)
        total, heaviest = total + weight, maximum(weight, heaviest)
    threshold = minimum(total * max(cutoff, SMALLEST_WEIGHT), heaviest)
    for i in range(count):
        weight = load(components[i].weight)
        kept += where(weight >= threshold, weight, 0.0)
    factor = where(kept > 0, 1.0 / kept, 0.0)
    for i in range(count):
        weight = load(components[i].weight)
        store(components[i].weight, where(weight >= threshold, weight * factor, 0.0))
    return log(total) - 0.5 * least


@unrolled
def pick(components: Array, index: Ints, target: Record) -> None:
    """Copy to `target` the component that each lane names."""
    write(target, read(components[index]))


@routine
def heaviest(components: Array, count: int) -> Ints:
    """The index of the largest weight: the first, among equals."""
    best, index = splat(0.0), splat(0)
    for i in range(count):
        weight = load(components[i].weight)
        best, index = where(weight > best, (weight, i), (best, index))
    return index


@unrolled
def _merge_into_group(rows: Array, component: Record) -> None:
    index = own_row(component.group)
    group = rows[index]
    scatter_row(rows, index, (merge((group.weight, group.x, group.c), read(component)), group.spare), None)


@unrolled
def _clear_group(rows: Array, group: int) -> None:
    scatter_row(rows, own_row(group), (NOTHING, (0.0,) * 3), None)


@unrolled
def _read_group(rows: Array, group: int) -> Gaussian:
    return read(rows[own_row(group)])


@functools.cache
def merger(coordinates: tuple[int, ...]) -> Callable[[Array, int, Array, int, Array], int]:
    """The routine `(components, count, reduced, limit, scratch) -> count` that merges by Kullback-Leibler distance.

    The distance is between the marginals in `coordinates`, and a group becomes the one Gaussian with its moments.
    """

    def marginal(component: Record) -> tuple[Vector, Matrix]:
        return part(component.x, coordinates), submatrix(unpack(component.c), coordinates, coordinates)

    @unrolled
    def prepare(component: Record) -> None:
        enrol(component, determinant(marginal(component)[1]))

    @unrolled
    def founder_terms(components: Array, index: Ints) -> Founder:
        return founder_of(*marginal(components[index]), components[index].log_det)

    @unrolled
    def offer(component: Record, group: int, founder: Founder) -> Lanes:
        """Returns the component's claim to found the next group."""
        return component.weight * join_if_nearer(component, distance_from(founder, *marginal(component)), group)

    @routine
    def merge_nearest(components: Array, count: int, reduced: Array, limit: int, scratch: Array) -> int:
        if count <= limit:
            for i in range(count):
                write(reduced[i], read(components[i]))
            return count
        for i in range(count):
            prepare(components[i])
        index = heaviest(components, count)
        for k in range(limit):
            founder, worst = founder_terms(components, index), splat(0.0)
            for i in range(count):
                cost = offer(components[i], k, founder)
                worst, index = where(cost > worst, (cost, i), (worst, index))
            _clear_group(scratch, k)
        for i in range(count):
            _merge_into_group(scratch, components[i])
        for k in range(limit):
            write(reduced[k], _read_group(scratch, k))
        return limit

    return merge_nearest


@routine
def mean(components: Array, count: int) -> Gaussian:
    """The whole mixture as one Gaussian."""
    total = splat(nothing_like(components[0]))
    for i in range(count):
        total = merge(total, read(components[i]))
    return total
