"""One iteration of a vertex fit.

It is the method of P. Billoir and S. Qian, "Fast vertex fitting with a local parametrization of tracks", in curvilinear
coordinates. Each prong is carried to the plane across it through the vertex. There the vertex fixes its two offsets, so
it adds A' G A to the vertex's weight matrix, and its slopes and q/p follow the offsets by their correlations.

Adaptive weights first minimise the sum of the distances, which has only one minimum, and then let go of distant tracks.
"""

from ..model.block import fail, is_sound
from ..simd import (
    Array,
    Lanes,
    Mask,
    Record,
    Vector,
    add,
    add_outer,
    axpy,
    dot,
    exp,
    invert,
    isfinite,
    load,
    matvec,
    maximum,
    minimum,
    pack,
    scale,
    similarity,
    splat,
    sqrt,
    stage,
    store,
    sub,
    transpose,
    unpack,
    unrolled,
    where,
)
from ..status import Status
from .carry import NEAR, path_left
from .records import most_prongs

_CONVERGED = 1e-4  # the square of a step, in errors
_MOST_ITERATIONS, _PHASE_ITERATIONS = 20, 12  # in all; and more for each phase of adaptive weights
# Adaptive weights begin with the sum of the distances, which has one minimum wherever the fit starts; go on with
# Cauchy's weights, which let go of distant prongs; and end with those of the adaptive vertex fit.
_LAST_PHASE = 2


@unrolled
def _compare(prong: Record, vertex: Record) -> None:
    offset, ahead, slopes = sub(vertex.position, prong.position), path_left(prong, vertex), prong.refit[:2]
    prong.miss = miss = axpy(-ahead, axpy(0.5 * ahead, prong.curls, slopes), matvec(prong.axes, offset))
    tilts = axpy(ahead, prong.curls, slopes)
    prong.rows = tuple(axpy(-tilt, prong.direction, axis) for tilt, axis in zip(tilts, prong.axes, strict=True))
    prong.chi2 = dot(miss, matvec(unpack(prong.precision), miss))


@stage
def compare_prongs(vertex: Record, prongs: Array) -> None:
    for i in range(most_prongs(vertex)):
        _compare(prongs[i], vertex)


@unrolled
def _weigh(prong: Record, vertex: Record, cut: Lanes) -> None:
    rough = where(vertex.phase == 0, 1.0 / sqrt(1.0 + prong.chi2), cut / (cut + prong.chi2))
    weight = where(vertex.phase < _LAST_PHASE, rough, 1.0 / (1.0 + exp(minimum(0.5 * (prong.chi2 - cut), 80.0))))
    prong.weight = where(vertex.active, weight, prong.weight)


@unrolled
def _add_prong(prong: Record, sums: tuple) -> tuple:
    """To the weight matrix, its right side, the chi2 and the members.

    Where a prong bends away from the vertex, that adds weight along it, which keeps tangent prongs from sliding apart.
    """
    g, columns = unpack(scale(prong.weight, prong.precision)), transpose(prong.rows)
    pull = matvec(g, prong.miss)
    w = add_outer(similarity(columns, g), maximum(-dot(pull, prong.curls), 0.0), prong.direction)
    own = pack(w), scale(-1.0, matvec(columns, pull)), prong.weight * prong.chi2, prong.weight
    return where(prong.used, add(sums, own), sums)


@unrolled
def _from_beam(vertex: Record, beams: Array) -> tuple:
    beam = beams[minimum(vertex.number, beams.shape[0] - 1)]
    (w, regular), offset = invert(unpack(beam.covariance)), sub(beam.origin, vertex.position)
    fail(vertex, ~(regular & isfinite(sum(beam.origin))), Status.BAD_SPOT)
    return pack(w), matvec(w, offset), dot(offset, matvec(w, offset)), 0.0


