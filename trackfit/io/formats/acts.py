"""The tree that ACTS's RootTrackStatesWriter writes: an entry per track, a list per branch.

Its branches may be std::vectors or plain arrays. Carried lists keep an item for each state, as stored.
"""

from collections.abc import Sequence

import awkward as ak
import numpy as np

from ...core import jagged
from ...core.errors import InputError
from ...files.tables import Table
from ..mapping import HitMapping
from ..source import TABLE_KEYS, Request, Source, read_ids, scan_runs
from ..tracks import Tracks

TREE = "trackstates"
_IDS = ("volume_id", "layer_id", "module_id")
_LOCAL = ("l_x_hit", "l_y_hit")
_ERRORS = ("dim_hit", "err_x_hit", "err_y_hit")  # these three skip most states that have no measurement
_REAL = (*_LOCAL, *_ERRORS[1:])
_VALUES = ("loc0", "loc1", "err0", "err1", "angle")


def is_acts(table: Table) -> bool:
    return "l_x_hit" in table.columns or (table.tree == TREE and "volume_id" in table.columns)


def warm_up() -> None:
    """Compile the reader's kernels."""
    from ...kernels.baskets import hits_of_states, unpack_lists

    offsets, whole, real = np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0, np.float32)
    out = offsets.copy(), np.empty(0, np.int64), np.empty(0, np.int8), np.empty((len(_VALUES), 0), np.float32)
    hits_of_states(offsets, (whole, whole, whole, whole), (real, real), offsets, whole, (real, real), *out)
    stored = np.frombuffer(b"", np.uint8)
    unpack_lists(stored, stored, 0, 4, offsets, 0, stored.copy())


def _without_beam_spot(lists: dict[str, tuple[np.ndarray, np.ndarray]]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """A refit's beam spot is a measurement with the id 0, for which ACTS writes ids and a type but no position."""
    offsets = lists[_IDS[0]][0]
    if not all(np.array_equal(own, offsets) for own, _ in lists.values()):
        return lists
    keep = np.any([items != 0 for _, items in lists.values()], axis=0)
    return {name: (jagged.offsets_of(keep)[offsets], items[keep]) for name, (_, items) in lists.items()}


class TrackStates(Source):
    """Material states are dropped. Holes, and the hits that ACTS rejected as outliers, have dim = 0."""

    format = "acts"

    def __init__(self, table: Table, request: Request) -> None:
        super().__init__(table, request)
        keys = f"{TABLE_KEYS} extra group collections"
        self.settings.refuse(keys, request.where, "an ACTS trackstates file")
        self.entries = table.entries
        self._states = [*_IDS, *_LOCAL, *(["stateType"] if "stateType" in table.columns else [])]
        for name in (*self._states, *_ERRORS):
            if table.depth(name) != 1:
                raise InputError(f"{table.where}: {name!r} holds {table.columns[name]}, not a list for each track")
        if "stateType" not in table.columns:
            self.notes.append(
                "the file has no stateType, so outliers count as hits; ACTS of that age may also have written the "
                "error of the residual, not of the hit, as err_x_hit and err_y_hit"
            )
        self._numbering = next((name for name in ("track_nr", "multiTraj_nr") if name in table.columns), "track_nr")
        self._overrides = HitMapping(self.settings, None, request.where)
        self.carried = self.carriable(table)

    def _edges(self) -> Sequence[int]:
        return self.table.edges(_LOCAL)

    def events(self) -> tuple[np.ndarray, np.ndarray]:
        starts, (numbers,) = scan_runs(self.table, ["event_nr"])
        return starts, numbers

    def _lists(self, names: Sequence[str], start: int, stop: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The offsets that these branches must share, and their items as the kernel's types."""
        lists = {name: self.table.lists(name, start, stop) for name in names}
        if _LOCAL[0] in lists and len(lists[_IDS[0]][1]) > len(lists[_LOCAL[0]][1]):
            lists |= _without_beam_spot({name: lists[name] for name in names if name not in _LOCAL})
        shared, columns = lists[names[0]][0], []
        for name, (offsets, items) in lists.items():
            if not np.array_equal(offsets, shared):
                entry = start + np.flatnonzero(offsets != shared)[0] - 1
                raise InputError(f"{self.table.where}: in entry {entry}, {name!r} and {names[0]!r} differ in length")
            columns.append(np.require(items, np.float32 if name in _REAL else np.int32, ["C", "A", "W"]))
        return np.require(shared, requirements="W"), columns

    def _tracks(self, start: int, stop: int) -> Tracks:
        from ...kernels.baskets import HOLE, MEASUREMENT, hits_of_states

        state_offsets, (volume, layer, module, loc0, loc1, *kinds) = self._lists(self._states, start, stop)
        error_offsets, (dims, err0, err1) = self._lists(_ERRORS, start, stop)
        kind = kinds[0] if kinds else np.where(np.isnan(loc0), HOLE, MEASUREMENT).astype(np.int32)
        offsets = np.zeros(stop - start + 1, np.int64)
        surface, dim = np.empty(len(kind), np.int64), np.empty(len(kind), np.int8)
        values = np.empty((len(_VALUES), len(kind)), np.float32)
        states = state_offsets, (volume, layer, module, kind), (loc0, loc1)
        hits_of_states(*states, error_offsets, dims, (err0, err1), offsets, surface, dim, values)

        count = int(offsets[-1])
        hits = {"surface": surface[:count], "dim": dim[:count], **dict(zip(_VALUES, values[:, :count], strict=True))}
        numbers = (read_ids(self.table, name, start, stop) for name in ("event_nr", self._numbering))
        carried: dict[str, ak.Array] = self.table.read(self.carried, start, stop)
        return Tracks(
            np.arange(start, stop),
            next(numbers),
            next(numbers),
            offsets,
            self._overrides.apply({}, count, hits),
            carried,
        )
