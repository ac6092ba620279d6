"""`trackfit calibrate`."""

import argparse
import os
import sys
from typing import Any

from ..batch.command import clean_termination, given, keep_freed_memory
from ..batch.job import configuration
from ..batch.passes import Passes
from ..batch.plan import Shard
from ..batch.provenance import setup_files
from ..calibration.derivatives import batches
from ..calibration.fitting import Search, sample_size
from ..calibration.millepede import write_millepede, write_steering
from ..calibration.modes import MODES
from ..calibration.settings import KINDS, MOTIONS, CalibrationSettings
from ..calibration.shards import add_shards, save_shard
from ..calibration.steps import Step
from ..core.errors import InputError
from ..core.options import from_table
from ..files.destinations import check_destination, refuse_overwrite
from ..files.paths import expand_inputs
from ..files.stamps import watched, watching
from ..io.track_input import config_detector
from ..io.writing.output import plain
from ..tracks.corrections import Calibration
from .fit import add_fit_arguments, config_and_settings

SUMS = ".npz"
_SETTINGS = "solve align motions fix constrain survey min_hits passes"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help=f"as for trackfit fit; or {SUMS} files of sums, to add and solve")
    add("-o", "--output", required=True, metavar="FILE", help=f"a .toml file to write; or {SUMS}, for one pass's sums")
    add("--config", metavar="FILE", help="a TOML file; flags override it")
    add("-q", "--quiet", action="store_true", help="print errors only")
    add = parser.add_argument_group("calibration", "these override the config's [calibrate] table").add_argument
    add("--solve", metavar="KIND,...", help=f"default: {','.join(KINDS)}")
    add("--align", choices=["sensors", "layers"], help="what moves as one; default: sensors, and layers of wires")
    add(
        "--motions",
        metavar="NAME,...",
        help=f"along and round a sensor's axes, or the global ones; default: {','.join(MOTIONS)}",
    )
    add("--fix", metavar="ID,...", help="sensors, ranges of them such as 10-19, and layers that must not move")
    add("--constrain", metavar="MODE,...", help=f"modes to hold at zero: {', '.join(MODES)}")
    add("--survey", metavar="SHIFT,ROTATION", help="how well the drawing is known, such as 0.1mm,1mrad")
    add("--min-hits", type=int, metavar="N", help=f"fewer leave a part alone; default: {CalibrationSettings.min_hits}")
    add("--passes", type=int, metavar="N", help=f"at most; default: {CalibrationSettings.passes}")
    add("--millepede", metavar="FILE", help="also write the tracks for Millepede-II, and FILE.txt to steer it")
    add = parser.add_argument_group("batch").add_argument
    add("--threads", type=int, metavar="N", help="threads that fit; default: the CPUs granted to this job")
    add("--chunk-size", type=int, metavar="N", help="tracks read at a time")
    add("--shard", metavar="I/N", help=f"sum part I of N, counted from 0, into a {SUMS} file")
    add_fit_arguments(parser)


def _check_flags(arguments: argparse.Namespace, paths: list[str], written: list[str]) -> bool:
    """Returns whether the inputs are sums."""
    to_sums, are_sums = arguments.output.lower().endswith(SUMS), [path.lower().endswith(SUMS) for path in paths]
    faults = {
        f"{arguments.output}: its name must end in .toml, or in {SUMS} for sums": not (
            to_sums or arguments.output.lower().endswith(".toml")
        ),
        f"a shard gives sums, so the output's name must end in {SUMS}": arguments.shard and not to_sums,
        "the inputs must be all tracks, or all sums": any(are_sums) and not all(are_sums),
        "sums hold their own calibration, and give a .toml file alone": any(are_sums)
        and (to_sums or arguments.millepede or arguments.calibration),
        "the outputs need different names": len(set(map(os.path.realpath, written))) < len(written),
        f"--chunk-size is {arguments.chunk_size}; it must be at least 1": arguments.chunk_size is not None
        and arguments.chunk_size < 1,
    }
    for fault, found in faults.items():
        if found:
            raise InputError(fault)
    for path in written:
        check_destination(path)
    return all(are_sums)


