"""Several numbers as one, for kernels whose loops a compiler would not vectorise.

`Lanes` add, subtract and multiply, with one another and with numbers, so a kernel reads as if it
took one number at a time. LLVM maps them to whatever vectors a processor has. An `index` is a
tuple; like any other place that these functions take, it is not checked or counted from the end.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

Lanes: TypeAlias = Any  # or an array of them
WIDTH = 8

_INTEGER = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def lanes(*shape: int) -> np.ndarray:
    """Zeros for `as_lanes`, aligned with the processor's cache lines."""
    space = np.zeros(WIDTH * (1 + math.prod(shape)))
    return space[-space.ctypes.data // 8 % WIDTH :][: len(space) - WIDTH].reshape(*shape, WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, own: Any) -> None:
        super().__init__(manager, own, _VECTOR)


_LANES = _LanesType()


class _Argument(NamedTuple):
    value: Any
    type: Any


class _Code:
    """The writer of one instruction."""

    def __init__(self, context: Any, builder: Any, result: Any) -> None:
        self.context, self.builder, self.result = context, builder, result

    def shuffle(self, a: Any, b: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_INTEGER, len(order))(order))

    def join(self, parts: list[Any]) -> Any:
        """Vectors of one length, end to end."""
        while len(parts) > 1:
            order = list(range(2 * parts[0].type.count))
            parts = [self.shuffle(parts[k], parts[k + 1], order) for k in range(0, len(parts), 2)]
        return parts[0]

    def together(self, numbers: list[Any], kind: Any) -> Any:
        found = _VECTOR(None)
        for k, number in enumerate(numbers):
            number = self.context.cast(self.builder, number, kind, types.float64)
            found = self.builder.insert_element(found, number, _INTEGER(k))
        return found

    def lanes(self, given: _Argument) -> Any:
        """Lanes as they are, or a number in each."""
        return given.value if given.type == _LANES else self.together(WIDTH * [given[0]], given[1])

    def fields(self, array: _Argument) -> Any:
        if array.type.layout != "C":
            raise TypeError("lanes need a C-ordered array")
        return self.context.make_array(array.type)(self.context, self.builder, array.value)

    def address(self, array: _Argument, index: _Argument) -> Any:
        """The pointer to the first element of `array[index]`."""
        pairs = zip(cgutils.unpack_tuple(self.builder, index.value), index.type, strict=True)
        places = [self.context.cast(self.builder, *pair, types.intp) for pair in pairs]
        places += [cgutils.intp_t(0)] * (array.type.ndim - len(places))
        own = self.fields(array)
        return cgutils.get_item_pointer(self.context, self.builder, array.type, own, places)

    def wide(self, pointer: Any, width: int = WIDTH) -> Any:
        return self.builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), width).as_pointer())


