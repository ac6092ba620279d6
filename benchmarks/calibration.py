"""The cost of a calibration: one pass against the plain fit, and `trackfit calibrate` from files, with its memory.

ACTS simulates muons in its Generic detector. The geometry that the calibration gets has no material, or is moved at
random, so the pulls say whether the moves come back within their errors. One thread; times are CPU times.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import acts_peer
import numpy as np
from file_to_file import BASKET, write_trackstates

import trackfit
from trackfit.calibration.fitting import Search
from trackfit.calibration.settings import CalibrationSettings
from trackfit.detector.converted import encode
from trackfit.tracks.corrections import Corrections
from trackfit.tracks.corrections.layers import Layers
from trackfit.tracks.corrections.tables import Table
from trackfit.tracks.fitting import hits_for
from trackfit.tracks.settings import Settings
from trackfit.validation.timing import best_time

# What is solved, what moves as one, and by how many mm and rad.
# Runs a command and prints its cost. A child's peak memory starts at its parent's, and this process's includes ACTS.
METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""
CASES = {
    "material": ("material", "layers", 0.0, 0.0),
    "layers": ("alignment", "layers", 1.5, 1e-3),
    "all": ("material,errors,alignment", "layers", 1.5, 1e-3),
    "sensors": ("alignment", "sensors", 0.05, 1e-3),
    "far": ("alignment", "sensors", 1.5, 1e-3),
}


def drawn(true: trackfit.Detector, case: str) -> tuple[trackfit.Detector, Table]:
    """The wrong geometry, and how it was moved."""
    solve, align, shift, rotation = CASES[case]
    if "material" in solve:
        layout = true.layout[true.layout["id"] != -1]
        layout["thickness"] = 0
        true = trackfit.Detector.from_parts(true.parts._replace(layout=layout), "bare")
    layers = Layers(true, trackfit.Calibration(align=align))  # type: ignore[arg-type]
    moves, rng = Table.blank("alignment", layers.body_names), np.random.default_rng(0)
    for key, size in ("shift", shift), ("rotation", rotation):
        moves.rows[key][1:] = rng.normal(0, size, moves.rows[key][1:].shape)
    return Corrections(trackfit.Calibration(alignment=moves), layers).detector, moves


def one_pass(true: trackfit.Detector, files: list[Path], case: str) -> None:
    tracks = [trackfit.read(file) for file in files[:5]]
    chunks = [hits_for(each, true, Settings(), True) for each in tracks]
    settings = CalibrationSettings(solve=CASES[case][0], align=CASES[case][1], passes=2)  # type: ignore[arg-type]
    search = Search(chunks, true, 2.0, Settings(), settings, threads=1)
    if case in ("material", "all"):
        search.run(chunks[:1], None)
    jobs = (lambda: [trackfit.fit(each, true, field=2.0, threads=1) for each in tracks]), lambda: search.add_up(chunks)
    plain, ours = np.min([[best_time(job, 1, time.process_time) for job in jobs] for _ in range(3)], axis=0)
    print(f"{case:9s} one pass: {1e6 * ours / sum(map(len, tracks)):5.1f} us a track, {ours / plain:4.1f} plain fits")


def from_files(true: trackfit.Detector, files: list[Path], case: str, folder: Path) -> None:
    (detector, moves), (solve, align, *_) = drawn(true, case), CASES[case]
    (geometry := folder / "drawn.npz").write_bytes(encode(detector.parts))
    words = ["calibrate", *files, "-o", folder / "found.toml", "--geometry", geometry, "--field", "2T", "--threads", 1]
    command = [sys.executable, "-m", "trackfit", *map(str, words), "--solve", solve, "--align", align, "--quiet"]
    seconds, kilobytes = map(float, subprocess.check_output([sys.executable, "-c", METER, *command]).split()[-2:])
    found = trackfit.Calibration.load(folder / "found.toml")
    state, cost = found.progress, f"{seconds:.0f} s, {kilobytes * 1024 / 1e6:.0f} MB"
    print(f"{case:9s} {state.tracks:,} tracks: {cost}, {state.passes} passes, converged: {state.converged}")
    rows = found.alignment.on(moves.names)
    for key in ("shift", "rotation") if "alignment" in solve else ():
        errors = np.ma.masked_invalid(rows[f"{key}_error"])
        pulls = np.sqrt((((rows[key] + moves.rows[key]) / errors) ** 2).mean(axis=0))
        print(
            f"    {key} of {errors.count(axis=0)}: median error {np.ma.median(errors, axis=0)}, pull {pulls.round(2)}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tracks", type=int, default=1_000_000)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--keep", type=Path, help="a folder that keeps the sample, which takes five minutes to make")
    arguments, true = parser.parse_args(), trackfit.Detector.load(acts_peer.geometry())
    np.set_printoptions(precision=2)
    with tempfile.TemporaryDirectory() as name:
        files = [(arguments.keep or Path(name)) / f"muons{i}.root" for i in range(-(-arguments.tracks // BASKET))]
        for seed, file in enumerate(files, 1):
            if not file.exists():
                write_trackstates(
                    file, (tracks := acts_peer.run(tracks=BASKET, seed=seed, fitters=()).tracks), len(tracks)
                )
        for case in arguments.cases:
            one_pass(true, files, case)
            from_files(true, files, case, Path(name))


if __name__ == "__main__":
    main()
