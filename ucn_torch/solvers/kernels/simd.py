"""SIMD for Numba: a vector of complex numbers, and pointers that load and store such vectors.

A vector has one number in each *lane*: 8 in single precision and 4 in double. Kernels put
independent rows or matrices in the lanes, so they read as scalar code and take any size. LLVM maps
the vectors to the processor's own. With `UCN_CHECK_BOUNDS=1`, every access is checked.
"""

import operator
import os
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

CHECKED = os.environ.get("UCN_CHECK_BOUNDS") == "1"
VECTOR_BYTES = 32

_INT, _INDEX = ir.IntType(64), ir.IntType(32)


class Vector(types.Type):
    """The lanes' real parts, and their imaginary parts."""

    def __init__(self, real: Any) -> None:
        self.real, self.width = real, 8 * VECTOR_BYTES // real.bitwidth
        super().__init__(f"Vector({real})")

    @property
    def part(self) -> ir.VectorType:
        return ir.VectorType(ir.FloatType() if self.width == 8 else ir.DoubleType(), self.width)


class Pointer(types.Type):
    """Memory that `pointer[i]` reads as a vector. `pointer + i` moves it.

    It holds `vectors`, or an array's `complex` or `real` numbers, which are copied to all lanes.
    """

    def __init__(self, real: Any, holds: str) -> None:
        self.vector, self.holds = Vector(real), holds
        self.reals = {"real": 1, "complex": 2, "vectors": 2 * self.vector.width}[holds]
        super().__init__(f"Pointer({real}, {holds})")


class Rows(types.Type):
    """For each lane, where its row begins in an array; -1 leaves the lane empty."""


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.part, 2))


@register_model(Pointer)
class _PointerModel(models.StructModel):
    def __init__(self, manager: Any, kind: Pointer) -> None:
        address = types.CPointer(kind.vector.real)
        super().__init__(manager, kind, [("at", address), ("begin", address), ("end", address)])


@register_model(Rows)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Rows) -> None:
        super().__init__(manager, kind, ir.VectorType(_INT, 8))


_ROWS = Rows("Rows")


