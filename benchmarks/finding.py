"""Track finding: efficiency, fakes and pulls, beside the time per track on one thread.

    python benchmarks/finding.py [--events N] [--samples FOLDER]

FOLDER holds ACTS runs as muons/trackstates.root and so on; without it the small ones in data/ are used.
The peer for time is trackfit's own Kalman fit of the same 3D tracks, given their hits.

In the vertex detector, most wrong points on good tracks lie so near a wire that the track cannot tell the two sides
apart. That sets a floor on the last efficiency, and in column 1 both the paper and we are close to it. Each ACTS sample
is found with `particle` set to its own.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

import trackfit
from trackfit import cli
from trackfit.files.config import load_config
from trackfit.finding import match
from trackfit.finding.scoring import Score, score, true_tracks
from trackfit.io import read_hits
from trackfit.simulate.vertex_detector import WALLS, simulate

DATA = Path(__file__).resolve().parents[1] / "data"
CHAMBER: dict[str, Any] = {"field": 1.8, "particle": "pion", "walls": WALLS, "threads": 1}
# Background, double hits and wire inefficiency; then the paper's track efficiency and two point efficiencies.
TABLE_1 = (
    (False, False, 0.0, 98.1, 97.6, 99.4),
    (True, False, 0.0, 97.9, 97.4, 99.3),
    (True, True, 0.0, 97.0, 96.2, 99.0),
    (True, False, 0.06, 96.7, 96.2, 99.2),
    (True, True, 0.06, 95.4, 94.7, 98.9),
    (True, True, 0.04, 95.7, 95.0, 98.9),
)


def timed(function: Callable[..., Any], *args: Any, repeats: int = 2, **keywords: Any) -> tuple[Any, float]:
    """The result, and the best CPU time in microseconds."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function(*args, **keywords)
        times.append(time.process_time() - start)
    return result, 1e6 * min(times)


def chamber_score(events: ak.Array, found: ak.Array) -> Score:
    return score(events.hits, found.tracks, events.particles.hit_index, ~events.particles.background)


def rates(result: Score) -> str:
    return f"tracks {result.tracks:7.2%}  fakes {result.fakes:6.2%}  duplicates {result.duplicates:5.2%}"


def pulls(tracks: ak.Array, truth: ak.Array) -> str:
    words = []
    for name in "d0", "phi", "curvature":
        error = ak.to_numpy(tracks[name] - truth[name])
        pull = (np.angle(np.exp(1j * error)) if name == "phi" else error) / ak.to_numpy(tracks[f"err_{name}"])
        words.append(f"{name} {pull.mean():+.2f} +- {pull.std():.2f}")
    error = np.median(tracks.err_d0)
    return f"pulls {', '.join(words)}; chi2/ndf {ak.sum(tracks.chi2) / ak.sum(tracks.ndf):.2f}; err_d0 {error:.2f} mm"


def table_1(count: int) -> None:
    print(f"Table 1, {count} events; the paper's figures in brackets")
    for background, double_hits, inefficiency, *paper in TABLE_1:
        events = simulate(count, background=background, double_hits=double_hits, inefficiency=inefficiency)
        found = trackfit.find(events, **CHAMBER)
        result, particles = chamber_score(events, found), ak.flatten(events.particles)
        ours = result.tracks, result.points, result.points_on_good
        print(
            f"  background {background:d} double hits {double_hits:d} inefficiency {inefficiency:.0%}:",
            *(f"{100 * a:.2f} ({b})" for a, b in zip(ours, paper, strict=True)),
            f"fakes {result.fakes:.2%}; per 1000 events {1000 * result.candidates / count:.0f} candidates,",
            f"{1000 * result.simulated / count:.0f} used tracks, {1000 * ak.count(events.hits.x) / count:.0f} points",
        )
        good = (result.best >= 0) & ~particles.background & (np.hypot(particles.vx, particles.vy) < WALLS[0][0])
        tracks, truth = ak.flatten(found.tracks)[result.best[ak.to_numpy(good)]], particles[good]
        print("     ", pulls(tracks, truth))
        if double_hits:
            apart = ak.all(tracks.hits.err < 0.1, axis=1)
            print(f"      the {ak.mean(apart):.0%} with no merged hit:", pulls(tracks[apart], truth[apart]))
    events = simulate(count, vertex=(10.0, 0.0))
    print("  last column, beam 10 mm off the axis:", rates(chamber_score(events, trackfit.find(events, **CHAMBER))))


def flat_numbers(places: ak.Array, found: ak.Array) -> list[int]:
    return ak.flatten(places + np.cumsum(ak.num(found.tracks)) - ak.num(found.tracks)).tolist()


