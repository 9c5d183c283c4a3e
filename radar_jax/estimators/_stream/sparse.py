"""A sparse block's products, in Numba. They cost its nonzeros.

Most columns hold a cell or two, and a loop over each would mispredict its end. So a product with
all the columns goes by rows, and only one with a few goes by columns.
"""

import functools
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
        return _column_scores(*self.cells, self.height, coefs)

    def gram(self, curvature: Array) -> Array:
        firsts, lasts, _, _ = self.cells
        if (lasts - firsts).sum() >= _FILLED * self.height * len(firsts):
            return _filled_gram(*self.cells, curvature)
        return _paired_gram(*_by_row(*self.cells, self.height), len(firsts), curvature)


class SparseBlock:
    """A `Block` of the columns that hold a cell or are `wanted`, whose `numbers` are in order.

    Only a column that every row holds is given an origin.
    """

    def __init__(self, x: Compressed, wanted: Array, *, centred: bool) -> None:
        self.numbers, self._starts, self.counts, places = _layout(x.indices, wanted, x.shape[1])
        columns, self.origin, is_shifted = _localised(*x[:3], places, self.counts, centred)
        values = _shifted(x.data, columns, self.origin) if is_shifted else x.data
        self._cells, self._height = (x.indptr, columns, values), x.shape[0]

    @functools.cached_property
    def _sorted(self) -> tuple[Array, Array]:
        return _by_column(*self._cells, self._starts)

    def scores(self, coefs: Array) -> Array:
        return _scores(*self._cells, coefs)

    def moments(self, curvature: Array, residual: Array) -> Array:
        return _moments(*self._cells, self.origin, curvature, residual)

    def gram(self, curvature: Array) -> Array:
        width = len(self.origin)
        if self._starts[-1] >= _FILLED * self._height * width:
            return self.narrowed(np.arange(width)).gram(curvature)
        return _paired_gram(*self._cells, width, curvature)

    def pull_back(self, residual: Array) -> Array:
        return _pull_back(*self._cells, len(self.origin), residual)

    def narrowed(self, chosen: Array) -> SparsePart:
        return SparsePart(self.columns(chosen), self._height)

    def columns(self, chosen: Array) -> Columns:
        return Columns(self._starts.take(chosen), self._starts[1:].take(chosen), *self._sorted)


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
def _localised(
    data: Array, indices: Array, starts: Array, places: Array, counts: Array, centred: bool
) -> tuple[Array, Array, bool]:
    """Each cell's column in the block, the origin, and whether any column has one."""
    columns, origin, is_shifted = np.empty_like(indices), np.zeros(len(counts)), False
    for cell in range(len(indices)):
        columns[cell] = places[indices[cell]]
    for cell in range(starts[1]):
        if centred and counts[columns[cell]] == len(starts) - 1:
            origin[columns[cell]], is_shifted = data[cell], True
    return columns, origin, is_shifted


@kernel
def _shifted(data: Array, columns: Array, origin: Array) -> Array:
    values = np.empty_like(data)
    for cell in range(len(data)):
        values[cell] = data[cell] - origin[columns[cell]]
    return values


@kernel
def _by_column(starts: Array, columns: Array, data: Array, firsts: Array) -> tuple[Array, Array]:
    rows, values, ends = np.empty(len(data), np.uint16), np.empty_like(data), firsts.copy()
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):
            j, value = columns[cell], data[cell]
            end = ends[j]
            rows[end], values[end], ends[j] = i, value, end + np.uint32(1)
    return rows, values


@kernel
def _by_row(
    firsts: Array, lasts: Array, rows: Array, data: Array, count: int
) -> tuple[Array, Array, Array]:
    starts = np.zeros(count + 1, np.uint64)
    for j in range(len(firsts)):
        for cell in range(firsts[j], lasts[j]):
            starts[rows[cell] + 1] += 1
    for i in range(count):
        starts[i + 1] += starts[i]
    columns, values = np.empty(starts[-1], np.uint32), np.empty(starts[-1], data.dtype)
    ends = starts.copy()
    for j in range(len(firsts)):
        for cell in range(firsts[j], lasts[j]):
            end = ends[rows[cell]]
            columns[end], values[end], ends[rows[cell]] = j, data[cell], end + np.uint64(1)
    return starts, columns, values


