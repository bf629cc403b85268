"""A SIMD value for Numba: sixteen floats with `+ - * /`, which LLVM maps to the CPU's vector registers.

LLVM cannot vectorise in-place butterflies or transposes by itself, because it cannot rule out aliasing.
Indices here count elements from the start of a C-contiguous array of any shape, and are not checked.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """With several `parts`, it is as many such values. One of a single part then applies to each."""

    def __init__(self, dtype: Any, parts: int = 1) -> None:
        self.dtype, self.parts = dtype, parts
        super().__init__(name=f"Lanes({dtype}, {parts})")


class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES)
        whole = vector if lanes.parts == 1 else ir.ArrayType(vector, lanes.parts)
        super().__init__(manager, lanes, whole)  # type: ignore[no-untyped-call]


register_model(Lanes)(_LanesModel)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """One of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    scalar = context.cast(builder, value, kind, lanes.dtype)
    vector = builder.insert_element(
        ir.Constant(context.get_value_type(Lanes(lanes.dtype)), None), scalar, _INDEX(0)
    )
    return _shuffle(builder, vector, vector, [0] * LANES)


def _load(_: Any, array: Any, index: Any) -> Any:
    """`load(array, index)`: the `LANES` values from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return Lanes(array.dtype)(array, types.intp), generate


def _filled_with(_: Any, array: Any, value: Any) -> Any:
    """`filled_with(array, value)`: a number in all lanes, in the array's type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[1], value, Lanes(array.dtype))

    return Lanes(array.dtype)(array, value), generate


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`store(array, index, value)`: the reverse of `load`. A number fills all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _as_lanes(context, builder, values[2], value, Lanes(array.dtype))
        builder.store(vector, _address(context, builder, array, *values[:2]), align=1)

    return types.none(array, types.intp, value), generate


def _first_lanes(builder: Any, count: Any) -> Any:
    numbers = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
    limit = builder.insert_element(numbers, builder.trunc(count, _INDEX), _INDEX(0))
    return builder.icmp_signed("<", numbers, _shuffle(builder, limit, limit, [0] * LANES))


def _load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """`load_first(array, index, count)`: so many values, and then zeros. Nothing beyond them is touched."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = ir.Constant(context.get_value_type(Lanes(array.dtype)), [0.0] * LANES)
        address, mask = _address(context, builder, array, *values[:2]), _first_lanes(builder, values[2])
        name = f"masked.load.v{LANES}f{array.dtype.bitwidth}.p0"
        return _call(builder, name, zeros.type, address, _INDEX(1), mask, zeros)

    return Lanes(array.dtype)(array, types.intp, types.intp), generate


def _store_first(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """`store_first(array, index, count, value)`: the reverse of `load_first`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, mask = _address(context, builder, array, *values[:2]), _first_lanes(builder, values[2])
        name = f"masked.store.v{LANES}f{array.dtype.bitwidth}.p0"
        _call(builder, name, ir.VoidType(), values[3], address, _INDEX(1), mask)

    return types.none(array, types.intp, types.intp, value), generate


def _only_first(_: Any, value: Any, count: Any) -> Any:
    """`only_first(value, count)`: so many lanes, and then zeros."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask, parts = _first_lanes(builder, values[1]), _parts(builder, values[0])
        zeros = ir.Constant(parts[0].type, [0.0] * LANES)
        return _joined(builder, [builder.select(mask, part, zeros) for part in parts])

    return value(value, types.intp), generate


def _total(_: Any, value: Any) -> Any:
    """`total(value)`: the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        for side in (8, 4, 2, 1):
            vector = builder.fadd(vector, _shuffle(builder, vector, vector, [j ^ side for j in range(LANES)]))
        return builder.extract_element(vector, _INDEX(0))

    return value.dtype(value), generate


def _parts(builder: Any, value: Any) -> list[Any]:
    if isinstance(value.type, ir.VectorType):
        return [value]
    return [builder.extract_value(value, number) for number in range(value.type.count)]


