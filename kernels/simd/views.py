"""What an unrolled function sees of records and of memory while its code is generated."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from .host import WIDTH
from .values import BIT, FLOAT, INT, Value, convert

BYTE = ir.IntType(8)
_MAY_CHOOSE = "select", "load", "extractvalue"  # the last two hide what Numba has computed


def flatten(x: Any) -> list[Any]:
    """The leaves of nested tuples, in order."""
    return [leaf for item in x for leaf in flatten(item)] if isinstance(x, (tuple, list)) else [x]


def make_volatile(access: Any) -> Any:
    """A load or store that LLVM leaves as it is. llvmlite has no flag for that."""
    describe, name = access.descr, access.opname

    def volatile(text: list[str]) -> None:
        describe(text)
        text[-1] = text[-1].replace(name, f"{name} volatile", 1)

    access.descr = volatile
    return access


def nest(leaves: Iterator[Any], shape: Sequence[int]) -> Any:
    return tuple(nest(leaves, shape[1:]) for _ in range(shape[0])) if shape else next(leaves)


def stored_as(dtype: types.Type) -> ir.Type:
    if isinstance(dtype, types.Float):
        return ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType()
    return BYTE if isinstance(dtype, types.Boolean) else ir.IntType(dtype.bitwidth)


def size_in_bytes(dtype: types.Type) -> int:
    return dtype.size if isinstance(dtype, types.Record) else getattr(dtype, "bitwidth", 8) // 8


def widen(value: Value, dtype: types.Type) -> Value:
    """A value as it was stored, in the type that arithmetic uses."""
    if isinstance(dtype, types.Boolean):
        return value.to(BIT)
    if isinstance(dtype, types.Integer) and not dtype.signed and dtype.bitwidth < 64:
        return value.to(INT) & (2**dtype.bitwidth - 1)
    return value.to(FLOAT if isinstance(dtype, types.Float) else INT)


class Place(NamedTuple):
    """An address within a record. Two can be the same only if their `field` is."""

    record: ir.Value  # its address
    field: tuple[Any, int]  # the record's type, and the bytes from its start


class Address:
    """A place in memory that holds elements of one NumPy type."""

    def __init__(self, builder: ir.IRBuilder, pointer: ir.Value, dtype: types.Type, place: Place | None = None) -> None:
        self.builder, self.dtype, self.place = builder, dtype, place
        self.pointer = builder.bitcast(pointer, BYTE.as_pointer())

    def offset(self, size: Any, dtype: types.Type | None = None) -> Address:
        moved = self.builder.gep(self.pointer, [convert(self.builder, size, INT, False)])
        if self.place is None or isinstance(size, Value):
            return Address(self.builder, moved, dtype or self.dtype)
        record, (kind, start) = self.place
        return Address(self.builder, moved, dtype or self.dtype, Place(record, (kind, start + size)))

    def typed(self, kind: ir.Type) -> ir.Value:
        return self.builder.bitcast(self.pointer, kind.as_pointer())

    def raw(self, kind: ir.Type) -> ir.Value:
        return self._marked(self.builder.load(self.typed(kind), align=1))

    def put(self, value: ir.Value) -> None:
        """A store of a choice is volatile. Else LLVM makes it a masked store, which is slow with AMD's AVX2."""
        store = self._marked(self.builder.store(value, self.typed(value.type), align=1))
        if isinstance(value.type, ir.VectorType) and getattr(value, "opname", None) in _MAY_CHOOSE:
            make_volatile(store)

    def _marked(self, access: Any) -> Any:
        """Records of different types never overlap. Told so, LLVM takes out of a loop what its stores cannot change."""
        access.place = self.place
        if isinstance(record := self.place.field[0] if self.place else self.dtype, types.Record):
            describe = self.builder.module.add_metadata
            kind = describe([" ".join(record.fields), describe(["records"]), INT(0)])
            access.set_metadata("tbaa", describe([kind, kind, INT(0)]))
        return access

    def read(self, shape: Sequence[int] = (), vector: bool = False) -> Any:
        """Consecutive scalars or vectors, as nested tuples of the given shape."""
        kind = ir.VectorType(stored_as(self.dtype), WIDTH) if vector else stored_as(self.dtype)
        step = size_in_bytes(self.dtype) * (WIDTH if vector else 1)
        values = (Value(self.builder, self.offset(i * step).raw(kind)) for i in range(math.prod(shape)))
        return nest((widen(value, self.dtype) for value in values), shape)

    def write(self, values: Any, vector: bool) -> None:
        step = size_in_bytes(self.dtype) * (WIDTH if vector else 1)
        for i, value in enumerate(flatten(values)):
            if value is not None:  # which leaves that entry as it is
                self.offset(i * step).put(convert(self.builder, value, stored_as(self.dtype), vector))


class FieldView:
    """One field of a record. It holds lanes when the record type was made by `lane_record`."""

    def __init__(self, address: Address, kind: types.Type, vector: bool) -> None:
        nested = isinstance(kind, types.NestedArray)
        shape = kind.shape if nested else ()
        dtype = kind.dtype if nested else kind
        is_mask = vector and dtype == types.int8  # Numba has no arrays of booleans within records
        self.address = address.offset(0, types.boolean if is_mask else dtype)
        self.vector, self.shape = vector, shape[:-1] if vector else shape

    def read(self) -> Any:
        return self.address.read(self.shape, self.vector)

    def write(self, values: Any) -> None:
        if len(flatten(values)) != math.prod(self.shape):
            raise TypeError(f"{len(flatten(values))} values do not fit a field of shape {self.shape}")
        self.address.write(values, self.vector)


class RecordView:
    """A record: reading an attribute loads that field, and assigning to it stores."""

    def __init__(self, address: Address) -> None:
        address.place = Place(address.pointer, (address.dtype, 0))
        self.__dict__["_address"] = address

    def _field(self, name: str) -> FieldView:
        record = self._address.dtype
        if name not in record.fields:
            raise AttributeError(f"no field {name!r} among {list(record.fields)}")
        start = self._address.offset(record.offset(name))
        return FieldView(start, record.typeof(name), "_lanes" in record.fields)

    def __getattr__(self, name: str) -> Any:
        return self._field(name).read()

    def __setattr__(self, name: str, values: Any) -> None:
        self._field(name).write(values)
