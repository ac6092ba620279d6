"""Stages: compiled functions that a kernel calls from a list, which Python makes at run time.

A stage names what it needs by its parameters, and a `Workspace` supplies arrays of those names. Each stage is
compiled and cached by itself, when a list first holds it. So a stage that no job uses costs nothing, and one that
several lists share is compiled once.
"""

import contextlib
import functools
import gc
import hashlib
import operator
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import types

from .cache import StageCache
from .jit import kernel, routine
from .unroll import unrolled
from .values import I32, INT, Array
from .views import BYTE

Stage: TypeAlias = Any
_WORDS = 128  # in a bound stage: its address, then the addresses and shapes of its arrays

stage = routine  # so one stage can also call another
_spelled = functools.cache(repr)  # which takes a millisecond for a large record


def _describe(value: Any) -> tuple[Any, list[int]]:
    """What the compiled code depends on, and the words that it is given."""
    if value is None:
        return None, []
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("a stage takes only contiguous arrays")
        return (value.dtype, value.ndim), [value.ctypes.data, *value.shape]
    parts = [_describe(item) for item in value]
    return (type(value), tuple(kind for kind, _ in parts)), [word for _, words in parts for word in words]


def _numba_type(kind: Any) -> types.Type:
    if kind is None:
        return types.none
    if isinstance(kind[0], np.dtype):
        element = numba.from_dtype(kind[0])
        return types.Array(element, kind[1], "C") if kind[1] else element
    return types.BaseTuple.from_types([*map(_numba_type, kind[1])], None if kind[0] is tuple else kind[0])


def _rebuild(context: Any, builder: ir.IRBuilder, kind: types.Type, words: Iterator[ir.Value]) -> ir.Value:
    if kind is types.none:
        return context.get_dummy_value()
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_rebuild(context, builder, item, words) for item in kind])
    if isinstance(kind, types.Record):
        return builder.inttoptr(next(words), context.get_value_type(kind))
    array, size = context.make_array(kind)(context, builder), context.get_abi_sizeof(context.get_data_type(kind.dtype))
    data, shape, strides = next(words), [next(words) for _ in range(kind.ndim)], [INT(size)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(data, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=INT(size), meminfo=None)
    return array._getvalue()


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes millions of objects, which the garbage collector would go through again and again."""
    if was_on := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def compiled(function: Any, kinds: tuple[Any, ...]) -> tuple[int, Any]:
    """The address of machine code that runs a stage on arguments of these kinds, and what keeps that alive."""

    @numba.extending.intrinsic
    def arguments(_: Any, address: types.Type) -> Any:
        together = _numba_type((tuple, kinds))

        def generate(context: Any, builder: ir.IRBuilder, _: Any, args: list[ir.Value]) -> ir.Value:
            table = builder.inttoptr(args[0], INT.as_pointer())
            words = (builder.load(builder.gep(table, [INT(i)])) for i in range(1, _WORDS))
            return _rebuild(context, builder, together, words)

        return together(address), generate

    def entry(address: int) -> None:
        function(*arguments(address))

    cache = StageCache(function.py_func, " ".join(map(_spelled, kinds)))
    entry.__qualname__ = f"{function.__name__}_{hashlib.sha256(cache.file(None).encode()).hexdigest()[:16]}"
    dispatcher: Any = kernel(entry, cache, no_cpython_wrapper=True)
    with _without_collecting():
        dispatcher.compile((types.int64,))
    (result,) = dispatcher.overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name), result


class Workspace:
    """Arrays by name, for one thread's stages.

    A value is an array, None, or a named tuple of such. A structured array of no dimensions arrives as a record.
    """

    def __init__(self, **values: Any) -> None:
        self._held = {name: (value, *_describe(value)) for name, value in values.items()}

    def joined(self, *others: "Workspace", **values: Any) -> "Workspace":
        """A workspace with the others' arrays and these as well."""
        both = Workspace(**values)
        both._held = functools.reduce(operator.or_, (each._held for each in (self, *others, both)))
        return both

    def __getitem__(self, name: str) -> Any:
        return self._held[name][0]

    def bind(self, stages: Sequence[Any]) -> np.ndarray:
        """The list for `run_stages`. It is good for as long as this workspace lives."""
        bound = np.zeros((len(stages), _WORDS), np.int64)
        known = {function: self._words(function) for function in dict.fromkeys(stages)}
        for row, function in zip(bound, stages, strict=True):
            row[: len(known[function])] = known[function]
        return bound

    def _words(self, function: Stage) -> list[int]:
        code = function.py_func.__code__
        held = [self._held[name] for name in code.co_varnames[: code.co_argcount]]
        address = compiled(function, tuple(kind for _, kind, _ in held))[0]
        return [address, *(word for _, _, own in held for word in own)]


@unrolled
def _call(bound: Array, index: int) -> None:
    """By Numba's convention, a function first takes room for its result and for an exception."""
    builder, row = bound.builder, bound.row(index)
    with builder.goto_entry_block():
        room = builder.bitcast(builder.alloca(INT), BYTE.as_pointer())
    function = builder.inttoptr(row.raw(INT), ir.FunctionType(I32, [room.type, room.type, INT]).as_pointer())
    builder.call(function, [room, room, builder.ptrtoint(row.pointer, INT)])


@routine
def run_stages(bound: Array) -> None:
    for index in range(len(bound)):
        _call(bound, index)