def _joined(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


def _addresses(context: Any, builder: Any, array_type: Any, values: Any, count: int) -> list[Any]:
    """From an array, an index and a step."""
    array, first, step = values
    indices = (builder.add(first, builder.mul(step, step.type(number))) for number in range(count))
    return [_address(context, builder, array_type, array, index) for index in indices]


def _load_parts(_: Any, array: Any, index: Any, step: Any, parts: Any) -> Any:
    """`load_parts(array, index, step, parts)`: a value for each entry of a tuple, `step` apart, as one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _addresses(context, builder, array, values[:3], len(parts))
        return _joined(builder, [builder.load(place, align=1) for place in places])

    return Lanes(array.dtype, len(parts))(array, types.intp, types.intp, parts), generate


def _spread_parts(_: Any, array: Any, index: Any, parts: Any) -> Any:
    """`spread_parts(array, index, parts)`: for each entry of a tuple the next number, in all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        numbers = (builder.load(builder.gep(first, [_INDEX(k)])) for k in range(len(parts)))
        lanes = Lanes(array.dtype)
        return _joined(builder, [_as_lanes(context, builder, each, array.dtype, lanes) for each in numbers])

    return Lanes(array.dtype, len(parts))(array, types.intp, parts), generate


def _store_parts(_: Any, array: Any, index: Any, step: Any, value: Any) -> Any:
    """`store_parts(array, index, step, value)`: the reverse of `load_parts`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = _addresses(context, builder, array, values[:3], value.parts)
        for part, place in zip(_parts(builder, values[3]), places, strict=True):
            builder.store(part, place, align=1)

    return types.none(array, types.intp, types.intp, value), generate


def _packed(_: Any, parts: Any) -> Any:
    """`packed(parts)`: one value from a tuple of several."""
    return Lanes(parts[0].dtype, len(parts))(parts), lambda context, builder, signature, values: values[0]


def _unpacked(_: Any, value: Any) -> Any:
    """`unpacked(value)`: the reverse of `packed`."""
    parts = types.UniTuple(Lanes(value.dtype), value.parts)
    return parts(value), lambda context, builder, signature, values: values[0]


def _shifted(_: Any, before: Any, value: Any, count: Any) -> Any:
    """`shifted(before, value, count)`: the values that lie `count` places earlier. `count` is a literal."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = list(range(LANES - count.literal_value, 2 * LANES - count.literal_value))
        pairs = zip(_parts(builder, values[0]), _parts(builder, values[1]), strict=True)
        return _joined(builder, [_shuffle(builder, *pair, order) for pair in pairs])

    return value(value, value, count), generate


def _add_products(_: Any, start: Any, left: Any, right: Any) -> Any:
    """`add_products(start, left, right)`: `start + Σ left right`, over the parts."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[0]
        for factors in zip(_parts(builder, values[1]), _parts(builder, values[2]), strict=True):
            result = builder.fadd(result, builder.fmul(*factors, flags=("contract",)), flags=("contract",))
        return result

    return start(start, left, left), generate


def _transpose(_: Any, source: Any, start: Any, pitch: Any, target: Any, place: Any, step: Any) -> Any:
    """`transpose(source, start, pitch, target, place, step)`: copy a square of side `LANES`, transposed."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows = [
            builder.load(place, align=1) for place in _addresses(context, builder, source, values[:3], LANES)
        ]
        # Swap the off-diagonal blocks of each side in turn.
        for side in (8, 4, 2, 1):
            upper = [LANES + j - side if j & side else j for j in range(LANES)]
            lower = [LANES + j if j & side else j + side for j in range(LANES)]
            for i in (i for i in range(LANES) if not i & side):
                pair = rows[i], rows[i + side]
                rows[i], rows[i + side] = _shuffle(builder, *pair, upper), _shuffle(builder, *pair, lower)
        for vector, address in zip(
            rows, _addresses(context, builder, target, values[3:], LANES), strict=True
        ):
            builder.store(vector, address, align=1)

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), generate


def _clipped_share(_: Any, squares: Any, threshold: Any) -> Any:
    """`clipped_share(squares, threshold)`: `min(1, threshold / √squares)` in each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0].type
        root = _call(builder, f"sqrt.v{LANES}f{squares.dtype.bitwidth}", vector, values[0])
        limit = _as_lanes(context, builder, values[1], threshold, squares)
        share, one = builder.fdiv(limit, root), ir.Constant(vector, [1.0] * LANES)
        return builder.select(builder.fcmp_ordered("<", share, one), share, one)

    return squares(squares, threshold), generate


def _where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`where_less(left, right, then, otherwise)`: in each lane, `then if left < right else otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return left(left, right, then, otherwise), generate


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """`prefetch(array, index)`: start to bring that value into the second-level cache. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        _call(builder, "prefetch.p0", ir.VoidType(), address, _INDEX(0), _INDEX(2), _INDEX(1))

    return types.none(array, types.intp), generate


def _define(operation: Any, instruction: str) -> None:
    """Give `Lanes` an arithmetic operator. A number on either side is rounded to the lanes' type."""

    def typed(_: Any, left: Any, right: Any) -> Any:
        lanes = max(left, right, key=lambda kind: getattr(kind, "parts", 0))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first = _parts(builder, _as_lanes(context, builder, values[0], left, lanes))
            second = _parts(builder, _as_lanes(context, builder, values[1], right, lanes))
            pairs = ((first[k % len(first)], second[k % len(second)]) for k in range(lanes.parts))
            return _joined(
                builder, [getattr(builder, instruction)(*pair, flags=("contract",)) for pair in pairs]
            )

        return lanes(left, right), generate

    apply: Any = intrinsic(typed)

    def compute(left: Any, right: Any) -> Any:
        return apply(left, right)

    def choose(left: Any, right: Any) -> Any:
        return compute if isinstance(left, Lanes) or isinstance(right, Lanes) else None

    overload(operation)(choose)


load: Any = intrinsic(_load)
filled_with: Any = intrinsic(_filled_with)
store: Any = intrinsic(_store)
load_first: Any = intrinsic(_load_first)
store_first: Any = intrinsic(_store_first)
only_first: Any = intrinsic(_only_first)
total: Any = intrinsic(_total)
spread_parts: Any = intrinsic(_spread_parts)
load_parts: Any = intrinsic(_load_parts)
store_parts: Any = intrinsic(_store_parts)
packed: Any = intrinsic(_packed)
unpacked: Any = intrinsic(_unpacked)
shifted: Any = intrinsic(prefer_literal=True)(_shifted)
add_products: Any = intrinsic(_add_products)
transpose: Any = intrinsic(_transpose)
clipped_share: Any = intrinsic(_clipped_share)
where_less: Any = intrinsic(_where_less)
prefetch: Any = intrinsic(_prefetch)
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
