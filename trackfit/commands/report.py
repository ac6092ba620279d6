"""`trackfit report`: a validation page for an output file."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from ..batch import read_metadata, refuse_overwrite
from ..batch.command import assignment, clean_termination
from ..batch.verdict import print_warning
from ..core.errors import InputError
from ..files.config import load_config
from ..files.destinations import check_destination
from ..files.paths import expand_inputs
from ..files.tables import open_table
from ..tracks.corrections import Calibration
from ..tracks.settings import Settings
from ..validation.comparison import LABELS, Columns, columns_of, entries_of
from ..validation.files import read_fit
from ..validation.origins import Missing, Origins
from ..validation.page import MOST_WITH_HITS, require_plotting, write_page
from ..validation.particles import checked
from ..validation.truth import PARTICLE_ID, read_truth

_PER_HIT = ("residual0", "residual1", "err_residual0", "err_residual1", "weight")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help="an output of trackfit, a calibration, or an ACTS tracksummary")
    add("-o", "--output", required=True, metavar="FILE", help="the .html file to write")
    add("--truth", metavar="FILE", help="true parameters or particles: a file, glob or @LIST; default: FIT's inputs")
    add("--config", metavar="FILE", help="a TOML file whose [truth] names the particles' branches; default: the fit's")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a key of [truth], such as px=mom_x or vx=0")
    add("--field", metavar="2T|FILE", help="in which to follow the true particles; default: the fit's")
    add("--compare", metavar="FILE", help="a second fit to overlay: ours, or an ACTS tracksummary")
    add("--event", type=int, metavar="N", help="the event to draw; default: the first")
    add("--search", metavar="FOLDER", help="where the fit's inputs, config and geometry are now, if they have moved")
    add("--max-tracks", type=int, default=1_000_000, metavar="N", help="use the first N; default: %(default)s")
    add("--title", metavar="TEXT", help="default: the name of FIT")


def _first(records: ak.Array, fit: Columns, total: int) -> ak.Array:
    """Where a file has the fit's tracks in the fit's order, only those that the page uses."""
    head = records[: len(fit["status"])]
    shared = [name for name in LABELS if name in fit and name in records.fields]
    return head if len(records) == total and all(np.array_equal(head[n], fit[n]) for n in shared) else records


def _from_inputs(
    origins: Origins, setup: tuple[Any, ...], fit: Columns, want_truth: bool
) -> tuple[Any, ak.Array | None]:
    """The scene of a track fit, and the truth that its inputs hold."""
    from ..validation.hit_sections import Scene

    config, detector, field = setup
    hits, rest, done, count = [], [], 0, len(fit["status"])
    for chunk, own in origins.chunks(config):
        chunk, detector = chunk[: count - done], detector or own
        if not all(np.array_equal(chunk[name], fit[name][done : done + len(chunk)]) for name in LABELS):
            raise Missing("an input")
        if done < MOST_WITH_HITS:
            hits.append(chunk.hits[: MOST_WITH_HITS - done])
        true = [name for name in chunk.fields if name.startswith("true_") and chunk[name].ndim == 1]
        rest.append(ak.to_packed(chunk[[*LABELS, *true]]))
        done += len(chunk)
        want_truth &= _covers(true, fit)
        if done >= (count if want_truth else min(count, MOST_WITH_HITS)):
            break
    if not hits:
        raise Missing("an input")
    scene = Scene(ak.concatenate(hits), detector, field, origins.settings["fit"]["particle"])
    return scene, ak.concatenate(rest) if want_truth else None


def _covers(names: Any, fit: Columns) -> bool:
    """Whether these names include the truth of this kind of fit."""
    needed = ("dir_x", "dir_y", "dir_z") if "dir_x" in fit else [name[4:] for name in fit if name.startswith("err_")]
    needed = [name for name in needed if name != "t"]
    return bool(needed) and all(f"true_{name}" in names for name in needed)


def _truth_settings(arguments: argparse.Namespace, origins: Origins) -> dict[str, Any]:
    config = load_config(arguments.config)
    with contextlib.suppress(Missing):
        config = config if arguments.config else origins.config()
    return checked(config.table("truth"), config.where("truth")) | checked(
        dict(map(assignment, arguments.set)), "--set"
    )


def _setup(origins: Origins, scene: Any, field: str | None) -> dict[str, Any]:
    """What carries particles to the fit's reference. A uniform field is known even if the fit's files are gone."""
    stated = origins.settings.get("field")
    own = scene.field if scene else None if isinstance(stated, dict) else stated
    particle = origins.settings.get("fit", {}).get("particle", Settings.particle)
    return {"detector": scene and scene.detector, "field": field or own, "particle": particle}


def _report_calibration(arguments: argparse.Namespace) -> None:
    from ..validation.calibration_sections import write_calibration_page

    if arguments.truth or arguments.compare or arguments.set or arguments.event is not None:
        raise InputError(
            f"{arguments.fit}: a calibration has no tracks to compare or draw; report on a fit that uses it"
        )
    refuse_overwrite(arguments.output, [arguments.fit])
    with clean_termination():
        write_calibration_page(
            arguments.output, Calibration.load(arguments.fit), arguments.title or Path(arguments.fit).name
        )
    print(f"{arguments.output}: residuals before and after {arguments.fit}")


def _finding(
    arguments: argparse.Namespace,
    origins: Origins,
    fit: Columns,
    total: int,
    truths: Any,
    keys: Any,
    remarks: list[str],
) -> Any:
    """Found tracks are matched to particles through their hits, so that takes the inputs."""
    from ..validation import found

    finding, count, cause = None, len(fit["status"]), "nothing says which particle left each hit"
    try:
        if count and "find" in origins.settings:
            with open_table(arguments.fit) as table:
                hit_index = table.read(["hit_index"], 0, count)["hit_index"]
            finding = found.study(origins, fit, hit_index, count == total, truths, keys)
    except Missing as missing:
        cause = f"{missing} has moved or changed, or is remote; try --search"
        remarks.append(f"The fit's inputs were not used: {cause}.")
    except InputError as error:
        if truths:
            raise
        remarks.append(f"The fit's inputs were not used: {error}")
    if truths and finding is None:
        raise InputError(f"{arguments.fit}: found tracks are numbered anew, so only their hits match a truth; {cause}")
    return finding


def run(arguments: argparse.Namespace) -> None:
    require_plotting()
    if not arguments.output.lower().endswith((".html", ".htm")):
        raise InputError(f"{arguments.output}: the report is a web page; its name must end in .html")
    if arguments.max_tracks < 1:
        raise InputError(f"--max-tracks is {arguments.max_tracks}; it must be at least 1")
    if arguments.search and not Path(arguments.search).is_dir():
        raise InputError(f"--search {arguments.search}: there is no such folder")
    check_destination(arguments.output)
    if arguments.fit.lower().endswith(".toml"):
        return _report_calibration(arguments)
    records, fitted_hits = read_fit(arguments.fit, arguments.max_tracks), None
    with open_table(arguments.fit) as table:
        ours = "status" in table.columns
        total = table.entries if ours else len(records)
        if "hit_residual0" in table.columns:
            read = table.read([f"hit_{name}" for name in _PER_HIT], 0, min(MOST_WITH_HITS, arguments.max_tracks))
            fitted_hits = ak.zip(dict(zip(_PER_HIT, read.values(), strict=True)))
    fit = columns_of(records[: arguments.max_tracks], arguments.fit)
    folders = [Path(folder) for folder in (arguments.search, Path(arguments.fit).parent) if folder]
    origins = Origins(read_metadata(arguments.fit) if ours else {}, folders)
    truths, settings = expand_inputs(arguments.truth) if arguments.truth else [], _truth_settings(arguments, origins)
    given = [name for name in (arguments.fit, *truths, arguments.compare, arguments.config) if name]
    refuse_overwrite(arguments.output, given + origins.paths())
    is_found = origins.metadata.get("command") == "find"
    if is_found and arguments.compare:
        raise InputError(f"{arguments.fit}: found tracks are numbered anew, so they cannot be matched to another fit")

    scene, truth, calibration, remarks = None, None, None, list[str]()
    finding = _finding(arguments, origins, fit, total, truths, settings, remarks) if is_found else None
    if (arguments.truth and not is_found) or not ours:
        truth = _first(ak.concatenate([read_truth(path, **settings) for path in truths or [arguments.fit]]), fit, total)
    elif _covers(fit, fit) and not arguments.set:
        truth = {name: column for name, column in fit.items() if name.startswith("true_")}
    try:
        calibration = origins.calibration()
        if origins.metadata.get("command") == "fit" and "fit" in origins.settings and total:
            scene, found = _from_inputs(
                origins, setup := origins.setup(), fit, want_truth=truth is None and not arguments.set
            )
            truth, count = found if truth is None else truth, len(fit["status"])
            if truth is None and (arguments.field or arguments.set or scene.field is not None):
                truth = origins.particles(setup[0], settings, count)
            elif truths and PARTICLE_ID in ak.fields(truth):
                fit |= {name: ids[:count] for name, ids in origins.majority_particles(setup[0]).items()}
        elif "dir_x" in fit and truth is None and (found := origins.event_truth()) is not None:
            truth = _first(found, fit, total) if _covers(found.fields, fit) else None
    except Missing as missing:
        remarks.append(f"The fit's inputs were not used: {missing} has moved or changed, or is remote; try --search.")
    except InputError as error:
        remarks.append(f"The fit's inputs were not used: {error}")
    if truth is None and finding is None and arguments.set:
        raise InputError(
            " ".join([f"{arguments.fit}: --set names no whole momentum, charge and vertex in its inputs.", *remarks])
        )
    if total > len(fit["status"]):
        remarks.append(f"This page shows the first {len(fit['status']):,} of {total:,} {entries_of(fit)}.")

    labels = [name for name in (arguments.fit, arguments.compare) if name]
    names = [Path(name).name for name in labels]
    provenance = {"fit": arguments.fit, "truth": arguments.truth, "second fit": arguments.compare}
    with clean_termination():
        write_page(
            arguments.output,
            fit,
            truth=truth,
            other=_first(read_fit(arguments.compare), fit, total) if arguments.compare else None,
            fitted_hits=fitted_hits,
            scene=scene,
            event=arguments.event,
            title=arguments.title or names[0],
            labels=names if len(set(names)) == len(names) else labels,
            setup=_setup(origins, scene, arguments.field),
            remarks=remarks,
            calibration=calibration,
            finding=finding,
            warning=origins.metadata.get("warning"),
            provenance={name: value for name, value in provenance.items() if value} | origins.described(),
        )
    known = "without" if truth is None and finding is None else "with"
    print_warning(origins.metadata.get("warning"))
    print(
        "\n".join(
            [
                *remarks,
                f"{arguments.output}: {len(fit['status']):,} entries, {known} truth",
            ]
        )
    )
