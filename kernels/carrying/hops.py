"""Following a track along a hop's tape, and what comes of the hop."""

from ..build.meet import approach
from ..build.records import axes_at
from ..extract.ends import in_own_axes
from ..extract.times import stride_to
from ..model.block import fail, is_sound, tape_length
from ..model.state import QOP, A, B, T, U, V
from ..model.tape import covariance_at, noise_at
from ..physics.material import energy
from ..physics.surfaces import POINT
from ..physics.targets import gauge_on_helix
from ..simd import (
    Array,
    Lanes,
    Mask,
    Matrix,
    Record,
    Vector,
    add,
    any_lane,
    clip,
    dot,
    isfinite,
    load,
    matvec,
    maximum,
    pack,
    similarity,
    sincos,
    splat,
    sqrt,
    stage,
    store,
    sub,
    unpack,
    unrolled,
    where,
)
from ..solve.covariance import predicted, with_noise
from ..solve.mixture.filter import inverse_jacobian
from ..status import Status
from .trip import NEAR, helix_of

_SETTLED = 0.1, 1e-3  # deviations from the reference that are linear: mm; and rad, or of the momentum
_MOST_PASSES, _MOST_HOPS = 8, 2000
_MOST_LOST = 0.75  # of the kinetic energy, in a hop
_SHORTEST = 2.0  # mm: a hop of this length that fails ends the trip


@unrolled
def _keep_depth(reference: Record, block: Record) -> None:
    shift = approach(reference.direction, axes_at(reference), 0.0, block.axis)[0]
    reference.shift = where(reference.surface == POINT, shift, reference.shift)


@stage
def keep_depths(block: Record, references: Array) -> None:
    """Among slabs, the ends of a hop stay at the depths that its legs were cut to."""
    for k in range(tape_length(block)):
        _keep_depth(references[k], block)


@unrolled
def _noise(node: Record, errand: Record) -> Vector:
    return where(errand.is_quiet, 0.0, noise_at(node))


@unrolled
def _put(node: Record, trip: Record, state: tuple, is_own: Mask) -> None:
    x, c = where(is_own, ((0.0,) * (T + 1), unpack(trip.covariance)), state)
    node.state, node.covariance, node.kink = x, pack(c), (0.0, 0.0, 0.0)


@unrolled
def _forward(before: Record, node: Record, errand: Record) -> tuple[Vector, Matrix]:
    return predicted(node, before.state, with_noise(covariance_at(before), _noise(before, errand)))


@unrolled
def _backward(node: Record, after: Record, errand: Record) -> tuple[Vector, Matrix]:
    back = inverse_jacobian(after)
    x, c = matvec(back, sub(after.state, after.offset)), similarity(back, covariance_at(after))
    return x, with_noise(c, _noise(node, errand))


@stage
def follow_forward(block: Record, errand: Record, trip: Record, tape: Array) -> None:
    for k in range(tape_length(block)):
        _put(tape[k], trip, _forward(tape[max(k - 1, 0)], tape[k], errand), k == 0)


@stage
def follow_backward(block: Record, errand: Record, trip: Record, tape: Array) -> None:
    last = tape_length(block) - 1
    for k in range(last, -1, -1):
        _put(tape[k], trip, _backward(tape[k], tape[min(k + 1, last)], errand), k + 1 >= load(block.nodes))


@unrolled
def _is_linear(node: Record, reference: Record) -> Mask:
    x, (across, share) = node.state, _SETTLED
    along = abs(dot(reference.shift, (1.0, x[U], x[V])))
    close = (abs(x[U]) + abs(x[V]) + along < across) & (abs(x[A]) + abs(x[B]) < share)
    return close & (abs(x[QOP]) <= share * abs(reference.qop))


@stage
def judge_hop(block: Record, tape: Array, references: Array) -> None:
    settled, active = splat(True), load(block.active)
    for k in range(tape_length(block)):
        settled &= _is_linear(tape[k], references[k]) | (k >= load(block.nodes))
    store(block.settled, where(active, settled, load(block.settled)))
    store(block.iterations, load(block.iterations) + active)
    store(block.active, active & ~settled & (load(block.iterations) < _MOST_PASSES))


@unrolled
def _far_end(node: Record, reference: Record) -> tuple:
    """Position, direction, q/p, field, covariance and time."""
    position, at = in_own_axes(reference, node.state, 0.0)
    (sin_phi, cos_phi), (sin, cos) = sincos(at.values[2]), sincos(at.values[3])
    rows = (*((*row, 0.0) for row in at.rows), (0.0,) * T + (1.0,))
    c = pack(similarity(rows, covariance_at(node)))
    return position, (sin * cos_phi, sin * sin_phi, cos), at.values[QOP], reference.field, c, node.state[T]


@unrolled
def _accept(
    block: Record, job: Record, particle: Record, errand: Record, targets: Array, trip: Record, end: tuple, path: Lanes
) -> None:
    """Move the track on, unless the hop has failed, strayed or overshot."""
    old = trip.position, trip.direction, trip.qop, trip.field, trip.covariance
    kinetic = [energy(qop, particle) - particle.mass for qop in (trip.qop, end[2])]
    stopped = block.stopped | (kinetic[1] < (1.0 - _MOST_LOST) * kinetic[0])
    failed, length = stopped | ~(block.settled & isfinite(sum(end[4]))), trip.length
    fail(block, block.started & failed & (length < _SHORTEST), where(stopped, Status.STOPPED, Status.NOT_CONVERGED))

    trip.position, trip.direction, trip.qop = end[:3]
    value, slope, _ = gauge_on_helix(targets, trip.target, helix_of(trip, job), 0.0)
    near, room = abs(value) < NEAR * abs(slope), 0.8 * sqrt(errand.stray / (block.moved + 1e-9))
    beyond = ~near & (trip.side * value < 0)
    taken = block.started & ~(failed | beyond) & ((block.moved < errand.stray) | (length < _SHORTEST))
    trip.position, trip.direction, trip.qop, trip.field, trip.covariance = where(taken, end[:5], old)
    trip.since = where(taken, add(trip.since, (errand.sense * path, end[5])), trip.since)
    trip.left, trip.margin = where(
        taken, (trip.left - path, maximum(trip.margin - path, 0.0)), (trip.left, trip.margin)
    )
    trip.arrived |= taken & near

    short = maximum(length - 1.5 * abs(value / slope), 0.25 * length)
    retry = where(failed, 0.25 * length, where(beyond, short, length * clip(room, 0.1, 0.8)))
    trip.step = where(taken, maximum(length * clip(room, 0.5, 4.0), where(trip.aimed, trip.step, 0.0)), retry)
    trip.hops += block.started
    fail(block, block.started & (trip.hops > _MOST_HOPS), Status.UNREACHABLE)
    block.again = block.started & is_sound(block) & ~trip.arrived


@stage
def end_hop(
    block: Record,
    job: Record,
    particle: Record,
    errand: Record,
    targets: Array,
    trip: Record,
    tape: Array,
    references: Array,
    strides: Array,
) -> None:
    end, path = _far_end(tape[0], references[0]), splat(0.0)
    for k in range(1, tape_length(block)):
        path += where(k < load(block.nodes), stride_to(tape[k - 1], strides[k]), 0.0)
        if errand.sense > 0 and any_lane(k + 1 == load(block.nodes)):
            end = where(k + 1 == load(block.nodes), _far_end(tape[k], references[k]), end)
    _accept(block, job, particle, errand, targets, trip, end, path)
