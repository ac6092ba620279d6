"""`trackfit bench`: throughput on this node, with the shipped samples.

The samples are repeated in random order. A method's case times `trackfit.fit`, Awkward in to Awkward out, on muons, or
for `gsf` on electrons. `smoothed` is the Kalman fit with a state at every hit. `file` goes from an uncompressed ROOT
file to a ROOT file, and loads the geometry too.
"""

import argparse
import contextlib
import functools
import io
import tempfile
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import awkward as ak
import uproot

from .. import __version__
from ..batch import Writer
from ..batch.command import clean_termination, names
from ..batch.fitting import fit_files
from ..core import jagged
from ..core.errors import InputError
from ..core.options import unknown
from ..core.threads import thread_count
from ..detector import Detector
from ..io import read
from ..kernels.simd.host import WIDTH, cpu_name
from ..tracks.fitting import fit
from ..validation import compare, read_fit, read_truth
from ..validation.timing import best_time, tile

DATA = Path(str(resources.files("trackfit.data")))
FIELD = 2.0
REPEATS = 3
MOST_TRACKS = 10_000_000
# Case -> sample, settings, and how many times fewer tracks it takes.
CASES: dict[str, tuple[str, dict[str, Any], int]] = {
    "kalman": ("muons", {}, 1),
    "smoothed": ("muons", {"states": ["smoothed"]}, 1),
    "gx2": ("muons", {"method": "gx2"}, 2),
    "daf": ("muons", {"method": "daf"}, 2),
    "gsf": ("electrons", {"method": "gsf", "particle": "electron"}, 10),
    "file": ("muons", {}, 1),
}
Job = Callable[[int], Any]  # takes the number of threads


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--cases", type=names, default=list(CASES), metavar="NAME,...", help=f"default: {','.join(CASES)}")
    add("--tracks", type=int, default=200_000, metavar="N", help="slower cases take fewer; default: %(default)s")
    add("--threads", type=int, metavar="N", help="timed beside one thread; default: the CPUs granted to this job")
    add("--scratch", metavar="FOLDER", help="where the file case reads and writes; default: the temporary folder")


@functools.cache
def _detector() -> Detector:
    return Detector.load(DATA / "generic.json.gz")


@contextlib.contextmanager
def _in_memory(sample: Path, count: int, settings: dict[str, Any]) -> Iterator[tuple[Job, ak.Array]]:
    """A job, and the fit of the sample alone, which also compiles."""
    run: Any = functools.partial(fit, detector=_detector(), field=FIELD, **settings)
    tracks = read(sample)
    many = tile(tracks, count)
    yield (lambda threads: run(many, threads=threads)), run(tracks)


@contextlib.contextmanager
def _on_disk(sample: Path, count: int, scratch: str | None) -> Iterator[tuple[Job, ak.Array]]:
    """The input is not compressed: repeated tracks would compress as no real file does."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder, uproot.open(sample) as file:
        many, output = Path(folder, "hits.root"), Path(folder, "fitted.root")
        tree = file["trackstates"]
        branches = {name: tree[name].array() for name in tree.keys() if name[1:] not in tree.keys()}  # no counters
        with Writer(many, tree="trackstates") as writer:
            writer.append(tile(jagged.records(branches), count))

        def run(threads: int, path: Path = many) -> None:
            with contextlib.redirect_stderr(io.StringIO()):  # no progress bar
                fit_files(path, output, geometry=DATA / "generic.json.gz", field=FIELD, threads=threads)

        run(1, sample)
        yield run, read_fit(output)


def run(arguments: argparse.Namespace) -> None:
    counts = sorted({1, thread_count(arguments.threads)})
    for name in arguments.cases or [""]:
        if name not in CASES:
            raise unknown("case", name, CASES)
    if not 1 <= arguments.tracks <= MOST_TRACKS:
        raise InputError(f"--tracks is {arguments.tracks}; it must be from 1 to {MOST_TRACKS:,}")
    if arguments.scratch and not Path(arguments.scratch).is_dir():
        raise InputError(f"--scratch {arguments.scratch}: there is no such folder")
    print(f"trackfit {__version__} on {cpu_name()}, {WIDTH} tracks a vector; 12 hits a track; best of {REPEATS}")
    rates = "".join(f"{f'tracks/s, {count} thread' + 's' * (count > 1):>22}" for count in counts)
    print(f"{'case':9}{'tracks':>11}{'us/track':>10}{rates}{'fitted':>9}{'pull widths':>13}", flush=True)
    for name in arguments.cases:
        sample, settings, fewer = CASES[name]
        path, count = DATA / f"{sample}.root", max(1, arguments.tracks // fewer)
        case = _on_disk(path, count, arguments.scratch) if name == "file" else _in_memory(path, count, settings)
        with clean_termination(), case as (job, result):
            seconds = [best_time(functools.partial(job, threads), REPEATS) for threads in counts]
        physics = compare(result, read_truth(DATA / f"{sample}_truth.root"))
        widths = [physics.pull_stats(parameter)[1] for parameter in physics.parameters]
        rates = "".join(f"{count / lap:22,.0f}" for lap in seconds)
        quality = f"{physics.fitted_fraction:9.1%}{min(widths):8.2f}-{max(widths):.2f}"
        print(f"{name:9}{count:11,}{seconds[0] / count * 1e6:10.2f}{rates}{quality}", flush=True)
