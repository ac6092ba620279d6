"""Events in the ZEUS vertex drift chamber of Billoir and Qian, "Simultaneous pattern recognition and track
fitting by the Kalman filtering method" (1990).

Constants marked "paper" are stated there. The rest are assumptions, chosen so that the counts of tracks and
points equal those of its Table 1. Points of the plane are complex numbers.

The assumptions, beside the constants below:

- The wires' pitch, the material, the jets, and the split of the background into beam-gas tracks and stray signals are
  guesses. Particles are pions at right angles to the beam, and lose no energy.
- Electrons drift along the layer's circle, with no Lorentz angle.
- A wire measures one time, so the unsigned distance is smeared, and the real point is the one on the particle's side.
  Labelling the smeared point as real would make more points count as wrong.
- The vertex is on the chamber's axis, as for Table 1. With the beam 10 mm off, as designed, column 6 finds 98.0%.
- The multiplicity is a negative binomial of shape 8, which reaches about 25 in 1,000 events. The decays' flights stand
  for the paper's "a few mm" and "order of 10 cm".
- The short tracks follow from the paper's counts of used tracks and points, and the background, which adds about 30% to
  the points, from its count of digitizations.
- A signal hides those just behind it, from either side, and its error grows by 0.49 mm in quadrature. The merged pair
  of points belongs to both particles, since the paper moves the second onto the first.
- The outer chamber is not in the paper. It has no images, and exists to test matching.
"""

import math
from typing import NamedTuple

import awkward as ak
import numpy as np

from ..core.errors import InputError
from ..core.jagged import lists, offsets_of, records
from ..core.particles import PARTICLES
from ..kernels.physics.helix import LIGHT

CELLS = 120  # paper
RADII = 127.0 + 3.0 * (np.arange(12) - 5.5)  # paper: 12 wires, and three cells span 20 mm
NEAR_WIRE, NEAR_ERROR, FAR_ERROR = 1.2, 0.055, 0.035  # paper
DOUBLE_HIT = 1.2  # least difference of drift distances that a wire resolves; hides 3% of the points
LAYER_THICKNESS = 5e-5  # radiation lengths of gas and wire
WALLS = ((100.0, 0.01), (160.0, 0.02))  # radius and radiation lengths
OUTER_RADII, OUTER_ERROR = np.linspace(190.0, 400.0, 8), 0.15  # a stand-in for the neighbouring detector

MULTIPLICITY, MOST_TRACKS = 7.772, 25  # paper
PT_RANGE, PT_PEAK = (0.08, 26.4), 0.4  # paper
PT_LOG_WIDTH = 0.9  # puts the hardest of 7,772 tracks near the top of the range
JET_SHARE, JET_KT = 0.6, 0.35
DECAYS = ((0.10, 1.0), (0.10, 60.0))  # share and mean flight: heavy flavours, then K0 and Lambda
DECAY_KT = 0.1
SHORT_SHARE, SHORT_MEAN, PARTIAL_SHARE = 0.113, 1.1, 0.073  # tracks that leave through the ends
BEAM_GAS_TRACKS, BEAM_GAS_PEAK, BEAM_GAS_SPREAD = 1.9, 0.2, 10.0
STRAY_HITS = 6.4  # of synchrotron radiation and halo, in an event


class _Particles(NamedTuple):
    event: np.ndarray
    background: np.ndarray
    position: np.ndarray
    direction: np.ndarray
    charge: np.ndarray
    pt: np.ndarray
    layers: np.ndarray  # how many it can cross before it leaves through an end


def _spectrum(rng: np.random.Generator, count: int, peak: float) -> np.ndarray:
    pt = np.zeros(count)
    while (redo := (pt < PT_RANGE[0]) | (pt > PT_RANGE[1])).any():
        pt[redo] = rng.lognormal(math.log(peak) + PT_LOG_WIDTH**2, PT_LOG_WIDTH, redo.sum())
    return pt


def _layers_crossed(rng: np.random.Generator, count: int) -> np.ndarray:
    short = np.minimum(rng.poisson(SHORT_MEAN, count), 4)
    kind = rng.random(count)
    partial = rng.integers(5, len(RADII), count)
    return np.where(kind < SHORT_SHARE, short, np.where(kind < SHORT_SHARE + PARTIAL_SHARE, partial, len(RADII)))


def _collisions(rng: np.random.Generator, events: int, tracks: int | None, vertex: complex) -> _Particles:
    """Two opposite jets over an isotropic remainder, with some tracks from decays in flight."""
    drawn = np.minimum(rng.negative_binomial(8, 8 / (8 + MULTIPLICITY), events), MOST_TRACKS)
    event = np.repeat(np.arange(events), drawn if tracks is None else tracks)
    count = len(event)
    pt = _spectrum(rng, count, PT_PEAK)
    axis = rng.uniform(-np.pi, np.pi, events)[event] + np.pi * rng.integers(0, 2, count)
    in_jet = axis + np.arctan(rng.normal(0, JET_KT, count) / pt)
    parent = np.exp(1j * np.where(rng.random(count) < JET_SHARE, in_jet, rng.uniform(-np.pi, np.pi, count)))
    shares, flights = np.transpose(DECAYS)
    flight = rng.exponential(rng.choice([*flights, 0.0], count, p=[*shares, 1 - shares.sum()]))
    opening = np.where(flight > 0, np.arctan(rng.normal(0, DECAY_KT, count) / pt), 0.0)
    position, direction = vertex + flight * parent, parent * np.exp(1j * opening)
    charge = rng.choice([-1, 1], count)
    return _Particles(event, np.zeros(count, bool), position, direction, charge, pt, _layers_crossed(rng, count))


