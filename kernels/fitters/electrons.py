"""The Gaussian-sum fit, which takes over a block when its Kalman fit has ended.

The filter gives the mixture at node 0 only. For the states along the track, the final weights are traced
back through the merges, which gives the probable loss in each radiator; the Kalman smoother then runs again
with those losses in place of the average ones.
"""

from ..extract.parameters import converted
from ..extract.times import write_time
from ..extract.tracks import result_conversion, write_result
from ..model.block import is_good, tape_length
from ..model.state import QOP
from ..model.tape import transition
from ..simd import (
    Array,
    Lanes,
    Mask,
    Record,
    Vector,
    any_lane,
    axpy,
    load,
    maximum,
    pack,
    routine,
    scatter_row,
    splat,
    stage,
    store,
    transpose,
    unpack,
    unrolled,
    where,
)
from ..solve.covariance import update_with_other
from ..solve.mixture.components import mean, normalise
from ..solve.mixture.estimate import estimate
from ..solve.mixture.filter import (
    Mixtures,
    clear_if_dropped,
    filter_mixture,
    is_mixed,
    noise_without_radiation,
    radiates_at,
    take_update,
)
from ..solve.smoother import smooth_covariances, solve
from .convergence import is_close, needs_another_pass

# The mixture's errors are far larger than those of a fit that is told the losses, so it needs a less exact reference.
_SLACK = 10.0


@routine
def _trace_back(records: Array, chances: Array, radiates: Mask) -> tuple[Lanes, Lanes]:
    """Turn the probabilities of a radiator's groups, in `chances[0]`, into those of their parents.

    Returns the mean and variance of the change of q/p in the radiator, in the direction of flight.
    """
    count, first, second = len(records), splat(0.0), splat(0.0)
    for k in range(count):
        weight = splat(0.0)
        for p in range(count):
            weight += load(records[k], p)
        factor = where(weight > 0.0, load(chances[0], k) / weight, 0.0)
        first, second = first + factor * load(records[k], count), second + factor * load(records[k], count + 1)
        store(chances[1], k, factor)
    for p in range(count):
        chance = splat(0.0)
        for k in range(count):
            chance += load(chances[1], k) * load(records[k], p)
        store(chances[0], p, where(radiates, chance, load(chances[0], p)))
    return -first, maximum(second - first * first, 0.0)


@unrolled
def _impose_loss(
    node: Record, reference: Record, scatterer: Record, after: Record, loss: Vector, ahead: Lanes, electron: Mask
) -> tuple[Lanes, Lanes]:
    """Put the loss into the tape. `ahead` is q/p less the Kalman fit's, on arrival.

    Returns the same on leaving, and what was added to the mean change of q/p.
    """
    (change, variance), (*_, fitted) = loss, node.kink
    angle, straggling = noise_without_radiation(node, reference, scatterer, reference.qop + node.state[QOP] + ahead)
    extra, (jacobian, offset) = where(electron, change - scatterer.drift, 0.0), transition(after)
    node.noise = where(electron, (angle, straggling + variance), node.noise)
    after.offset = where(electron, axpy(extra, transpose(jacobian)[QOP], offset), offset)
    return where(electron, ahead + extra - fitted, ahead), extra


@routine
def _impose_losses(
    block: Record, particle: Record, tape: Array, references: Array, scatterers: Array, work: Mixtures
) -> None:
    components, nodes = work.family.parents, tape_length(block)
    for k in range(len(components)):
        store(work.chances[0], k, load(components[k].weight))
    ahead = mean(components, len(components))[1][QOP] - load(tape[0].state)[QOP]
    for k in range(nodes):
        (electron, radiates), loss = radiates_at(scatterers[k], k, block, particle), splat((0.0, 0.0))
        if any_lane(radiates):
            loss = where(radiates, _trace_back(work.history[k], work.chances, radiates), 0.0)
        after = tape[min(k + 1, nodes - 1)]
        ahead, extra = _impose_loss(tape[k], references[k], scatterers[k], after, loss, ahead, electron)
        store(work.imposed, k, extra)


