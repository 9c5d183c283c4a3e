"""What is kept of past rows: for each output, a quadratic that stands in for their loss.

It is centred on the columns' means, which takes the intercept out. Its curvature is whole among
the columns of a working set, and diagonal elsewhere. Summaries of different rows add up.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from radar_jax.estimators._rows import places_among

Array = np.ndarray
_BY_COLUMN = "coef", "pull", "mean", "diagonal", "presence"
_SUMS = "total", "weight", "squares", "variance", "pull", "diagonal", "presence", "rows", "gram"


class Summary(NamedTuple):
    """The quadratic, as seen from the model `coef`. Outputs are on the first axis.

    A row has the residual r and the curvature h, which both carry its weight.
    """

    columns: Array  # those that it holds, in order
    rows: float
    presence: Array  # for each column, the rows in which it is not zero
    weight: Array
    total: Array  # Σ h
    variance: Array  # of Σ r; for the squared loss, were the noise 1
    squares: Array  # Σ r² / h: twice the quadratic's value
    level: Array  # the score at the columns' means
    coef: Array
    pull: Array  # Σ r (x − mean): minus the quadratic's gradient
    mean: Array
    diagonal: Array  # Σ h (x − mean)²
    working: Array  # for each output, the places among `columns` of those in `gram`, in order
    gram: Array  # Σ h (x − mean)(x − mean)ᵀ, over the rows since both columns joined

    @staticmethod
    def empty(columns: Array, coef: Array, intercept: Array) -> "Summary":
        """A model, and no rows."""
        none, nothing = np.zeros(len(coef)), np.zeros(coef.shape)
        working = np.zeros((len(coef), 0), np.int64), np.zeros((len(coef), 0, 0))
        sums = np.zeros(len(columns)), none, none, none, none
        return Summary(columns, 0.0, *sums, intercept, coef, nothing, nothing, nothing, *working)

    @property
    def is_whole(self) -> bool:
        return bool(self.working.shape[1] == self.coef.shape[1])

    @property
    def members(self) -> tuple[Array, Array]:
        """The index of the working set's cells."""
        return np.arange(len(self.total))[:, None], self.working

    def score_at(self, point: Array | float) -> Array:
        return np.asarray(self.level + np.vecdot(point - self.mean, self.coef))

    def on(self, columns: Array) -> "Summary":
        """On other columns, which include its working set. New ones were zero in all its rows."""
        if np.array_equal(columns, self.columns):
            return self
        sources = places_among(self.columns, columns).astype(int)
        fields: Any = {name: padded(getattr(self, name)).take(sources, -1) for name in _BY_COLUMN}
        working = columns.searchsorted(self.columns[self.working])
        return self._replace(columns=columns, working=working, **fields)

    def within(self, working: Array) -> "Summary":
        """With another working set. A column that joins it brings only its diagonal."""
        if np.array_equal(working, self.working):
            return self
        gram = np.zeros((*working.shape, working.shape[1]))
        for k, (old, new) in enumerate(zip(self.working, working, strict=True)):
            if len(old) and self.rows:
                places = old.searchsorted(new).clip(max=len(old) - 1)
                stays = old[places] == new
                np.multiply(self.gram[k].take(places, 0).take(places, 1), stays, out=gram[k])
                gram[k][~stays] = 0
            np.einsum("ii->i", gram[k])[:] = self.diagonal[k, new]
        return self._replace(working=working, gram=gram)

    def only(self, cells: Array) -> "Summary":
        """On each output's `cells`, which begin with the working set and hold all of the model."""
        index = cells + len(self.columns) * np.arange(len(cells))[:, None]
        fields = {name: getattr(self, name).take(index) for name in _BY_COLUMN[:4]}
        first = np.tile(np.arange(self.working.shape[1]), (len(cells), 1))
        shared = {"columns": self.columns[cells], "presence": self.presence[cells]}
        return self._replace(working=first, **fields, **shared)

    def diagonal_only(self) -> "Summary":
        return self._replace(working=self.working[:, :0], gram=self.gram[:, :0, :0])

    def times(self, change: Array) -> Array:
        """The product with the curvature."""
        product = self.diagonal * change
        product[self.members] = (self.gram @ change[self.members][..., None])[..., 0]
        return np.asarray(product)

    def at(self, coef: Array, pull: Array | None = None) -> "Summary":
        """The same quadratic as seen from another model, whose `pull` may be known."""
        if coef is self.coef:
            return self
        change = coef - self.coef
        pull = self.pull - self.times(change) if pull is None else pull
        squares = self.squares - np.vecdot(change, self.pull + pull)
        return self._replace(coef=coef, pull=pull, squares=squares)

    def discounted(self, keep: Array, remembered: float = 1.0) -> "Summary":
        """Each output's rows weigh `keep` times as much; a share of them is `remembered`."""
        if remembered == 1 and (keep == 1).all():
            return self
        sums = {name: (getattr(self, name).T * keep).T for name in _SUMS[:3] + _SUMS[4:6]}
        return self._replace(
            rows=remembered * self.rows,
            presence=remembered * self.presence,
            variance=keep**2 * self.variance,
            gram=keep[:, None, None] * self.gram,
            **sums,
        )

    def stretched(self, times: float) -> "Summary":
        """The same evidence for scores that are so many times as large."""
        powers = dict.fromkeys(("total", "variance", "diagonal", "gram"), -2)
        powers |= {"coef": 1, "level": 1, "pull": -1}
        return self._replace(**{name: getattr(self, name) * times**p for name, p in powers.items()})

    def plus(self, other: "Summary") -> "Summary":
        """Chan's update, for two that have the same columns, working set and model."""
        if not self.rows:
            return other
        sums = {name: getattr(self, name) + getattr(other, name) for name in _SUMS}
        share, gap = other.total / sums["total"], other.mean - self.mean
        rise, between = other.level - self.level, self.total * share
        misfit, weighted = rise - np.vecdot(gap, self.coef), between[:, None] * gap
        sums["squares"] += between * misfit**2
        sums["pull"] += weighted * misfit[:, None]
        sums["diagonal"] += weighted * gap
        add_outer(sums["gram"], between, gap[self.members])
        mean = self.mean + share[:, None] * gap
        return self._replace(level=self.level + share * rise, mean=mean, **sums)


def padded(values: Array) -> Array:
    """With a last column of zeros."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)


def add_outer(grams: Array, scales: Array, vectors: Array) -> None:
    """Add scale · vector vectorᵀ to each output's Gram, in place."""
    for gram, scale, vector in zip(grams, scales, vectors, strict=True):
        if len(vector):
            blas.dger(scale, vector, vector, a=gram.T, overwrite_a=True)
