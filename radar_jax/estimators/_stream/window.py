"""A block's loss, and the quadratic that stands in for it at the latest model."""

import numpy as np

from radar_jax.estimators._losses import Loss
from radar_jax.estimators._rows import Rows, places_among
from radar_jax.estimators._stream import expansion
from radar_jax.estimators._stream.block import Block, DenseBlock, SparseBlock
from radar_jax.estimators._stream.cells import Cells, largest_working
from radar_jax.estimators._stream.columns import held_columns
from radar_jax.estimators._stream.summary import Summary, add_outer, padded

Array = np.ndarray
_FORETOLD = 0.03  # of the loss: the most by which a quadratic may misjudge a step
_HALVINGS = 30
_LIGHT = 0.3  # of the mean curvature: most rows have less for any one of several classes
_FEWEST_JUDGES = 500  # rows: fewer may hold no mistake by chance
_BOLDER, _BOLDEST, _CLEARLY = 1.4, 2.5, 0.05  # a step, a block's last step, and a share of the loss


class Window:
    """`own` is the quadratic, without cross terms. `model` has been given the block's columns."""

    def __init__(self, rows: Rows, loss: Loss, model: Summary, *, centred: bool) -> None:
        self.rows, self.loss, self.centred = rows, loss, centred
        self.targets = np.ascontiguousarray(rows.targets.T)
        self.block: Block
        for precise in (rows.x.shape[1] <= largest_working(len(self.targets)), True):
            if rows.is_sparse:
                self.block = SparseBlock(rows, held_columns(rows.x, model), centred=centred)
            else:
                self.block = DenseBlock(rows, centred=centred, precise=precise)
            self.model: Summary = model.on(self.block.columns)
            self.move_to(self.model)
            if np.isfinite(self.own.diagonal).all():
                break

    def scores_of(self, model: Summary) -> Array:
        at_origin = model.score_at(self.block.origin)[:, None]
        return np.asarray(self.block.scores(model.coef) + at_origin)

    def level_of(self, scores: Array) -> Array:
        return np.asarray(np.vecdot(self.h, scores) / self.own.total)

    def losses(self, scores: Array) -> Array:
        return np.asarray(self.loss.value(scores.T, self.targets.T) * self.rows.weights)

    def gains(self, model: Summary, change: Array, noise: Array) -> Array:
        """What each row's misfit would fall by, if an earlier model changed so."""
        change = padded(change).take(places_among(model.columns, self.block.columns), axis=1)
        moves = self.scores_of(self.model._replace(coef=change, level=np.zeros(len(change))))
        return np.asarray((1 / noise) @ (moves * (2 * self.r - self.h * moves)))

    def boldness(self, is_fresh: Array) -> float:
        """The multiple of the scores that predicts new rows best, if that is clearly better.

        Where classes are separable, all their scores must grow together, and a quadratic for each
        class alone would resist that.
        """
        if self.loss.name != "multinomial" or is_fresh.sum() < _FEWEST_JUDGES:
            return 1.0
        times, loss = 1.0, self.row_losses[is_fresh].sum()
        while times < _BOLDEST:
            before, loss = loss, self.losses(_BOLDER * times * self.scores)[is_fresh].sum()
            if not loss < (1 - _CLEARLY) * before:
                break
            times *= _BOLDER
        return times

    def expand(self, scores: Array) -> tuple[Array, Array]:
        r, h = expansion.expand(self.loss, scores, self.targets)
        self.scores, self.r, self.h = scores, r * self.rows.weights, h * self.rows.weights
        return self.r, self.h

    def move_to(self, model: Summary, scores: Array | None = None) -> None:
        """Expand the loss at this model."""
        block, (_, _, weights, counts) = self.block, self.rows
        r, h = self.expand(self.scores_of(model) if scores is None else scores)
        self.row_losses = self.losses(self.scores)
        total = h.sum(axis=1)
        lift = self.centred * r.sum(axis=1) / total  # the intercept's own step
        r = r - h * lift[:, None]
        first, second, pull = block.moments(h, r)
        self.offset = offset = first * (self.centred / total)[:, None]
        is_unscaled = self.loss.name in ("huber", "poisson")
        self.own = Summary(
            block.columns,
            rows=float(counts.sum()),
            presence=block.presence,
            weight=np.full(len(h), weights.sum()),
            total=total,
            variance=np.vecdot(r, r / counts) if is_unscaled else h @ (weights / counts),
            squares=np.vecdot(r, r / h),
            level=model.score_at(block.origin) + np.vecdot(offset, model.coef) + lift,
            coef=model.coef,
            pull=pull,
            mean=block.origin + offset,
            diagonal=np.maximum(second - first * offset, 0),
            working=model.working[:, :0],
            gram=model.gram[:, :0, :0],
        )

    def with_gram(self, cells: Cells) -> Summary:
        """The quadratic on some cells. The lightest dense rows may bring only their diagonal."""
        working, size, h, offset = cells.working, cells.working.shape[1], self.h, self.offset
        is_thinned = cells.chosen is not None and not self.rows.is_sparse
        if is_thinned:
            is_heavy = h >= _LIGHT * h.mean(axis=1, keepdims=True)
            is_thinned = size < is_heavy.sum(axis=1).min() < self.rows.size
        if is_thinned:
            h = h * is_heavy
            offset = self.centred * self.block.pull(h) / h.sum(axis=1, keepdims=True)
        own = self.own._replace(working=working, gram=self.block.grams(working, h))
        add_outer(own.gram, -h.sum(axis=1), offset[own.members])
        own = cells.of(own)
        diagonal = np.einsum("kii->ki", own.gram)
        diagonal[:] = np.maximum(diagonal, own.diagonal[:, :size] if is_thinned else 0)
        return own._replace(diagonal=np.hstack([diagonal, own.diagonal[:, size:]]))

    def step(self, start: Summary, coef: Array, size: float) -> tuple[Summary, Array, bool]:
        """Go toward `coef` as far as lowers the loss. `size` is the step's square in the curvature.

        Returns the model there, the scores' moves, and whether the quadratic foretold their gain.
        """
        model = start._replace(coef=coef)
        moves = self.scores_of(model) - self.scores
        if self.loss.name == "squared_error":
            return model, moves, True
        slope, bend = np.vdot(self.r, moves), np.vdot(self.h, moves**2)
        before, length = self.row_losses.sum(), 1.0
        for _ in range(_HALVINGS):
            after = self.losses(self.scores + length * moves).sum()
            error = after - before + length * (slope - length * bend / 2)
            # The quadratic and the penalty together promise at least this, but for the tenth.
            if error <= 0.9 * length * (1 - length / 2) * max(size, bend) + 1e-12 * before:
                break
            length /= 2
        if length == 1:
            chance = (start.variance / start.total).mean() / 2
            return (
                model,
                moves,
                abs(error) <= _FORETOLD * after * start.rows / self.own.rows + chance,
            )
        coef, moves = start.coef + length * (coef - start.coef), length * moves
        level = self.level_of(self.scores + moves) + np.vecdot(start.mean - self.own.mean, coef)
        return start._replace(coef=coef, level=self.centred * level), moves, False

    def explained(self, whole: Summary, past: Summary, coef: Array, moves: Array) -> Array:
        """The pull that this block and the past lose when the model moves to `coef`."""
        change, origin = coef - whole.coef, self.block.origin
        if self.centred:  # the intercept's own step is not part of it
            level = np.vecdot(self.own.mean - whole.mean, change)
            moves = moves + (level - self.level_of(moves))[:, None]
        lost = self.block.pull(self.h * moves)
        if past.rows:
            behind = past.total * np.vecdot(past.mean - whole.mean, change)
            lost += past.times(change) + behind[:, None] * (past.mean - origin)
        return lost
