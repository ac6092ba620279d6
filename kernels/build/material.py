"""The material step: the mean energy loss of the reference, and the noise that material adds.

A node has a sheet and perhaps a lump (see `volumes`), and the leg after it may cross a slab. A row of the material
table has a scattering length only if it belongs to a thick body, whose noise follows the formulas that add up however
the body is cut.
"""

from typing import Any, NamedTuple

from ..model.block import tape_length
from ..physics.material import (
    Loss,
    after_loss,
    energy,
    ionisation,
    mean_loss,
    qop_per_energy,
    qop_per_energy_slope,
    thick_scattering,
    thick_straggling,
    thin_scattering,
    thin_straggling,
    to_second_order,
)
from ..physics.radiation import loss_moments
from ..physics.surfaces import FREE
from ..simd import (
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
    isfinite,
    load,
    maximum,
    minimum,
    scale,
    splat,
    stage,
    store,
    unrolled,
    where,
)
from .meet import approach
from .records import axes_at
from .tables import Tables

HARDEST_COLLISION = 5.0  # GeV; harder ones, one in 100 m of iron at most, would only inflate the errors
_FASTEST = 1e-4  # |q/p| below which the rates of loss and noise in a volume stay as they are
_MOST_LOST = 0.8  # of its kinetic energy, by a reference in one leg
_FLATTEST = 0.05  # cosine to a leg's `across` below which the path in its volume grows no more
UNCHANGED = (0.0, 0.0, 1.0)  # d q/p / d(a, b, q/p)


class Rates(NamedTuple):
    """Of a thin material at one momentum, for each mm."""

    radiation: Lanes
    loss: Lanes
    loss_by_qop: Lanes
    straggling: Lanes  # variance of q/p, for each mm squared


@unrolled
def no_rates() -> Rates:
    """Those of row 0, the vacuum."""
    return Rates(*splat((0.0,) * len(Rates._fields)))


@unrolled
def thin_rates(materials: Array, row: Ints, qop: Lanes, particle: Record) -> Rates:
    material = materials[row]
    straggling = qop_per_energy(qop, particle) ** 2 * thin_straggling(material, qop, particle, 1.0)
    return Rates(material.inverse_x0, *ionisation(material, qop, particle), straggling)


def thin_noise(rates: Rates, path: Lanes, qop: Lanes, particle: Record, rough: bool = False) -> tuple[Lanes, Lanes]:
    """The variance of each angle, and of q/p."""
    angle = thin_scattering(path * rates.radiation, qop, particle, particle.scattering_formula, rough)
    return angle, path**2 * rates.straggling


def thick_noise(
    material: Record, path: Lanes, qop: Lanes, particle: Record, hardest: Lanes = HARDEST_COLLISION
) -> Vector:
    spread = qop_per_energy(qop, particle) ** 2 * thick_straggling(material, qop, particle, hardest)
    return path * thick_scattering(material, qop, particle), path * spread


@unrolled
def thin_loss(rates: Rates, path: Lanes) -> Loss:
    return Loss(path * rates.loss, path * rates.loss_by_qop, path * rates.loss)


def slowing(qop: Lanes, row: Vector, loss: Loss, lean: Vector, particle: Record, exact: bool) -> tuple[Lanes, Vector]:
    """The change of q/p by a loss, and the derivatives of the new q/p by (a, b, q/p) given those of the old.

    Unless `exact`, that is to first order in the loss. Otherwise it is NaN if the particle stops.
    """
    if exact:
        after, by_qop = after_loss(qop, particle, loss.mean)
        change, by_loss = after - qop, qop_per_energy(after, particle)
    else:
        by_loss = qop_per_energy(qop, particle)
        change, by_qop = loss.mean * by_loss, 1.0 + loss.mean * qop_per_energy_slope(qop, particle)
    return change, axpy(by_loss * loss.by_log_path, (*lean, 0.0), scale(by_qop + by_loss * loss.by_qop, row))