def _tell(step: Step) -> None:
    progress = step.next.progress
    print(f"\rpass {progress.passes}: {progress.tracks:,} tracks\033[K", end="", file=sys.stderr, flush=True)


def _summary(found: Calibration) -> str:
    progress = found.progress
    chi2 = f"median chi2/ndf {progress.chi2_before:.3g} before and {progress.chi2_after:.3g} after"
    chi2 = chi2 if len(found.after.names) else "no pass has used it yet"
    state = "converged" if progress.converged else "not converged"
    return f"{progress.tracks:,} tracks, {state} after {progress.passes} passes; {chi2}"


def _from_tracks(
    arguments: argparse.Namespace, passes: Passes, settings: CalibrationSettings, shard: Shard
) -> tuple[Calibration | None, str]:
    """The calibration, unless sums were asked for; and a line about it."""
    fit, to_sums = passes.fit, arguments.output.lower().endswith(SUMS)
    sample, whole = (passes.first(), False) if to_sums else passes.sample(sample_size(passes.detector, settings))
    search = Search(sample, passes.detector, fit.field, fit.settings, settings, fit.calibration, arguments.threads)
    found = None
    if to_sums:
        job = configuration(plain({"settings": passes.task.settings, **setup_files(passes.task.files, {})}))
        sums = search.add_up(passes.everything(shard))
        save_shard(
            arguments.output, sums, settings, job, [*map(os.path.abspath, passes.paths)], (shard.index, shard.count)
        )
        line = f"the sums of {sums.tracks:,} tracks"
    else:
        if shown := sys.stderr.isatty() and not arguments.quiet:
            search.tell = _tell
        found = search.run(sample, None if whole else passes.everything)
        print("\r\033[K" * shown, end="", file=sys.stderr)
        line = _summary(found)
        found.save(arguments.output)
    if arguments.millepede:
        write_millepede(
            arguments.millepede, (each for hits in passes.everything(shard) for each in batches(search, hits))
        )
        write_steering(f"{arguments.millepede}.txt", os.path.basename(arguments.millepede), search.layers, settings)
    return found, line


@watching()
def run(arguments: argparse.Namespace) -> None:
    config, overrides = config_and_settings(arguments)
    table: dict[str, Any] = config.table("calibrate") | given(arguments, *_SETTINGS.split())
    settings = from_table(
        CalibrationSettings, table, config.where("calibrate") if "calibrate" in config else "calibrate"
    )
    paths, shard = expand_inputs(arguments.inputs), Shard.parse(arguments.shard or "0/1")
    written = [arguments.output, *((arguments.millepede, f"{arguments.millepede}.txt") if arguments.millepede else ())]
    are_sums, notes = _check_flags(arguments, paths, written), []
    keep_freed_memory()
    with clean_termination():
        if are_sums:
            detector, read = config_detector(config), []
        else:
            options = config, arguments.field, arguments.clean, overrides
            passes = Passes(paths, arguments.chunk_size, arguments.threads, *options)
            read = [*passes.task.files, *passes.read]
        for path in written:
            refuse_overwrite(
                path, [*paths, *read, *watched(), *(word[1:] for word in arguments.inputs if word[0] == "@")]
            )
        found: Calibration | None
        if are_sums:
            (found := add_shards(paths, detector, table)).save(arguments.output)
            line = _summary(found)
        else:
            found, line = _from_tracks(arguments, passes, settings, shard)
            notes = [note for note in passes.notes if "no material" not in note or "material" not in settings.solve]
    if not arguments.quiet:
        for note in (*notes, *(found.notes if found else ())):
            print(f"trackfit: note: {note}", file=sys.stderr)
        print(f"{arguments.output}: {line}")
