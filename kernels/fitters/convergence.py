"""Whether a solution is close enough to its reference to stand, and so which lanes need another pass."""

import functools
import math
from typing import NamedTuple

from ..build.measurements.momentum import lacks_momentum
from ..build.records import axes_at, linear_in_position
from ..extract.verdict import is_vague
from ..model.block import matters, tape_length, tolerance_of
from ..model.state import QOP, A, B, U, V
from ..model.tape import covariance_at, has_hit, is_refined, noise_at
from ..physics.curvilinear import deviate
from ..physics.helix import LIGHT
from ..simd import (
    EPSILON,
    Array,
    Lanes,
    Mask,
    Record,
    any_lane,
    dot,
    load,
    maximum,
    minimum,
    routine,
    splat,
    sqrt,
    stage,
    store,
    unrolled,
    where,
)

_LEVER = 100.0  # mm: the least over which an angle is measured
_STIFF = 0.05  # 1/GeV: below this q/p, or 60 of its errors, scattering no longer sets the errors
# Times the tolerance. What is left after a step is seldom over 0.4 of it, on simulated muons that stop in iron.
_LAST_STEP = 2.5
_RESCALED = 0.01  # 1/GeV: a change of q/p for which new noise is enough, as the mean loss is still linear in it
_UNBENT = 0.03  # chosen so that refined muons of ACTS's Generic detector stay within a third of the tolerance
_RESTLESS = 5  # passes after which a result may stand though some node does not come to rest
_ROUNDING = 20 * EPSILON


class Strain(NamedTuple):
    """What the linear model leaves out, at the worst node."""

    angle2: Lanes  # the change of direction, squared
    curve: Lanes  # the shift of a hit that is of second order
    qop: Lanes
    bend: Lanes  # the change of q/p that terms of second order look like
    kink2: Lanes  # the variance of the kinks so far, if the reference leaves them out


@unrolled
def _strained(node: Record, reference: Record, block: Record, k: int, worst: Strain) -> Strain:
    x, kink2 = node.state, where(block.slowed, maximum(noise_at(node)[0], worst.kink2), 0.0)
    angle, across = maximum(abs(x[A]), abs(x[B])), abs(x[U]) + abs(x[V])
    shift, turn = linear_in_position(reference.shift, x), LIGHT * abs(reference.qop) * sum(map(abs, reference.field))
    turned = turn * (block.span[1] - block.span[0])
    angle2, qop, miss = angle * angle, abs(x[QOP]), abs(shift) * angle
    if is_refined(node):  # which `refine` may have changed; straight lines are then linear but for a little
        angle2 *= where(block.iterations > 0, _UNBENT + turned * maximum(turned, 1.0), 1.0)
        qop = maximum(abs(x[QOP] - node.refined_qop), qop - _RESCALED)
        miss = maximum(*(abs(shift * x[i] - taken) for i, taken in zip((A, B), node.refined_miss, strict=True)))
    curve = miss + turn * shift * shift + reference.curvature * across * across
    curve = where(has_hit(node) & (node.weight > 0.01), curve, 0.0)
    swing = maximum(angle, turn * (across + abs(reference.slip)))
    bend = where(block.slowed | block.held, 0.0, swing * (swing * abs(reference.qop) + abs(x[QOP])))
    bend *= maximum(1.0, turned)  # it adds up turn by turn
    own = (
        angle2 + (turn * reference.slip) ** 2 - 4.0 * kink2,
        curve - 4.0 * _LEVER * kink2,
        qop,
        bend,
        kink2,
    )
    return where(matters(block, k), Strain(*map(maximum, worst, own)), worst)


@unrolled
def _is_within(strain: Strain, first: Record, qop: Lanes, tolerance: Lanes) -> tuple[Mask, Mask]:
    c = covariance_at(first)
    angle_error, position_error = sqrt(minimum(c[A][A], c[B][B])), sqrt(minimum(c[U][U], c[V][V]))
    straight = strain.angle2 < 2.0 * tolerance * angle_error
    straight &= strain.curve < 6.0 * tolerance * (position_error + _LEVER * angle_error)
    straight &= strain.bend < tolerance * sqrt(c[QOP][QOP])
    stiff = minimum(_STIFF**2, 60.0**2 * c[QOP][QOP])
    return straight, strain.qop**2 < (0.4 * tolerance) ** 2 * (qop**2 + stiff)


@routine
def is_close(block: Record, tape: Array, references: Array, tolerance: Lanes) -> tuple[Mask, Mask]:
    """Whether what the linear model left out shifts the result by less than about `tolerance` errors.

    That is, first, the terms of second order in the change from the reference, and then the change in the scattering
    that follows from the change in q/p. The factors allow for the strain being the worst node's.
    """
    strain = Strain(*splat((0.0, 0.0, 0.0, 0.0, 0.0)))
    for k in range(tape_length(block)):
        strain = _strained(tape[k], references[k], block, k, strain)
    return _is_within(strain, tape[0], load(references[0].qop), tolerance)