@unrolled
def _radiate(node: Record, scatterer: Record, qop: Lanes, radiates: Mask) -> None:
    """Bremsstrahlung as one Gaussian, with the mean and variance of the Bethe-Heitler distribution."""
    kept, variance = loss_moments(minimum(scatterer.radiation, 2.0))
    growth = 1.0 / kept
    new = qop * (growth - 1.0), scatterer.straggling + variance * (qop * growth * growth) ** 2
    scatterer.drift, straggling = where(radiates, new, (scatterer.drift, node.noise[1]))
    node.noise = node.noise[0], straggling


@unrolled
def _is_thick(materials: Array, row: Ints) -> Mask:
    return materials[row].inverse_xs > 0


@unrolled
def _scatter_thin(node: Record, reference: Record, scatterer: Record, materials: Array, particle: Record) -> Mask:
    """Returns the lanes for which that was wrong, since their material is thick."""
    rates = thin_rates(materials, scatterer.material, reference.qop, particle)
    node.noise = noise = thin_noise(rates, scatterer.traversed, reference.qop, particle)
    scatterer.radiation, scatterer.straggling, scatterer.drift = scatterer.traversed * rates.radiation, noise[1], 0.0
    return _is_thick(materials, scatterer.material)


@unrolled
def _scatter_thick(
    node: Record, qop: Lanes, scatterer: Record, materials: Array, particle: Record, thick: Mask
) -> None:
    noise = where(thick, thick_noise(materials[scatterer.material], scatterer.traversed, qop, particle), node.noise)
    node.noise, scatterer.straggling = noise, noise[1]


@unrolled
def _departing(reference: Record, scatterer: Record) -> Lanes:
    return reference.qop + reference.kink[-1] + scatterer.drift


@unrolled
def _thick_loss(materials: Array, row: Ints, qop: Lanes, particle: Record, path: Lanes) -> Loss:
    return mean_loss(materials[row], qop, particle, path)


@unrolled
def _slow_in_sheet(scatterer: Record, qop: Lanes, loss: Loss, particle: Record) -> Mask:
    """Returns the lanes that stop here. They go on unslowed, in case a later reference gets through."""
    change, row = slowing(qop, UNCHANGED, loss, scatterer.lean, particle, True)
    through = isfinite(change)
    scatterer.qop_after, scatterer.qop_row = where(through, (qop + change, row), (qop, UNCHANGED))
    scatterer.loss = loss.mean
    return ~through


@stage
def cross_sheets(
    block: Record, particle: Record, tables: Tables, tape: Array, references: Array, scatterers: Array
) -> None:
    stopped, materials, radiates = splat(False), tables.materials, load(particle.radiates)
    known, rates = (splat(0), splat(0.0)), no_rates()  # on the seed, they seldom change
    for k in range(tape_length(block)):
        node, reference, scatterer = tape[k], references[k], scatterers[k]
        thick = _scatter_thin(node, reference, scatterer, materials, particle)
        if any_lane(thick):
            _scatter_thick(node, load(reference.qop), scatterer, materials, particle, thick)
        if any_lane(radiates):
            _radiate(node, scatterer, load(reference.qop), radiates)
    for k in range(tape_length(block)):
        scatterer = scatterers[k]
        row, path, qop = load(scatterer.material), load(scatterer.traversed), _departing(references[k], scatterer)
        thick = _is_thick(materials, row)
        if any_lane((row != known[0]) | (qop != known[1])):
            known, rates = (row, qop), thin_rates(materials, row, qop, particle)
        loss = to_second_order(thin_loss(rates, path), qop, particle)
        if any_lane(thick):
            loss = where(thick, _thick_loss(materials, row, qop, particle, path), loss)
        stopped |= _slow_in_sheet(scatterer, qop, loss, particle) & (k + 1 < load(block.end))
    store(block.stopped, stopped)


@unrolled
def _clear(node: Record, reference: Record, scatterer: Record) -> None:
    scatterer.radiation = scatterer.drift = scatterer.straggling = scatterer.loss = 0.0
    node.noise, scatterer.qop_after, scatterer.qop_row = (0.0, 0.0), _departing(reference, scatterer), UNCHANGED


