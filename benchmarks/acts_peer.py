"""ACTS as the peer: it simulates tracks in its Generic detector and fits them, timed, on one thread.

`run` returns those tracks in trackfit's input form, with the truth and ACTS's answers. Needs the `acts` extra.
"""

import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import acts.examples as examples
import acts_setup
import awkward as ak
import numpy as np
from acts_setup import PER_EVENT, QUIET, VERSION, geometry
from solenoid import Solenoid, solenoid

from trackfit.core import jagged
from trackfit.simulate.perigee import perigee
from trackfit.validation.timing import tile

__all__ = ["VERSION", "Sample", "Solenoid", "Turns", "geometry", "run", "solenoid", "tile"]

PARAMETERS = ("d0", "z0", "phi", "theta", "qop")


class Turns(NamedTuple):
    """The seconds for a track in each turn of a race, in which the two sides alternate and so meet the same load."""

    ours: np.ndarray
    acts: np.ndarray

    @property
    def ratio(self) -> float:
        """The median of the turns' own. Two medians can come from different loads, and so mislead."""
        return float(np.median(self.acts / self.ours))

    def __str__(self) -> str:
        """Both medians in us, and the median and the quartiles of the ratios."""
        low, high = np.percentile(self.acts / self.ours, [25, 75])
        times = f"{1e6 * np.median(self.ours):10.2f}{1e6 * np.median(self.acts):8.0f}"
        return f"{times}{self.ratio:8.1f}x{f'{low:.0f}-{high:.0f}':>11}"


@dataclass(frozen=True)
class Sample:
    """Tracks, their truth and ACTS's fits in one order, and ACTS's CPU seconds per track by fitter."""

    tracks: ak.Array
    truth: ak.Array
    fits: dict[str, ak.Array]
    seconds: dict[str, float]
    turns: dict[str, Turns]  # by rival, against the first fitter


def _at_origin(*columns: np.ndarray, bz: float) -> dict[str, np.ndarray]:
    """Move perigee parameters to the origin. ACTS's global fit gives them about the true vertex."""
    d0, z0, phi, theta, qop, x, y, z = columns
    position = np.column_stack([x - d0 * np.sin(phi), y + d0 * np.cos(phi), z + z0])
    direction = np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    return perigee(position, direction / abs(qop)[:, None], np.sign(qop), bz)


class Clock(examples.IAlgorithm):
    """Notes the CPU time whenever the sequencer reaches it."""

    def __init__(self) -> None:
        super().__init__("Clock", QUIET)
        self.readings: list[float] = []

    def execute(self, context: Any) -> Any:
        self.readings.append(time.process_time())
        return examples.ProcessCode.SUCCESS


class _Rivals(examples.IAlgorithm):
    """Gives each rival a turn after every so many events."""

    def __init__(self, rivals: Mapping[str, Callable[[], float]], events: int) -> None:
        super().__init__("Rivals", QUIET)
        self.rivals, self.events = rivals, events
        self.seconds: dict[str, list[float]] = {name: [] for name in rivals}

    def execute(self, context: Any) -> Any:
        if (context.eventNumber + 1) % self.events == 0:
            for name, rival in self.rivals.items():
                self.seconds[name].append(rival())
        return examples.ProcessCode.SUCCESS

    def turns(self, seconds: np.ndarray, tracks: np.ndarray) -> dict[str, Turns]:
        """Given ACTS's `seconds` and the `tracks`, by event."""
        whole = len(seconds) // self.events * self.events
        spent, count = (each[:whole].reshape(-1, self.events).sum(axis=1) for each in (seconds, tracks))
        return {name: Turns(np.array(ours), spent / count) for name, ours in self.seconds.items()}


