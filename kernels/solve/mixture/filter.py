"""The Gaussian-sum filter on a tape.

It runs from the last hit inward, so that it ends with the mixture at node 0. All components share
the tape's Jacobians: none is propagated to a surface by itself, so none can miss one.
"""

from typing import NamedTuple

import numpy as np

from ...model.block import tape_length
from ...model.state import QOP
from ...model.tape import noise_at, transition
from ...physics.radiation import NO_LOSS_BELOW, loss_mixture
from ...simd import (
    Array,
    Ints,
    Lanes,
    Mask,
    Matrix,
    Record,
    any_lane,
    dense,
    diagonal,
    dot,
    load,
    matvec,
    minimum,
    pack,
    restash,
    routine,
    scale,
    similarity,
    splat,
    sqrt,
    stash,
    store,
    sub,
    transpose,
    unpack,
    unrolled,
    unstash,
    where,
)
from ..covariance import update_with_rows, with_noise
from ..smoother import UNMEASURED_QOP
from .components import NOTHING, Gaussian, merger, normalise, read, variance_of, with_more_qop, write
from .merging import merge_groups
from .radiate import Family, form_groups

OPTIONS = np.dtype([("reach", "f8"), ("single_below", "f8"), ("cutoff", "f8"), ("by_weight", "i8"), ("estimate", "i8")])
_WIDENING = 1e5  # of the Kalman fit's variances at the last node, to start from
_HALVINGS = 12  # of thick material; the thinnest table then reaches 40 radiation lengths
_merge_losses = merger((QOP,))


class Mixtures(NamedTuple):
    """The filter's settings and one thread's working space, for K components and T terms of loss."""

    options: Array  # one OPTIONS
    table: Array  # TERM, by range and term
    family: Family  # its parents are the mixture
    result: Array  # one component: the estimate
    history: Array  # (nodes, K, K + 2, WIDTH): the `shares` of each node's groups
    chances: Array  # (2, K, WIDTH)
    products: Array  # T T COMPONENT
    halves: Array  # T COMPONENT
    groups: Array  # `merge_scratch(T)`
    imposed: Array  # (nodes, WIDTH): the change of q/p by radiation, less the Kalman fit's `drift`
    out: Array  # by track and component: weight, five parameters and their packed covariance; or no rows


def _minor(m: Matrix, rows: tuple[int, ...], columns: tuple[int, ...], known: dict) -> Lanes:
    if len(rows) == 1:
        return m[rows[0]][columns[0]]
    if (rows, columns) not in known:
        rests = (_minor(m, rows[1:], columns[:n] + columns[n + 1 :], known) for n in range(len(rows)))
        known[rows, columns] = dot(tuple((-1.0) ** n * m[rows[0]][j] for n, j in enumerate(columns)), tuple(rests))
    return known[rows, columns]


@unrolled
def inverse_jacobian(node: Record) -> Matrix:
    """By cofactors, since any pivot vanishes at some turning angle."""
    m, known = transition(node)[0], {}  # type: ignore[var-annotated]
    size = len(m)
    others = [tuple(j for j in range(size) if j != i) for i in range(size)]
    adjugate = [
        tuple((-1.0) ** (i + j) * _minor(m, others[j], others[i], known) for j in range(size)) for i in range(size)
    ]
    return scale(1.0 / dot(m[0], transpose(adjugate)[0]), tuple(adjugate))


@dense
def _pull_back(component: Record, held: Ints, node: Record) -> None:
    back = unstash(held, node.jacobian)
    component.x = matvec(back, sub(component.x, node.offset))
    component.c = pack(similarity(back, unpack(component.c)))


@dense
def _invert_link(node: Record, held: Ints) -> None:
    restash(held, inverse_jacobian(node))


@unrolled
def _start(component: Record, node: Record, first: bool, starts: Mask) -> None:
    c = unpack(node.covariance)
    variances = [_WIDENING * c[i][i] for i in range(len(c))]
    variances[QOP] = minimum(variances[QOP], UNMEASURED_QOP**2)
    wide = pack(diagonal(tuple(variances)))
    write(component, where(starts, (where(first, 1.0, 0.0), node.state, wide), read(component)))


@unrolled
def _likely_qop(component: Record, node: Record, reference: Record, scatterer: Record) -> Lanes:
    """The q/p that sets the size of a component's noise: its own, as far as the hits so far have measured it."""
    fitted = reference.qop + node.state[QOP]
    trust, own = 0.1 * fitted * fitted, component.x[QOP] + scatterer.drift - node.state[QOP]
    return fitted + own * trust / (trust + variance_of(component, QOP) + 1e-300)


