"""A sparse block's products, in Numba. They cost its nonzeros.

Most columns hold a cell or two, and a loop over each would mispredict its end. So a product with
all the columns goes by rows, and only one with a few goes by columns.
"""

from typing import NamedTuple

import numpy as np

from radar_jax.estimators._compiled import add_products, kernel, ordered_kernel
from radar_jax.estimators._rows import Compressed
from radar_jax.estimators._stream.block import Columns

Array = np.ndarray
_FILLED = 0.25  # the share of cells from which a product of dense columns beats one of pairs
_PANEL = 4  # columns on each side of a dense product, whose sums all fit in registers
_BAND = 256  # columns transposed together, which stay in the cache


class SparsePart(NamedTuple):
    """A `Part` of a sparse block."""

    cells: Columns
    height: int

    def scores(self, coefs: Array) -> Array:
        return _scores(*self.cells, self.height, coefs)

    def gram(self, curvature: Array) -> Array:
        is_filled = _is_filled(self.cells.firsts, self.cells.lasts, self.height)
        return (_filled_gram if is_filled else _paired_gram)(*self.cells, curvature)


class SparseBlock:
    """A `Block` of the columns that hold a cell or are `wanted`, whose `numbers` are in order.

    Only a column that every row holds is given an origin.
    """

    def __init__(self, x: Compressed, wanted: Array, *, centred: bool) -> None:
        self.numbers, starts, self.counts, places = _layout(x.indices, wanted, x.shape[1])
        self.origin, indices, data, rows, values = _arranged(*x[:3], places, starts, centred)
        self._by_row = x.indptr, indices, data
        self._whole = SparsePart(Columns(starts[:-1], starts[1:], rows, values), x.shape[0])
        self.scores, self.gram = self._whole.scores, self._whole.gram

    def moments(self, curvature: Array, residual: Array) -> Array:
        return _moments(*self._by_row, self.origin, curvature, residual)

    def pull_back(self, residual: Array) -> Array:
        return _pull_back(*self._by_row, len(self.origin), residual)

    def narrowed(self, chosen: Array) -> SparsePart:
        return SparsePart(self.columns(chosen), self._whole.height)

    def columns(self, chosen: Array) -> Columns:
        firsts, lasts, rows, values = self._whole.cells
        return Columns(firsts.take(chosen), lasts.take(chosen), rows, values)


@kernel
def _layout(indices: Array, wanted: Array, width: int) -> tuple[Array, Array, Array, Array]:
    """The block's columns, their starts and counts, and each column's place among them."""
    places, mark = np.zeros(width, np.uint32), np.uint32(2**31)
    for j in wanted:
        places[j] = mark
    for j in indices:
        places[j] += np.uint32(1)
    columns, size = np.empty(min(len(indices) + len(wanted), width) + 1, np.int64), np.uint64(0)
    for j in range(width):
        columns[size] = j
        size += np.uint64(places[j] != 0)  # an absent column is overwritten: no branch
    starts, counts = np.zeros(np.int64(size) + 1, np.uint32), np.empty(size, np.uint16)
    end = np.uint32(0)
    for place in range(len(counts)):
        column = np.uint64(columns[place])
        count = places[column] & ~mark
        end = np.uint32(end + count)
        counts[place], places[column], starts[place + 1] = count, place, end
    return columns[:size], starts, counts, places


@kernel
def _arranged(
    data: Array, indices: Array, indptr: Array, places: Array, starts: Array, centred: bool
) -> tuple[Array, Array, Array, Array, Array]:
    """The origin, and the cells less it: first in the order of rows, and then of columns."""
    columns, origin, count = np.empty_like(indices), np.zeros(len(starts) - 1), len(indptr) - 1
    for cell in range(len(indices)):
        columns[cell] = places[indices[cell]]
    is_shifted = False
    for cell in range(indptr[1]):
        if centred and starts[columns[cell] + 1] - starts[columns[cell]] == count:
            origin[columns[cell]], is_shifted = data[cell], True
    shifted = np.empty_like(data)
    for cell in range(len(data)):
        shifted[cell] = data[cell] - origin[columns[cell]] if is_shifted else data[cell]
    rows, values, ends = np.empty(len(data), np.uint16), np.empty_like(shifted), starts.copy()
    for i in range(count):
        for cell in range(indptr[i], indptr[i + 1]):
            j, value = columns[cell], shifted[cell]
            end = ends[j]
            rows[end], values[end], ends[j] = i, value, end + np.uint32(1)
    return origin, columns, shifted, rows, values


@kernel
def _scores(
    firsts: Array, lasts: Array, rows: Array, values: Array, count: int, coefs: Array
) -> Array:
    scores = np.zeros((2, coefs.shape[1], count))
    for k in range(coefs.shape[1]):
        model, probe = scores[0, k], scores[1, k]
        for j in range(len(firsts)):
            one, other = coefs[0, k, j], coefs[1, k, j]
            if (one != 0) | (other != 0):
                for cell in range(firsts[j], lasts[j]):
                    i, x = rows[cell], values[cell]
                    model[i] += one * x
                    probe[i] += other * x
    return scores


