"""trackfit beside ACTS on the same tracks, in one run: physics, and CPU time on one thread.

    python benchmarks/against_acts.py                    # every case
    python benchmarks/against_acts.py smoothed gsf --seed 7

ACTS's time is that of its fit algorithm alone, warm, started from the true parameters; it also
navigates its geometry and fits time. Ours is a whole call of `trackfit.fit`, Awkward in to Awkward
out, seeding included, on more tracks than the caches hold. As in a loop over chunks, each result
reuses the memory of the last; `scaling` also shows results too large for that. Both
Gaussian-sum filters use our Bethe-Heitler table, since ACTS's wheel has none.

The two sides take turns, so that they meet the same load, and the result is the median of the turns' ratios.
"""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import acts_peer
import awkward as ak

import trackfit
from trackfit.core.threads import granted_cpus
from trackfit.kernels.simd.host import WIDTH, cpu_name
from trackfit.validation import compare, summary
from trackfit.validation.table import resolution_ratio
from trackfit.validation.timing import best_time, tile

Key = tuple[str, str, bool]  # of a run of ACTS: the particle, its fitter, and whether the field is the solenoid's


@dataclass(frozen=True)
class Case:
    title: str
    peer: str  # ACTS's fitter
    settings: dict[str, Any] = field(default_factory=dict)
    solenoid: bool = False
    fewer: int = 1  # how many times fewer tracks it takes

    @property
    def key(self) -> Key:
        return self.settings.get("particle", "muon"), self.peer, self.solenoid


ELECTRONS = {"method": "gsf", "particle": "electron", "max_components": 12}
CASES = {
    "smoothed": Case("Kalman, with smoothed states at every hit", "kalman", {"states": ["smoothed"]}),
    "kalman": Case("Kalman, perigee only", "kalman"),
    "smoothed32": Case("the first in float32", "kalman", {"states": ["smoothed"], "precision": "float32"}),
    "kalman32": Case("the second in float32", "kalman", {"precision": "float32"}),
    "gx2": Case("global chi-square", "gx2", {"method": "gx2"}, fewer=3),
    "daf": Case("annealing, against ACTS's plain Kalman fitter", "kalman", {"method": "daf"}),
    "gsf": Case("Gaussian sum, 12 components", "gsf", ELECTRONS, fewer=5),
    "solenoid": Case("Kalman in a solenoid map, perigee only", "kalman", solenoid=True, fewer=2),
    "solenoid+": Case("Kalman in a solenoid map, smoothed", "kalman", {"states": ["smoothed"]}, solenoid=True, fewer=2),
}
EXTRAS = ("scaling", "startup")


@functools.cache
def sample(key: Key, count: int, seed: int) -> acts_peer.Sample:
    return run_acts(key, count, seed, repeats=1)


def run_acts(key: Key, count: int, seed: int, **options: Any) -> acts_peer.Sample:
    particle, fitter, solenoid = key
    pt = (1.0, 100.0) if particle == "electron" else (0.5, 100.0)
    return acts_peer.run(particle, pt, count, seed, acts_peer.solenoid() if solenoid else 2.0, [fitter], **options)


@functools.cache
def detector() -> trackfit.Detector:
    return trackfit.Detector.load(acts_peer.geometry())


