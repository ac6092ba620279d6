"""Groups of fitted tracks, as lists or as tuples, without copying the tracks."""

from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from ..core import jagged
from ..core.arrays import as_array
from ..core.errors import InputError
from ..core.particles import particle
from ..tracks.places.stated import READ


class Groups(NamedTuple):
    """Group i has the tracks whose rows in `fields` are `rows[offsets[i]:offsets[i + 1]]`; -1 is a missing one."""

    offsets: np.ndarray
    rows: np.ndarray
    fields: dict[str, ak.Array]
    renest: jagged.Renest

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def places(self) -> ak.Array:
        return jagged.nested_numbers(self.renest, len(self))

    def of_prongs(self, column: Any, name: str, missing: float = np.nan) -> np.ndarray:
        """A field of the tracks, for each place in each group."""
        return np.append(jagged.numbers(column, name, missing), missing)[self.rows]

    def of_first(self, name: str, missing: float = np.nan) -> np.ndarray:
        """A field of each group's first track."""
        rows = np.where(np.diff(self.offsets) > 0, np.append(self.rows, -1)[self.offsets[:-1]], -1)
        return np.append(jagged.numbers(self.fields[name], name, missing), missing)[rows]

    def hypotheses(self, given: Any) -> np.ndarray:
        """The mass and the size of the charge: a row for each place in each group, or one for all."""
        if isinstance(given, list | tuple):
            sizes = np.diff(self.offsets)
            if (other := sizes[(sizes != len(given)) & (sizes > 0)]).size:
                raise InputError(f"particle lists {len(given)} particles, but a group has {other[0]} tracks")
            listed = np.array([particle(each)[:2] for each in given] or [(1, 1)], np.float64)
            return np.tile(listed, (max(int(np.count_nonzero(sizes)), 1), 1))
        if given is not None or "mass" not in self.fields or not len(self.rows):
            return np.array([particle(given or "pion")[:2]], np.float64)
        charge = abs(self.of_prongs(self.fields["charge"], "charge")) if "charge" in self.fields else 1.0
        mass = self.of_prongs(self.fields["mass"], "mass")
        return np.column_stack(np.broadcast_arrays(mass, np.where(charge == 0, 1.0, charge))).astype(np.float64)


def _indexed(layout: Any) -> tuple[np.ndarray, Any]:
    """Records as indices into other records."""
    rows = None
    while layout.is_option or layout.is_indexed:
        layout = layout if layout.is_indexed else layout.to_IndexedOptionArray64()
        index = np.asarray(layout.index.data, np.int64)
        rows, layout = index if rows is None else np.append(index, -1)[np.maximum(rows, -1)], layout.content
    return np.arange(layout.length) if rows is None else rows, layout


def _identity(layout: Any) -> Any:
    if layout.is_record:
        return layout.length, layout.fields, [*map(_identity, layout.contents)]
    return layout.data.__array_interface__ if layout.is_numpy else id(layout)


def _columns(records: Any) -> dict[str, ak.Array]:
    if not records.is_record:
        raise InputError(f"groups must hold fitted tracks, not {records.form.type}")
    return jagged.columns(ak.Array(records))


def _from_tuples(array: ak.Array) -> Groups:
    flat, renest = jagged.strip_nesting(array, 1)
    rows, sources = map(list, zip(*(_indexed(flat.layout[name]) for name in flat.fields), strict=True))
    if any(_identity(source) != _identity(sources[0]) for source in sources):
        shared = [name for name in sources[0].fields if all(name in source.fields for source in sources)]
        starts = jagged.offsets_of([source.length for source in sources])
        rows = [np.where(own < 0, -1, own + start) for own, start in zip(rows, starts, strict=False)]
        sources = [_indexed(ak.to_packed(ak.concatenate([ak.Array(each)[shared] for each in sources])).layout)[1]]
    offsets = np.arange(0, len(rows) * len(flat) + 1, len(rows))
    return Groups(offsets, np.column_stack(rows).ravel(), _columns(sources[0]), renest)


def groups_of(given: Any, also: list[str]) -> Groups:
    """`also` names further fields of the tracks that will be read."""
    if isinstance(given, tuple) and given and all(isinstance(part, ak.Array) for part in given):
        try:
            given = ak.zip(given, depth_limit=max(part.ndim for part in given))
        except ValueError:
            raise InputError("groups: the arrays of a tuple must have a track for each group") from None
    names = given.fields if isinstance(given, ak.Array) else []
    slots = names if names and all(given[name].fields for name in names) else []
    array = as_array(given, "groups", {*READ, *also, *slots}.__contains__)
    if slots:
        return _from_tuples(array)
    if array.ndim < 2:
        raise InputError(f"groups must be lists or tuples of fitted tracks, not {array.type.content}")
    lists, renest = jagged.strip_nesting(array, 2)
    offsets, tracks = jagged.split_lists(lists)
    rows, records = _indexed(tracks.layout)
    return Groups(offsets, rows, {} if records.is_unknown else _columns(records), renest)