@kernel
def _moments(
    starts: Array, columns: Array, values: Array, origin: Array, h: Array, r: Array
) -> Array:
    length, four = np.uint64(4 * len(h)), np.uint64(4)
    sums, terms = np.zeros(len(origin) * 4 * len(h)), np.empty(4 * len(h))
    is_shifted = origin.any()
    for i in range(len(starts) - 1):
        for k in range(len(h)):
            terms[4 * k] = terms[4 * k + 1] = terms[4 * k + 2] = h[k, i]
            terms[4 * k + 3] = r[k, i]
        for cell in range(starts[i], starts[i + 1]):
            j, x = columns[cell], np.float64(values[cell])
            powers = np.float64(x != (-origin[j] if is_shifted else 0.0)), x, x * x, x
            add_products(sums, j * length, terms, 0, powers)
            for k in range(np.uint64(1), np.uint64(len(h))):
                add_products(sums, j * length + four * k, terms, four * k, powers)
    moments, table = np.empty((4, len(h), len(origin))), sums.reshape(len(origin), len(h), 4)
    for first in range(0, len(origin), _BAND):
        band = table[first : first + _BAND]
        for k in range(len(h)):
            for kind in range(4):
                line = moments[kind, k, first:]
                for j in range(len(band)):
                    line[j] = band[j, k, kind]
    return moments


@ordered_kernel
def _pull_back(starts: Array, columns: Array, values: Array, width: int, r: Array) -> Array:
    sums = np.zeros((len(r), width))
    for k in range(len(r)):
        line = sums[k]
        for i in range(len(starts) - 1):
            residual = r[k, i]
            for cell in range(starts[i], starts[i + 1]):
                line[columns[cell]] += residual * values[cell]
    return sums


@kernel
def _is_filled(firsts: Array, lasts: Array, count: int) -> bool:
    cells = 0
    for j in range(len(firsts)):
        cells += np.int64(lasts[j]) - np.int64(firsts[j])  # type: ignore[assignment]
    return cells >= _FILLED * count * len(firsts)


@kernel
def _paired_gram(firsts: Array, lasts: Array, rows: Array, values: Array, h: Array) -> Array:
    """Each cell meets those before it in its row."""
    size, starts = len(firsts), np.zeros(h.shape[1] + 1, np.uint64)
    for j in range(size):
        for cell in range(firsts[j], lasts[j]):
            starts[rows[cell] + 1] += 1
    for i in range(h.shape[1]):
        starts[i + 1] += starts[i]
    ends, gram, one = starts.copy(), np.zeros((len(h), size, size)), np.uint64(1)
    columns, cells = np.empty(starts[-1], np.uint16), np.empty(starts[-1])
    for j in range(size):
        for cell in range(firsts[j], lasts[j]):
            end = ends[rows[cell]]
            columns[end], cells[end], ends[rows[cell]] = j, values[cell], end + one
    for k in range(len(h)):
        sums = gram[k]
        for i in range(h.shape[1]):
            first = starts[i]
            for cell in range(first, starts[i + 1]):
                j, weighted = columns[cell], h[k, i] * cells[cell]
                for other in range(first, cell + one):
                    sums[j, columns[other]] += weighted * cells[other]
    _mirror(gram)
    return gram


@kernel
def _filled_gram(firsts: Array, lasts: Array, rows: Array, values: Array, h: Array) -> Array:
    size, count = len(firsts), h.shape[1]
    x, gram = np.zeros((size + _PANEL, count)), np.empty((len(h), size, size))
    for j in range(size):
        for cell in range(firsts[j], lasts[j]):
            x[j, rows[cell]] = values[cell]
    weighted = np.empty((2, count))
    for k in range(len(h)):
        for a in range(0, size, 2):
            for i in range(count):
                weighted[0, i], weighted[1, i] = h[k, i] * x[a, i], h[k, i] * x[a + 1, i]
            for b in range(0, min(a + 2, size), _PANEL):
                sums = _panel_sums(weighted, x, b)
                for cell in range(2 * _PANEL):
                    one, other = a + cell // _PANEL, b + cell % _PANEL
                    if other <= one < size:
                        gram[k, one, other] = sums[cell]
    _mirror(gram)
    return gram


@kernel
def _panel_sums(pair: Array, x: Array, first: int) -> tuple[float, ...]:
    """The products of two lines with `_PANEL` lines of x, each read once."""
    p, q, r, s = x[first], x[first + 1], x[first + 2], x[first + 3]
    ap = aq = ar = as_ = bp = bq = br = bs = 0.0
    for i in range(x.shape[1]):
        a, b = pair[0, i], pair[1, i]
        ap, aq, ar, as_ = ap + a * p[i], aq + a * q[i], ar + a * r[i], as_ + a * s[i]
        bp, bq, br, bs = bp + b * p[i], bq + b * q[i], br + b * r[i], bs + b * s[i]
    return ap, aq, ar, as_, bp, bq, br, bs


@kernel
def _mirror(gram: Array) -> None:
    for k in range(len(gram)):
        for one in range(gram.shape[1]):
            for other in range(one):
                gram[k, other, one] = gram[k, one, other]
