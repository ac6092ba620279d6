"""The hits of tracks or events, in any of the layouts that docs/arrays.md lists, as one flat array and its offsets."""

import dataclasses
from collections.abc import Collection
from typing import Any, Literal

import awkward as ak
import numpy as np

from . import jagged
from .arrays import INDEX_LEVEL, as_array
from .errors import InputError

LABELS = ("event_nr", "track_nr")
_COORDINATES = ("loc0", "x", "y", "z", "loc1")
_PREFIXES = ("", "hits.", "hits_", "hit.", "hit_")
Columns = dict[str, ak.Array]


@dataclasses.dataclass(frozen=True)
class HitLists:
    """List i, a track or an event, is `hits[offsets[i]:offsets[i + 1]]`. Masked hits are left out."""

    offsets: np.ndarray
    hits: ak.Array
    beside: Columns  # the other fields, with a value for each list
    renest: jagged.Renest  # nests a result for each list as the lists were
    gaps: jagged.Gaps | None = None  # where the masked hits were, if there were any

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def labels(self) -> dict[str, np.ndarray]:
        """Those of `event_nr` and `track_nr` that were given."""
        names = [name for name in LABELS if name in self.beside and self.beside[name].ndim == 1]
        return {name: jagged.ids(self.beside[name], name) for name in names}

    def nested_numbers(self) -> ak.Array:
        """Each list's number, nested as the lists were."""
        return jagged.nested_numbers(self.renest, len(self))

    def listed(self, values: Any) -> ak.Array:
        """A value for each hit, in the lists as they were given: None where the hit was masked."""
        return jagged.lists_as_given(self.offsets, self.gaps, values)

    def places(self, index: np.ndarray, lists: Any = slice(-1)) -> np.ndarray:
        """Indices into these `lists` as indices into the lists that were given. A negative one stays."""
        if self.gaps is None:
            return index
        rows = np.append(np.flatnonzero(self.gaps.present), 0)[np.where(index < 0, -1, self.offsets[lists] + index)]
        return np.where(index < 0, index, rows - self.gaps.offsets[lists]).astype(index.dtype)


def _depth(column: ak.Array) -> int:
    """Of the lists in a column, down to its numbers."""
    return column.layout.minmax_depth[1] - 1 if column.fields else column.ndim - 1


def _repeated(column: ak.Array, offsets: np.ndarray) -> ak.Array:
    return column[np.repeat(np.arange(len(column)), np.diff(offsets))]


def _unprefixed(columns: Columns) -> tuple[Columns, str | None]:
    """Branches such as `hits_x` under their plain names, and the coordinate whose lists say where the hits are."""
    found = [(prefix, name) for prefix in _PREFIXES for name in _COORDINATES if prefix + name in columns]
    if not found:
        return columns, None
    prefix, lead = max(found, key=lambda pair: _depth(columns["".join(pair)]))
    if not prefix:
        return columns, lead
    renamed = {name.removeprefix(prefix): column for name, column in columns.items() if name.startswith(prefix)}
    return {name: column for name, column in columns.items() if not name.startswith(prefix)} | renamed, lead


def _inside(columns: Columns, lead: str, reads: Collection[str]) -> tuple[np.ndarray, Columns, Columns]:
    """The offsets of the lists in `lead`, the items of every column that has such lists, and the other columns."""
    offsets, inside, beside = jagged.split_lists(columns[lead])[0], {}, {}
    for name, column in columns.items():
        own, items = jagged.split_lists(column) if column.ndim > 1 else (None, column)
        if own is not None and np.array_equal(own, offsets):
            inside[name] = items
        elif name not in reads:
            beside[name] = column
        elif own is None:
            inside[name] = _repeated(column, offsets)
        else:
            i = int(np.argmax(own != offsets)) - 1
            sizes = own[i + 1] - own[i], offsets[i + 1] - offsets[i]
            raise InputError(f"list {i} of {name} has {sizes[0]} entries, but {lead} has {sizes[1]} there")
    return offsets, inside, beside


def _grouped(columns: Columns, unit: str, whole: Collection[str]) -> HitLists | None:
    """From a row for each hit. The lists are in the order of their first rows, which give the fields of a `whole`."""
    levels = [columns.pop(name) for name in list(columns) if name.startswith(INDEX_LEVEL)]
    names = LABELS if unit == "track" else LABELS[:1]
    labels = {name: jagged.ids(columns.pop(name), name) for name in names if name in columns}
    keys = list(labels.values())
    if levels:
        steps = [jagged.ids(level, "index") for level in levels]
        if names[-1] not in labels or len(labels) < len(steps):
            keys += steps if unit == "track" else steps[:1]
            labels = dict(zip(names[-len(steps) :], steps[-2:] if unit == "track" else steps, strict=False)) | labels
    if names[-1] not in labels:
        return None
    order = np.lexsort(keys)
    starts = np.flatnonzero(np.any([np.diff(key[order], prepend=~key[order[:1]]) != 0 for key in keys], axis=0))
    sizes, firsts = np.diff(starts, append=len(order)), order[starts]
    rows = order[np.argsort(np.repeat(firsts, sizes), kind="stable")]
    beside = {name: ak.Array(values[np.sort(firsts)]) for name, values in labels.items()}
    beside |= {name: columns[name][np.sort(firsts)] for name in whole if name in columns}
    hits = jagged.records({name: column[rows] for name, column in columns.items()}, len(rows))
    return HitLists(jagged.offsets_of(sizes[np.argsort(firsts)]), hits, beside, lambda flat: flat)


