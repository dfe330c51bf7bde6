"""Pointers and eight-wide vectors for Numba.

A stay is a few dozen steps, too short for the compiler's own vectorised loops to pay. So arrays
are padded to whole vectors and the loops are written in them; LLVM fits them to any processor.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)

# Compiled code handles these; mypy sees them as opaque.
Pointer = Any
Lanes = Any


_primitive: Any = intrinsic


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _vector_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(arguments[0], [index]), _VECTOR.as_pointer())


@_primitive
def pointer(_: Any, array: Any) -> Any:
    """The first element of a contiguous array, which the caller keeps alive."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(signature.args[0])(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), build


@_primitive
def after(_: Any, start: Any, count: Any) -> Any:
    """The pointer `count` elements further on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return start(start, types.intp), build


@_primitive
def take_ticket(_: Any, counter: Any) -> Any:
    """Add one to a counter that threads share, and return what it held."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", arguments[0], ir.IntType(64)(1), "monotonic")

    return types.int64(counter), build


@_primitive
def load(_: Any, start: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_vector_at(context, builder, signature, arguments), align=8)

    return _LANES(start, index), build


@_primitive
def store(_: Any, start: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _as_vector(context, builder, arguments[2], signature.args[2])
        builder.store(vector, _vector_at(context, builder, signature, arguments), align=8)

    return types.void(start, index, value), build


@_primitive
def zeros(_: Any) -> Any:
    return _LANES(), lambda *_: cgutils.get_null_value(_VECTOR)


def _builder(emit: Callable[..., Any]) -> Any:
    """Code for an operation on vectors; a number stands for a vector of it."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return build


def _elementwise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    return _primitive(lambda _, a, b: (_LANES(a, b), _builder(emit)))


def _reduction(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @_primitive
    def operation(_: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = arguments[0]
            for gap in (4, 2, 1):
                order = ir.VectorType(_INDEX, LANES)([lane ^ gap for lane in range(LANES)])
                vector = emit(builder, vector, builder.shuffle_vector(vector, vector, order))
            return builder.extract_element(vector, _INDEX(0))

        return types.float64(value), build

    return operation


def _instruction(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), b, a)


def _choose(builder: Any, mask: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", mask, cgutils.get_null_value(_VECTOR)), a, b)


def _from_lane(builder: Any, value: Any, lane: Any, first: Any) -> Any:
    """Zeros before `lane`, `first` in it, and `value` after it."""
    beyond = builder.fsub(_VECTOR([float(index) for index in range(LANES)]), lane)
    head = _choose(builder, builder.fneg(beyond), cgutils.get_null_value(_VECTOR), first)
    return _choose(builder, beyond, value, head)


def _masked_reciprocal(builder: Any, mask: Any, value: Any) -> Any:
    return _choose(builder, mask, builder.fdiv(mask, value), cgutils.get_null_value(_VECTOR))


def _define_operator(symbol: Any, name: str) -> None:
    @type_callable(symbol)
    def infer(_: Any) -> Any:
        return lambda a, b: _LANES if _LANES in (a, b) else None

    for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        lower_builtin(symbol, *kinds)(_builder(_instruction(name)))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

larger = _elementwise(_larger)
smaller = _elementwise(_smaller)
choose = _primitive(lambda _, mask, a, b: (_LANES(mask, a, b), _builder(_choose)))
from_lane = _primitive(lambda _, a, lane, b: (_LANES(a, lane, b), _builder(_from_lane)))
distance = _elementwise(lambda code, a, b: _larger(code, code.fsub(a, b), code.fsub(b, a)))
reciprocal_where = _elementwise(_masked_reciprocal)
total = _reduction(_instruction("fadd"))
largest = _reduction(_larger)