@unrolled
def _solve(vertex: Record, sums: tuple) -> None:
    weight, right, chi2, members = sums
    c, regular = invert(unpack(weight), 1e-11)
    fail(vertex, vertex.active & ~regular, Status.SINGULAR)
    step = matvec(c, right)
    new = weight, pack(c), step, chi2 - dot(step, right), members
    old = vertex.weight, vertex.covariance, vertex.step, vertex.chi2, vertex.members
    vertex.weight, vertex.covariance, vertex.step, vertex.chi2, vertex.members = where(vertex.active, new, old)


@stage
def solve_vertex(vertex: Record, rules: Record, beams: Array | None, prongs: Array) -> None:
    sums = splat(((0.0, 0.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0.0, 0.0))
    if beams is not None:
        sums = _from_beam(vertex, beams)
    for i in range(most_prongs(vertex)):
        if rules.adaptive:
            _weigh(prongs[i], vertex, rules.outlier_chi2)
        sums = _add_prong(prongs[i], sums)
    _solve(vertex, sums)


@unrolled
def refit_after(prong: Record, step: Vector) -> Vector:
    """The change of the slopes and q/p with which the prong goes through the vertex, once that has taken a step."""
    return matvec(prong.gain, add(prong.miss, matvec(prong.rows, step)))


@unrolled
def _refit(prong: Record, vertex: Record) -> None:
    prong.refit = where(vertex.active, refit_after(prong, vertex.step), prong.refit)


@stage
def refit_prongs(vertex: Record, prongs: Array) -> None:
    for i in range(most_prongs(vertex)):
        _refit(prongs[i], vertex)


@unrolled
def _is_far(prong: Record, vertex: Record) -> Mask:
    return prong.used & (abs(path_left(prong, vertex)) > NEAR)


@unrolled
def _judge(vertex: Record, rules: Record, stale: Mask) -> None:
    """A vertex is given up once two iterations in a row expect far too large a chi2."""
    size, rough = dot(vertex.step, matvec(unpack(vertex.weight), vertex.step)), vertex.phase < _LAST_PHASE
    freedom, later = 2.0 * vertex.members + rules.constraints - where(rules.has_beam, 0.0, 3.0), vertex.iterations > 0
    misfit = minimum(vertex.chi2, vertex.before) / maximum(freedom, 1.0)
    steady = (rules.constraints == 0) | (abs(vertex.chi2 - vertex.before) < _CONVERGED * (1.0 + vertex.chi2))
    done = later & ~(rough | stale) & (size < _CONVERGED * maximum(misfit, 1.0)) & steady
    hopeless = later & (misfit > rules.max_chi2) & (done | (vertex.chi2 > 0.5 * vertex.before))
    fail(vertex, vertex.active & ~rough & hopeless, Status.INCONSISTENT)

    vertex.iterations += vertex.active
    overdue = vertex.iterations >= _PHASE_ITERATIONS * (vertex.phase + 1)
    vertex.phase += vertex.active & rough & ((size < 0.1) | overdue)
    spent = vertex.iterations >= _MOST_ITERATIONS + where(rules.adaptive, 3 * _PHASE_ITERATIONS, 0)
    fail(vertex, vertex.active & ~done & (spent | ~isfinite(size)), Status.NOT_CONVERGED)
    vertex.before, vertex.active = vertex.chi2, vertex.active & ~done & is_sound(vertex)


@stage
def step_on(vertex: Record, rules: Record, prongs: Array) -> None:
    """The last stage of an iteration."""
    position, stale = load(vertex.position), splat(False)
    store(vertex.position, where(load(vertex.active), add(position, load(vertex.step)), position))
    for i in range(most_prongs(vertex)):
        stale |= _is_far(prongs[i], vertex)
    _judge(vertex, rules, stale)


@unrolled
def open_iterations(vertex: Record, rules: Record) -> None:
    vertex.iterations, vertex.phase = 0, where(rules.adaptive, 0, _LAST_PHASE)