def matching(count: int) -> None:
    events = simulate(count, outer=True)
    inner, outer = trackfit.find(events, **CHAMBER), trackfit.find(events.outer_hits, **CHAMBER)
    inner_best = chamber_score(events, inner).best
    outer_best = score(events.outer_hits, outer.tracks, events.particles.outer_index).best
    joined = match(inner, outer, **CHAMBER)
    flat = ak.flatten(joined)
    made = {
        pair: row
        for row, pair in enumerate(
            zip(flat_numbers(joined.inner, inner), flat_numbers(joined.outer, outer), strict=True)
        )
    }
    particles = ak.flatten(events.particles)
    both = (inner_best >= 0) & (outer_best >= 0) & ak.to_numpy(np.hypot(particles.vx, particles.vy) < WALLS[0][0])
    rows = np.array([made.get(pair, -1) for pair in zip(inner_best[both], outer_best[both], strict=True)])
    print(f"Matching: {np.mean(rows >= 0):.2%} of the particles found in both chambers are joined, on the right side")
    print("     ", pulls(flat[rows[rows >= 0]], particles[both][rows >= 0]))
    seeded = trackfit.find(events, seeds=outer, **CHAMBER)
    paired = [ak.mean(found.tracks.image >= 0) for found in (inner, seeded)]
    print(
        "Seeded from outside:", rates(chamber_score(events, seeded)), f" paired {paired[1]:.0%}, from {paired[0]:.0%}"
    )


def chamber_scaling() -> None:
    print("Drift chamber, last column")
    for tracks in 10, 30, 100, 300, 1000:
        events = simulate(max(3000 // tracks, 1) if tracks <= 100 else 1, tracks=tracks)
        found, spent = timed(trackfit.find, events, **CHAMBER)
        result, capped = chamber_score(events, found), ak.sum(found.status == trackfit.Status.TOO_LARGE)
        print(f"  {tracks:5} an event: {spent / result.simulated:7.1f} us a track  {rates(result)}  capped {capped}")


def regrouped(hits: ak.Array, tracks: int) -> ak.Array:
    """The same tracks, pooled so many to an event."""
    index = true_tracks(hits)
    flat = ak.flatten(hits[ak.flatten(index, axis=2)])
    lengths = ak.to_numpy(ak.flatten(ak.num(index, axis=2)))
    number = np.repeat(np.arange(len(lengths)), lengths)
    return ak.unflatten(ak.with_field(flat, number, "track_nr"), np.bincount(number // tracks))


def with_noise(hits: ak.Array, detector: trackfit.Detector, share: float = 1.0) -> ak.Array:
    """A `share` more hits, each at a random place on the sensor of a hit drawn from the whole run."""
    rng, flat, counts = np.random.default_rng(0), ak.flatten(hits), (share * ak.to_numpy(ak.num(hits))).astype(int)
    noise = ak.to_packed(flat[rng.integers(0, len(flat), counts.sum())])
    half = detector.layout["half"][detector.indices(ak.to_numpy(noise.surface))]
    noise["loc0"], noise["loc1"] = rng.uniform(-half, half).T.astype(np.float32)
    noise["track_nr"] = -1
    return ak.to_packed(ak.concatenate([hits, ak.unflatten(noise, counts)], axis=1))


def barrel(samples: Path | None) -> None:
    detector = trackfit.Detector.load(DATA / "generic.json.gz")
    print("Barrel and end caps: pooled ACTS events")
    for particle, run in ("muon", "muons"), ("pion", "soft_pions"), ("electron", "electrons"):
        path = samples / run / "trackstates.root" if samples else DATA / f"{particle}s.root"
        hits, tracks = read_hits(path, truth=True).hits, trackfit.read(path)
        common: dict[str, Any] = {"field": 2.0, "particle": particle, "threads": 1}
        fitting = timed(trackfit.fit, tracks, detector, **common)[1] / len(tracks)
        cases = [(f"{run}, as run", hits, common)]
        if particle == "muon":
            sizes = [size for size in (10, 100, 300, 1000) if size <= len(tracks)]
            cases += [(f"{size} an event", regrouped(hits, size), common) for size in sizes]
            dense = with_noise(cases[-1][1][:2], detector)
            cases += [("as run, half noise", with_noise(hits[:40], detector), common)]
            cases += [(f"{sizes[-1]}, noise, tight", dense, common | {"min_pt": 0.4, "max_d0": 3.0})]
        for label, events, settings in cases:
            found, spent = timed(trackfit.find, ak.without_field(events, "track_nr"), detector, **settings)
            result = score(events, found.tracks, true_tracks(events))
            each = spent / result.simulated
            print(f"  {label:>18}: {each:6.1f} us a track, {each / fitting:3.0f}x the fit ", rates(result))


def collider() -> None:
    config = load_config(DATA / "collider.toml")
    with tempfile.TemporaryDirectory() as folder:
        cli.main(["simulate", "collider", "-o", f"{folder}/sample.root", "-n", "10000", "--seed", "1", "-q"])
        hits = read_hits(f"{folder}/sample.root", config, truth=True).hits
    detector = trackfit.Detector.from_table(config.table("detector"))
    found, spent = timed(trackfit.find, ak.without_field(hits, "track_nr"), detector, field=2.0, threads=1)
    result = score(hits, found.tracks, true_tracks(hits))
    print(f"Shipped collider, with stereo strips: {spent / result.simulated:6.1f} us a track ", rates(result))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--events", type=int, default=5000)
    parser.add_argument("--samples", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    table_1(arguments.events)
    matching(arguments.events)
    chamber_scaling()
    barrel(arguments.samples)
    collider()


if __name__ == "__main__":
    main()
