"""`@dense`: an unrolled function of matrix algebra, with its registers shared out here rather than by LLVM.

Such a function has several times more live values than there are registers. LLVM loads each field once, copies it to
the stack and back, and so spends half of its instructions on moves. Here a value that is in memory stays there, and is
an operand of the instruction that needs it; the registers keep those that will be used most and soonest. The loads
are marked volatile, so that LLVM does not merge them again. No arithmetic changes.
"""

import collections
import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from llvmlite import ir

from .host import REGISTERS, WIDTH
from .unroll import BUILDER, REHEARSAL, tuple_like, unrolled
from .values import FLOAT, Value
from .views import Address, Place, make_volatile

F = TypeVar("F", bound=Callable[..., Any])
_REAL = ir.VectorType(FLOAT, WIDTH)
_WITHIN = ContextVar("within", default=False)  # a dense function, of which any other becomes a part
_SPARE = 2  # registers left to LLVM, for constants and copies
_UNSAVED = 0.06  # what a store adds to the worth of a register. Tuned on the instruction counts of the smoother


def _is_real(x: Any) -> bool:
    return x.type == _REAL and not isinstance(x, ir.Constant)


def _is(x: Any, *names: str) -> bool:
    return getattr(x, "opname", None) in names


def _place(step: Any) -> Place | None:
    """The field that a step loads or stores, if it is one real of a record."""
    moved = step.operands[0] if _is(step, "store") else step
    return getattr(step, "place", None) if moved.type == _REAL else None


def _needs(step: Any) -> list[Any]:
    """Its operands; of a field's address, only the record's."""
    place = _place(step)
    return [*step.operands[:-1], place.record] if place else list(step.operands)


def _simplified(steps: list[Any], results: list[Any]) -> tuple[list[Any], list[Any]]:
    """Without repeated steps and unused ones. Returns the results too."""
    first, same, stores = dict[Any, Any](), dict[Any, Any](), collections.Counter[Any]()
    for step in steps:
        step.operands = [same.get(x, x) for x in step.operands]
        if (place := _place(step)) and _is(step, "store"):
            stores[place.field] += 1
        elif place:
            same[step] = first.setdefault((place, stores[place.field]), step)
        elif _is_real(step) and not _is(step, "load"):
            same[step] = first.setdefault((step.opname, *(x.get_reference() for x in step.operands)), step)
    results = [same.get(x, x) for x in results]
    wanted, kept = set(results), []
    for step in reversed(steps):
        if step in wanted or step.type == ir.VoidType():
            wanted.update(x for x in _needs(step) if not isinstance(x, ir.Constant))
            kept.append(step)
    return kept[::-1], results


def _unsigned(x: Any, own: set[Any]) -> Any:
    """A change of sign is free within a product or a sum, so it is no value of its own."""
    return _unsigned(x.operands[0], own) if _is(x, "fneg") and x in own else x


def _with_early_stores(steps: list[Any]) -> list[Any]:
    """Each field is stored as soon as its value is known and its old one is no longer needed."""
    own, order, busy = set(steps), dict[Any, float](), dict[Any, float]()
    for at, step in enumerate(steps):
        order[step], place = at, _place(step)
        if place and _is(step, "store"):
            known = (order.get(x, -1) for x in _needs(step) if not isinstance(x, ir.Constant))
            order[step] = max(*known, busy.get(place.field, -1)) + 1e-4
        for x in step, *(_unsigned(x, own) for x in step.operands if _is_real(x)):
            if x in own and (place := _place(x)):
                busy[place.field] = max(busy.get(place.field, -1), order[step])
    return sorted(steps, key=order.__getitem__)