def _beam_gas(rng: np.random.Generator, events: int, mean: float) -> _Particles:
    event = np.repeat(np.arange(events), rng.poisson(mean, events))
    count = len(event)
    position = (rng.normal(0, BEAM_GAS_SPREAD, (events, 2)) @ [1, 1j])[event]
    direction = np.exp(1j * rng.uniform(-np.pi, np.pi, count))
    charge, pt = rng.choice([-1, 1], count), _spectrum(rng, count, BEAM_GAS_PEAK)
    return _Particles(event, np.ones(count, bool), position, direction, charge, pt, _layers_crossed(rng, count))


def _along(position: np.ndarray, direction: np.ndarray, bend: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, ...]:
    """Move on a circle, by a `step` of twice the radius times the tangent of half the turn."""
    half = 1 - 0.5j * bend * step
    return position + direction * step / half, direction * half.conj() / half


def _trace(rng: np.random.Generator, particles: _Particles, bend: np.ndarray) -> np.ndarray:
    """The azimuth of each particle on each layer of both chambers, or NaN where it does not pass."""
    layers = [(radius, LAYER_THICKNESS) for radius in (*RADII, *OUTER_RADII)]
    position, direction, azimuths = particles.position, particles.direction, list[np.ndarray]()
    alive = np.ones(len(bend), bool)
    beta_p = particles.pt**2 / np.hypot(particles.pt, PARTICLES["pion"].mass)
    for radius, thickness in sorted([*WALLS, *layers]):
        local, gap = position / direction, abs(position) ** 2 - radius**2
        square = local.real**2 - gap * (1 + bend * local.imag + bend**2 * gap / 4)
        alive &= (square > 0) | (gap >= 0)
        crosses = alive & (gap < 0)
        step = np.where(crosses, -gap / (local.real + np.sqrt(abs(square))), 0.0)
        position, direction = _along(position, direction, bend, step)
        path = thickness * radius / np.where(crosses, (position / direction).real, radius)
        width = 0.0136 / beta_p * np.sqrt(path) * (1 + 0.038 * np.log(path * (particles.pt / beta_p) ** 2))
        direction = direction * np.exp(1j * crosses * rng.normal(0, width))
        if (radius, thickness) in layers:
            inside = particles.layers >= min(len(azimuths) + 1, len(RADII))
            azimuths.append(np.where(crosses & inside, np.angle(position), np.nan))
    return np.transpose(azimuths)


def _first_of_signal(wire: np.ndarray, drift: np.ndarray, resolved: float) -> np.ndarray:
    """For arrivals sorted by wire and time, whether each starts a signal or is hidden in the one before."""
    first = np.ones(len(wire), bool)
    start = drift.copy()
    for i in np.flatnonzero((np.diff(wire) == 0) & (np.diff(drift) < resolved)) + 1:
        if drift[i] - start[i - 1] < resolved:
            first[i], start[i] = False, start[i - 1]
    return first


def _hit_lists(event: np.ndarray, events: int, point: np.ndarray, **columns: np.ndarray) -> ak.Array:
    fields = {"x": point.real.copy(), "y": point.imag.copy(), **columns}
    fields["thickness"] = np.full(len(event), LAYER_THICKNESS)
    return lists(offsets_of(np.bincount(event, minlength=events)), records(fields))


def _index_lists(owner: np.ndarray, layer: np.ndarray, index: np.ndarray, particles: int) -> ak.Array:
    order = np.lexsort((layer, owner))[np.count_nonzero(owner < 0) :]
    return lists(offsets_of(np.bincount(owner[order], minlength=particles)), index[order])