def _split(array: ak.Array, reads: Collection[str], unit: str | None, whole: Collection[str] = ()) -> HitLists | None:
    """None if the array holds no lists of hits. With a `unit`, rows may be grouped into lists by their labels."""
    flat, renest = jagged.strip_nesting(array, 1)
    columns, lead = jagged.columns(flat), None
    if "hits" in columns and _depth(columns["hits"]) > 0:
        inner = _split(columns.pop("hits"), reads, None)
        if inner is None:
            return None
        places = inner.renest(ak.Array(ak.contents.NumpyArray(np.arange(len(inner)))))
        while places.ndim > 1:  # `hits` holds lists of lists
            offsets, within, beside = _inside(columns | {"hits": places}, "hits", ())
            places = within.pop("hits")
            columns = {name: _repeated(column, offsets) for name, column in beside.items()} | within
        return HitLists(inner.offsets, inner.hits, inner.beside | columns, lambda x: renest(inner.renest(x)))
    columns, lead = _unprefixed(columns)
    if lead is None or columns[lead].ndim == 1:
        if array.ndim == 1:
            return _grouped(columns, unit, whole) if unit and lead else None
        lists, renest = jagged.strip_nesting(array, 2)
        offsets, hits = jagged.split_lists(lists)
        if any(name.startswith(_PREFIXES[1:]) for name in hits.fields) and not hits.layout.is_option:
            hits = jagged.records(_unprefixed(jagged.columns(hits))[0], len(hits))
        return HitLists(offsets, hits, {}, renest)
    levels: list[np.ndarray] = []
    while True:
        offsets, inside, beside = _inside(columns, lead, reads)
        if inside[lead].ndim == 1:  # an unknown branch may match the hits by chance, so it stays beside them too
            beside = {name: column for name, column in columns.items() if name not in reads}
            return HitLists(offsets, jagged.records(inside), beside, lambda x: renest(jagged.nested(levels, x)))
        levels.append(offsets)
        columns = {name: _repeated(column, offsets) for name, column in beside.items()} | inside


def _without_masked(lists: HitLists) -> HitLists:
    """A hit is masked if it is None, or if all its coordinates are and it is not a hole."""
    hits = lists.hits
    if hits.layout.is_option or hits.layout.is_indexed:
        hits = jagged.records(_unprefixed(jagged.columns(hits))[0], len(hits))
    gaps = jagged.Gaps.of(lists.offsets, [jagged.field(hits, name) for name in _COORDINATES if name in hits.fields])
    if gaps is not None and "dim" in hits.fields:
        gaps = jagged.Gaps(gaps.offsets, gaps.present | (jagged.numbers(hits.layout["dim"], "dim") == 0))
    if gaps is None or gaps.present.all():
        return dataclasses.replace(lists, hits=hits)
    kept = jagged.records({name: ak.to_packed(column[gaps.present]) for name, column in jagged.columns(hits).items()})
    return dataclasses.replace(lists, offsets=gaps.closed(), hits=kept, gaps=gaps)


def hit_lists(
    given: Any,
    unit: Literal["track", "event"],
    reads: Collection[str],
    what: str = "",
    carry: bool = False,
    beside: Collection[str] = (),
) -> HitLists:
    """The lists of hits in `given`, one for each `unit`.

    `reads` are the fields of a hit that the task uses. No other is touched, unless it must `carry` them all.
    `beside` are those that it uses of a whole list.
    """
    what = what or f"{unit}s"
    names = {prefix + name for prefix in _PREFIXES for name in reads} | {"hits", *LABELS, *beside}
    array = as_array(given, what, None if carry else lambda name: name in names or name.startswith(INDEX_LEVEL))
    if len(array) == 0 and array.layout.is_unknown:
        array = jagged.lists(np.zeros(1, np.int64), array)
    try:
        lists = _split(array, reads, unit, beside)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    if lists is None or (lists.offsets[-1] and not jagged.holds_records(lists.hits)):
        raise InputError(
            f"{what} must be lists of hit records, records with one list of hits `hits`, or a row for each hit with "
            f"its {unit}_nr; not {(given if isinstance(given, ak.Array) else array).type.content}"
        )
    return _without_masked(lists)
