"""Choosing the sides of all of a track's wires together, by a beam search.

It starts from a solution with every side open. Given all hits, the states along the tape form a Markov chain, which
the smoother plays forward. The search filters along that chain, and at each wire puts the hit, on one side or the
other, in the place of the open one. So each choice is judged with the hits still to come. A hit's error is the same on
both sides, so all the hypotheses share one covariance, and each costs only a state. The first is never
dropped, and keeps to the sides of the reference, so the search does no worse than the seed.
"""

import math
from typing import NamedTuple

from ..build.measurements.drift_time import drift_after
from ..build.records import linear_in_position
from ..model.block import tape_length
from ..model.state import POSITION, widened
from ..model.tape import covariance_at
from ..simd import (
    Array,
    Ints,
    Lanes,
    Mask,
    Record,
    Vector,
    add_outer,
    any_lane,
    axpy,
    copysign,
    dot,
    load,
    matvec,
    max_lane,
    maximum,
    minimum,
    pack,
    routine,
    splat,
    store,
    to_real,
    unrolled,
    where,
)
from .beam import REMEMBERED, branch, marked, vote, weigh
from .covariance import predicted_state
from .smoother import pass_node, spread

_NOISE = 20.0  # chi2 at which a hit is rather taken for noise
_HOPELESS = 24.0  # chi2 above the best hypothesis at which no new one is begun
_APART = 1.5  # errors from the wire within which the two sides are not told apart


class Swap(NamedTuple):
    """What all hypotheses share, as a hit on one side replaces the open one."""

    made: Mask
    lever: Vector  # the covariance of the state with the distance
    without: Lanes  # the factor that takes the open hit out of a predicted distance
    weights: Vector  # in chi2, of the residuals from the other hits: the open hit's, and the new one's
    gains: Vector  # likewise, in the step along `lever`


@unrolled
def _swap(node: Record, reference: Record, drift: Record, temperature: Lanes, stride: Lanes) -> Swap:
    """Make the swap in the covariance. Start times are `stride` apart."""
    c = covariance_at(node)
    gradient = widened(reference.local[0][1:], POSITION, len(c))
    lever = matvec(c, gradient)
    variance, error2 = dot(gradient, lever), temperature * drift.variance + (0.4 * stride * drift.speed) ** 2
    made = drift.has_hit & (node.weight > 0.01) & ((drift.distance**2 > _APART**2 * error2) | drift.timed)
    loose, tight = where(made, (node.weight * reference.whiten[0] ** 2, node.weight / error2), 0.0)
    gain, kept = 1.0 / (1.0 + (tight - loose) * variance), maximum(1.0 - loose * variance, 1e-9)
    node.covariance = pack(add_outer(c, (loose - tight) * gain, lever))
    weights = loose * kept, tight * gain * kept
    return Swap(made, where(made, lever, 0.0), 1.0 / kept, weights, (loose * gain, tight * gain))


@unrolled
def _distance(hypothesis: Record, drift: Record, relation: Array | None) -> Lanes:
    if relation is None:
        return drift.distance
    return where(drift.timed, drift_after(relation, drift.signal - drift.passed - hypothesis.delay)[0], drift.distance)


@unrolled
def _choose(hypothesis: Record, reference: Record, m: Lanes, swap: Swap, bit: int, loyal: bool, live: Mask) -> Lanes:
    """Take the nearer side, or if `loyal` the reference's, and keep the other in reserve. Returns the chi2."""
    (loose, tight), (loose_gain, tight_gain) = swap.weights, swap.gains
    predicted = linear_in_position(reference.local[0], hypothesis.x)
    expected = predicted * swap.without
    leaning = where(loyal, reference.local[0][0], expected)
    m, before = copysign(m, leaning), hypothesis.chi2 - loose * expected * expected
    near, far = tight * (m - expected) ** 2, tight * (m + expected) ** 2
    taken = where(near > _NOISE, expected, m)
    step = tight_gain * (taken - predicted) + loose_gain * predicted
    hypothesis.x = axpy(where(swap.made, step, 0.0), swap.lever, hypothesis.x)
    hypothesis.chi2 = chi2 = where(swap.made, before + minimum(near, _NOISE), hypothesis.chi2)
    forks = swap.made & live & (far < _NOISE)
    hypothesis.other = where(forks, before + far, math.inf), -tight_gain * (m + taken)
    hypothesis.sides = marked(hypothesis.sides, bit, leaning > 0)
    hypothesis.noise = marked(hypothesis.noise, bit, near > _NOISE)
    return chi2


@unrolled
def _advance(hypothesis: Record, before: Record, node: Record) -> None:
    hypothesis.x = predicted_state(node, pass_node(before, hypothesis.x)[0])


@routine
def search_sides(
    block: Record,
    tape: Array,
    references: Array,
    drifts: Array,
    relation: Array | None,
    beam: Array,
    widths: Ints,
    heat: float,
    reach: Lanes,
    lanes: Mask,
) -> Lanes:
    """Set each wire's mean `side` in these lanes, from so many hypotheses at the temperature `heat`.

    Drift times are tried with start times within `reach` of the adopted one; the best change of that is returned.
    The solution is spoilt in all lanes.
    """
    nodes, width, starts = tape_length(block), max_lane(where(lanes, widths, 1)), widths >> 2
    stride = 2.0 * reach / to_real(starts)
    for j in range(width):
        store(beam[j].x, load(tape[0].state))
        store(beam[j].chi2, where((j == 0) | (reach > 0.0) & (j < starts), 0.0, math.inf))
        store(beam[j].sides, splat(0))
        store(beam[j].noise, splat(0))
        store(beam[j].delay, reach - (j + 0.5) * stride)
    for k in range(nodes):
        if k:
            spread(tape[k - 1], tape[k])
            for j in range(width):
                _advance(beam[j], tape[k - 1], tape[k])
        if k >= REMEMBERED:
            weigh(beam, width)
            vote(beam, width, drifts, k - REMEMBERED, lanes)
        if any_lane(load(drifts[k].has_hit)):
            swap = _swap(tape[k], references[k], drifts[k], heat, stride)
            bit, least = 1 << k % REMEMBERED, splat(math.inf)
            for j in range(width):
                m = _distance(beam[j], drifts[k], relation)
                apart = lanes & (m * m > _APART**2 * heat * load(drifts[k].variance))
                least = minimum(_choose(beam[j], references[k], m, swap, bit, j == 0, apart), least)
            branch(beam, width, widths, swap.lever, bit, least + _HOPELESS)
    weigh(beam, width)
    for k in range(max(nodes - REMEMBERED, 0), nodes):
        vote(beam, width, drifts, k, lanes)
    best = splat((0.0, 0.0))
    for j in range(width):
        best = where(load(beam[j].other)[0] > best[0], (load(beam[j].other)[0], load(beam[j].delay)), best)
    return best[1]
