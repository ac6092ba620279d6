"""`trackfit inspect`: what a file holds, as comments, and then a config for it. The whole output is TOML."""

import argparse
import contextlib
import re
import shlex
from collections.abc import Iterator

import awkward as ak

from ..core.errors import InputError
from ..files.paths import expand_inputs
from ..files.tables import Table, open_table, split_tree, table_names
from ..files.toml import comment, toml_value
from ..io import open_hits, open_source
from ..io.formats.colliderml import HIT_LIST, nominal_errors
from ..io.formats.edm4hep import hit_collections
from ..io.guessing import SAMPLE, Guess, first_entries, guess_input
from ..io.opening import format_of, usual_tree

_LISTED = 60  # columns shown without --all
_SEARCHED = 100  # trees in which hits are looked for
_TRUTH = re.compile("true|truth|particle|^mc|primar|vertices", re.I)  # in the name of a tree
_TITLES = {
    "acts": "ACTS track states",
    "acts-csv": "ACTS CSV output",
    "colliderml": "ColliderML",
    "edm4hep": "EDM4hep",
    "trackml": "a TrackML event",
    "km3net": "KM3NeT events",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a ROOT, Parquet, HDF5, JSON or CSV file, or a URL")
    parser.add_argument("--tree", metavar="NAME", help="the tree or table to look at, in a file that has several")
    parser.add_argument("--all", action="store_true", help=f"list every column, not only the first {_LISTED}")
    parser.epilog = "The output is a config: trackfit inspect FILE > my.toml"


def _span(table: Table, name: str) -> str:
    try:
        values = ak.flatten(first_entries(table, name), axis=None)
        return f"{ak.nanmin(values):.6g} to {ak.nanmax(values):.6g}" if len(values) else ""
    except (TypeError, ValueError):  # not numbers
        return ""


def _columns(table: Table, everything: bool, spans: bool) -> Iterator[str]:
    names = list(table.columns) if everything else list(table.columns)[:_LISTED]
    width = max(map(len, names), default=0)
    if spans and table.entries > SAMPLE:
        yield comment("The ranges are those of its first entries only.")
    for name in names:
        yield comment(f"  {name:{width}}  {table.columns[name][:40]:22}  {_span(table, name) if spans else ''}")
    if len(names) < len(table.columns):
        yield comment(f"  and {len(table.columns) - len(names)} more; see --all")


def _known(kind: str, table: Table) -> Guess:
    """A format that needs no mapping may still need to be told how to make tracks."""
    guess = Guess()
    if kind != "acts" and not table.find("Measurements_ID") and HIT_LIST not in table.columns:
        guess.keys["group"], guess.remarks["group"] = "particle", "a track of each true particle's hits"
        guess.keys["min_hits"] = 4
    if kind == "edm4hep":
        guess.keys["collections"] = hit_collections(table)
        placed = (name.removesuffix(".position.x") for name in table.columns if name.endswith(".position.x"))
        if others := [name for name in placed if name not in guess.keys["collections"]]:
            guess.left_out.append(f"{', '.join(others)} (not SimTrackerHits)")
    if kind == "colliderml":
        detector, guess.hits = nominal_errors(table, on_sensors=False)
        source = f"nominal for {detector}" if detector else "placeholders, as if all volumes were barrels"
        guess.remarks["err_rphi"] = f"CHECK: the errors are {source}; with --geometry, leave out this table"
    if kind == "edm4hep" or (kind == "acts-csv" and table.find("tx")):
        guess.keys |= {"smear": "10 um", "seed": 0}
        guess.remarks["smear"] = "CHECK: the hits are exact; this is the resolution they are given"
    if kind != "acts":
        guess.hits["thickness"] = 0.01
        guess.remarks["thickness"] = "CHECK: radiation lengths per hit; the format describes no material"
    return guess


def _trial(path: str, guess: Guess) -> Iterator[str]:
    """What the config makes of the file's first entries."""
    config = {"input": guess.input()}
    unassigned = guess.keys.get("entry") == "hit" and "track" not in guess.keys
    try:
        with (open_hits if unassigned else open_source)(path, config) as source:
            hits = source.read(*(source.ranges(SAMPLE) or [(0, 0)])[0]).hits
            needs_geometry = "surface" in hits.fields and source.detector() is None
            yield from (comment(f"Note: {note}.") for note in source.notes)
    except InputError as error:
        yield comment(f"This config is not complete yet: {error}")
        return
    what = "events of unassigned hits" if unassigned else "tracks"
    each = ak.sum(ak.num(hits)) / max(len(hits), 1)
    yield comment(f"With this config the file starts with {len(hits)} {what}, of {each:.1f} hits each.")
    if unassigned or {"z", "surface"} & set(hits.fields):
        command = f"{'find' if unassigned else 'fit'} {shlex.quote(path)} --field 2T"
    else:
        command = f"circle {shlex.quote(path)}"
    yield comment(f"  trackfit {command} --config THIS.toml -o out.root{' --geometry FILE' * needs_geometry}")
    if {"thickness", "surface"}.isdisjoint(hits.fields):
        yield comment("For scattering, add thickness (radiation lengths per hit) to [input.hits], or a [detector].")


def _config(guess: Guess) -> Iterator[str]:
    tables = [("[input]", guess.keys, guess), ("[input.hits]", guess.hits, guess)]
    tables += [("[[input.subdetector]]", part.keys | part.hits, part) for part in guess.subdetectors]
    for title, table, owner in [*tables, ("[fit]", guess.fit, guess)]:
        yield from ["", title] if table else []
        for key, value in table.items():
            yield f"{key} = {toml_value(value)}" + (f"  {comment(owner.remarks[key])}" if key in owner.remarks else "")


def _trees_of_hits(path: str, names: list[str]) -> list[str]:
    """Those that look like hits: first the ones that can be read as such, and last any that are named as truth."""
    ranks = {}
    for name in names[:_SEARCHED]:
        with contextlib.suppress(InputError), open_table(path, name) as table:
            guess = guess_input(table) if format_of(table) == "table" else None
            if guess is None or guess.has_hits or guess.left_out:
                ranks[name] = guess is not None and not guess.has_hits, bool(_TRUTH.search(name))
    return sorted(ranks, key=ranks.__getitem__)


def describe(path: str, tree: str | None, everything: bool) -> Iterator[str]:
    path, suffix = split_tree(path)
    trees = table_names(path)
    with_hits = _trees_of_hits(path, trees) if len(trees) > 1 and not usual_tree(trees) else []
    tree = suffix or tree or usual_tree(trees) or next(iter(with_hits + trees), None)
    with open_table(path, tree) as table:
        kind, tree = format_of(table), table.tree
        title = (f"{_TITLES[kind]}, in " if kind in _TITLES else "") + ("an" if table.kind[0] in "HR" else "a")
        size = f"{table.entries:,} entries and {len(table.columns)} columns"
        yield comment(f"{table.where}: {title} {table.kind} of {size}")
        if others := [name for name in trees if name != tree]:
            yield comment(f"Other trees (see --tree): {', '.join(others)}")
        yield from _columns(table, everything, spans=kind not in ("edm4hep", "km3net"))
        yield comment()
        if kind == "km3net":
            yield comment("These are photomultiplier hits. Start from a shipped config, orca.toml or arca.toml:")
            yield comment(f"  trackfit fit {shlex.quote(path)} -o out.root --config data/orca.toml")
            return
        guess = guess_input(table) if kind == "table" else _known(kind, table)
    yield from (comment(f"Left out, though they look like hits: {names}.") for names in guess.left_out)
    if guess.left_out and guess.has_hits and kind == "table":
        yield comment("To fit several groups of branches together, give each an [[input.subdetector]].")
    if others := [name for name in with_hits if name != tree and not _TRUTH.search(name)]:
        yield comment(f"Left out, though they look like hits: the trees {', '.join(others)}.")
    if kind == "table" and not guess.has_hits:
        yield comment("No columns look like the positions of hits. If some are, name them:")
        yield from map(comment, ["[input]", 'track = "..."', "[input.hits]", *(f'{axis} = "..."' for axis in "xyz")])
        yield from (comment(f"err_{axis} = 0.1") for axis in "xyz")
        return
    guess.keys = ({"tree": tree} if tree else {}) | guess.keys
    yield from _trial(path, guess)
    yield ""
    yield comment('field = "2T"  # or the name of a map; --field overrides it')
    yield from _config(guess)


def run(arguments: argparse.Namespace) -> None:
    print("\n".join(describe(expand_inputs(arguments.file)[0], arguments.tree, arguments.all)))