class _Collector(examples.IAlgorithm):
    """Copies hits, particles and fitted tracks out of each event."""

    def __init__(self, fitters: Sequence[str]) -> None:
        super().__init__("Collector", QUIET)
        kinds = {
            "measurements": examples.MeasurementContainer,
            "truth_particle_tracks": examples.ProtoTrackContainer,
            "particles_selected": examples.SimParticleContainer,
        } | {f"{name}0": examples.ConstTrackContainer for name in fitters}
        self.handles = {key: examples.ReadDataHandle(self, kind, key) for key, kind in kinds.items()}
        for key, handle in self.handles.items():
            handle.initialize(key)
        self.labels: list[tuple[int, int, int]] = []  # event, track, number of hits
        self.surfaces: list[int] = []
        self.values: list[tuple[float, ...]] = []  # loc0, loc1 and their variances
        self.particles: list[tuple[float, ...]] = []  # position, momentum, charge
        self.fits: dict[str, dict[int, tuple[float, ...]]] = {name: {} for name in fitters}

    def execute(self, context: Any) -> Any:
        event = {key: handle(context.eventStore) for key, handle in self.handles.items()}
        row_of = {}  # ACTS drops the tracks that fail, so a fit is known by one of its hits
        pairs = zip(event["truth_particle_tracks"], event["particles_selected"], strict=True)
        for number, (indices, particle) in enumerate(pairs):
            for index in reversed(list(indices)):
                hit = event["measurements"][index]
                surface, local, covariance = hit.geometryId.value, hit.fullParameters, hit.fullCovariance
                row_of[surface, local[0]] = len(self.labels)
                self.surfaces.append(surface)
                self.values.append((local[0], local[1], covariance[0, 0], covariance[1, 1]))
            self.labels.append((context.eventNumber, number, len(indices)))
            vectors = particle.position, particle.momentum
            self.particles.append((*(vector[i] for vector in vectors for i in range(3)), particle.charge))
        for name, rows in self.fits.items():
            for track in event[f"{name}0"]:
                state = next((s for s in track.trackStatesReversed if s.typeFlags.isMeasurement), None)
                if state is not None and track.hasReferenceSurface:
                    row = row_of[state.referenceSurface.geometryId.value, float(state.effectiveCalibrated[0])]
                    errors = (np.sqrt(track.covariance[i, i]) for i in range(5))
                    origin = track.referenceSurface.center(context.simGeoContext)
                    values = (*(track.parameters[i] for i in range(5)), *(origin[i] for i in range(3)))
                    rows[row] = (track.chi2, track.nDoF, *errors, *values)
        return examples.ProcessCode.SUCCESS

    def sample(self, bz: float, seconds: dict[str, float], turns: dict[str, Turns]) -> Sample:
        event_nr, track_nr, counts = np.array(self.labels).T.copy()
        labels = {"event_nr": event_nr, "track_nr": track_nr}
        loc0, loc1, variance0, variance1 = np.array(self.values, np.float32).T.copy()
        hits = {"surface": np.array(self.surfaces), "loc0": loc0, "loc1": loc1}
        hits |= {"err0": np.sqrt(variance0), "err1": np.sqrt(variance1)}
        tracks = labels | {"hits": jagged.lists(jagged.offsets_of(counts), jagged.records(hits))}
        particles = np.array(self.particles)
        truth = labels | perigee(particles[:, :3], particles[:, 3:6], particles[:, 6], bz)
        names = ("chi2", "ndf", *(f"err_{name}" for name in PARAMETERS))
        fits = {}
        for fitter, rows in self.fits.items():
            table = np.array([rows.get(row, [np.nan] * (len(names) + 8)) for row in range(len(counts))])
            status = {"status": (~np.isfinite(table).all(axis=1)).astype(np.int32)}
            quality = dict(zip(names, table.T[: len(names)].copy(), strict=True))
            fits[fitter] = jagged.records(labels | status | quality | _at_origin(*table.T[len(names) :], bz=bz))
        return Sample(jagged.records(tracks), jagged.records(truth), fits, seconds, turns)


def run(
    particle: str = "muon",
    pt: Sequence[float] = (0.5, 100.0),
    tracks: int = 2000,
    seed: int = 1,
    field: float | Solenoid = 2.0,
    fitters: Sequence[str] = ("kalman",),
    repeats: int = 2,
    rivals: Mapping[str, Callable[[], float]] | None = None,
    turns: int = 1,
) -> Sample:
    """Shoot `tracks` particles, log-uniform in pT within |eta| < 2.5, and fit those that leave seven hits.

    Each fitter runs `repeats` times in a row on every event and its last time counts, so it is timed warm. Between
    events, each of the `rivals` gets so many `turns`, and returns its own seconds for a track.
    """
    world, events = acts_setup.detector().trackingGeometry(), -(-tracks // PER_EVENT)
    with tempfile.TemporaryDirectory() as folder:
        provider = acts_setup.field_provider(field, Path(folder))
        chain = examples.Sequencer(events=events, numThreads=1, trackFpes=False, logLevel=QUIET, outputDir=folder)
        acts_setup.add_simulation(chain, world, provider, particle, pt, seed, Path(folder))
        clocks = [Clock()]
        chain.addAlgorithm(clocks[0])
        for name in fitters:
            for repeat in range(repeats):
                algorithm = acts_setup.track_fit(name, world, provider, f"{name}{repeat}")
                clocks.append(Clock())
                chain.addAlgorithm(algorithm)
                chain.addAlgorithm(clocks[-1])
        collector, race = _Collector(fitters), _Rivals(rivals or {}, max(events // turns, 1))
        chain.addAlgorithm(collector)
        chain.addAlgorithm(race)
        chain.run()
    laps = np.diff([clock.readings for clock in clocks], axis=0).reshape(len(fitters), repeats, len(clocks[0].readings))
    seconds = laps[:, -1].sum(axis=1) / len(collector.labels)
    bz = field.central if isinstance(field, Solenoid) else field
    counts = np.bincount([label[0] for label in collector.labels], minlength=events)
    raced = race.turns(laps[0, -1], counts) if rivals else {}
    return collector.sample(bz, dict(zip(fitters, seconds.tolist(), strict=True)), raced)