class Emitter:
    """Writes the LLVM instructions of one primitive, whose vectors are of type `kind`."""

    def __init__(self, context: Any, builder: ir.IRBuilder, kind: Vector) -> None:
        self.context, self.builder, self.width, self.part = context, builder, kind.width, kind.part

    def parts(self, vector: Any) -> list[Any]:
        return [self.builder.extract_value(vector, index) for index in (0, 1)]

    def vector(self, real: Any, imaginary: Any = None) -> Any:
        imaginary = self.part(None) if imaginary is None else imaginary
        return cgutils.pack_array(self.builder, [real, imaginary])

    def call(self, name: str, *arguments: Any) -> Any:
        kind = ir.FunctionType(self.part, [self.part] * len(arguments))
        name = f"llvm.{name}.v{self.width}f{8 * VECTOR_BYTES // self.width}"
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)

    def shuffle(self, first: Any, second: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(order))

    def splat(self, number: Any) -> Any:
        one = self.builder.insert_element(self.part(None), number, _INDEX(0))
        return self.shuffle(one, one, [0] * self.width)

    def rounded(self, number: Any) -> Any:
        return self.builder.fptrunc(number, self.part.element)

    def pointer(self, kind: Pointer, begin: Any, reals: Any) -> Any:
        begin = self.builder.bitcast(begin, self.part.element.as_pointer())
        fields = begin, begin, self.builder.gep(begin, [reals])
        return cgutils.make_anonymous_struct(self.builder, fields)

    def address(self, pointer: Any, offset: Any, reals: int, used: Any = None) -> Any:
        """Return where an access to `reals` numbers begins. Kernels reach memory only this way."""
        builder = self.builder
        at, begin, end = (builder.extract_value(pointer, index) for index in range(3))
        at = builder.gep(at, [offset])
        if CHECKED:
            after = builder.icmp_unsigned(">", builder.gep(at, [_INT(reals)]), end)
            outside = builder.or_(builder.icmp_unsigned("<", at, begin), after)
            with builder.if_then(outside if used is None else builder.and_(outside, used)):
                self.context.call_conv.return_user_exc(builder, IndexError, ("out of bounds",))
        return at

    def item(self, kind: Pointer, pointer: Any, index: Any) -> Any:
        return self.address(pointer, self.builder.mul(index, _INT(kind.reals)), kind.reals)

    def load(self, at: Any, offset: int = 0) -> Any:
        at = self.builder.bitcast(self.builder.gep(at, [_INT(offset)]), self.part.as_pointer())
        return self.builder.load(at, align=4)

    def store(self, value: Any, at: Any, offset: int = 0) -> None:
        at = self.builder.bitcast(self.builder.gep(at, [_INT(offset)]), self.part.as_pointer())
        self.builder.store(value, at, align=4)

    def number(self, at: Any, offset: int) -> Any:
        return self.builder.load(self.builder.gep(at, [_INT(offset)]))

    def in_rows(self, kind: Pointer, pointer: Any, rows: Any, reals: int) -> list[Any]:
        """Return each lane's address. Those of empty lanes point at zeros on the stack."""
        builder, addresses = self.builder, []
        spare = cgutils.alloca_once(builder, self.part, zfill=True)
        spare = builder.bitcast(spare, self.part.element.as_pointer())
        for lane in range(self.width):
            row = builder.extract_element(rows, _INDEX(lane))
            used = builder.icmp_signed(">=", row, _INT(0))
            at = self.address(pointer, builder.mul(row, _INT(kind.reals)), reals, used)
            addresses.append(builder.select(used, at, spare))
        return addresses

    def transposed(self, square: list[Any]) -> list[Any]:
        """Transpose by shuffles that AVX has as single instructions."""
        width, half = self.width, self.width // 2
        for _ in range(half.bit_length() - 1):
            zipped = [
                [base + start + i // 2 + width * (i % 2) for base in (0, half) for i in range(half)]
                for start in (0, half // 2)
            ]
            square = [
                self.shuffle(square[base + i], square[base + i + half // 2], order)
                for base in (0, half)
                for i in range(half // 2)
                for order in zipped
            ]
        halves = [[s + i + width * side for side in (0, 1) for i in range(half)] for s in (0, half)]
        return [self.shuffle(square[i], square[i + half], o) for o in halves for i in range(half)]


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        first = signature.args[0]
        emitter = Emitter(context, builder, getattr(first, "vector", first))
        arguments = [
            context.cast(builder, value, kind, types.intp)
            if isinstance(kind, types.Integer)
            else value
            for value, kind in zip(arguments, signature.args, strict=True)
        ]
        result = emit(emitter, first, *arguments)
        return context.get_dummy_value() if result is None else result

    return lower


def _primitive(
    result: Callable[[Any], Any], *kinds: Any, syntax: Any = None
) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(emitter, first argument's type, *values)` a function that kernels can call.

    `result` gives its type from that of the first argument. `syntax` is an operator to overload.
    """

    def register(emit: Callable[..., Any]) -> Any:
        def typer(*given: Any) -> Any:
            fits = len(given) == len(kinds) and all(map(isinstance, given, kinds))
            return result(given[0]) if fits else None

        by_count = (
            lambda a: typer(a),
            lambda a, b: typer(a, b),
            lambda a, b, c: typer(a, b, c),
            lambda a, b, c, d: typer(a, b, c, d),
        )
        type_callable(syntax or emit)(lambda context: by_count[len(kinds) - 1])
        lower_builtin(syntax or emit, *kinds)(_lowering(emit))
        return emit

    return register


def _same(kind: Any) -> Any:
    return kind


def _its_vector(kind: Pointer) -> Vector:
    return kind.vector


def _nothing(kind: Any) -> Any:
    return types.none


@_primitive(_same, Vector, Vector, syntax=operator.add)
def _add(e: Emitter, kind: Vector, a: Any, b: Any) -> Any:
    return e.vector(*map(e.builder.fadd, e.parts(a), e.parts(b)))


@_primitive(_same, Vector, Vector, syntax=operator.sub)
def _subtract(e: Emitter, kind: Vector, a: Any, b: Any) -> Any:
    return e.vector(*map(e.builder.fsub, e.parts(a), e.parts(b)))


@_primitive(_same, Vector, syntax=operator.neg)
def _negate(e: Emitter, kind: Vector, a: Any) -> Any:
    return e.vector(*map(e.builder.fneg, e.parts(a)))


@_primitive(_same, Vector)
def conj(e: Emitter, kind: Vector, a: Any) -> Any:
    real, imaginary = e.parts(a)
    return e.vector(real, e.builder.fneg(imaginary))


@_primitive(_same, Vector, Vector, Vector)
def fma(e: Emitter, kind: Vector, a: Any, b: Any, total: Any) -> Any:
    """`a * b + total`."""
    (ar, ai), (br, bi), (real, imaginary) = map(e.parts, (a, b, total))
    real = e.call("fmuladd", e.builder.fneg(ai), bi, e.call("fmuladd", ar, br, real))
    return e.vector(real, e.call("fmuladd", ai, br, e.call("fmuladd", ar, bi, imaginary)))


@_primitive(_same, Vector, Vector)
def scaled(e: Emitter, kind: Vector, a: Any, factor: Any) -> Any:
    """`a` times the real part of `factor`."""
    return e.vector(*(e.builder.fmul(part, e.parts(factor)[0]) for part in e.parts(a)))


@_primitive(_same, Vector)
def sqrt(e: Emitter, kind: Vector, a: Any) -> Any:
    """The square root of the real part."""
    return e.vector(e.call("sqrt", e.parts(a)[0]))


@_primitive(_same, Vector)
def reciprocal(e: Emitter, kind: Vector, a: Any) -> Any:
    """One over the real part's size."""
    return e.vector(e.builder.fdiv(e.part([1.0] * e.width), e.call("fabs", e.parts(a)[0])))


@_primitive(_same, Vector, Vector, Vector)
def where_finite(e: Emitter, kind: Vector, test: Any, chosen: Any, other: Any) -> Any:
    size, infinity = e.call("fabs", e.parts(test)[0]), e.part([float("inf")] * e.width)
    finite = e.builder.fcmp_ordered("<", size, infinity)
    pairs = zip(e.parts(chosen), e.parts(other), strict=True)
    return e.vector(*(e.builder.select(finite, *pair) for pair in pairs))


@_primitive(_its_vector, Pointer)
def zero(e: Emitter, kind: Pointer, like: Any) -> Any:
    return e.vector(e.part(None))


@_primitive(_its_vector, Pointer, types.Float)
def constant(e: Emitter, kind: Pointer, like: Any, value: Any) -> Any:
    """A real number in all lanes."""
    return e.vector(e.splat(e.rounded(value)))


@_primitive(lambda kind: types.intp, Pointer)
def lane_count(e: Emitter, kind: Pointer, like: Any) -> Any:
    return _INT(e.width)


@_primitive(_same, Pointer, types.Integer, syntax=operator.add)
def _moved(e: Emitter, kind: Pointer, pointer: Any, index: Any) -> Any:
    at = e.builder.gep(
        e.builder.extract_value(pointer, 0), [e.builder.mul(index, _INT(kind.reals))]
    )
    return e.builder.insert_value(pointer, at, 0)


@_primitive(_its_vector, Pointer, types.Integer, syntax=operator.getitem)
def _get(e: Emitter, kind: Pointer, pointer: Any, index: Any) -> Any:
    at = e.item(kind, pointer, index)
    if kind.holds == "vectors":
        return e.vector(e.load(at), e.load(at, e.width))
    return e.vector(*(e.splat(e.number(at, offset)) for offset in range(kind.reals)))


@_primitive(_nothing, Pointer, types.Integer, Vector, syntax=operator.setitem)
def _set(e: Emitter, kind: Pointer, pointer: Any, index: Any, value: Any) -> None:
    assert kind.holds == "vectors"
    at = e.item(kind, pointer, index)
    for offset, part in zip((0, e.width), e.parts(value), strict=True):
        e.store(part, at, offset)


@_primitive(
    lambda kind: types.Complex(f"complex{2 * kind.real.bitwidth}", kind.real), Vector, types.Integer
)
def lane(e: Emitter, kind: Vector, a: Any, index: Any) -> Any:
    """The number in one lane."""
    parts = [e.builder.extract_element(part, index) for part in e.parts(a)]
    return cgutils.make_anonymous_struct(e.builder, parts)


@_primitive(lambda kind: types.float64, Vector)
def lane_sum(e: Emitter, kind: Vector, a: Any) -> Any:
    """The sum of the lanes' real parts."""
    total = e.parts(a)[0]
    for step in range(e.width.bit_length() - 1):
        total = e.builder.fadd(
            total, e.shuffle(total, total, [i ^ 1 << step for i in range(e.width)])
        )
    return e.builder.fpext(e.builder.extract_element(total, _INDEX(0)), ir.DoubleType())


@_primitive(_same, Vector, types.Integer, types.Complex)
def with_lane(e: Emitter, kind: Vector, a: Any, index: Any, number: Any) -> Any:
    pairs = zip(e.parts(a), map(e.rounded, e.parts(number)), strict=True)
    return e.vector(*(e.builder.insert_element(*pair, index) for pair in pairs))


@_primitive(_same, Vector, types.Integer)
def broadcast(e: Emitter, kind: Vector, a: Any, index: Any) -> Any:
    """One lane's number in all lanes."""
    return e.vector(*(e.splat(e.builder.extract_element(part, index)) for part in e.parts(a)))


@_primitive(_its_vector, Pointer, types.Integer)
def load_adjacent(e: Emitter, kind: Pointer, source: Any, index: Any) -> Any:
    """A vector of the complex numbers from `index` on."""
    at = e.address(source, e.builder.mul(index, _INT(2)), 2 * e.width)
    low, high = e.load(at), e.load(at, e.width)
    return e.vector(*(e.shuffle(low, high, list(range(part, 2 * e.width, 2))) for part in (0, 1)))


@_primitive(_nothing, Pointer, types.Integer, Vector)
def store_adjacent(e: Emitter, kind: Pointer, target: Any, index: Any, value: Any) -> None:
    at = e.address(target, e.builder.mul(index, _INT(2)), 2 * e.width)
    real, imaginary = e.parts(value)
    for start in (0, e.width):
        order = [(start + i) // 2 + e.width * (i % 2) for i in range(e.width)]
        e.store(e.shuffle(real, imaginary, order), at, start)


@_primitive(_its_vector, Pointer, Rows)
def load_column(e: Emitter, kind: Pointer, source: Any, rows: Any) -> Any:
    """A vector of the first number of each row."""
    parts = [e.part(None)] * kind.reals
    for index, at in enumerate(e.in_rows(kind, source, rows, kind.reals)):
        parts = [
            e.builder.insert_element(part, e.number(at, offset), _INDEX(index))
            for offset, part in enumerate(parts)
        ]
    return e.vector(*parts)


@_primitive(_nothing, Pointer, Rows, Vector)
def store_column(e: Emitter, kind: Pointer, target: Any, rows: Any, value: Any) -> None:
    for index, at in enumerate(e.in_rows(kind, target, rows, 2)):
        for offset, part in enumerate(e.parts(value)):
            number = e.builder.extract_element(part, _INDEX(index))
            e.builder.store(number, e.builder.gep(at, [_INT(offset)]))


@_primitive(_nothing, Pointer, Rows, Pointer)
def load_columns(e: Emitter, kind: Pointer, source: Any, rows: Any, vectors: Any) -> None:
    """`load_column` for half as many complex columns as there are lanes, into `vectors`."""
    square = [e.load(at) for at in e.in_rows(kind, source, rows, e.width)]
    at = e.address(vectors, _INT(0), e.width**2)
    for index, part in enumerate(e.transposed(square)):
        e.store(part, at, index * e.width)


@_primitive(_nothing, Pointer, Rows, Pointer, types.Boolean)
def store_columns(
    e: Emitter, kind: Pointer, target: Any, rows: Any, vectors: Any, add: Any
) -> None:
    at = e.address(vectors, _INT(0), e.width**2)
    square = e.transposed([e.load(at, index * e.width) for index in range(e.width)])
    pairs = list(zip(square, e.in_rows(kind, target, rows, e.width), strict=True))
    with e.builder.if_else(add) as (adding, replacing):
        with adding:
            for part, row in pairs:
                e.store(e.builder.fadd(part, e.load(row)), row)
        with replacing:
            for part, row in pairs:
                e.store(part, row)


def _pointer_to(array: Any, holds: str) -> tuple[Any, Callable[..., Any]]:
    assert array.layout == "C"
    kind = Pointer(getattr(array.dtype, "underlying_float", array.dtype), holds)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0])
        reals = builder.mul(data.nitems, _INT(2 if array.dtype in types.complex_domain else 1))
        return Emitter(context, builder, kind.vector).pointer(kind, data.data, reals)

    return kind(array), lower


@intrinsic
def numbers(_: Any, array: Any) -> Any:
    """A pointer to a contiguous array's numbers."""
    return _pointer_to(array, "complex" if array.dtype in types.complex_domain else "real")


@intrinsic
def vectors(_: Any, array: Any) -> Any:
    """A pointer to a contiguous array whose memory holds vectors."""
    return _pointer_to(array, "vectors")


@intrinsic
def no_rows(_: Any) -> Any:
    return _ROWS(), lambda *_: ir.VectorType(_INT, 8)([-1] * 8)


@intrinsic
def with_row(_: Any, rows: Any, index: Any, row: Any) -> Any:
    """`rows`, with the lane `index` set to `row`."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        rows, index, row = arguments
        kind = rows.type
        spread = [builder.insert_element(kind(None), value, _INDEX(0)) for value in (index, row)]
        index, row = (builder.shuffle_vector(v, v, ir.VectorType(_INDEX, 8)(None)) for v in spread)
        return builder.select(builder.icmp_signed("==", index, kind(list(range(8)))), row, rows)

    return _ROWS(_ROWS, types.intp, types.intp), lower
