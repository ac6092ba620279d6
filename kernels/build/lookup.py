"""Finding each hit's row in the surface table from its id."""

import numpy as np

from ..physics.surfaces import POINT
from ..simd import Array, kernel, unrolled

NO_SURFACE = -1  # the id of a space point among hits on surfaces
_SPREAD = 0x9E3779B97F4A7C15 - 2**64  # Fibonacci hashing


@unrolled
def home(key: int, size: int) -> int:
    """The top bits of the product, the only ones that depend on all of the key."""
    return (key * _SPREAD >> 32 & 0xFFFFFFFF) * size >> 32


@kernel
def fill_slots(ids: Array, slots: Array) -> None:
    """Build an open-addressed hash table, of a power-of-two size and zeroed, from the id of each surface row."""
    for row in range(len(ids)):
        if ids[row] != NO_SURFACE:
            slot = home(ids[row], len(slots))
            while slots[slot & (len(slots) - 1)]:
                slot += 1
            slots[slot & (len(slots) - 1)] = row


@kernel
def find_rows(wanted: Array, mask: int, ids: Array, slots: Array, rows: Array) -> int:
    """Look up the surface row of each id in `wanted`. Returns the index of the first unknown one, or -1.

    Indices are unsigned, since Numba checks every signed one for counting from the end.
    """
    for i in range(len(wanted)):  # without a branch, so that the cache misses overlap
        rows[i] = slots[np.uint64(home(wanted[i] & mask, len(slots)))]
    for i in range(len(wanted)):
        key = wanted[i] & mask
        if wanted[i] == NO_SURFACE:
            rows[i] = POINT
        elif ids[np.uint32(rows[i])] != key:
            slot = home(key, len(slots))
            while ids[rows[i]] != key:
                if not rows[i]:
                    return i
                slot += 1
                rows[i] = slots[slot & (len(slots) - 1)]
    return -1
