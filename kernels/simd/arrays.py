"""What an unrolled function sees of an array: rows, and the transpositions that gather and scatter them by lane."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

from llvmlite import ir
from numba import types

from .host import WIDTH
from .values import BIT, I32, INT, Value, convert
from .views import BYTE, Address, FieldView, RecordView, flatten, nest, size_in_bytes, stored_as, widen


def _word(dtype: types.Type) -> ir.Type:
    """The real type as wide as the array's numbers; for records, as their first field's."""
    while isinstance(dtype, (types.Record, types.NestedArray)):
        dtype = dtype.typeof(next(iter(dtype.fields))) if isinstance(dtype, types.Record) else dtype.dtype
    return ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType()


def _shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, picks: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, len(picks)), list(picks)))


def _pieces(words: int) -> Iterator[tuple[int, int]]:
    """Cut a row into (start, length) runs, each a power of two. Four words a load leave the fewest shuffles."""
    start = 0
    while start < words:
        length = min(WIDTH, 4, 2 ** int(math.log2(words - start)))
        yield start, length
        start += length


def _joined(builder: ir.IRBuilder, parts: list[ir.Value]) -> list[ir.Value]:
    """Short vectors end to end, in whole ones."""
    while (count := parts[0].type.count) < WIDTH:
        parts = [_shuffle(builder, a, b, range(2 * count)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts


def _swap_words(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> list[ir.Value]:
    """Transpose each 2 x 2 block of words."""
    return [_shuffle(builder, a, b, [i // 2 * 2 + odd + WIDTH * (i % 2) for i in range(WIDTH)]) for odd in (0, 1)]


def _deal_pairs(builder: ir.IRBuilder, parts: Sequence[ir.Value], undo: bool = False) -> list[ir.Value]:
    """Of two vectors, the even pairs of words and the odd pairs. One vector stays as it is."""
    if len(parts) == 1:
        return list(parts)
    order = sorted(range(2 * WIDTH), key=lambda i: i // 2 % 2)
    order = [order.index(i) for i in range(2 * WIDTH)] if undo else order
    return [_shuffle(builder, parts[0], parts[1], picks) for picks in (order[:WIDTH], order[WIDTH:])]


class OwnLanes:
    """For reading: each lane of a lane record of its own."""

    def __init__(self, records: list[RecordView]) -> None:
        self._records = records

    def __getattr__(self, name: str) -> Any:
        def blend(parts: Sequence[Any]) -> Any:
            if isinstance(parts[0], tuple):
                return tuple(map(blend, zip(*parts, strict=True)))
            builder, mixed = parts[0].builder, parts[0].ir
            for i in range(1, WIDTH):
                mixed = _shuffle(builder, mixed, parts[i].ir, [j + WIDTH * (j == i) for j in range(WIDTH)])
            return Value(builder, mixed)

        return blend([getattr(record, name) for record in self._records])


class ArrayView:
    """A C-contiguous array. Indexing its first axis with lanes gathers; nothing is bounds-checked."""

    def __init__(self, start: Address, shape: Sequence[Value]) -> None:
        self.start, self.builder, self.shape = start, start.builder, tuple(shape)
        self.row_bytes = math.prod(shape[1:], start=size_in_bytes(start.dtype))

    @property
    def word(self) -> ir.Type:
        return _word(self.start.dtype)

    @property
    def word_bytes(self) -> int:
        return 8 if self.word == ir.DoubleType() else 4

    def row(self, index: Any) -> Address:
        return self.start.offset(index * self.row_bytes)

    def _rows(self, index: Value, mask: Any = None, size: int = 0) -> list[Address]:
        """Each lane's row. Lanes that are masked off get `size` bytes of scrap on the stack."""
        builder = self.builder
        lanes = convert(builder, index, INT, True)
        rows = index.by_lane or [Value(builder, builder.extract_element(lanes, I32(i))) for i in range(WIDTH)]
        if mask is None:
            return [self.row(row) for row in rows]
        with builder.goto_entry_block():
            scrap = builder.alloca(ir.ArrayType(BYTE, size))
        # As a distance from the table, since LLVM turns a choice of pointers into a branch for each store.
        start = builder.ptrtoint(self.start.pointer, INT)
        away, bits = builder.sub(builder.ptrtoint(scrap, INT), start), convert(builder, mask, BIT, True)
        own = ((row * self.row_bytes).ir for row in rows)
        chosen = (builder.select(builder.extract_element(bits, I32(i)), x, away) for i, x in enumerate(own))
        return [
            Address(builder, builder.inttoptr(builder.add(start, x), BYTE.as_pointer()), self.start.dtype)
            for x in chosen
        ]

    def __getitem__(self, index: Any) -> Any:
        dtype = self.start.dtype
        if not (isinstance(index, Value) and index.vector):
            return RecordView(self.row(index)) if isinstance(dtype, types.Record) else self.row(index).read()
        if isinstance(dtype, types.Record):
            return (
                OwnLanes([RecordView(row) for row in self._rows(index)])
                if "_lanes" in dtype.fields
                else self._gather_records(index)
            )
        return self.gather(self._rows(index))

    def gather(self, rows: Sequence[Address]) -> Value:
        dtype = self.start.dtype
        vector = ir.Constant(ir.VectorType(stored_as(dtype), WIDTH), None)
        for i, row in enumerate(rows):
            vector = self.builder.insert_element(vector, row.raw(stored_as(dtype)), I32(i))
        return widen(Value(self.builder, vector), dtype)

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, Value) and index.vector:
            self.scatter(index, value, None)
        else:
            self.row(index).write(value, False)

    def scatter(self, index: Value, value: Any, mask: Any) -> None:
        vector = convert(self.builder, value, stored_as(self.start.dtype), True)
        for i, row in enumerate(self._rows(index, mask, 8)):
            row.put(self.builder.extract_element(vector, I32(i)))

    def gather_words(self, index: Value, words: int) -> list[Value]:
        """The first words of each lane's row: wide loads, then a transposition."""
        builder, rows, columns = self.builder, self._rows(index), []
        for start, length in _pieces(words):
            parts = [row.offset(self.word_bytes * start).raw(ir.VectorType(self.word, length)) for row in rows]
            if length == 1:
                columns += _joined(builder, parts)
                continue
            halves = zip(_joined(builder, parts[::2]), _joined(builder, parts[1::2]), strict=True)
            even, odd = zip(*(_swap_words(builder, a, b) for a, b in halves), strict=True)
            columns += flatten(list(zip(_deal_pairs(builder, even), _deal_pairs(builder, odd), strict=True)))
        return [Value(builder, column) for column in columns]

    def scatter_words(self, index: Value, values: Sequence[Any], mask: Any, add: bool = False) -> None:
        """The inverse of `gather_words`; or `add` the values to the words that are there."""
        builder, rows = self.builder, self._rows(index, mask, 8 * len(values))
        for start, length in _pieces(len(values)):
            parts = [convert(builder, value, self.word, True) for value in values[start : start + length]]
            groups = [(parts, rows)]
            if length > 1:
                halves = zip(
                    _deal_pairs(builder, parts[::2], True), _deal_pairs(builder, parts[1::2], True), strict=True
                )
                even, odd = zip(*(_swap_words(builder, a, b) for a, b in halves), strict=True)
                groups = [(list(even), rows[::2]), (list(odd), rows[1::2])]
            for vectors, targets in groups:
                for i, row in enumerate(targets):
                    vector, first = vectors[i * length // WIDTH], i * length % WIDTH
                    place = row.offset(self.word_bytes * start)
                    piece = _shuffle(builder, vector, vector, range(first, first + length))
                    place.put(builder.fadd(place.raw(piece.type), piece) if add else piece)

    def _gather_records(self, index: Value) -> SimpleNamespace:
        record, fields = self.start.dtype, {}
        words = self.gather_words(index, record.size // self.word_bytes)
        for name in record.fields:
            field = FieldView(self.start, record.typeof(name), False)
            dtype = field.address.dtype
            if size_in_bytes(dtype) != self.word_bytes:
                raise TypeError(f"field {name!r}: gathered records hold numbers of one width, 4 or 8 bytes")
            kind = ir.VectorType(stored_as(dtype), WIDTH)
            own = (
                Value(self.builder, self.builder.bitcast(w.ir, kind))
                for w in words[record.offset(name) // self.word_bytes :]
            )
            fields[name] = nest((widen(word, dtype) for word in own), field.shape)
        return SimpleNamespace(**fields)