def prepare(case: Case, arguments: argparse.Namespace) -> tuple[acts_peer.Sample, Callable[..., ak.Array]]:
    """ACTS's sample, and our fit of it."""
    magnet: Any = 2.0
    if case.solenoid:
        grid = acts_peer.solenoid()
        magnet = trackfit.FieldMap.from_grid({"r": grid.r, "z": grid.z, "br": grid.br, "bz": grid.bz})
    fit = functools.partial(trackfit.fit, detector=detector(), field=magnet, threads=1, **case.settings)
    return sample(case.key, arguments.simulated // case.fewer, arguments.seed), fit


def check_case(name: str, arguments: argparse.Namespace) -> str:
    """Print the physics, and return its part of the case's line in the final table."""
    case = CASES[name]
    peer, fit = prepare(case, arguments)
    ours, theirs = compare(fit(peer.tracks), peer.truth), compare(peer.fits[case.peer], peer.truth)
    widths = [[each.pull_stats(parameter)[1] for parameter in ours.parameters] for each in (ours, theirs)]
    print(f"\n{name}: {case.title}\n{summary(ours, theirs, 'ACTS')}")
    print(f"ACTS: {theirs.fitted_fraction:.2%} fitted, pull widths", *(f"{width:.2f}" for width in widths[1]))
    return f"{min(widths[0]):8.2f}-{max(widths[0]):.2f}{resolution_ratio(ours, theirs, 'qop'):17.3f}"


def rival(case: Case, arguments: argparse.Namespace) -> Callable[[], float]:
    """One turn of ours. Like each of ACTS's events, it counts with the second of two runs in a row."""
    peer, fit = prepare(case, arguments)
    many = tile(peer.tracks, arguments.tracks // case.fewer)

    def turn() -> float:
        fit(many)
        return best_time(lambda: fit(many), 1, time.process_time) / len(many)

    return turn


def race(names: list[str], arguments: argparse.Namespace) -> dict[str, acts_peer.Turns]:
    turns: dict[str, acts_peer.Turns] = {}
    for key, fewer in {CASES[name].key: CASES[name].fewer for name in names}.items():
        rivals = {name: rival(CASES[name], arguments) for name in names if CASES[name].key == key}
        turns |= run_acts(
            key, arguments.simulated // fewer, arguments.seed, rivals=rivals, turns=arguments.repeats
        ).turns
    return turns


def scaling(arguments: argparse.Namespace) -> None:
    print(f"\nscaling, in wall-clock us a track, with {granted_cpus()} CPUs granted")
    print(f"{'':9}{'1 thread':>10}{'2 threads':>11}{'gain':>7}{'10x tracks':>12}")
    for name in "smoothed", "kalman":
        peer, fit = prepare(CASES[name], arguments)
        fit(peer.tracks)
        few, many = tile(peer.tracks, arguments.tracks), tile(peer.tracks, 10 * arguments.tracks)
        runs = [functools.partial(fit, few, threads=threads) for threads in (1, 2)]
        laps = [[best_time(run, 1) for run in runs] for _ in range(3 * arguments.repeats)]  # by turns, as load varies
        one, two = (statistics.median(column) / len(few) * 1e6 for column in zip(*laps, strict=True))
        long = best_time(functools.partial(fit, many), 2) / len(many) * 1e6
        print(f"{name:9}{one:10.2f}{two:11.2f}{one / two:6.2f}x{long:12.2f}", flush=True)


def startup() -> None:
    """The whole command on the shipped muons, first with an empty cache."""
    data = Path(str(resources.files("trackfit.data")))
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "trackfit", "fit", data / "muons.root", "-o", Path(folder, "out.root"), "-q"]
        command += ["--geometry", data / "generic.json.gz", "--field", "2T"]
        run = functools.partial(subprocess.run, command, check=True, env=os.environ | {"TRACKFIT_CACHE": folder})
        cold, warm = best_time(run, 1), best_time(run, 3)
    print(f"\nstartup: `trackfit fit` on 600 tracks takes {cold:.1f} s at first, compiling, and then {warm:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"any of {', '.join([*CASES, *EXTRAS])}")
    add("--simulated", type=int, default=6000, help="distinct tracks, which both fit; default: %(default)s")
    add("--tracks", type=int, default=100_000, help="how many we are timed on, by repeating; default: %(default)s")
    add("--repeats", type=int, default=15, help="turns for each side; default: %(default)s")
    add("--seed", type=int, default=1)
    arguments = parser.parse_args()
    chosen = arguments.cases or [*CASES, *EXTRAS]
    if strange := set(chosen) - {*CASES, *EXTRAS}:
        parser.error(f"unknown case {strange.pop()!r}")
    print(f"trackfit {trackfit.__version__} and ACTS {acts_peer.VERSION} on {cpu_name()}, {WIDTH} tracks a vector")
    if quality := {name: check_case(name, arguments) for name in chosen if name in CASES}:
        turns = race(list(quality), arguments)
        speeds = f"{'us/track':>21}{'ACTS':>8}{'ratio':>9}{'quartiles':>11}"
        print(f"\n{speeds}{'pull widths':>13}{'q/p res. / ACTS':>17}")
        print(*(f"{name:11}{turns[name]}{quality[name]}" for name in quality), sep="\n", flush=True)
    if "scaling" in chosen:
        scaling(arguments)
    if "startup" in chosen:
        startup()


if __name__ == "__main__":
    main()
