"""Between nested Awkward arrays and the flat buffers that kernels take, without copying where possible."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from .errors import InputError

Renest = Callable[[ak.Array], ak.Array]


def strip_nesting(array: ak.Array, depth: int) -> tuple[ak.Array, Renest]:
    """Flatten the outer lists until `depth` dimensions remain; also return the function that restores them."""
    levels = []
    while array.ndim > depth:
        offsets, array = split_lists(array)
        levels.append(offsets)
    return array, lambda flat: nested(levels, flat)


def nested(levels: Sequence[np.ndarray], flat: ak.Array) -> ak.Array:
    """`flat` in lists of lists, whose offsets are given from the outermost in."""
    for offsets in reversed(levels):
        flat = lists(offsets, flat)
    return flat


def holds_records(flat: ak.Array) -> bool:
    """True also of records that have no fields."""
    layout = flat.layout
    return (layout.content if layout.is_option or layout.is_indexed else layout).is_record


def offsets_of(counts: Any) -> np.ndarray:
    """Where each list starts, and where the last ends."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def split_lists(lists: ak.Array) -> tuple[np.ndarray, ak.Array]:
    """Offsets from zero, and the items, of an array of lists. A missing list is empty."""
    layout = lists.layout
    if not isinstance(layout, ak.contents.ListOffsetArray):
        return offsets_of(ak.to_numpy(ak.fill_none(ak.num(lists, axis=1), 0))), ak.flatten(lists, axis=1)
    offsets = np.asarray(layout.offsets.data, dtype=np.int64)
    whole = offsets[0] == 0 and offsets[-1] == layout.content.length
    items = ak.Array(layout.content if whole else layout.content[offsets[0] : offsets[-1]])
    return np.ascontiguousarray(offsets - offsets[0] if offsets[0] else offsets), items


def numbers(values: Any, name: str, missing: float = np.nan) -> np.ndarray:
    """A flat column as a contiguous NumPy array in native byte order."""
    layout = values if isinstance(values, ak.contents.Content) else ak.to_layout(values)
    if isinstance(layout, ak.contents.NumpyArray):
        column = layout.data
    else:
        column = ak.to_numpy(layout) if layout.minmax_depth == (1, 1) and not layout.fields else np.empty((0, 0))
    if isinstance(column, np.ma.MaskedArray):
        absent, column = np.ma.getmaskarray(column), column.data
        if absent.any() and column.dtype.kind in "fiub":  # an unsigned id keeps its bits beside a negative marker
            signed = column.dtype.kind == "u" and isinstance(missing, int)
            column = np.where(absent, missing, column.astype(np.int64) if signed else column)
    if column.ndim != 1 or column.dtype.kind not in "fiub":
        raise InputError(f"field {name!r} holds {ak.type(values)}; it must hold plain numbers")
    return np.require(column, column.dtype.newbyteorder("="), ["C", "A"])


def whole_numbers(values: np.ndarray, what: str) -> np.ndarray:
    """Ids as int64. An unsigned id keeps its bits; one stored as a float must still be exact."""
    if values.dtype.kind == "f":
        exact = (values == np.rint(values)) & (np.abs(values) <= 2 ** (np.finfo(values.dtype).nmant + 1))
        if not exact.all():
            raise InputError(f"{what} holds {values[~exact][0]}; an id must be a whole number, stored with every digit")
    return values.view(np.int64) if values.dtype == np.uint64 else values.astype(np.int64, copy=False)


def ids(values: Any, name: str) -> np.ndarray:
    """A flat column as `whole_numbers`, with -1 where one is missing."""
    return whole_numbers(numbers(values, name, -1), f"field {name!r}")


def records(columns: Mapping[str, Any], length: int | None = None) -> ak.Array:
    """Columns of equal length as an array of records: `ak.zip` at depth 1, without its checks."""
    contents = [ak.contents.NumpyArray(c) if isinstance(c, np.ndarray) else c.layout for c in columns.values()]
    return ak.Array(ak.contents.RecordArray(contents, list(columns), length))


def columns(array: ak.Array) -> dict[str, ak.Array]:
    """The inverse of `records`."""
    return {name: ak.Array(field(array, name)) for name in array.fields}


def field(array: ak.Array, name: str) -> ak.contents.Content:
    """`array.layout[name]`, which is slow even where there is nothing to do."""
    layout = array.layout
    if isinstance(layout, ak.contents.RecordArray):
        content = layout.contents[layout.fields.index(name)]
        if content.length == layout.length:
            return content
    return layout[name]


def lists(offsets: np.ndarray, items: Any) -> ak.Array:
    """The inverse of `split_lists`."""
    return ak.Array(ak.contents.ListOffsetArray(ak.index.Index64(offsets), ak.to_layout(items)))


class Gaps(NamedTuple):
    """Where lists had masked items, so that results for the others can be put back in their places."""

    offsets: np.ndarray  # of the lists with their masked items
    present: np.ndarray

    @classmethod
    def of(cls, offsets: np.ndarray, columns: Sequence[ak.contents.Content]) -> "Gaps | None":
        """The items at which every one of the flat `columns` is None, if there are any."""
        if not columns or not all(column.is_option for column in columns):
            return None
        present = np.any([column.mask_as_bool(valid_when=True) for column in columns], axis=0)
        return None if present.all() else cls(offsets, present)

    def closed(self) -> np.ndarray:
        """The offsets of the lists without their masked items."""
        return offsets_of(self.present)[self.offsets]

    def listed(self, values: Any) -> ak.Array:
        """A value for each item that is present, in the lists as they were."""
        index = ak.index.Index64(np.where(self.present, np.cumsum(self.present) - 1, -1))
        return lists(self.offsets, ak.contents.IndexedOptionArray.simplified(index, ak.to_layout(values)))


def lists_as_given(offsets: np.ndarray, gaps: Gaps | None, values: Any) -> ak.Array:
    """A value for each item, in their lists: with None in any `gaps`."""
    return lists(offsets, values) if gaps is None else gaps.listed(values)


def nested_numbers(renest: Renest, count: int) -> ak.Array:
    """The number of each of so many items, nested as they were."""
    return renest(ak.Array(np.arange(count)))