@kernel
def _scores(starts: Array, columns: Array, values: Array, coefs: Array) -> Array:
    scores = np.empty((2, coefs.shape[1], len(starts) - 1))
    for k in range(coefs.shape[1]):
        model, probe = coefs[0, k], coefs[1, k]
        for i in range(len(starts) - 1):
            one = other = 0.0
            for cell in range(starts[i], starts[i + 1]):
                one += model[columns[cell]] * values[cell]
                other += probe[columns[cell]] * values[cell]
            scores[0, k, i], scores[1, k, i] = one, other
    return scores


@ordered_kernel
def _column_scores(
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
    is_shifted = False
    for j in range(len(origin)):
        is_shifted |= origin[j] != 0
    for i in range(len(starts) - 1):
        for k in range(len(h)):
            terms[4 * k] = terms[4 * k + 1] = terms[4 * k + 2] = h[k, i]
            terms[4 * k + 3] = r[k, i]
        if len(h) == 1:  # a loop over one output would double the time
            for cell in range(starts[i], starts[i + 1]):
                column = columns[cell]
                powers = _powers(values[cell], origin[column] if is_shifted else 0.0)
                add_products(sums, column * four, terms, 0, powers)
            continue
        for cell in range(starts[i], starts[i + 1]):
            column = columns[cell]
            powers = _powers(values[cell], origin[column] if is_shifted else 0.0)
            for place in range(np.uint64(0), length, four):
                add_products(sums, column * length + place, terms, place, powers)
    return _by_kind(sums.reshape(len(origin), len(h), 4))


@kernel
def _powers(value: float, origin: float) -> tuple[float, float, float, float]:
    """What multiplies h, h, h and r in a cell's four moments."""
    x = np.float64(value)
    return np.float64(x != -origin), x, x * x, x


@ordered_kernel
def _by_kind(table: Array) -> Array:
    """From the axes (columns, outputs, 4) to their reverse."""
    moments = np.empty((4, table.shape[1], len(table)))
    for first in range(0, len(table), _BAND):
        band = range(np.uint64(first), np.uint64(min(first + _BAND, len(table))))
        for k in range(table.shape[1]):
            for j in band:
                for kind in range(4):
                    moments[kind, k, j] = table[j, k, kind]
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
def _paired_gram(starts: Array, columns: Array, cells: Array, width: int, h: Array) -> Array:
    """Each cell meets those before it in its row, whose columns are in order."""
    gram, one = np.zeros((len(h), width, width)), np.uint64(1)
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
    weighted = np.empty((_PANEL, count))
    for k in range(len(h)):
        for a in range(0, size, _PANEL):
            for line in range(_PANEL):
                for i in range(count):
                    weighted[line, i] = h[k, i] * x[a + line, i]
            for b in range(0, a + 1, _PANEL):
                sums = _panel_sums(weighted, x[b : b + _PANEL])
                for one in range(a, min(a + _PANEL, size)):
                    for other in range(b, min(b + _PANEL, one + 1)):
                        gram[k, one, other] = sums[one - a][other - b]
    _mirror(gram)
    return gram


@kernel
def _panel_sums(left: Array, right: Array) -> tuple[tuple[float, ...], ...]:
    """The products of four lines with four others, each read once."""
    a = b = c = d = (0.0, 0.0, 0.0, 0.0)
    for i in range(left.shape[1]):
        x = right[0, i], right[1, i], right[2, i], right[3, i]
        a, b = _plus(a, left[0, i], x), _plus(b, left[1, i], x)
        c, d = _plus(c, left[2, i], x), _plus(d, left[3, i], x)
    return a, b, c, d


@kernel
def _plus(
    sums: tuple[float, ...], w: float, x: tuple[float, ...]
) -> tuple[float, float, float, float]:
    return sums[0] + w * x[0], sums[1] + w * x[1], sums[2] + w * x[2], sums[3] + w * x[3]


@kernel
def _mirror(gram: Array) -> None:
    for k in range(len(gram)):
        for one in range(gram.shape[1]):
            for other in range(one):
                gram[k, other, one] = gram[k, one, other]