class _Allocator:
    """Emits steps, keeping track of which values are in registers and which have a copy in memory."""

    def __init__(self, builder: ir.IRBuilder, steps: list[Any], results: list[Any]) -> None:
        self.builder, self.own, self.now = builder, set(steps), 0
        self.uses: dict[Any, list[int]] = collections.defaultdict(list)
        for at, step in enumerate(steps):
            for x in () if self._is_sign(step) else self._values(step.operands):
                self.uses[x].append(at)
        self.held: dict[Any, Any] = {}
        self.homes: dict[Any, Place] = {}
        # Arguments and results live beyond the function, so LLVM finds their place itself.
        self.outer = {x for x in self.uses if x not in self.own} | set(self._values(results))

    def _is_sign(self, x: Any) -> bool:
        return _is_real(x) and _unsigned(x, self.own) is not x

    def _values(self, operands: Any) -> list[Any]:
        return list(dict.fromkeys(_unsigned(x, self.own) for x in operands if _is_real(x)))

    def _worth(self, x: Any) -> float:
        soon = sum(1.0 / (at - self.now + 2) for at in self.uses[x] if at > self.now)
        return soon + _UNSAVED * (x not in self.homes and x not in self.outer)

    def _address(self, place: Place) -> Address:
        return Address(self.builder, place.record, place.field[0]).offset(place.field[1])

    def _fetch(self, x: Any) -> Any:
        return x if x in self.outer else make_volatile(self._address(self.homes[x]).raw(_REAL))

    def _make_room(self, needed: list[Any], count: int) -> None:
        while len(self.held) + count > REGISTERS - _SPARE:
            x = min((x for x in self.held if x not in needed), key=self._worth)
            if x not in self.homes and x not in self.outer:
                with self.builder.goto_entry_block():
                    slot = self.builder.alloca(_REAL)
                self.homes[x] = Place(slot, (None, 0))
                self._address(self.homes[x]).put(self.held[x])
            del self.held[x]

    def _signed(self, x: Any, values: dict[Any, Any]) -> Any:
        if self._is_sign(x):
            return self.builder.fneg(self._signed(x.operands[0], values))
        return values[x] if _is_real(x) else x

    def _operands(self, step: Any) -> list[Any]:
        """One operand of an instruction may stay in memory: the one that is worth least."""
        needed = self._values(step.operands)
        absent = sorted((x for x in needed if x not in self.held), key=self._worth, reverse=True)
        passing = [absent.pop()] if absent and not _is(step, "fcmp") else []  # a minimum is that and a choice
        overwrites = any(self.uses[x][-1] == self.now for x in needed if x not in passing)
        self._make_room(needed, len(absent) + (step.type == _REAL and not overwrites))
        self.held |= {x: self._fetch(x) for x in absent}
        values = self.held | {x: self._fetch(x) for x in passing}
        for x in needed:
            if self.uses[x][-1] == self.now:
                self.held.pop(x, None)
                self.homes.pop(x, None)
        return [self._signed(x, values) for x in step.operands]

    def _store(self, step: Any, place: Place) -> None:
        value, stored = self._operands(step)[0], step.operands[0]
        for x in [x for x, home in self.homes.items() if home.field == place.field]:
            self.held[x] = self.held[x] if x in self.held else self._fetch(x)
            del self.homes[x]
        self._address(place).put(value)
        if _is_real(stored) and stored in self.held and stored not in self.outer:
            self.homes[stored] = place

    def emit(self, steps: list[Any], results: list[Any]) -> list[Any]:
        for self.now, step in enumerate(steps):
            if (place := _place(step)) and _is(step, "store"):
                self._store(step, place)
            elif place and step in self.outer:
                step.operands = [self._address(place).typed(_REAL)]
                self.builder._insert(step)
            elif place:
                self.homes[step] = place
            elif not self._is_sign(step):
                step.operands = self._operands(step)
                self.builder._insert(step)
                if _is_real(step) and self.uses[step]:
                    self.held[step] = step
        return [self._signed(x, {x: x for x in self.outer}) for x in results]


def _map_values(change: Callable[[Value], Any], x: Any) -> Any:
    if isinstance(x, (tuple, list)):
        return tuple_like(type(x), [_map_values(change, item) for item in x])
    return change(x) if isinstance(x, Value) else x


def dense(function: F) -> F:
    """As `unrolled`, for a function without branches. Records of one type may be the same record."""

    @functools.wraps(function)
    def allocated(*args: Any) -> Any:
        builder = BUILDER.get(None)
        if builder is None or builder.function.name == REHEARSAL or REGISTERS < 8 or _WITHIN.get():
            return function(*args)
        block, start, token = builder.block, len(builder.block.instructions), _WITHIN.set(True)
        try:
            result, results = function(*args), list[Any]()
        finally:
            _WITHIN.reset(token)
        if builder.block is not block:
            raise TypeError(f"{function.__name__} is dense, and may not branch")
        _map_values(lambda x: results.append(x.ir), result)
        steps, results = _simplified(block.instructions[start:], results)
        del block.instructions[start:]
        builder.position_at_end(block)
        steps = _with_early_stores(steps)
        emitted = iter(_Allocator(builder, steps, results).emit(steps, results))
        return _map_values(lambda _: Value(builder, next(emitted)), result)

    return unrolled(allocated)  # type: ignore[return-value]
