"""How the estimators' loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.extending import intrinsic

_F = TypeVar("_F", bound=Callable)


def kernel(function: _F) -> _F:
    """Sums may be reordered, which lets them vectorise. Infinities and NaN keep their meaning."""
    return _compiled(function, {"reassoc", "contract"})


def ordered_kernel(function: _F) -> _F:
    """For sums that are mostly of a few scattered terms, where vectors cost more than they save."""
    return _compiled(function, {"contract"})


def _compiled(function: _F, liberties: set[str]) -> _F:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    options: Any = {"fastmath": liberties, "error_model": "numpy", "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def _add_products(_: Any, sums: Any, at: Any, terms: Any, start: Any, factors: Any) -> Any:
    """sums[at:] += terms[start:] * factors, for flat float64 arrays and a short tuple of factors.

    Numba makes vectors only of long loops, so this spells out one instruction's worth.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        lanes = ir.VectorType(ir.DoubleType(), len(factors))

        def address(kind: Any, array: Any, place: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [place]), lanes.as_pointer())

        vector = lanes(None)
        for lane in range(len(factors)):
            factor = builder.extract_value(values[4], lane)
            vector = builder.insert_element(vector, factor, ir.IntType(32)(lane))
        target, source = address(sums, *values[:2]), address(terms, *values[2:4])
        product = builder.fmul(builder.load(source, align=8), vector)
        builder.store(builder.fadd(builder.load(target, align=8), product), target, align=8)

    return numba.void(sums, numba.uint64, terms, numba.uint64, factors), generate


add_products: Any = intrinsic(_add_products)