@unrolled
def noise_without_radiation(node: Record, reference: Record, scatterer: Record, qop: Lanes) -> tuple[Lanes, Lanes]:
    """The node's noise for an electron of another q/p. Straggling goes as the square of the scattering."""
    ratio = minimum(qop * qop / (reference.qop**2 + 1e-300), 1e4)
    return ratio * noise_at(node)[0], ratio * ratio * scatterer.straggling


@dense
def _scatter(component: Record, node: Record, reference: Record, scatterer: Record, electron: Mask) -> tuple:
    """For an `electron`, this also takes the Kalman fit's Gaussian radiation back out."""
    own = noise_without_radiation(node, reference, scatterer, _likely_qop(component, node, reference, scatterer))
    angle, qop = where(electron, own, node.noise)
    x, c = with_more_qop(component.x, unpack(component.c), where(electron, scatterer.drift, 0.0), qop)
    return x, with_noise(c, (angle, angle, 0.0))


@unrolled
def take_update(component: Record, updated: tuple) -> None:
    component.x, c, component.chi2, precision = updated
    component.weight, component.c = component.weight * sqrt(precision), pack(c)


@unrolled
def clear_if_dropped(component: Record) -> None:
    component.x, component.c = where(component.weight > 0, (component.x, component.c), 0.0)


@unrolled
def _product(a: Record, b: Record) -> Gaussian:
    variance = a.variance * (b.variance + b.mean**2) + a.mean**2 * b.variance
    x, c = with_more_qop(NOTHING[1], unpack(NOTHING[2]), a.mean * b.mean, variance + 1e-12)
    return a.weight * b.weight, x, pack(c)


@unrolled
def _adopt_loss(loss: Record, component: Record, wanted: Mask) -> None:
    new = component.weight, component.x[QOP], variance_of(component, QOP)
    loss.weight, loss.mean, loss.variance = where(wanted, new, (loss.weight, loss.mean, loss.variance))


@routine
def sheet_losses(x: Lanes, work: Mixtures) -> None:
    """Fill `work.family.losses` for `x` radiation lengths. What is too thick for the table is halved until it fits."""
    options, losses, terms = work.options[0], work.family.losses, len(work.family.losses)
    halvings = splat(0)
    for _ in range(_HALVINGS):
        halvings, x = where(x > options.reach, (halvings + 1, 0.5 * x), (halvings, x))
    loss_mixture(work.table, where(x < options.reach, x, options.reach), options.single_below, losses)
    while any_lane(halvings > 0):
        for n in range(terms * terms):
            write(work.products[n], _product(losses[n // terms], losses[n % terms]))
        _merge_losses(work.products, terms * terms, work.halves, terms, work.groups)
        for j in range(terms):
            _adopt_loss(losses[j], work.halves[j], halvings > 0)
        halvings -= 1


@routine
def _radiate(node: Record, reference: Record, scatterer: Record, shares: Array, work: Mixtures, radiates: Mask) -> None:
    family, components = work.family, work.family.parents
    sheet_losses(where(radiates, load(scatterer.radiation), 0.0), work)
    for p in range(len(components)):
        store(family.broods[p].qop, _likely_qop(components[p], node, reference, scatterer))
    form_groups(family, work.options[0].by_weight != 0)
    merge_groups(family, shares, radiates)


@unrolled
def is_mixed(block: Record) -> Mask:
    return block.started & ~(block.growing | block.set_aside)


@unrolled
def radiates_at(scatterer: Record, k: int, block: Record, particle: Record) -> tuple[Mask, Mask]:
    """The lanes in which an electron goes on from this node, and those among them in which it loses energy."""
    electron = is_mixed(block) & particle.radiates & (k + 1 < block.nodes)
    return electron, electron & (scatterer.radiation >= NO_LOSS_BELOW)


@routine
def filter_mixture(
    block: Record,
    particle: Record,
    tape: Array,
    rows: Array | None,
    references: Array,
    scatterers: Array,
    work: Mixtures,
) -> None:
    """Leave the mixture at node 0 in `work.family.parents`. The tape must hold the smoothed states and covariances."""
    components, count = work.family.parents, len(work.family.parents)
    held = stash(load(tape[0].jacobian))
    for k in range(tape_length(block) - 1, -1, -1):
        node, reference, scatterer = tape[k], references[k], scatterers[k]
        starts, (electron, radiates) = k + 1 == load(block.nodes), radiates_at(scatterer, k, block, particle)
        if any_lane(starts):
            for i in range(count):
                _start(components[i], node, i == 0, starts)
        if any_lane(radiates):
            _radiate(node, reference, scatterer, work.history[k], work, radiates)
        for i in range(count):
            x, c = _scatter(components[i], node, reference, scatterer, electron)
            take_update(components[i], update_with_rows(tape, rows, k, x, c))
        normalise(components, count, work.options[0].cutoff)
        _invert_link(node, held)
        for i in range(count):
            clear_if_dropped(components[i])
            if k:
                _pull_back(components[i], held, node)
