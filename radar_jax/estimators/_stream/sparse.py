"""A sparse block's products, in Numba. It is sorted by column once, and costs its nonzeros."""

import dataclasses

import numpy as np

from radar_jax.estimators._compiled import kernel, ordered_kernel
from radar_jax.estimators._rows import Compressed
from radar_jax.estimators._stream.block import Columns

Array = np.ndarray
_FILLED = 0.25  # the share of cells from which a product of dense columns beats one of pairs
_PANEL = 4  # columns on each side of a dense product, whose sums all fit in registers


@dataclasses.dataclass
class SparseBlock:
    """A `Block` of some columns. Only a column that every row holds is given an origin."""

    cells: Columns
    origin: Array
    counts: Array
    count: int  # of rows

    @staticmethod
    def of(x: Compressed, wanted: Array, *, centred: bool) -> tuple["SparseBlock", Array]:
        """The block of the columns that hold a cell or are `wanted`, and those columns in order."""
        columns, starts, counts, ends = _layout(x.indices, wanted, x.shape[1])
        rows, values = _by_column(x.indptr, x.indices, x.data, ends)
        origin = _shift(starts, values, x.shape[0] if centred else -1)
        cells = Columns(starts[:-1], starts[1:], rows, values)
        return SparseBlock(cells, origin, counts, x.shape[0]), columns

    def scores(self, coefs: Array) -> Array:
        return _scores(*self.cells, self.count, coefs)

    def moments(self, curvature: Array, residual: Array) -> Array:
        return _moments(*self.cells, self.origin, curvature, residual)

    def gram(self, curvature: Array) -> Array:
        is_filled = self.counts.sum() >= _FILLED * self.count * len(self.counts)
        return (_filled_gram if is_filled else _paired_gram)(*self.cells, curvature)

    def pull_back(self, residual: Array) -> Array:
        return _pull_back(*self.cells, residual)

    def narrowed(self, chosen: Array) -> "SparseBlock":
        origin, counts = self.origin[chosen], self.counts[chosen]
        return SparseBlock(self.columns(chosen), origin, counts, self.count)

    def columns(self, chosen: Array) -> Columns:
        firsts, lasts, rows, values = self.cells
        return Columns(firsts[chosen], lasts[chosen], rows, values)


@kernel
def _layout(indices: Array, wanted: Array, width: int) -> tuple[Array, Array, Array, Array]:
    """The block's columns, their starts and counts, and the starts again by column number."""
    ends, mark = np.zeros(width, np.uint32), np.uint32(2**31)
    for j in wanted:
        ends[j] = mark
    for j in indices:
        ends[j] += np.uint32(1)
    columns, size = np.empty(min(len(indices) + len(wanted), width) + 1, np.int64), np.uint64(0)
    for j in range(width):
        columns[size] = j
        size += np.uint64(ends[j] != 0)  # an absent column is overwritten: no branch
    starts, counts = np.zeros(np.int64(size) + 1, np.uint32), np.empty(size, np.uint16)
    end = np.uint32(0)
    for place in range(len(counts)):
        column = np.uint64(columns[place])
        counts[place], ends[column] = ends[column] & ~mark, end
        end = np.uint32(end + counts[place])
        starts[place + 1] = end
    return columns[:size], starts, counts, ends


@kernel
def _by_column(starts: Array, indices: Array, data: Array, ends: Array) -> tuple[Array, Array]:
    rows, values = np.empty(len(data), np.uint16), np.empty(len(data), data.dtype)
    for i in range(len(starts) - 1):
        for cell in range(starts[i], starts[i + 1]):
            j, value = indices[cell], data[cell]
            end = ends[j]
            rows[end], values[end], ends[j] = i, value, end + np.uint32(1)
    return rows, values


@kernel
def _shift(starts: Array, values: Array, full: int) -> Array:
    """Take from each column of `full` cells its first, and return what was taken."""
    origin = np.zeros(len(starts) - 1)
    for j in range(len(origin)):
        if starts[j + 1] - starts[j] == full:
            origin[j] = first = values[starts[j]]
            for cell in range(starts[j], starts[j + 1]):
                values[cell] -= first
    return origin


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


@ordered_kernel
def _moments(
    firsts: Array, lasts: Array, rows: Array, values: Array, origin: Array, h: Array, r: Array
) -> Array:
    moments = np.empty((4, len(h), len(firsts)))
    for j in range(len(firsts)):
        zero = -origin[j]
        for k in range(len(h)):
            present = first = second = pull = 0.0
            for cell in range(firsts[j], lasts[j]):
                i, x = rows[cell], np.float64(values[cell])
                weighted = h[k, i] * x
                present += h[k, i] if x != zero else 0.0
                first += weighted
                second += weighted * x
                pull += r[k, i] * x
            moments[0, k, j], moments[1, k, j] = present, first
            moments[2, k, j], moments[3, k, j] = second, pull
    return moments


@ordered_kernel
def _pull_back(firsts: Array, lasts: Array, rows: Array, values: Array, r: Array) -> Array:
    sums = np.empty((len(r), len(firsts)))
    for j in range(len(firsts)):
        for k in range(len(r)):
            pull = 0.0
            for cell in range(firsts[j], lasts[j]):
                pull += r[k, rows[cell]] * values[cell]
            sums[k, j] = pull
    return sums


@kernel
def _paired_gram(firsts: Array, lasts: Array, rows: Array, values: Array, h: Array) -> Array:
    """Each cell meets those of its row in the columns before it."""
    size, starts = len(firsts), np.zeros(h.shape[1] + 1, np.uint32)
    for j in range(size):
        for cell in range(firsts[j], lasts[j]):
            starts[rows[cell] + 1] += 1
    for i in range(h.shape[1]):
        starts[i + 1] += starts[i]
    ends, gram = starts.copy(), np.zeros((len(h), size, size))
    columns, earlier = np.empty(starts[-1], np.uint16), np.empty(starts[-1])
    for j in range(size):
        for cell in range(firsts[j], lasts[j]):
            i, x = rows[cell], values[cell]
            columns[ends[i]], earlier[ends[i]] = j, x
            ends[i] += 1
            for k in range(len(h)):
                weighted = h[k, i] * x
                for other in range(starts[i], ends[i]):
                    gram[k, j, columns[other]] += weighted * earlier[other]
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
