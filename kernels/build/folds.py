"""Folding passive sheets into the legs between hits, so that they need no nodes of their own.

However many sheets a leg has, their scattering is that of two kinks with the same sum, mean place and spread: one at
the leg's first node, and one on the way, which is the tape's `fold`. That is exact for a single sheet, and for any
number on a straight track. The mean loss is shared between those two places so that it keeps its mean place too.

The sheets are met once, by the seed. A track for which that is not good enough is set aside, to be fitted with a node
at every sheet.
"""

from ..model.block import tape_length
from ..model.state import QOP, T, widened
from ..model.tape import is_on_helix, set_transition, size_of, transition
from ..physics.curvilinear import helix_jacobian
from ..physics.helix import LIGHT, helix, turn_rate
from ..physics.material import (
    SMALLEST_QOP,
    noise_ratios,
    qop_per_energy,
    qop_per_energy_slope,
    slowness,
)
from ..physics.surfaces import FREE
from ..simd import (
    Array,
    Ints,
    Lanes,
    Mask,
    Matrix,
    Record,
    Vector,
    add,
    add_to_row,
    any_lane,
    axpy,
    clip,
    lane_record,
    load,
    matvec,
    max_lane,
    maximum,
    scale,
    scatter_row,
    splat,
    sqrt,
    stage,
    store,
    sub,
    to_int,
    transpose,
    unit,
    unrolled,
    where,
)
from .keys import key_limit
from .material import Rates, no_rates, thin_loss, thin_noise, thin_rates
from .nodes import bin_of
from .records import lane_rows, own_row
from .tables import Tables

# By leg, sums over its sheets, which lie at s beyond its first node: of the variance of each angle times 1, s and s^2,
# of the variance of q/p, of the mean loss times 1 and s, and of the derivative of that by |q/p|.
SHEETS = lane_rows(angle=3, straggling=(), loss=2, loss_by_qop=(), spare=())
SHEET = lane_record(leg=int, s=(), material=int, traversed=())  # by crossing

# The limits of a fold. They are estimates of where it leaves out a few per cent of that one leg's noise.
_FLATTEST = 0.05  # cosine of incidence
_WIDEST = 0.2  # radians that the track turns over the rms spread of a leg's sheets
_LONGEST = 1.5  # radians that it turns before the fold
_SHARPEST = 0.05  # radians of scattering in a leg; and that a field across z turns the track before the fold
_MOST_LOST = 0.03  # of q/p in a leg
_MOST_CHANGED = 0.3  # of q/p, between the seed and the reference of a slow particle


@unrolled
def _set_aside(block: Record, lanes: Mask) -> None:
    block.set_aside |= block.started & lanes


@stage
def open_sheets(block: Record, references: Array, sheets: Array) -> None:
    """Once the hits' nodes are laid, start the count of keys afresh for the crossings."""
    store(block.keys, 0)
    store(block.folded_at, maximum(abs(load(references[0].qop)), SMALLEST_QOP))
    for k in range(tape_length(block)):
        scatter_row(sheets, own_row(k), (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), None)


@unrolled
def _crossing(crossings: Array, n: int, live: Mask) -> tuple[Lanes, Lanes, Ints]:
    crossing = crossings[own_row(n)]
    path, cosine2, row = where(live, (crossing.path, crossing.cosine2, crossing.surface), (0.0, 1.0, float(FREE)))
    return path, cosine2, to_int(row)


@unrolled
def _bin_at(block: Record, job: Record, tables: Tables, row: Ints, path: Lanes) -> Ints:
    return bin_of(tables, row, helix(block.position, block.direction, turn_rate(block.qop, job.bz), path)[0])


@unrolled
def _place_sheet(
    sheet: Record, surfaces: Array, references: Array, row: Ints, leg: Ints, path: Lanes, cosine2: Lanes
) -> Mask:
    """Returns the lanes in which it can be folded."""
    surface, distance = surfaces[row], path - references[leg].path
    sheet.leg, sheet.s = leg, maximum(distance, 0.0)
    sheet.material, sheet.traversed = surface.material, surface.thickness / sqrt(cosine2)
    return (cosine2 > _FLATTEST**2) & (distance > -0.1)


@stage
def place_sheets(
    block: Record, job: Record, particle: Record, tables: Tables, crossings: Array, references: Array, crossed: Array
) -> None:
    """Find each crossing's leg. Radiation is not folded, since the place of a hard photon matters."""
    unfit, nodes = load(block.keys) > key_limit(block, job), tape_length(block)
    count = where(unfit, 0, load(block.keys))
    store(block.keys, count)
    for n in range(max_lane(count)):
        live, leg = n < count, splat(0)
        path, cosine2, row = _crossing(crossings, n, live)
        if len(tables.binnings):
            row = _bin_at(block, job, tables, row, path)
        for k in range(1, nodes):
            leg += load(references[k].path) < path
        unfit |= live & ~_place_sheet(crossed[n], tables.surfaces, references, row, leg, path, cosine2)
    _set_aside(block, unfit | load(particle.radiates))


@unrolled
def _add_sheet(block: Record, particle: Record, sheets: Array, sheet: Record, rates: Rates) -> None:
    angle, straggling = thin_noise(rates, sheet.traversed, block.folded_at, particle, rough=True)
    loss, s = thin_loss(rates, sheet.traversed), sheet.s
    sums = angle, angle * s, angle * s * s, straggling, loss.mean, loss.mean * s, loss.by_qop, 0.0
    add_to_row(sheets, own_row(sheet.leg), sums)


