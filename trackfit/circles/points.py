"""Lists of points, however they are given, as the flat buffers that the circle kernels take."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import awkward as ak
import numpy as np

from ..core import jagged
from ..core.arrays import as_array
from ..core.errors import InputError
from ..core.hit_lists import hit_lists
from ..core.options import POSITIVE
from ..core.threads import run_slices, thread_count
from ..kernels.simd import WIDTH


def frozen(values: Any, dtype: Any = np.float64) -> np.ndarray:
    """A read-only view or copy, so that one compiled kernel serves every input."""
    view = np.require(values, dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class Points:
    """List i is `x[offsets[i]:offsets[i + 1]]`. The arrays are `frozen`; `weights` is empty if none were given."""

    offsets: np.ndarray
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray = field(default_factory=lambda: frozen([]))
    gaps: jagged.Gaps | None = None  # where masked points were

    def listed(self, values: np.ndarray) -> ak.Array:
        """A value for each point, in the lists as they were given."""
        return jagged.lists_as_given(self.offsets, self.gaps, values)

    def run(self, work: Callable[[int, int], None], threads: int | None) -> None:
        """Call `work(start, stop)` on whole blocks of lists: a few times a thread, but not for crumbs."""
        count, threads = len(self.offsets) - 1, thread_count(threads)
        slices = min(max(4 * threads, len(self.x) >> 21), len(self.x) >> 16) or 1
        run_slices(lambda: work, count, WIDTH * (count // (slices * WIDTH) + 1), threads)


def columns(names: tuple[str, ...], count: int, dtype: Any) -> tuple[np.ndarray, ...]:
    """Output columns with room for a whole last block. One allocation is quicker to fault in than many."""
    lines = (count + WIDTH) // 16 + 1
    return tuple(np.empty((len(names), 16 * (lines | 1)), dtype))  # an odd stride spreads them over the cache


def longest(offsets: np.ndarray, limit: int) -> int:
    """The length of the longest list that is within `limit`."""
    counts = np.diff(offsets)
    most = counts.max(initial=0)
    return int(most if most <= limit else counts[counts <= limit].max(initial=0))


def _split(array: ak.Array, name: str) -> tuple[list[np.ndarray], ak.Array]:
    """The offsets of every level, outermost first, and the items."""
    levels, items = [], array
    if array.layout.branch_depth[0] or array.fields:
        raise InputError(f"{name} holds {array.type}; it must hold lists of plain numbers, all equally deep")
    while items.ndim > 1:
        offsets, items = jagged.split_lists(items)
        levels.append(offsets)
    return levels, items


def _like(array: ak.Array, name: str, levels: list[np.ndarray]) -> ak.Array:
    """The items of `array`, which must be nested as the first levels of x are."""
    own, values = _split(array, name)
    for mine, theirs in zip([np.array([0, len(array)]), *own], levels, strict=False):
        if not np.array_equal(mine, theirs):
            i = int(np.argmax(mine != theirs)) - 1
            where = f"list {i} of " if len(mine) > 2 else ""
            raise InputError(
                f"{where}{name} has {mine[i + 1] - mine[i]} entries, but x has {theirs[i + 1] - theirs[i]} there"
            )
    return values


def _weights(weights: Any, levels: list[np.ndarray]) -> np.ndarray:
    """One for each point, from weights that stop at any of the `levels`, or from one number."""
    if isinstance(weights, (int, float, np.integer, np.floating)):
        POSITIVE.check("weights", weights)
        return np.full(levels[-1][-1], float(weights))
    weights = as_array(weights, "weights")
    if weights.ndim > len(levels):
        raise InputError(f"weights has {weights.ndim} dimensions, but x has only {len(levels)}")
    values = jagged.numbers(_like(weights, "weights", levels), "weights")
    for offsets in levels[weights.ndim :]:
        values = np.repeat(values, np.diff(offsets))
    return values


def _of_hits(tracks: Any, weights: Any, weighted: bool) -> tuple[Points, jagged.Renest]:
    """The results gain the tracks' event_nr and track_nr, if they have them."""
    given = hit_lists(tracks, "track", ("x", "y", "weight")[: 2 + weighted], "without y, x")
    hits, gaps = given.hits, given.gaps
    if given.offsets[-1] and not {"x", "y"} <= set(hits.fields):
        raise InputError("the hits need the fields x and y; `Detector.positions` gives those of hits on surfaces")
    x, y, weight = (frozen(jagged.numbers(hits[n], n) if n in hits.fields else []) for n in ("x", "y", "weight"))
    if weights is not None:
        outer = given.renest(ak.Array(np.zeros(len(given))))
        levels = [np.array([0, len(outer)]), *_split(outer, "x")[0], gaps.offsets if gaps else given.offsets]
        weight = frozen(_weights(weights, levels)[gaps.present if gaps else slice(None)])

    def renest(result: ak.Array) -> ak.Array:
        return given.renest(jagged.records(given.labels() | jagged.columns(result)))

    return Points(frozen(given.offsets, np.int64), x, y, weight, gaps), renest


def as_points(x: Any, y: Any, weights: Any = None, weighted: bool = True) -> tuple[Points, jagged.Renest]:
    """Check and flatten coordinates; also return the function that nests one result per list as the lists were.

    Without `y`, `x` holds hits, whose field `weight` is read if the task is `weighted`.
    """
    if y is None:
        return _of_hits(x, weights, weighted)
    x, y = as_array(x, "x"), as_array(y, "y")
    if x.ndim != y.ndim:
        raise InputError(f"x has {x.ndim} dimensions and y has {y.ndim}; they must be nested alike")
    inner, flat_x = _split(x, "x")
    levels = [np.array([0, len(x)]), *inner]
    flat_y = _like(y, "y", levels)
    columns = [jagged.numbers(flat_x, "x"), jagged.numbers(flat_y, "y")]
    columns += [] if weights is None else [_weights(weights, levels)]
    offsets = levels[-1] if len(x) else np.zeros(1, np.int64)
    if gaps := jagged.Gaps.of(offsets, [flat_x.layout, flat_y.layout]):
        offsets, columns = gaps.closed(), [column[gaps.present] for column in columns]
    weight = frozen([] if weights is None else columns[2])
    points = Points(frozen(offsets, np.int64), frozen(columns[0]), frozen(columns[1]), weight, gaps)
    if x.ndim == 1 and len(x):
        return points, operator.itemgetter(0)  # one bare list gets one record
    return points, lambda flat: jagged.nested(inner[:-1], flat)