@stage
def cross_no_sheets(block: Record, tape: Array, references: Array, scatterers: Array) -> None:
    """In place of `cross_sheets`, where there are none."""
    for k in range(tape_length(block)):
        _clear(tape[k], references[k], scatterers[k])


@unrolled
def _incidence(reference: Record, leg: Record) -> tuple[Lanes, Vector]:
    """The path for each mm of the leg's volume, and its lean. A node without a surface keeps to its depth there."""
    shift, cosine = approach(reference.direction, axes_at(reference), 0.0, leg.across)
    shift = where(cosine > _FLATTEST, shift, 0.0)
    reference.shift = where(reference.surface == FREE, shift, reference.shift)
    return 1.0 / maximum(abs(cosine), _FLATTEST), shift[1:]


@unrolled
def radiate_more(node: Record, qop: Lanes, scatterer: Record, radiation: Lanes, radiates: Mask) -> None:
    before = scatterer.drift
    scatterer.radiation += where(radiates, radiation, 0.0)
    _radiate(node, scatterer, qop, radiates)
    scatterer.qop_after += scatterer.drift - before


@unrolled
def least_qop(block: Record, job: Record, particle: Record, lost: Lanes) -> Lanes:
    """A slowed seed has the rates of a particle that ends with the stated momentum, after it has `lost` more."""
    return where(block.fresh & block.slowed, particle.charge * job.stated_qop / (1.0 + job.stated_qop * lost), _FASTEST)


def typical_qop(qop: Lanes, least: Lanes) -> Lanes:
    return copysign(maximum(abs(qop), least), qop)


def slow_further(scatterer: Record, loss: Loss, typical: Lanes, lean: Vector, particle: Record) -> tuple[Any, Mask]:
    """Add a loss to the node's. Returns q/p halfway through it with its row, and the lanes that it would stop."""
    qop, most = scatterer.qop_after, _MOST_LOST * (energy(typical, particle) - particle.mass)
    stops, loss = loss.mean > most, loss._replace(mean=minimum(loss.mean, most))
    half, whole = (slowing(qop, scatterer.qop_row, Loss(*scale(part, loss)), lean, particle, True) for part in (0.5, 1))
    scatterer.qop_after, scatterer.qop_row = qop + whole[0], whole[1]
    scatterer.loss += loss.mean
    return (qop + half[0], half[1]), stops


@unrolled
def _radiation_in(leg: Record, materials: Array, stretch: Lanes) -> Lanes:
    return leg.share * stretch * materials[leg.material].inverse_x0


@unrolled
def _cross_slab(
    node: Record, scatterer: Record, leg: Record, materials: Array, particle: Record, incidence: Any, least: Lanes
) -> None:
    """Add the slab to what the node's own sheet does. The rates are those of a |q/p| of at least `least`."""
    (stretch, lean), material, typical = incidence, materials[leg.material], typical_qop(scatterer.qop_after, least)
    noise = thick_noise(material, leg.share * stretch, typical, particle)
    node.noise = add(node.noise, noise)
    scatterer.straggling += noise[1]
    scatterer.traversed += leg.share * stretch
    loss = mean_loss(material, typical, particle, leg.thickness * stretch)
    leg.qop, leg.qop_row = slow_further(scatterer, loss, typical, lean, particle)[0]


@stage
def cross_slabs(
    block: Record,
    job: Record,
    particle: Record,
    tables: Tables,
    tape: Array,
    references: Array,
    scatterers: Array,
    legs: Array,
) -> None:
    """After the sheets and lumps."""
    lost = splat(0.0)
    for k in range(tape_length(block) - 1, -1, -1):
        node, scatterer, incidence = tape[k], scatterers[k], _incidence(references[k], legs[k])
        if any_lane(load(particle.radiates)):
            radiation = _radiation_in(legs[k], tables.materials, incidence[0])
            radiate_more(node, load(references[k].qop), scatterer, radiation, load(particle.radiates))
        _cross_slab(
            node, scatterer, legs[k], tables.materials, particle, incidence, least_qop(block, job, particle, lost)
        )
        lost += where(k + 1 < load(block.nodes), load(scatterer.loss), 0.0)
