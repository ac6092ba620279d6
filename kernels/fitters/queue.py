"""Queueing like tracks together, so that the lanes of a block end together and cross the same material."""

import numpy as np

from ..simd import Array, kernel

_LENGTHS = 128  # longer tracks count as of one length
_REGIONS = 32  # parts of the surface table, whose neighbouring rows are mostly neighbours in the detector
_WINDOW = 2048  # tracks that are sorted together: more would scatter a block over too many pages of memory
_NO_ROWS = np.zeros(0, np.int32)


@kernel
def _sort(offsets: Array, start: int, stop: int, rows: Array, per_row: float, queue: Array, room: Array) -> None:
    classes, places = room[:_WINDOW], room[_WINDOW:]
    for low in range(start, stop, _WINDOW):
        count, most = min(stop - low, _WINDOW), 0
        for i in range(count):
            first, length = offsets[low + i] - offsets[start], offsets[low + i + 1] - offsets[low + i]
            region = int(max(rows[first], rows[first + length - 1]) * per_row) if len(rows) and length else 0
            classes[i] = min(length, _LENGTHS - 1) * _REGIONS + region
            places[classes[i] + 1] += 1
            most = max(most, classes[i] + 1)
        for place in range(most):
            places[place + 1] += places[place]
        for i in range(count):
            queue[low - start + places[classes[i]]] = low + i
            places[classes[i]] += 1
        for place in range(most + 1):
            places[place] = 0


def queue_alike(offsets: Array, start: int, stop: int, queue: Array, rows: Array = _NO_ROWS, surfaces: int = 1) -> None:
    """A counting sort of tracks `start` to `stop`: by their length, and then by the region that they end in.

    `rows` are those of their hits, in a table of so many `surfaces`.
    """
    _sort(offsets, start, stop, rows, _REGIONS / surfaces, queue, np.zeros(_WINDOW + _LENGTHS * _REGIONS + 1, np.int64))
