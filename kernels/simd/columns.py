"""Input columns whose type is known only at run time, so one compiled kernel reads them all in place."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from .arrays import ArrayView
from .host import WIDTH
from .lanes import lane
from .memory import request
from .unroll import unrolled
from .values import FLOAT, Ints, Lanes, Value, convert
from .views import BYTE, Address

COLUMN = (np.int64, 3)  # address, bytes between entries, type code (0 if the column is absent)
_TYPES = {1: types.float32, 2: types.float64, 3: types.int32, 4: types.int8}
_CODES = {np.dtype(kind.name): code for code, kind in _TYPES.items()}


def as_column(values: np.ndarray) -> np.ndarray:
    """`values` in a type that `gather_column` reads: itself if possible."""
    return values if values.dtype in _CODES else values.astype(np.float64)


def describe_column(values: np.ndarray) -> tuple[int, int, int]:
    """A COLUMN field for the result of `as_column`, which the caller must keep alive."""
    return values.ctypes.data, values.strides[0], _CODES[values.dtype]


@unrolled
def gather_column(column: Any, index: Ints, default: Lanes) -> Lanes:
    """Each lane's entry of a COLUMN as a real, or `default` if it is absent."""
    address, stride, code = column
    builder = index.builder
    places = [lane(index, i) for i in range(WIDTH)]  # taken here, so that all the columns of a hit share them
    arrivals = [(convert(builder, default, FLOAT, True), builder.block)]
    done = builder.append_basic_block("gathered")
    switch = builder.switch(code.ir, done)
    for number, kind in _TYPES.items():
        case = builder.append_basic_block(kind.name)
        switch.add_case(number, case)
        builder.position_at_end(case)
        view = ArrayView(Address(builder, builder.inttoptr(address.ir, BYTE.as_pointer()), kind), ())
        view.row_bytes = stride
        arrivals.append((view.gather([view.row(place) for place in places]).to(FLOAT).ir, builder.block))
        builder.branch(done)
    builder.position_at_end(done)
    merged: ir.PhiInstr = builder.phi(arrivals[0][0].type)
    for value, block in arrivals:
        merged.add_incoming(value, block)
    return Value(builder, merged)


@unrolled
def prefetch_column(column: Any, first: Any, last: Any) -> None:
    """Not if it is absent: a request for an address that is not mapped walks the page tables every time."""
    (address, stride, code), builder = column, first.builder
    with builder.if_then((code != 0).ir):
        start = Address(builder, builder.inttoptr(address.ir, BYTE.as_pointer()), types.int8)
        request(start.offset(first * stride), False)
        request(start.offset(last * stride), False)
