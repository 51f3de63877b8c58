"""Rows of `LANES` numbers as the processor's vectors, for compiled loops that numba would not vectorise by itself.

In Python these functions are plain numpy. Compiled, a row stays in registers, and takes +, −, * and / with another row
or with a number on its left.
"""

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

from .compiled import LANES


def row(rows: np.ndarray, i: Any) -> np.ndarray:
    """Of a contiguous array of double precision."""
    return rows[i].copy()


def set_row(rows: np.ndarray, i: Any, values: np.ndarray) -> None:
    rows[i] = values


def filled(value: float) -> np.ndarray:
    return np.full(LANES, value)


class _Row(numba.types.Type):
    pass


_ROW, _VECTOR = _Row("Row"), ir.VectorType(ir.DoubleType(), LANES)
register_model(_Row)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [args[1]], source_etype=_VECTOR)


@intrinsic
def _load(_: Any, rows: Any, i: Any) -> Any:
    return _ROW(rows, numba.int64), lambda *call: call[1].load(_address(*call), typ=_VECTOR, align=8)


@intrinsic
def _store(_: Any, rows: Any, i: Any, values: Any) -> Any:
    def code(*call: Any) -> None:
        call[1].store(call[3][2], _address(*call), align=8)

    return numba.void(rows, numba.int64, _ROW), code


@intrinsic
def _fill(_: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _ROW(numba.float64), code


def _define(function: Any, instruction: str) -> None:
    @intrinsic
    def applied(_: Any, a: Any, b: Any) -> Any:
        return _ROW(_ROW, _ROW), lambda context, builder, signature, args: getattr(builder, instruction)(
            *args, flags=["contract"]
        )

    def chosen(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba wants the lambdas alike)
        if b != _ROW:
            return None
        return (lambda a, b: applied(a, b)) if a == _ROW else (lambda a, b: applied(_fill(a), b))

    overload(function)(chosen)


overload(row, jit_options={"_nrt": False, "forceinline": True})(lambda rows, i: lambda rows, i: _load(rows, i))
overload(set_row, jit_options={"_nrt": False, "forceinline": True})(
    lambda rows, i, values: lambda rows, i, values: _store(rows, i, values)
)
overload(filled)(lambda value: lambda value: _fill(value))
for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")
_define(operator.truediv, "fdiv")