@unrolled
def _is_at_perigee(first: Record, reference: Record, tolerance: Lanes) -> Mask:
    """The result is carried from node 0 to the perigee in Bz alone, so in any other field that must not be far."""
    (x, y, _), t, _ = deviate(reference.position, reference.direction, axes_at(reference), first.state)
    way, c = (x * t[0] + y * t[1]) / dot(t[:2], t[:2]), covariance_at(first)
    bend = LIGHT * (reference.qop + first.state[QOP]) * (abs(reference.field[0]) + abs(reference.field[1]))
    return ~((way * bend) ** 2 > tolerance**2 * minimum(c[A][A], c[B][B]))


@unrolled
def _last_step(block: Record, first: Record, reference: Record) -> Lanes:
    """How far the result moved in this pass, in errors, squared. The reference's q/p need not be the last result."""
    x, c, qop = first.state, covariance_at(first), reference.qop + first.state[QOP]
    steps = {A: x[A], B: x[B], QOP: where(block.fresh, math.inf, qop - block.last_qop)}
    block.last_qop = qop
    return functools.reduce(maximum, (step * step / c[i][i] for i, step in steps.items()))


@routine
def _barely_slows(block: Record, references: Array) -> Mask:
    most = splat(0.0)
    for k in range(tape_length(block)):
        most = where(matters(block, k), maximum(abs(load(references[k].qop)), most), most)
    return most < 1.02 * abs(load(references[0].qop))


@stage
def judge(block: Record, job: Record, tape: Array, references: Array) -> None:
    """No estimate of what the model leaves out holds near the end of a range, or on a surface that is grazed.

    There the result must have stopped moving. The q/p of a track that is slowed or held is judged where it is chosen.
    """
    tolerance, active, slowed = tolerance_of(block, job), load(block.active), load(block.slowed)
    (straight, same_qop), step2 = (
        is_close(block, tape, references, tolerance),
        _last_step(block, tape[0], references[0]),
    )
    at_rest = step2 < (_LAST_STEP * tolerance) ** 2
    if any_lane(slowed):
        at_rest |= same_qop & _barely_slows(block, references)
    settled = straight & where(slowed, at_rest, same_qop | load(block.held))
    settled |= (load(block.stalls) >= _RESTLESS) & ~load(block.growing) & (step2 < tolerance**2) & ~load(block.damped)
    if job.at_perigee:
        settled &= _is_at_perigee(tape[0], references[0], tolerance)
    store(block.settled, where(active, settled, load(block.settled)))
    store(block.iterations, load(block.iterations) + active)


@unrolled
def needs_another_pass(block: Record, job: Record) -> Mask:
    return (
        block.active & ~block.singular & (block.reweighed | (~block.settled & (block.stalls + 1 < job.max_iterations)))
    )


@stage
def go_on(block: Record, job: Record) -> None:
    """The last stage of a pass."""
    active = needs_another_pass(block, job)
    store(block.stalls, load(block.stalls) + (load(block.active) & ~load(block.reweighed)))
    store(block.active, active)


@unrolled
def _stands(block: Record, job: Record, first: Record) -> Mask:
    c, size = covariance_at(first), sum(map(abs, block.position)) + 0.1 * (block.span[1] - block.span[0])
    resolved = (minimum(c[A][A], c[B][B]) > _ROUNDING**2) & (minimum(c[U][U], c[V][V]) > (_ROUNDING * size) ** 2)
    resolved &= maximum(block.swamping[0], 0.1 * block.swamping[1] * c[QOP][QOP]) * EPSILON < 1e-2
    return block.started & block.settled & ~(block.singular | block.slowed) & (block.chi2 < job.max_chi2) & resolved


@unrolled
def _go_on_from_seed(block: Record, job: Record, first: Record) -> None:
    """The seed of a stiff track often misses by just so much that `refine` makes up for it."""
    stiff = (abs(block.qop) < 25.0 * _RESCALED) & (abs(first.state[QOP]) < _RESCALED) & (block.stalls == 0)
    again = needs_another_pass(block, job) & ~block.set_aside & (block.settled | (stiff & is_refined(first)))
    block.stalls += block.active & ~block.reweighed
    block.active = again


@stage
def go_on_from_seed(block: Record, job: Record, tape: Array) -> None:
    """In place of `go_on`, where the reference stays: another pass serves only to reweigh and to refine."""
    _go_on_from_seed(block, job, tape[0])


@stage
def keep_if_final(block: Record, job: Record, particle: Record, tape: Array, references: Array) -> None:
    """A result about the seed must be sound, with errors well above the rounding. It leaves out radiation."""
    doubtful = load(particle.radiates) | lacks_momentum(job, particle, tape[0], references[0]) | is_vague(tape[0])
    store(block.set_aside, load(block.set_aside) | (load(block.pending) & (doubtful | ~_stands(block, job, tape[0]))))
