"""Fits from files: our outputs, and ACTS's track summaries."""

import os
from collections.abc import Iterable
from typing import Any

import awkward as ak
import numpy as np

from ..core import jagged
from ..core.errors import InputError
from ..files.tables import Table, open_table
from .comparison import COLLIDER, LABELS, Columns

PathLike = str | os.PathLike[str]
_ACTS_NAMES = dict(zip(COLLIDER, ("eLOC0", "eLOC1", "ePHI", "eTHETA", "eQOP"), strict=True))


def per_track(table: Table, names: Iterable[str], stop: int | None = None, labels: Iterable[str] = LABELS) -> Columns:
    """Branches with a row per track, whether an entry is a track or an event."""
    arrays = table.read([*(name for name in labels if name in table.columns), *names], 0, stop)
    counts: Any = next((ak.to_numpy(ak.num(array)) for array in arrays.values() if array.ndim > 1), None)
    columns = {}
    for name, array in arrays.items():
        if array.ndim > 1 and not np.array_equal(ak.num(array), counts):
            raise InputError(f"{table.where}: {table.noun} {name!r} does not have one value for each track")
        column = jagged.numbers(ak.flatten(array) if array.ndim > 1 else array, name)
        columns[name] = np.repeat(column, counts) if counts is not None and array.ndim == 1 else column
    return columns


def labels_of(columns: Columns) -> Columns:
    return {name: columns[name] for name in LABELS if name in columns}


def read_fit(path: PathLike, stop: int | None = None) -> ak.Array:
    """The plain numbers in the first `stop` entries of one of our outputs, or the tracks of an ACTS tracksummary."""
    with open_table(path) as table:
        if "eLOC0_fit" not in table.columns:
            if "status" not in table.columns:
                raise InputError(f"{table.where}: neither an output of trackfit nor an ACTS tracksummary")
            flat = (name for name, kind in table.columns.items() if kind.startswith(("float", "int", "uint")))
            flat = (name for name in flat if table.depth(name) == 0 and "[" not in table.columns[name])
            return jagged.records(per_track(table, flat, stop, labels=()))  # a vertex's track_nr is a list
        names = {"chi2": "chi2Sum", "ndf": "NDF", "n_hits": "nMeasurements"}
        names |= {f"{err}{ours}": f"{err}{theirs}_fit" for ours, theirs in _ACTS_NAMES.items() for err in ("", "err_")}
        columns = per_track(table, ["hasFittedParams", *names.values()], stop)
    fit = {ours: columns[theirs] for ours, theirs in names.items()}
    fit["ndf"] = fit["ndf"].astype(np.int64) - len(COLLIDER)  # ACTS counts measured coordinates
    return jagged.records(labels_of(columns) | {"status": (columns["hasFittedParams"] == 0).astype(np.int32)} | fit)
