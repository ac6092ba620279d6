"""Linking each node's reference to the next: the Jacobians and offsets of the tape.

Every link starts afresh from its own node, so a poor reference at one node spoils no other. `depart` and `arrive`
serve every propagator. The stages here are those for a uniform Bz.
"""

import math
from typing import Any, NamedTuple

from ...model.block import tape_length
from ...model.state import KINKED, QOP, SIZE, widened
from ...model.tape import is_refined, set_transition, size_of, transition
from ...physics.curvilinear import NOTHING, bend_of, deviate, helix_jacobian, project
from ...physics.helix import along_arc, arc_factors, turn_rate
from ...physics.material import Loss
from ...simd import (
    Array,
    Lanes,
    Mask,
    Matrix,
    Record,
    Vector,
    add,
    any_lane,
    axpy,
    dense,
    load,
    matvec,
    splat,
    sqrt,
    stage,
    sub,
    unrolled,
    where,
)
from ..material import UNCHANGED, Rates, no_rates, slowing, thin_loss, thin_noise, thin_rates
from ..records import axes_at
from ..tables import Tables
from ..volumes.effects import lump_loss, lump_noise


class Link(NamedTuple):
    """The link to node `k`."""

    tape: Array
    references: Array
    scatterers: Array
    legs: Array | None
    k: int
    live: Mask  # the lanes that have such a node

    @property
    def node(self) -> Record:
        return self.tape[self.k]

    @property
    def reference(self) -> Record:
        return self.references[self.k]

    @property
    def before(self) -> Record:
        return self.references[self.k - 1]

    @property
    def kink(self) -> Vector:
        """Of the reference before, as a whole state. A seed has none."""
        return widened(NOTHING if is_refined(self.node) else self.before.kink, KINKED, SIZE)

    @property
    def scatterer(self) -> Record:
        return self.scatterers[self.k - 1]

    @property
    def leg(self) -> Record:
        return None if self.legs is None else self.legs[self.k - 1]


@unrolled
def bending(link: Link) -> tuple[Lanes, Vector]:
    """The q/p that bends the track on the way, and its derivatives by (a, b, q/p) at the start."""
    if link.leg is None:
        return link.scatterer.qop_after, link.scatterer.qop_row
    return link.leg.qop, link.leg.qop_row


@unrolled
def depart(link: Link) -> Any:
    """The state to propagate: that after the reference's kink."""
    return deviate(link.before.position, link.before.direction, axes_at(link.before), link.kink)


def _jacobian(rows: Matrix, bending_row: Vector, qop_row: Vector) -> Matrix:
    """From the rows of (u, v, a, b, path), whose last column is by the q/p that bends, and the row of q/p itself."""
    *chained, path = ((u, v, *axpy(by_qop, bending_row, (a, b, 0.0))) for u, v, a, b, by_qop in rows)
    return (*chained, widened(qop_row, KINKED, SIZE), path)


def _sized(node: Record, jacobian: Matrix, offset: Vector) -> tuple[Matrix, Vector]:
    """A state with a time keeps the path's row, for `flight`."""
    size = size_of(node)
    return tuple((*row, 0.0)[:size] for row in jacobian[:size]), offset[:size]


@dense
def arrive(link: Link, state: Any, field: Vector, lanes: Mask) -> None:
    """Record the link for these lanes, given the propagated state and the field there."""
    scatterer, reference, node = link.scatterer, link.reference, link.node
    qop, bending_row = bending(link)
    bend = bend_of(state[1], qop, field)
    x, rows, slip = project(reference.position, reference.direction, axes_at(reference), state, bend)
    jacobian = _jacobian(rows, bending_row, scatterer.qop_row)
    arrived = *x, scatterer.qop_after - reference.qop, slip
    offset = sub(arrived, matvec(jacobian, link.kink))
    new = *where(link.live, (*_sized(node, jacobian, offset), slip), 0.0), field
    old = *transition(node), reference.slip, reference.field
    jacobian, offset, reference.slip, reference.field = where(lanes, new, old)
    set_transition(node, jacobian, offset)


@unrolled
def path_of(link: Link) -> Lanes:
    return where(link.live, link.reference.path - link.before.path, 0.0)


@unrolled
def _follow_helix(link: Link, bz: Lanes) -> None:
    path = path_of(link)
    _follow_arc(link, bz, path, arc_factors(turn_rate(bending(link)[0], bz), path))


@dense
def _follow_arc(link: Link, bz: Lanes, path: Lanes, arc: Vector) -> None:
    arrive(link, along_arc(depart(link), bz, path, arc), (0.0, 0.0, bz), True)


@stage
def link_helix(
    block: Record, job: Record, tape: Array, references: Array, scatterers: Array, legs: Array | None
) -> None:
    for k in range(1, tape_length(block)):
        _follow_helix(Link(tape, references, scatterers, legs, k, k < load(block.nodes)), job.bz)


@unrolled
def _polar_angle(block: Record) -> Vector:
    """Its sine and cosine; NaN for a track so close to z that its axes do not turn with it."""
    x, y, z = block.direction
    return where(x * x + y * y > 1e-12, sqrt(x * x + y * y), math.nan), z


@unrolled
def _scatter_on_seed(link: Link, particle: Record, qop: Lanes, rates: Rates, lumps: Array | None, totals: Any) -> Loss:
    """The noise and the loss of the node before."""
    path = link.scatterer.traversed
    noise, loss = thin_noise(rates, path, qop, particle, rough=True), thin_loss(rates, path)
    if lumps is not None:
        lump = lumps[link.k - 1]
        noise, loss = (
            add(noise, lump_noise(lump, totals, qop, particle)),
            Loss(*add(loss, lump_loss(lump, qop, particle))),
        )
    link.tape[link.k - 1].noise = noise
    return loss


@unrolled
def _follow_seed(link: Link, job: Record, particle: Record, qop: Lanes, polar: Vector, loss: Loss) -> None:
    change, row = slowing(qop, UNCHANGED, loss, (0.0, 0.0), particle, False)
    rows = helix_jacobian(polar[0], polar[1], qop, job.bz, link.reference.path - link.before.path, 1e-10)
    *moved, longer = (r[QOP] * change for r in rows)
    set_transition(link.node, *_sized(link.node, _jacobian(rows, row, row), (*moved, change, longer)))


@stage
def link_on_seed(
    block: Record,
    job: Record,
    particle: Record,
    tables: Tables,
    tape: Array,
    references: Array,
    scatterers: Array,
    lumps: Array | None,
    totals: Any,
) -> None:
    """The material step and `link_helix` for light material that does not radiate, while the reference is the seed.

    All references then have one momentum, so a material's rates need working out only when the material changes.
    A link of over a quarter turn is NaN, which leaves its track to the next schedule.
    """
    qop, polar, nodes = load(block.qop), _polar_angle(block), tape_length(block)
    known, rates = splat(0), no_rates()
    for k in range(nodes):
        material = where(load(scatterers[k].traversed) > 0.0, load(scatterers[k].material), known)
        if any_lane(material != known):
            known, rates = material, thin_rates(tables.materials, material, qop, particle)
        link = Link(tape, references, scatterers, None, k + 1, True)
        loss = _scatter_on_seed(link, particle, qop, rates, lumps, totals)
        if k + 1 < nodes:
            _follow_seed(link, job, particle, qop, polar, loss)