@stage
def sum_sheets(block: Record, particle: Record, tables: Tables, crossed: Array, sheets: Array) -> None:
    """Add each crossing to its leg."""
    count, qop = load(block.keys), load(block.folded_at)
    latest = former = splat(0), no_rates()  # two materials, with their rates
    for n in range(max_lane(count)):
        material = load(crossed[n].material)
        new = (n < count) & (material != latest[0]) & (material != former[0])
        if any_lane(new):
            latest, former = where(
                new, ((material, thin_rates(tables.materials, material, qop, particle)), latest), (latest, former)
            )
        _add_sheet(block, particle, sheets, crossed[n], where(material == latest[0], latest[1], former[1]))


def _at_reference(block: Record, particle: Record, sums: Record, qop: Lanes) -> tuple[Lanes, Lanes, Lanes, Mask]:
    """The factors on the angles, the straggling and the loss, for a q/p that is no longer the seed's."""
    seed, now = block.folded_at, abs(qop)
    angle, straggling, slower = noise_ratios(seed, now, particle)
    change = clip(now - seed, -_MOST_CHANGED * seed, _MOST_CHANGED * seed)
    loss = 1.0 + change * sums.loss_by_qop / (sums.loss[0] + 1e-30)
    return angle, straggling, loss, abs(slower - 1.0) < _MOST_CHANGED


def _backward(start: Record, particle: Record, job: Record, bz: Lanes, s: Lanes, size: int) -> Matrix:
    """The columns of the Jacobian from `s` further on back to the node."""
    x, y, z = start.direction
    *rows, path = helix_jacobian(sqrt(x * x + y * y), z, start.qop, bz, -s, 1e-5)
    rows.append(unit(T, QOP))
    if size > T:
        per_mm, by_qop = slowness(start.qop, particle)
        rows.append(axpy(per_mm, path, widened((where(job.has_field, -s * by_qop, 0.0),), (QOP,), T)))
    return transpose(tuple(rows))


def _slow(after: Record, sums: Record, qop: Lanes, particle: Record, factor: Lanes, shift: Vector) -> Lanes:
    """Add the loss to the link, given the `shift` that it makes at the node if each GeV changes q/p by one.

    Returns the change of q/p.
    """
    (jacobian, offset), per_energy = transition(after), factor * qop_per_energy(qop, particle)
    moved = matvec(jacobian, shift)
    slope = factor * qop_per_energy_slope(qop, particle) + abs(per_energy) * sums.loss_by_qop / (sums.loss[0] + 1e-30)
    columns = [(None,) * len(offset)] * len(offset)  # which stay as they are
    columns[QOP] = axpy(slope, moved, transpose(jacobian)[QOP])
    set_transition(after, transpose(tuple(columns)), axpy(per_energy, moved, offset))
    return per_energy * sums.loss[0]


@unrolled
def _fold(
    block: Record, job: Record, particle: Record, node: Record, reference: Record, after: Record, sheets: Array, k: int
) -> Mask:
    """Returns the lanes for which the fold is good."""
    start, (bx, by, bz) = (block, (0.0, 0.0, job.bz)) if is_on_helix(node) else (reference, reference.field)
    sums, qop, size = sheets[own_row(k)], start.qop, size_of(node)
    by_angle, by_straggling, by_loss, good = 1.0, 1.0, 1.0, True
    if not is_on_helix(node):
        by_angle, by_straggling, by_loss, good = _at_reference(block, particle, sums, qop)
    whole, first, second = sums.angle
    s, per_mm = where(second > 0, (second / first, first / second), 0.0)
    *_, by_a, by_b, by_qop = _backward(start, particle, job, bz, s, size)
    node.fold = scale(sqrt(by_angle * first * per_mm), (by_a, by_b))
    node.noise = add(node.noise, (by_angle * maximum(whole - first * per_mm, 0.0), by_straggling * sums.straggling))

    here = widened((1.0,), (QOP,), size)
    shift = axpy(sums.loss[1] * per_mm, sub(by_qop, here), scale(sums.loss[0], here))
    change = _slow(after, sums, qop, particle, by_loss, shift)

    good &= turn_rate(qop, bz) ** 2 * (second * whole - first * first) <= (_WIDEST * whole) ** 2
    good &= abs(turn_rate(qop, bz)) * s < _LONGEST
    good &= (by_angle * whole <= _SHARPEST**2) & (abs(change) <= _MOST_LOST * abs(qop))
    if not is_on_helix(node):
        good &= LIGHT * abs(qop) * s * (abs(bx) + abs(by)) <= _SHARPEST
    return good | (k + 1 >= block.nodes)


@unrolled
def _no_fold(node: Record) -> None:
    node.fold = [[0.0] * size_of(node)] * 2


@stage
def fold_sheets(block: Record, job: Record, particle: Record, tape: Array, references: Array, sheets: Array) -> None:
    """After the links, in every pass."""
    good, last = splat(True), tape_length(block) - 1
    for k in range(last):
        good &= _fold(block, job, particle, tape[k], references[k], tape[k + 1], sheets, k)
    _no_fold(tape[last])
    _set_aside(block, ~good)
    store(block.active, load(block.active) & ~load(block.set_aside))


@stage
def set_aside_poor(block: Record, job: Record) -> None:
    """Whether a very large chi2 can be believed is judged node by node."""
    _set_aside(block, ~(load(block.chi2) < job.max_chi2))