def _instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """The decorator of what writes code. `result` is a type, or gives one from the arguments'."""

    def define(write: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = map(_Argument, cgutils.unpack_tuple(builder, values[0]), signature.args[0])
            code = _Code(context, builder, signature.return_type)
            return write(code, *given) or context.get_dummy_value()

        @intrinsic
        def typed(typing, *kinds):  # type: ignore[no-untyped-def]
            own = result if isinstance(result, types.Type) else result(*kinds)
            return own(types.StarArgTuple.from_types(kinds)), generate

        return typed

    return define


def _of_lanes(kind: Any) -> Any:
    if isinstance(kind, (types.NamedTuple, types.NamedUniTuple)):
        return types.NamedTuple([_of_lanes(own) for own in kind.types], kind.instance_class)
    if kind.dtype != types.float64:
        return kind
    return types.Array(_LANES, kind.ndim - 1, "C", aligned=False)


def _viewed(code: _Code, array: _Argument, kind: Any) -> Any:
    if kind == array.type:
        return array.value
    own, found = code.fields(array), code.context.make_array(kind)(code.context, code.builder)
    shape, strides = (cgutils.unpack_tuple(code.builder, a)[:-1] for a in (own.shape, own.strides))
    populate_array(found, code.wide(own.data), shape, strides, 8 * WIDTH, own.meminfo)
    return found._getvalue()


@_instruction(_of_lanes)
def as_lanes(code: _Code, arrays: _Argument) -> Any:
    """A named tuple, with its arrays of doubles seen as lanes: their last axis is `WIDTH` long."""
    given = map(_Argument, cgutils.unpack_tuple(code.builder, arrays.value), arrays.type)
    found = [_viewed(code, *pair) for pair in zip(given, code.result, strict=True)]
    return code.context.make_tuple(code.builder, code.result, found)


@_instruction(_LANES)
def spread(code: _Code, number: _Argument) -> Any:
    """The number in every lane."""
    return code.lanes(number)


@_instruction(_LANES)
def load(code: _Code, array: _Argument, index: _Argument) -> Any:
    """The element at `index`, and those after it."""
    return code.builder.load(code.wide(code.address(array, index)), align=8)


@_instruction(types.none)
def store(code: _Code, array: _Argument, index: _Argument, values: _Argument) -> None:
    code.builder.store(values.value, code.wide(code.address(array, index)), align=8)


@_instruction(_LANES)
def gather(code: _Code, array: _Argument, index: _Argument, places: _Argument) -> Any:
    """`array[index][places]`."""
    start, listed, builder = code.address(array, index), code.fields(places).data, code.builder
    own = [builder.load(builder.gep(listed, [_INTEGER(k)])) for k in range(WIDTH)]
    return code.together([builder.load(builder.gep(start, [k])) for k in own], array.type.dtype)


@_instruction(_LANES)
def if_less(code: _Code, *four: _Argument) -> Any:
    """`np.where(a < b, c, d)`."""
    a, b, c, d = map(code.lanes, four)
    return code.builder.select(code.builder.fcmp_ordered("<", a, b), c, d)


@_instruction(types.float64)
def total(code: _Code, values: _Argument) -> Any:
    found = values.value
    while (half := found.type.count // 2) > 0:
        halves = (code.shuffle(found, found, list(range(k, k + half))) for k in (0, half))
        found = code.builder.fadd(*halves)
    return code.builder.extract_element(found, _INTEGER(0))


@_instruction(types.UniTuple(_LANES, 7))
def look_up(code: _Code, array: _Argument, index: _Argument, places: _Argument) -> Any:
    """The fractional parts of `places`, and the columns of the table `array[index]` in their rows.

    The table has six columns. They are loaded in pairs, which is quicker than a gather.
    """
    builder, start = code.builder, code.wide(code.address(array, index), 2)
    whole = builder.fptosi(places.value, ir.VectorType(_INTEGER, WIDTH))
    found = [builder.fsub(places.value, builder.sitofp(whole, _VECTOR))]
    rows = [builder.extract_element(whole, _INTEGER(k)) for k in range(WIDTH)]
    rows = [builder.zext(own, cgutils.intp_t) for own in rows]
    rows = [builder.gep(start, [builder.mul(own, cgutils.intp_t(3))]) for own in rows]
    for pair in range(3):
        pairs = [builder.load(builder.gep(own, [_INTEGER(pair)]), align=8) for own in rows]
        even, odd = code.join(pairs[::2]), code.join(pairs[1::2])
        for column in range(2):
            order = [k + column + (WIDTH - 1) * (k % 2) for k in range(WIDTH)]
            found.append(code.shuffle(even, odd, order))
    return cgutils.pack_array(builder, found)


def _arithmetic(name: str, *operators: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = map(_Code(context, builder, _LANES).lanes, map(_Argument, values, signature.args))
        return getattr(builder, name)(*both, flags=["contract"])

    for own in operators:
        type_callable(own)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
        for other in _LanesType, types.Number:
            lower_builtin(own, _LanesType, other)(generate)
        lower_builtin(own, types.Number, _LanesType)(generate)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)
