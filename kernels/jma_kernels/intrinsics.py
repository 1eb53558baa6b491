"""Compile the primitives of `bits.py` to unaligned loads, memmove, vector stores and pread."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from jma_kernels import bits

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def _compiles(
    primitive: Callable[..., Any], result: Any, writes_to: int | None = None
) -> Callable[[Callable[..., Any]], None]:
    """Declare the function that generates a primitive's machine code.

    That function is given each array as a pointer to its first element, and each number as an int64.
    `writes_to` is the position of the argument that the primitive changes. A kernel that passes a read-only
    array there, or an array with gaps anywhere, does not compile.
    """

    @wraps(primitive)
    def result_type(*kinds: Any) -> Any:
        has_gaps = any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds)
        is_read_only = writes_to is not None and not kinds[writes_to].mutable
        return None if has_gaps or is_read_only else result

    def declare(generate: Callable[..., Any]) -> None:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            plain = (
                context.make_array(kind)(context, builder, argument).data
                if isinstance(kind, types.Array)
                else context.cast(builder, argument, kind, types.int64)
                for kind, argument in zip(signature.args, arguments, strict=True)
            )
            value = generate(builder, *plain)
            return context.get_dummy_value() if value is None else value

        type_callable(primitive)(lambda _: result_type)
        lower_builtin(primitive, types.VarArg(types.Any))(lower)

    return declare


@_compiles(bits.load_big_endian, types.uint64)
def _load(builder: Any, data: Any, offset: Any) -> Any:
    address = builder.bitcast(builder.gep(data, [offset]), _INT64.as_pointer())
    return builder.bswap(builder.load(address, align=1))


@_compiles(bits.move_words, types.none, writes_to=2)
def _move(builder: Any, source: Any, read: Any, target: Any, write: Any, count: Any) -> None:
    cgutils.raw_memmove(builder, builder.gep(target, [write]), builder.gep(source, [read]), count, 4)


@_compiles(bits.store_copies, types.none, writes_to=0)
def _splat(builder: Any, target: Any, write: Any, word: Any) -> None:
    vector = ir.VectorType(_INT32, bits.SPLAT)
    single = builder.insert_element(vector(None), builder.trunc(word, _INT32), _INT32(0))
    address = builder.bitcast(builder.gep(target, [write]), vector.as_pointer())
    builder.store(builder.shuffle_vector(single, single, vector(None)), address, align=4)


@_compiles(bits.pread, types.int64, writes_to=1)
def _pread(builder: Any, file: Any, target: Any, write: Any, size: Any, offset: Any) -> Any:
    prototype = ir.FunctionType(_INT64, [_INT32, target.type, _INT64, _INT64])
    function = cgutils.get_or_insert_function(builder.module, prototype, "pread")
    return builder.call(function, [builder.trunc(file, _INT32), builder.gep(target, [write]), size, offset])
