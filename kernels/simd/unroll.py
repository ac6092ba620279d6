"""`@unrolled`: straight-line Python that runs while Numba generates code.

The function is called once per call site with `Value`s, so its loops, comprehensions and
helper calls leave only arithmetic behind, and Numba has a single call to type. Called from
Python it is an ordinary function of floats or NumPy arrays.
"""

import functools
import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core.errors import TypingError
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model
from numba.np.numpy_support import from_dtype

from .arrays import ArrayView
from .host import REAL, WIDTH
from .values import BIT, FLOAT, INT, Value, convert
from .views import Address, FieldView, RecordView, flatten, widen

F = TypeVar("F", bound=Callable[..., Any])
REHEARSAL = "rehearsal"  # the name of a function that is generated only to learn its type
BUILDER: ContextVar[ir.IRBuilder] = ContextVar("builder")  # where code is being emitted


class LaneType(types.Type):
    """Numba's name for one LLVM vector."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        super().__init__(f"{kind}_x{WIDTH}")


_ELEMENTS = {REAL.name: FLOAT, "int64": INT, "bool": BIT}
_SCALARS = {REAL.name: from_dtype(REAL), "int64": types.int64, "bool": types.boolean}


@register_model(LaneType)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LaneType) -> None:
        super().__init__(manager, lanes, ir.VectorType(_ELEMENTS[lanes.kind], WIDTH))


def tuple_like(kind: Any, items: list[Any]) -> Any:
    return kind(*items) if hasattr(kind, "_fields") else tuple(items)


def _enter(context: Any, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> Any:
    """A Numba argument as the Python object that the unrolled function works on."""
    if isinstance(kind, LaneType):
        return Value(builder, value)
    if isinstance(kind, types.Literal):
        return kind.literal_value
    if isinstance(kind, types.NoneType):
        return None
    if isinstance(kind, types.Function):
        return kind.typing_key
    if isinstance(kind, types.IntEnumMember):
        return Value(builder, value)
    if isinstance(kind, (types.Number, types.Boolean)):
        return widen(Value(builder, value), kind)
    if isinstance(kind, types.BaseTuple):
        items = [_enter(context, builder, item, builder.extract_value(value, i)) for i, item in enumerate(kind)]
        return tuple_like(getattr(kind, "instance_class", tuple), items)
    if isinstance(kind, types.Record):
        return RecordView(Address(builder, value, kind))
    if isinstance(kind, types.Array) and kind.layout == "C":
        model = context.data_model_manager[kind]
        start = Address(builder, model.get(builder, value, "data"), kind.dtype)
        if isinstance(kind, types.NestedArray):
            return FieldView(start, kind, True)
        shape = model.get(builder, value, "shape")
        return ArrayView(start, [Value(builder, builder.extract_value(shape, i)) for i in range(kind.ndim)])
    raise TypingError(f"an unrolled function cannot take {kind}")


def _type_of(result: Any, vector: bool) -> types.Type:
    if result is None:
        return types.none
    if isinstance(result, (tuple, list)):
        items = [_type_of(item, vector) for item in result]
        return types.BaseTuple.from_types(items, type(result) if hasattr(result, "_fields") else None)
    if isinstance(result, Value):
        kind, vector = next(k for k, element in _ELEMENTS.items() if element == result.element), result.vector
    else:
        kind = "bool" if isinstance(result, bool) else REAL.name
    return LaneType(kind) if vector else _SCALARS[kind]


def _leave(context: Any, builder: ir.IRBuilder, kind: types.Type, result: Any) -> ir.Value:
    if result is None:
        return context.get_dummy_value()
    if isinstance(kind, types.BaseTuple):
        items = [_leave(context, builder, *pair) for pair in zip(kind, result, strict=True)]
        return context.make_tuple(builder, kind, items)
    vector = isinstance(kind, LaneType)
    return convert(builder, result, _ELEMENTS[kind.kind if vector else kind.name], vector)


@functools.cache
def _result_type(function: Callable[..., Any], kinds: tuple[types.Type, ...]) -> types.Type:
    """Found by a rehearsal into a module that is thrown away. Constants come out as reals."""
    context = cpu_target.target_context
    shell = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), map(context.get_value_type, kinds)), REHEARSAL)
    builder = ir.IRBuilder(shell.append_basic_block())
    args = [_enter(context, builder, *pair) for pair in zip(kinds, shell.args, strict=True)]
    BUILDER.set(builder)
    result = function(*args)
    return _type_of(result, any(isinstance(x, Value) and x.vector for x in flatten([args, result])))


def _register(name: Any, function: Callable[..., Any], patterns: list[tuple[Any, ...]], lanes_only: bool) -> None:
    class Typing(AbstractTemplate):
        key, prefer_literal = name, True

        def generic(self, args: tuple[types.Type, ...], kws: dict[str, Any]) -> Any:
            if kws or (lanes_only and not any(isinstance(a, LaneType) for a in args)):
                return None
            return signature(_result_type(function, tuple(args)), *args)

    def lower(context: Any, builder: ir.IRBuilder, sig: Any, args: list[ir.Value]) -> ir.Value:
        BUILDER.set(builder)
        result = function(*(_enter(context, builder, *pair) for pair in zip(sig.args, args, strict=True)))
        return _leave(context, builder, sig.return_type, result)

    infer_global(name, types.Function(Typing))
    for pattern in patterns:
        lower_builtin(name, *pattern)(lower)


def unrolled(function: F) -> F:
    """Let compiled code call `function`, with positional arguments."""
    _register(function, function, [(types.VarArg(types.Any),)], lanes_only=False)
    return function


def _register_operators() -> None:
    scalars = (types.Number, types.Boolean, types.IntEnumMember)
    pairs = [(LaneType, LaneType), *((LaneType, s) for s in scalars), *((s, LaneType) for s in scalars)]
    for name in "add sub mul truediv pow and or xor lshift rshift lt le gt ge eq ne".split():
        function = getattr(operator, f"__{name}__")
        _register(function, function, pairs, lanes_only=True)
        if in_place := getattr(operator, f"__i{name}__", None):
            _register(in_place, function, pairs, lanes_only=True)
    for function in (operator.neg, operator.invert, abs):
        _register(function, function, [(LaneType,)], lanes_only=True)


_register_operators()
