"""Links through a field map: by Runge-Kutta, or in a stack by the analytic expansion along z."""

import math
from typing import Any

from ...model.block import tape_length
from ...model.state import QOP, T
from ...model.tape import size_of, transition
from ...physics.curvilinear import NOTHING
from ...physics.expansion import drift, expand
from ...physics.field import Volume, contains, lookup, volume_of
from ...physics.helix import LIGHT
from ...physics.runge_kutta import look_along, open_step, propagate_held
from ...simd import (
    Array,
    Ints,
    Lanes,
    Mask,
    Record,
    Vector,
    add,
    any_lane,
    axpy,
    copysign,
    dense,
    dot,
    load,
    matvec,
    maximum,
    minimum,
    normalised,
    routine,
    scale,
    splat,
    stage,
    stash,
    store,
    sub,
    transpose,
    unrolled,
    unstash,
    where,
)
from ..anchors import arc_length
from ..records import axes_at
from ..slabs.passages import SLIVER
from .links import Link, arrive, bending, depart, path_of

_LARGEST_BEND = 0.5  # angle turned in a leg, over the squared cosine to z, that the expansion may take
_FLATTEST = 0.2  # cosine to z below which slopes are poor coordinates


def _magnetised(link: Link, job: Record) -> tuple[Lanes, Lanes]:
    """How far in z from the link's start the field begins, and how far it goes on."""
    everywhere = 0.0, link.reference.position[2] - link.before.position[2]
    if link.leg is None:
        return everywhere
    in_slab = link.leg.lead, where(link.leg.magnetised, link.leg.thickness, 0.0)
    return where(job.field_in_slabs, scale(link.leg.across[2], in_slab), everywhere)


@unrolled
def _field_volume(link: Link, job: Record, field: Record) -> Volume:
    if link.leg is None:
        return volume_of(field)
    (lead, length), beyond = _magnetised(link, job), copysign(math.inf, link.leg.across[2])
    start = link.before.position[2] + lead
    # A slab that reaches a node goes on beyond it: that is no edge of the field.
    end = where(abs(start + length - link.reference.position[2]) < SLIVER, beyond, start + length)
    start = where(abs(lead) < SLIVER, -beyond, start)
    window = where(length == 0, (math.inf, -math.inf), (minimum(start, end), maximum(start, end)))
    return volume_of(field, where(job.field_in_slabs, window, (-math.inf, math.inf)))


@dense
def _arrive_held(link: Link, state: Any, held: Ints, b: Vector, lanes: Mask) -> None:
    arrive(link, (*state[:2], unstash(held, state[2])), b, lanes)


@routine
def _integrate(link: Link, job: Record, field: Record, grid: Array, lanes: Mask, opening: Record | None) -> None:
    volume, path = _field_volume(link, job, field), where(lanes, path_of(link), 0.0)
    state = depart(link)
    held = stash(state[2])
    state, b = propagate_held(field, grid, volume, state, held, bending(link)[0], path, opening)
    _arrive_held(link, state, held, b, lanes)


@unrolled
def _open_link(link: Link, openings: Array) -> None:
    open_step(openings[link.k - 1], depart(link), bending(link)[0], path_of(link))


@stage
def open_links(block: Record, tape: Array, references: Array, scatterers: Array, openings: Array) -> None:
    """Before `link_runge_kutta`, where most links are one step within the field."""
    for k in range(1, tape_length(block)):
        _open_link(Link(tape, references, scatterers, None, k, k < load(block.nodes)), openings)


@stage
def look_along_links(block: Record, field: Record, grid: Array, openings: Array) -> None:
    """A stage of its own, so that all types of tape share its code."""
    look_along(field, grid, openings, tape_length(block) - 1)


@stage
def link_runge_kutta(
    block: Record,
    job: Record,
    field: Record,
    grid: Array,
    tape: Array,
    references: Array,
    scatterers: Array,
    legs: Array | None,
    openings: Array | None,
) -> None:
    start = load(references[0].position)
    acts = contains(volume_of(field), start) & (not job.field_in_slabs)
    store(references[0].field, where(acts, lookup(field, grid, start)[0], 0.0))
    for k in range(1, tape_length(block)):
        link = Link(tape, references, scatterers, legs, k, k < load(block.nodes))
        if openings is None:
            _integrate(link, job, field, grid, splat(True), None)
        else:
            _integrate(link, job, field, grid, splat(True), openings[k - 1])


@unrolled
def _set_out(link: Link, job: Record, field: Record) -> Any:
    """(x, y, tx, ty) and its variations where the field begins; the z there; the length in z of the field, and of
    what follows; and whether the track may turn so flat that an expansion in z would not converge."""
    (position, direction, variations), (lead, inside) = depart(link), _magnetised(link, job)
    inverse = 1.0 / direction[2]
    t = scale(inverse, direction[:2])
    flat = [(*axpy(-dr[2], t, dr[:2]), *scale(inverse, axpy(-dt[2], t, dt[:2]))) for dr, dt in variations]
    turn = LIGHT * field.strongest * abs(bending(link)[0] * inside)
    cosine = minimum(abs(direction[2]), abs(link.reference.direction[2]))
    steep = link.live & ((turn > _LARGEST_BEND * cosine**2) | (cosine < _FLATTEST))
    inside, rest = where(steep | ~link.live, 0.0, inside), link.reference.position[2] - position[2] - lead
    return drift(((*position[:2], *t), tuple(flat)), lead), position[2] + lead, inside, rest - inside, steep


def _vary_arc(link: Link) -> None:
    """Write the path's row as the change of `arc_length`, since the expansion follows no path."""
    node, before, reference = link.node, link.before, link.reference
    mean = normalised(add(before.direction, reference.direction))
    turn = scale(path_of(link) / 12.0, sub(reference.direction, before.direction))
    start, end = ((*matvec(axes_at(r), mean), *matvec(axes_at(r), turn)) for r in (before, reference))
    row = sub(matvec(transpose(transition(node)[0][:QOP]), end), (*start, 0.0, 0.0))
    node.jacobian, node.offset = (*node.jacobian[:T], row), (*node.offset[:T], dot(end, node.offset[:QOP]))


@unrolled
def _arrive_along_z(link: Link, state: Any, dz: Lanes, heading: Lanes) -> None:
    """Slopes map to a plane of z along straight lines, so the link sees no field at its ends."""
    (x, y, tx, ty), (*variations, by_qop) = drift(state, dz)
    varied = tuple(((dx, dy, 0.0), (dtx, dty, 0.0)) for dx, dy, dtx, dty in (*variations, scale(heading, by_qop)))
    arrive(link, ((x, y, link.reference.position[2]), (tx, ty, 1.0), varied), NOTHING, True)
    link.reference.path, link.reference.slip = link.before.path + arc_length(link.before, link.reference), 0.0
    if size_of(link.node) > T:
        _vary_arc(link)


@stage
def link_expansion(
    block: Record,
    job: Record,
    field: Record,
    grid: Array,
    tape: Array,
    references: Array,
    scatterers: Array,
    legs: Array | None,
) -> None:
    store(references[0].field, (0.0, 0.0, 0.0))
    heading = load(block.axis)[2]
    for k in range(1, tape_length(block)):
        link = Link(tape, references, scatterers, legs, k, k < load(block.nodes))
        state, z, inside, rest, steep = _set_out(link, job, field)
        _arrive_along_z(link, expand(field, grid, state, heading * bending(link)[0], z, inside), rest, heading)
        if any_lane(steep):
            _integrate(link, job, field, grid, steep, None)