def _digitise(
    rng: np.random.Generator,
    particles: _Particles,
    azimuths: np.ndarray,
    strays: np.ndarray,
    resolved: float,
    inefficiency: float,
) -> tuple[ak.Array, ak.Array]:
    """Each event's points, two to a signal; and for each particle, the points on its own side of the wires."""
    owner, layer = np.nonzero(np.isfinite(azimuths))
    extra = strays.sum()
    event = np.concatenate([particles.event[owner], np.repeat(np.arange(len(strays)), strays)])
    azimuth = np.concatenate([azimuths[owner, layer], rng.uniform(-np.pi, np.pi, extra)])
    owner, layer = np.append(owner, np.full(extra, -1)), np.append(layer, rng.integers(0, len(RADII), extra))
    cell = np.rint(azimuth * CELLS / (2 * np.pi)).astype(int)
    offset = (azimuth - cell * 2 * np.pi / CELLS) * RADII[layer]
    drift = abs(rng.normal(abs(offset), np.where(abs(offset) < NEAR_WIRE, NEAR_ERROR, FAR_ERROR)))
    wire = (event * len(RADII) + layer) * CELLS + cell % CELLS
    seen = np.flatnonzero(rng.random(len(wire)) >= inefficiency)
    seen = seen[np.lexsort((drift[seen], wire[seen]))]
    first = _first_of_signal(wire[seen], drift[seen], resolved)
    signal, lead = np.cumsum(first) - 1, seen[first]

    error = np.where(drift[lead] < NEAR_WIRE, NEAR_ERROR, FAR_ERROR)
    error = np.where(np.bincount(signal) > 1, np.hypot(error, resolved / math.sqrt(6)), error)
    twice, sign = np.repeat(lead, 2), np.tile([-1, 1], len(lead))
    radius = RADII[layer[twice]]
    point = radius * np.exp(1j * (cell[twice] * 2 * np.pi / CELLS + sign * drift[twice] / radius))
    start = offsets_of(np.bincount(event[twice], minlength=len(strays)))
    mirror = (np.arange(len(twice)) ^ 1) - start[event[twice]]
    hits = _hit_lists(event[twice], len(strays), point, err=np.repeat(error, 2), layer=layer[twice], mirror=mirror)
    index = 2 * signal + (offset[seen] > 0) - start[event[seen]]
    return hits, _index_lists(owner[seen], layer[seen], index, len(azimuths))


def _outer_chamber(
    rng: np.random.Generator, particles: _Particles, azimuths: np.ndarray, events: int
) -> tuple[ak.Array, ak.Array]:
    owner, layer = np.nonzero(np.isfinite(azimuths))
    event, radius = particles.event[owner], OUTER_RADII[layer]
    point = radius * np.exp(1j * rng.normal(azimuths[owner, layer], OUTER_ERROR / radius))
    hits = _hit_lists(event, events, point, err=np.full(len(point), OUTER_ERROR), layer=layer + len(RADII))
    index = np.arange(len(event)) - np.searchsorted(event, event)
    return hits, _index_lists(owner, layer, index, len(azimuths))


def _truth(particles: _Particles, bend: np.ndarray) -> dict[str, np.ndarray | ak.Array]:
    """The particle as it was produced, with its circle at the perigee."""
    local = particles.position / particles.direction
    across = 1 + bend * local.imag
    step = -2 * local.real / (across + np.hypot(across, bend * local.real))
    position, direction = _along(particles.position, particles.direction, bend, step)
    vertex = {"vx": particles.position.real.copy(), "vy": particles.position.imag.copy()}
    perigee = {"d0": (position / direction).imag.copy(), "phi": np.angle(direction), "curvature": bend}
    return {"background": particles.background, "charge": particles.charge, "pt": particles.pt, **vertex, **perigee}


def simulate(
    events: int,
    *,
    seed: int = 0,
    background: bool = True,
    double_hits: bool = True,
    inefficiency: float = 0.04,
    field: float = 1.8,
    tracks: int | None = None,
    vertex: tuple[float, float] = (0.0, 0.0),
    outer: bool = False,
) -> ak.Array:
    """Events of `hits` and true `particles`. The defaults are the last column of the paper's Table 1.

    One seed gives the same collisions whatever the side effects. `tracks` fixes the multiplicity.
    `outer` adds `outer_hits` in a second chamber beyond the outer wall, and each particle's `outer_index`.
    """
    if min(events, seed, tracks or 0) < 0:
        raise InputError(f"events, seed and tracks are {events}, {seed} and {tracks}; none may be negative")
    if not 0 <= inefficiency <= 1:
        raise InputError(f"inefficiency is {inefficiency!r}; it must be from 0 to 1")
    collide, contaminate, scatter, measure = np.random.default_rng(seed).spawn(4)
    signal = _collisions(collide, events, tracks, complex(*vertex))
    beam_gas = _beam_gas(contaminate, events, BEAM_GAS_TRACKS * background)
    strays = contaminate.poisson(STRAY_HITS * background, events)
    order = np.argsort(np.concatenate([signal.event, beam_gas.event]), kind="stable")
    particles = _Particles(*(np.concatenate(pair)[order] for pair in zip(signal, beam_gas, strict=True)))
    bend = -LIGHT * field * particles.charge / particles.pt
    inside, beyond = np.split(_trace(scatter, particles, bend), [len(RADII)], axis=1)

    truth, columns = _truth(particles, bend), {"event_nr": np.arange(events)}
    resolved = DOUBLE_HIT * double_hits
    columns["hits"], truth["hit_index"] = _digitise(measure, particles, inside, strays, resolved, inefficiency)
    if outer:
        columns["outer_hits"], truth["outer_index"] = _outer_chamber(measure, particles, beyond, events)
    columns["particles"] = lists(offsets_of(np.bincount(particles.event, minlength=events)), records(truth))
    return records(columns)
