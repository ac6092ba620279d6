"""`trackfit fit` from ROOT file to ROOT file, against ACTS's Kalman fit alone on the same tracks.

The input repeats ACTS's sample in the trackstates layout, with zlib level 1 and 10,000 tracks a basket.
Each row is a new process, timed from start to exit, with warm kernels and the input in the page cache.
The rows take turns with ACTS, and the result is the median of the turns' ratios.
The last row reads that file under ten names, and needs 7 GB of scratch space at the default size.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import acts_peer
import awkward as ak
import numpy as np
import uproot

from trackfit.core.threads import granted_cpus
from trackfit.validation import compare, summary

BASKET, SIMULATED = 10_000, 2000
STAGES = ("open", "read", "fit", "flatten", "checkpoint", "write")


def write_trackstates(path: Path, tracks: ak.Array, count: int) -> None:
    tracks = acts_peer.tile(tracks, min(BASKET, count))
    hits, surface = tracks.hits, ak.values_astype(tracks.hits.surface, np.int64)
    whole = {
        "volume_id": surface >> 56,
        "layer_id": surface >> 36 & 0xFFF,
        "module_id": surface >> 8 & 0xFFFFF,
        "stateType": ak.zeros_like(surface),
        "dim_hit": ak.full_like(surface, 2),
    }
    branches = {name: ak.values_astype(tracks[name], np.uint32) for name in ("event_nr", "track_nr")}
    branches |= {name: ak.values_astype(values, np.int32) for name, values in whole.items()}
    branches |= {"l_x_hit": hits.loc0, "l_y_hit": hits.loc1, "err_x_hit": hits.err0, "err_y_hit": hits.err1}
    with uproot.recreate(path, compression=uproot.ZLIB(1)) as file:
        tree = file.mktree("trackstates", {name: values.type for name, values in branches.items()})
        for start in range(0, count, BASKET):
            tree.extend({name: values[: count - start] for name, values in branches.items()})


def run(inputs: list[Path], output: Path, threads: int, one_cpu: bool = False) -> dict[str, Any]:
    """The job's summary, with the time of the whole process."""
    report = output.with_suffix(".json")
    words = ["fit", *inputs, "-o", output, "--geometry", acts_peer.geometry(), "--field", "2T", "--quiet"]
    words += ["--threads", threads, "--summary", report]
    pin = functools.partial(os.sched_setaffinity, 0, [min(os.sched_getaffinity(0))]) if one_cpu else None
    output.unlink(missing_ok=True)
    began, before = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run([sys.executable, "-m", "trackfit", *map(str, words)], check=True, preexec_fn=pin)
    cost = {"total": time.perf_counter() - began, "cpu": sum(os.times()[2:4]) - before}
    return cost | json.loads(report.read_text())


def show(label: str, runs: list[dict[str, Any]], acts_seconds: np.ndarray) -> None:
    tracks = runs[0]["entries"]
    cpu, total, memory = (np.median([job[name] for job in runs]) for name in ("cpu", "total", "peak_memory_bytes"))
    spent = (1e6 * np.median([job["cpu_seconds"][stage] for job in runs]) / tracks for stage in STAGES)
    stages = "".join(f" {each:{len(stage) + 1}.2f}" for stage, each in zip(STAGES, spent, strict=True))
    whole, streaming = (
        acts_peer.Turns(np.array([job[name] for job in runs]) / tracks, acts_seconds).ratio
        for name in ("total", "elapsed_seconds")
    )
    ratios = f"{whole:7.1f}x{streaming:10.1f}x"
    print(f"{label:36s}{tracks:11,d}{cpu:8.2f}{total:8.2f}{ratios}{memory / 1e6:6.0f}  {stages}", flush=True)


def race(rows: dict[str, tuple[Any, ...]], turns: int) -> tuple[dict[str, list[dict[str, Any]]], np.ndarray]:
    """Each row's jobs, and ACTS's seconds for a track in each turn."""
    runs = defaultdict(list)

    def turn(label: str) -> float:
        runs[label].append(job := run(*rows[label]))
        return job["total"] / job["entries"]

    rivals = {label: functools.partial(turn, label) for label in rows}
    raced = acts_peer.run(tracks=SIMULATED * turns, rivals=rivals, turns=turns).turns
    return runs, raced[next(iter(rows))].acts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tracks", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=5, help="turns for each side")
    parser.add_argument("--scratch", help="a folder on the disk to measure")
    parser.add_argument("--no-tenfold", action="store_true", help="leave out the last row")
    arguments = parser.parse_args()
    sample, cpus = acts_peer.run(tracks=SIMULATED, fitters=()), granted_cpus()

    with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
        folder = Path(name)
        small, large, output = folder / "small.root", folder / "large.root", folder / "out.root"
        write_trackstates(small, sample.tracks, BASKET)
        write_trackstates(large, sample.tracks, arguments.tracks)
        run([small], output, 1)  # compiles, if need be
        with uproot.open({output: "tracks"}) as tree:
            print(summary(compare(tree.arrays(entry_stop=len(sample.tracks)), sample.truth)))
        rows = {
            "a small file": ([small], output, cpus),
            "everything on one CPU": ([large], output, 1, True),
            "one fitting thread, I/O overlapped": ([large], output, 1),
            f"{cpus} fitting threads": ([large], output, cpus),
            f"{cpus} fitting threads, to Parquet": ([large], folder / "out.parquet", cpus),
        }
        if not arguments.no_tenfold:
            names = [folder / f"name{index}.root" for index in range(10)]
            for link in names:
                link.hardlink_to(large)
            rows["one fitting thread, ten inputs"] = names, output, 1
        runs, acts_seconds = race(rows, arguments.repeats)
    print(f"\nACTS {acts_peer.VERSION}, Kalman fit alone, one thread: {1e6 * np.median(acts_seconds):.0f} us a track")
    print(f"{'':63s}{'against ACTS':^19s}{'':8s}  CPU by stage, us a track")
    heads = f"{'tracks':>47s}{'CPU s':>8s}{'wall s':>8s}{'in all':>8s}{'streaming':>11s}{'MB':>6s}"
    print(f"{heads}    {'  '.join(STAGES)}")
    for label, jobs in runs.items():
        show(label, jobs, acts_seconds)
    print('"streaming" leaves out starting Python, imports and the geometry.')


if __name__ == "__main__":
    main()
