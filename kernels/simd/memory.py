"""Moving lanes to and from arrays. No index is checked: callers keep every lane's in range."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.np.numpy_support import from_dtype

from .host import REAL, WIDTH
from .unroll import BUILDER, unrolled
from .values import FLOAT, I32, INT, Array, Ints, Lanes, Mask, Value, Vector, call_named
from .views import BYTE, Address, FieldView, Place, flatten

ALIGNMENT = 64
_HUGE_PAGE = 2**21


def lane_record(**fields: Any) -> np.dtype:
    """A record type with a vector in every slot. A field is a shape, () for one real, `int` or `bool`.

    In an unrolled function `record.name` loads a field as nested tuples and assignment stores it.
    Elsewhere in compiled code, use `load(record.name)` and `store(record.name, value)`.
    """
    slots: list[Any] = [
        (name, np.int64, (WIDTH,)) if shape is int else (name, REAL, (*np.atleast_1d(shape).astype(int), WIDTH))
        for name, shape in fields.items()
        if shape is not bool
    ]
    masks = [(name, np.int8, (WIDTH,)) for name, shape in fields.items() if shape is bool]
    mark = "_lanes", np.uint8, (ALIGNMENT - len(masks) * WIDTH % ALIGNMENT,)  # which also fills the cache line
    return np.dtype([*slots, *masks, mark], align=True)


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any = REAL) -> np.ndarray:
    """`np.zeros` that starts on a cache line; a large one on a huge page, since tables are read at random."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    alignment = _HUGE_PAGE if size > _HUGE_PAGE // 4 else ALIGNMENT
    raw = np.zeros((-(-size // alignment) + 1) * alignment, np.uint8)
    start = -raw.ctypes.data % alignment
    return raw[start : start + size].view(dtype).reshape(shape)


@unrolled
def load(array: Array, index: Any = None) -> Any:
    """`load(record.field)`, or the WIDTH values from `array[index]` on: a row, if the shape is (n, WIDTH)."""
    return array.read() if isinstance(array, FieldView) else array.row(index).read(vector=True)


@unrolled
def store(array: Array, *index_and_value: Any) -> None:
    """`store(record.field, value)` or `store(array, index, value)`."""
    if isinstance(array, FieldView):
        array.write(*index_and_value)
    else:
        array.row(index_and_value[0]).write(index_and_value[1], vector=True)


@unrolled
def gather(array: Array, index: Ints) -> Lanes:
    """`array[index]`, each lane with its own index."""
    return array[index]


@unrolled
def scatter(array: Array, index: Ints, value: Lanes, mask: Mask) -> None:
    """`array[index] = value` in the lanes of `mask`."""
    array.scatter(index, value, mask)


@unrolled
def gather_row(table: Array, index: Ints, count: int) -> Vector:
    """`count` consecutive reals from each lane's `table[index]` on. Far cheaper than `count` gathers."""
    return tuple(word.to(FLOAT) for word in table.gather_words(index, count))


@unrolled
def scatter_row(table: Array, index: Ints, values: Any, mask: Mask) -> None:
    """Write nested tuples as consecutive reals from each lane's `table[index]` on."""
    table.scatter_words(index, flatten(values), mask)


@unrolled
def add_to_row(table: Array, index: Ints, values: Any) -> None:
    """As `scatter_row`, in all lanes, but adding to what is there."""
    table.scatter_words(index, flatten(values), None, add=True)


def _stashed(address: Ints) -> Address:
    pointer = address.builder.inttoptr(address.ir, BYTE.as_pointer())
    return Address(address.builder, pointer, from_dtype(REAL), Place(pointer, ("stash", 0)))


@unrolled
def stash(values: Any) -> Ints:
    """Put nested tuples of reals on the stack, where `dense` functions use them in place. Returns their address."""
    builder = BUILDER.get()
    with builder.goto_entry_block():
        room = builder.alloca(ir.ArrayType(ir.VectorType(FLOAT, WIDTH), len(flatten(values))))
    restash(address := Value(builder, builder.ptrtoint(room, INT)), values)
    return address


@unrolled
def restash(address: Ints, values: Any) -> None:
    _stashed(address).write(values, True)


@unrolled
def unstash(address: Ints, like: Any) -> Any:
    """What is there now. `like` gives only its shape."""
    shape: list[int] = []
    while isinstance(like, tuple):
        shape, like = [*shape, len(like)], like[0]
    return _stashed(address).read(shape, True)


def request(address: Address, write: bool) -> None:
    """Ask for a line to be brought into the second-level cache. Any address is safe."""
    call_named(address.builder, "llvm.prefetch.p0", ir.VoidType(), [address.pointer, I32(int(write)), I32(2), I32(1)])


@unrolled
def prefetch(table: Array, row: int, size: int, write: bool) -> None:
    """Start fetching `size` bytes, a constant, from `table[row]` on."""
    for start in range(0, size, ALIGNMENT):
        request(table.row(row).offset(start), write)
