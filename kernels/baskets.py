"""The two loops of reading ROOT files that NumPy has no fast form of."""

from typing import Any

import numpy as np
from llvmlite import ir

from .simd import Array, kernel, unrolled
from .simd.values import I32
from .simd.views import BYTE

MEASUREMENT, OUTLIER, HOLE = 0, 1, 2  # ACTS's stateType; greater values are material or unknown
_0, _1, _2, _3 = map(np.uint64, range(4))  # unsigned indices spare the test for wrap-around
_BLOCK = 64  # bytes


@unrolled
def _swap_block(data: Array, source: int, out: Array, target: int) -> None:
    """Copy a block of four-byte items, and reverse the bytes of each."""
    block = data.row(source).raw(ir.VectorType(BYTE, _BLOCK))
    picks = ir.Constant(ir.VectorType(I32, _BLOCK), [byte ^ 3 for byte in range(_BLOCK)])
    out.row(target).put(out.builder.shuffle_vector(block, block, picks))


@kernel
def unpack_lists(data: Array, table: Array, header: int, size: int, offsets: Array, row: int, out: Array) -> bool:
    """Append a basket's lists to `out` as little-endian items of `size` bytes, and continue `offsets` from `row`.

    `table` holds the big-endian position at which each entry starts; the last ends with `data`. A
    std::vector starts with a `header`, which is left out. Returns whether the positions made sense.
    """
    filled, origin, start = offsets[row] * size, 0, 0
    entries = len(table) // 4
    for entry in range(entries + 1):
        end: Any = len(data)
        if entry < entries:
            at = np.uint64(4 * entry)
            end = np.int64(table[at] << 24 | table[at + _1] << 16 | table[at + _2] << 8 | table[at + _3]) - origin
        if entry == 0:
            origin = end
            continue
        length = end - start - header
        if length < 0 or length & (size - 1) or end > len(data) or filled + length > len(out):
            return False
        source, target = np.uint64(start + header), np.uint64(filled)
        if size == 4 and end + _BLOCK <= len(data) and filled + length + _BLOCK <= len(out):
            for step in range(0, length, _BLOCK):  # the next entry overwrites what is too much
                _swap_block(data, start + header + step, out, filled + step)
        else:
            for byte in range(length):
                out[target + np.uint64(byte ^ (size - 1))] = data[source + np.uint64(byte)]
        start, filled = end, filled + length
        offsets[row + entry] = filled >> 2 if size == 4 else filled // size
    return True


@kernel
def hits_of_states(
    state_offsets: Array,
    ids: tuple[Array, Array, Array, Array],
    local: tuple[Array, Array],
    error_offsets: Array,
    dims: Array,
    errors: tuple[Array, Array],
    offsets: Array,
    surface: Array,
    dim: Array,
    values: Array,
) -> None:
    """Turn ACTS track states into hits; the rows of `values` are loc0, loc1, err0, err1 and angle.

    ACTS writes `dims` and `errors` for states with a measurement and for states with no prediction
    (as dimension 0), but not for the rest. Where they cannot be paired with the measurements, the
    errors are NaN, so that the track gets a status instead of another hit's errors.
    """
    volume, layer, module, kind = ids
    filled = _0
    for track in range(len(state_offsets) - 1):
        first, last = np.uint64(state_offsets[track]), np.uint64(state_offsets[track + 1])
        cursor, end = np.uint64(error_offsets[track]), np.uint64(error_offsets[track + 1])
        aligned = end - cursor == last - first
        unpaired = 0
        if not aligned:
            for state in range(first, last):
                unpaired += kind[state] <= OUTLIER
            for entry in range(cursor, end):
                unpaired -= dims[entry] > 0
        for state in range(first, last):
            size, err0, err1 = 2, np.float32(np.nan), np.float32(np.nan)
            if aligned or (kind[state] <= OUTLIER and unpaired == 0):
                while not aligned and dims[cursor] <= 0:
                    cursor += _1
                size, err0, err1 = 1 if dims[cursor] == 1 else 2, errors[0][cursor], errors[1][cursor]
                cursor += _1
            if kind[state] > HOLE or (kind[state] == HOLE and module[state] == 0):
                continue
            loc0, loc1, angle = local[0][state], local[1][state], 0.0
            if size == 1:
                # The coordinate that a strip does not measure is written as zero; its error is always err_x_hit.
                if loc0 == 0 and loc1 != 0:
                    loc0, angle = loc1, np.pi / 2
                loc1, err1 = np.float32(0), np.float32(0)
            surface[filled] = (
                np.int64(volume[state]) << 56 | np.int64(layer[state]) << 36 | np.int64(module[state]) << 8
            )
            dim[filled] = size if kind[state] == MEASUREMENT else 0
            values[0, filled], values[1, filled], values[2, filled], values[3, filled] = loc0, loc1, err0, err1
            values[4, filled] = angle
            filled += _1
        offsets[track + 1] = filled
