"""Making a solution the next reference; or where the reference stays, refining the model about it."""

from ..model.block import matters, tape_length
from ..model.state import QOP, A, B, U, V
from ..model.tape import is_folded
from ..physics.curvilinear import bend_of, deviate
from ..physics.helix import LIGHT, path_to_perigee, turn_rate
from ..physics.material import SMALLEST_QOP, noise_ratios
from ..physics.surfaces import POINT
from ..simd import (
    Array,
    Lanes,
    Mask,
    Record,
    Vector,
    axpy,
    clip,
    dot,
    isfinite,
    load,
    matvec,
    maximum,
    minimum,
    normalised,
    scale,
    splat,
    sqrt,
    stage,
    store,
    sub,
    unrolled,
    where,
)
from .records import axes_at, linear_in_position

_LARGEST_TURN = 0.5  # of one iteration, in radians
_BOLD_PASSES = 12  # after which steps are shortened, since full ones can hop to and fro at grazing incidence


@unrolled
def _widen(node: Record, live: Mask, largest: Vector) -> Vector:
    """The largest change of angle, position and q/p."""
    x = node.state
    own = maximum(abs(x[A]), abs(x[B])), abs(x[U]) + abs(x[V]), abs(x[QOP])
    return where(live, tuple(map(maximum, largest, own)), largest)


@unrolled
def _damping(block: Record, first: Record, largest: Vector) -> Lanes:
    angle, _, qop = largest
    bold = where((block.iterations > _BOLD_PASSES) | (block.cautious & block.slowed & ~block.fresh), 0.6, 1.0)
    return bold / maximum(1.0, maximum(angle / _LARGEST_TURN, where(block.slowed, 0.0, qop / (1.0 + abs(first.qop)))))


@unrolled
def _move(
    node: Record, reference: Record, block: Record, damping: Lanes, to_perigee: Mask, slipped: Lanes, k: int
) -> None:
    """Adopt the smoothed state, carried along the track on to the surface. `slowing` sets a slowed track's q/p."""
    x = scale(damping, node.state)
    position, direction, _ = deviate(reference.position, reference.direction, axes_at(reference), x)
    qop, field = reference.qop + where(block.slowed, 0.0, x[QOP]), reference.field
    bend, along = bend_of(direction, qop, field), linear_in_position(reference.shift, x)
    if to_perigee is not None:
        along = where(to_perigee, path_to_perigee(position, direction, turn_rate(qop, field[2])), along)
    reach = _LARGEST_TURN / (LIGHT * abs(qop) * sum(map(abs, field)) + 1e-5)
    # The track need not come near a rejected hit, whose node then stays where it is.
    astray = (node.weight < 0.01) & ((reference.surface == POINT) | (abs(along) > minimum(0.4 * reach, 200.0)))
    along = where(astray, 0.0, clip(along, -reach, reach))
    new = (
        axpy(along, axpy(0.5 * along, bend, direction), position),
        normalised(axpy(along, bend, direction)),
        qop,
        where(block.slowed, 0.0, axpy(damping, sub(node.kink, reference.kink), reference.kink)),
        reference.path + slipped + along,
    )
    old = reference.position, reference.direction, reference.qop, reference.kink, reference.path
    new = where(block.active & (matters(block, k) | ~block.growing), new, old)
    reference.position, reference.direction, reference.qop, reference.kink, reference.path = new


@stage
def relinearise(block: Record, job: Record, tape: Array, references: Array) -> None:
    """Move the references of the active lanes. The others will solve to the same bits again."""
    largest, slipped, active = splat((0.0, 0.0, 0.0)), splat(0.0), load(block.active)
    for k in range(tape_length(block)):
        largest = _widen(tape[k], matters(block, k), largest)
    damping = _damping(block, references[0], largest)
    store(block.moved, load(block.moved) + where(active, damping * largest[1], 0.0))
    store(block.damped, damping < 0.5)
    store(block.fresh, load(block.fresh) & ~active)
    _move(tape[0], references[0], block, damping, job.at_perigee, slipped, 0)
    for k in range(1, tape_length(block)):
        slipped += load(references[k].slip)
        _move(tape[k], references[k], block, damping, None, slipped, k)


@unrolled
def _rescale_noise(node: Record, reference: Record, block: Record, particle: Record) -> None:
    """The noise of a straight seed is too small to scale."""
    old, new = reference.qop + node.refined_qop, reference.qop + node.state[QOP]
    angle, straggling, _ = noise_ratios(old, new, particle)
    lanes = block.active & (minimum(abs(old), abs(new)) > SMALLEST_QOP) & isfinite(straggling)
    angle, straggling = where(lanes, (angle, straggling), 1.0)
    node.noise = angle * node.noise[0], straggling * node.noise[1]
    node.refined_qop = where(lanes, node.state[QOP], node.refined_qop)
    if is_folded(node):
        node.fold = scale(sqrt(angle), node.fold)


@unrolled
def _correct_hit(node: Record, reference: Record, block: Record) -> None:
    """The hit is where the track meets its surface: a way on from the node, over which the slopes move it."""
    x = node.state
    miss = where(block.active, scale(linear_in_position(reference.shift, x), (x[A], x[B])), node.refined_miss)
    node.refined_miss, more = miss, sub(miss, node.refined_miss)
    node.residual = where(block.active, sub(node.residual, matvec(node.h, more)), node.residual)
    reference.local = [(where(block.active, at + dot(by, more), at), None, None) for at, *by in reference.local]


@stage
def refine(block: Record, particle: Record, tape: Array, references: Array) -> None:
    """Give the active lanes the noise of their fitted q/p, and the largest term of second order."""
    for k in range(tape_length(block)):
        _rescale_noise(tape[k], references[k], block, particle)
        _correct_hit(tape[k], references[k], block)
