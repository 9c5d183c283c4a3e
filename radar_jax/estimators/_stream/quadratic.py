"""The quadratic on the cells that may move, and steps toward its penalised minimum.

The working set is solved on its Gram. For the other cells, the block's rows supply their own
cross terms, and the past acts through its diagonal and as one more row, at its mean.
"""

import numpy as np

from radar_jax.estimators._solver import Columns, Gram, Penalty, minimise
from radar_jax.estimators._stream.block import Block
from radar_jax.estimators._stream.cells import Cells
from radar_jax.estimators._stream.summary import Summary

Array = np.ndarray
_GRAM_SWEEPS = 5000
_ROW_SWEEPS = 2  # in one turn, which the next carries on


class Quadratic:
    """`start` and `past` are on the `cells`. `rows` are a block and its h, if there is one."""

    def __init__(
        self, start: Summary, past: Summary, cells: Cells, rows: tuple[Block, Array] | None
    ) -> None:
        self.start, self.past, self.cells, self.x = start, past, cells, None
        self.gram, self.size, self.has_converged = Gram(start.gram), start.gram.shape[1], True
        if rows and cells.chosen is not None and not start.is_whole:
            (block, h), (chosen, places) = rows, np.unique(cells.chosen, return_inverse=True)
            self.x, self.places = block.by_column(chosen), places.reshape(cells.chosen.shape)
            self.h, origin = np.column_stack([h, past.total]), block.origin[cells.chosen]
            self.mean, self.behind = start.mean - origin, past.mean - origin

    def improved(self, point: Summary, penalty: Penalty, tolerance: Array) -> Summary:
        """The minimum if all the cells are in the working set, and otherwise a turn toward it."""
        inside, outside = np.s_[:, : self.size], np.s_[:, self.size :]
        terms = -point.pull[inside], point.coef[inside], _part(penalty, inside)
        found = minimise(self.gram, *terms, tolerance[inside], _GRAM_SWEEPS)
        self.has_converged = found.has_converged
        if point.is_whole:
            return point.at(found.weights, -found.gradient)
        coef, pull = point.coef.copy(), point.pull.copy()
        coef[inside], pull[inside] = found.weights, -found.gradient
        self._pass_on(coef - point.coef, inside, pull, outside)
        is_coupled = penalty.blocks is not None
        for own in [slice(None)] if is_coupled else [slice(k, k + 1) for k in range(len(coef))]:
            index = own, outside[1]
            state = coef[index], pull[index], _part(penalty, index), tolerance[index]
            coef[index], pull[index] = self._outside(index, point.total[own], *state)
        self._pass_on(coef - point.coef, outside, pull, inside)
        return point.at(coef, pull)

    def _outside(
        self, index: tuple, total: Array, start: Array, pull: Array, penalty: Penalty, tol: Array
    ) -> tuple[Array, Array]:
        held = self.past.diagonal[index]
        gradient, penalty = -pull - held * start, penalty._replace(l2=penalty.l2 + held)
        if self.x is None:
            alone = np.maximum(-gradient, 0) if penalty.positive else -gradient
            kept = np.maximum(1 - penalty.l1 / penalty.norms(alone), 0)
            coef = np.nan_to_num(kept * alone / penalty.l2)
            return coef, -gradient - held * coef
        places, h, behind = self.places[index][0], self.h[index[0]], self.behind[index]
        # Outputs that are solved together must share the past's row.
        self.x.values[self.x.starts[places + 1] - 1] = shared = behind.mean(axis=0)
        mean = self.mean[index] + (h[:, -1] / total)[:, None] * (shared - behind)
        hessian = Columns(self.x, places, h, mean, total)
        found = minimise(hessian, gradient, start, penalty, tol, _ROW_SWEEPS)
        return found.weights, -found.gradient - held * found.weights

    def _pass_on(self, change: Array, source: tuple, pull: Array, target: tuple) -> None:
        """Take from the pull of some cells what the change of others has explained."""
        if self.x is None or not self.size:
            return
        for k, (step, places) in enumerate(zip(change[source], self.places, strict=True)):
            moves = np.zeros(self.h.shape[1])
            self.x.add_to(moves, places[source[1]], step)
            moves[-1] = self.behind[source][k] @ step
            moves = self.h[k] * (moves - self.mean[source][k] @ step)
            past, moves[-1] = moves[-1] * self.behind[target][k], 0
            pull[target][k] -= self.x.products(places[target[1]], moves)[0] + past


def _part(penalty: Penalty, index: tuple) -> Penalty:
    blocks = None if penalty.blocks is None else penalty.blocks[index]
    return Penalty(penalty.l1[index], penalty.l2[index], blocks, penalty.positive)
