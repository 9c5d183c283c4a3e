"""Going on from a fitted model."""

from typing import NamedTuple

import numpy as np

from radar_jax.estimators._stream.summary import Summary
from radar_jax.estimators._stream.window import Window

Array = np.ndarray
_DISTRUST = 1.1  # a start that loses this much more than a constant is worth no rows


class Start(NamedTuple):
    """A model to go on from, and the number of rows that it is worth."""

    columns: Array
    coef: Array  # of shape (outputs, columns)
    intercept: Array
    rows: float

    def as_past(self, window: Window, constant_loss: float, half_life: float) -> Summary:
        """The model, taken for the solution on so many earlier rows like the block's."""
        model, own = Summary.empty(*self[:3]).on(window.block.columns), window.own
        if not window.losses(window.scores_of(model)).sum() <= _DISTRUST * constant_loss:
            return model
        times, is_squared = (
            min(self.rows, half_life) / own.rows,
            window.loss.name == "squared_error",
        )
        noise = (own.squares / own.rows if is_squared else own.variance / own.total)[:, None]
        # A column that the block lacks gets the evidence that a coefficient just admitted has.
        is_unseen = (model.coef != 0) & (own.presence < 2)
        diagonal = np.where(is_unseen, noise / model.coef**2, times * own.diagonal)
        return own.discounted(np.full(len(own.total), times), times)._replace(
            coef=model.coef,
            level=model.score_at(own.mean),
            variance=times * own.variance,
            diagonal=diagonal,
            presence=np.where(is_unseen.any(axis=0), max(times, 2), times * own.presence),
            pull=np.sign(model.coef) * np.sqrt(noise * diagonal),  # which the penalty held back
        )