@stage
def open_mixture(block: Record) -> None:
    store(block.preliminary, splat(True))


@stage
def filter_mixtures(
    block: Record,
    job: Record,
    particle: Record,
    tape: Array,
    rows: Array | None,
    references: Array,
    scatterers: Array,
    mixtures: Mixtures,
) -> None:
    """Once the Kalman fit has ended in every lane: filter the mixture, and solve again with its losses."""
    if any_lane(load(block.preliminary)):
        if any_lane(needs_another_pass(block, job)):
            return
        store(block.preliminary, splat(False))
        store(block.active, is_mixed(block) & ~load(block.singular))
        store(block.stalls, 0)
    if not any_lane(is_mixed(block)):
        return
    smooth_covariances(block, tape)
    filter_mixture(block, particle, tape, rows, references, scatterers, mixtures)
    estimate(mixtures.family.parents, mixtures.options[0].estimate, mixtures.result[0])
    if any_lane(load(particle.radiates)):
        _impose_losses(block, particle, tape, references, scatterers, mixtures)
        solve(block, tape, rows)
        for k in range(tape_length(block)):
            a, b, qop = load(tape[k].kink)
            store(tape[k].kink, (a, b, qop + load(mixtures.imposed, k)))
        # Each component has its own noise, so a change of q/p alone needs no new reference.
        close = is_close(block, tape, references, splat(_SLACK * job.tolerance))[0]
        store(block.settled, where(load(particle.radiates) & is_mixed(block), close, load(block.settled)))


@stage
def constrain_mixture(origin_rows: Array, mixtures: Mixtures) -> None:
    """After `constrain_to_spot`, give its rows to the mixture too."""
    components = mixtures.family.parents
    for component in components:
        found = load(component.x), unpack(load(component.c)), splat(0.0), splat(1.0)
        for j in range(len(origin_rows)):
            found = update_with_other(origin_rows[j, 0], found)
        take_update(component, found)
    normalise(components, len(components), mixtures.options[0].cutoff)
    for component in components:
        clear_if_dropped(component)
    estimate(components, mixtures.options[0].estimate, mixtures.result[0])


@stage
def write_estimates(
    block: Record,
    job: Record,
    spot: Record | None,
    tape: Array,
    references: Array,
    mixtures: Mixtures,
    values: Array,
    counts: Array,
) -> None:
    """Where the momentum is the stated one, a mixture of losses says nothing, and the Kalman fit stands."""
    result = mixtures.result[0]
    x, c = where(load(block.held), (load(tape[0].state), load(tape[0].covariance)), (load(result.x), load(result.c)))
    write_result(block, job, spot, tape, references, x, unpack(c), values, counts)


@stage
def write_estimated_times(
    block: Record,
    job: Record,
    spot: Record | None,
    particle: Record,
    tape: Array,
    rows: Array,
    references: Array,
    mixtures: Mixtures,
    clock: Record,
    times: Array,
) -> None:
    x, c = load(mixtures.result[0].x), unpack(load(mixtures.result[0].c))
    write_time(
        block, particle, tape, rows, clock, result_conversion(block, job, spot, tape, references, x), x, c, times
    )


@stage
def write_components(
    block: Record, job: Record, spot: Record | None, tape: Array, references: Array, mixtures: Mixtures
) -> None:
    """Write the good tracks' mixtures, in the parameters of the result."""
    components = mixtures.family.parents
    for k in range(len(components)):
        at = result_conversion(block, job, spot, tape, references, load(components[k].x))
        x, c = converted(at, unpack(load(components[k].c)))
        row = load(block.track) * len(components) + k
        scatter_row(mixtures.out, row, (load(components[k].weight), x, pack(c)), is_good(block))
