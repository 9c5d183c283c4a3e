"""The quadratic on the cells that may move, and steps toward its penalised minimum.

The working set is solved on its Gram. For the other cells, the block's rows supply their own
cross terms, and the past acts through its diagonal and as one more row, at its mean.
"""

import numpy as np

from radar_jax.estimators._solver import Columns, Gram, Penalty, minimise, stacked
from radar_jax.estimators._stream.block import Block
from radar_jax.estimators._stream.cells import Cells
from radar_jax.estimators._stream.summary import Summary

Array = np.ndarray
_GRAM_SWEEPS = 5000
_SWEEPS = 2  # over groups in one turn, which the next carries on


class Quadratic:
    """`start` and `past` are on the `cells`. `rows` are a block and its h, if there is one."""

    def __init__(
        self, start: Summary, past: Summary, cells: Cells, rows: tuple[Block, Array] | None
    ) -> None:
        self.start, self.past, self.cells, self.x = start, past, cells, None
        self.gram, self.size, self.has_converged = Gram(start.gram), start.gram.shape[1], True
        if rows and cells.chosen is not None and not start.is_whole:
            is_chosen = np.zeros(cells.width, bool)
            is_chosen[cells.chosen] = True
            (block, h), chosen = rows, np.flatnonzero(is_chosen)
            self.x, self.places = block.by_column(chosen), chosen.searchsorted(cells.chosen)
            self.h, origin = np.column_stack([h, past.total]), block.origin[cells.chosen]
            self.mean, self.behind = start.mean - origin, past.mean - origin
            self.spare = (self.x.starts[self.places + 1] - 1).astype(int)
            squares = start.diagonal - past.diagonal + start.total[:, None] * self.mean**2
            places, mean, squares = (a[:, self.size :] for a in (self.places, self.mean, squares))
            terms = zip(
                places,
                *(a[:, None] for a in (self.h, mean, start.total, squares.clip(0))),
                strict=True,
            )
            self.others = [Columns(self.x, *each) for each in terms]

    def improved(self, point: Summary, penalty: Penalty, tolerance: Array) -> Summary:
        """The minimum if all the cells are in the working set, and otherwise a turn toward it."""
        inside, outside = np.s_[:, : self.size], np.s_[:, self.size :]
        problem = -point.pull[inside], point.coef[inside], _part(penalty, inside)
        found = minimise(self.gram, *problem, tolerance[inside], _GRAM_SWEEPS)
        self.has_converged = found.has_converged
        if point.is_whole:
            return point.at(found.weights, -found.gradient)
        held, start = self.past.diagonal[outside], point.coef[outside]
        gradient, penalty = -point.pull[outside] - held * start, _part(penalty, outside)
        penalty, tolerance = penalty._replace(l2=penalty.l2 + held), tolerance[outside]
        if self.x is None:
            alone = np.maximum(-gradient, 0) if penalty.positive else -gradient
            kept = np.maximum(1 - penalty.l1 / penalty.norms(alone), 0)
            coef = np.nan_to_num(kept * alone / penalty.l2)
        elif penalty.blocks is not None:
            # There is no working set. Outputs that are solved together must share the past's row.
            self.x.values[self.spare[0]] = shared = self.behind.mean(axis=0)
            mean = self.mean + (self.past.total / point.total)[:, None] * (shared - self.behind)
            hessian = Columns(self.x, self.places[0], self.h, mean, point.total)
            coef, gradient = minimise(hessian, gradient, start, penalty, tolerance, _SWEEPS)[:2]
        else:
            diagonal = np.concatenate([each.diagonal for each in self.others])
            terms = stacked(start, gradient, diagonal, penalty, tolerance)
            for k, step in enumerate(found.weights - point.coef[inside]):
                own = np.ascontiguousarray(terms[:, k])
                found.gradient[k] += self._swept(k, step, own, bool(penalty.positive))
                terms[:2, k] = own[:2]
            coef, gradient = terms[:2]
        pull = -np.concatenate([found.gradient, gradient + held * coef], axis=1)
        return point.at(np.concatenate([found.weights, coef], axis=1), pull)

    def _swept(self, k: int, step: Array, terms: Array, positive: bool) -> Array:
        """Sweep the other cells after the working set's step. Returns the rise of its gradient."""
        assert self.x
        self.x.values[self.spare[k]] = self.behind[k]
        places, mean = self.places[k, : self.size], self.mean[k, : self.size]
        self.x.add_to(moved := np.zeros(self.h.shape[1]), places, step)
        moved, shift = moved * self.h[k], self.start.total[k] * (mean @ step)
        effects = np.array([moved]), np.array([shift])
        self.others[k].sweep(terms, positive, np.arange(terms.shape[1]), 1, None, *effects)
        rise = self.x.products(places, effects[0][0] - moved)[0]
        return np.asarray(rise - (effects[1][0] - shift) * mean)


def _part(penalty: Penalty, index: tuple) -> Penalty:
    blocks = None if penalty.blocks is None else penalty.blocks[index]
    return Penalty(penalty.l1[index], penalty.l2[index], blocks, penalty.positive)
