"""One penalty's problem on a finite pool of rows, for several folds at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from radar_jax._engine import core, norms
from radar_jax._engine.pytrees import Tree
from radar_jax._rules.accelerated import AcceleratedRule
from radar_jax.estimators._fit.gram import Gram, cost_in_passes
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._matrix import Matrix, Scaling, Standardised, as_float, blocks
from radar_jax.estimators._structure import Structure

_SMALLEST_SET = 256
_FINEST = 1e-11  # the smallest tolerance on a standardised gradient
_FINEST_IN_FLOAT32 = 1e-5  # below this, products with a float32 matrix are taken in float64
_COPY_CELLS = 2**22  # a working set this small is copied even if it is the whole matrix


class Model(NamedTuple):
    """Standardised coefficients, one set for each fold."""

    features: np.ndarray  # the working set; every other coefficient is zero
    weights: np.ndarray  # (working set, folds, outputs)
    intercepts: np.ndarray  # (folds, outputs)


class Pool:
    """Solves on a working set of columns, and widens it until no other column wants to enter."""

    def __init__(
        self,
        x: Matrix,
        rows: np.ndarray,
        scaling: Scaling,
        targets: np.ndarray,
        shares: np.ndarray,
        *,
        loss: Loss,
        structure: Structure,
        penalty_weights: np.ndarray,
        fit_intercept: bool,
    ) -> None:
        """`shares` has shape (rows, folds): each row's weight in each fold's loss."""
        self.x, self.rows, self.scaling = x, rows, scaling
        self.targets, self.shares = targets[:, None, :], shares[:, :, None]
        self.loss, self.structure, self.fit_intercept = loss, structure, fit_intercept
        self.penalty_weights = penalty_weights
        self.passes, self.least_dtype = 0, "float32"
        self.model = Model(
            np.zeros(0, int),
            np.zeros((0, shares.shape[1], structure.outputs)),
            np.zeros((shares.shape[1], structure.outputs)),
        )
        self.scores = np.zeros((len(rows), *self.model.intercepts.shape))
        self.curvature = np.ones(shares.shape[1])
        self._survey()

    def solve(self, penalty: float, tolerance: float, max_passes: int) -> bool:
        """Move `model` to the solution. `tolerance` is on the gradient, in the penalty's units."""
        last_pass = self.passes + max_passes
        is_fine = tolerance * self.penalty_weights.min() < _FINEST_IN_FLOAT32
        self.least_dtype = "float64" if is_fine else "float32"
        while True:
            self._descend(self._working_set(penalty), penalty, tolerance, last_pass)
            self._survey()
            excess = self.appeal - penalty - np.maximum(tolerance, _FINEST / self.penalty_weights)
            if self.passes >= last_pass:
                return False
            if np.all(np.delete(excess, self.model.features) <= 0):
                return True

    def extrapolate(self, earlier: Model, share: float) -> None:
        """Go on from `model` by a share of the move since `earlier`, as a start for `solve`."""
        features, weights, intercepts = self.model
        ahead = weights + share * (weights - _aligned(earlier, features, len(features)))
        intercepts = intercepts + share * (intercepts - earlier.intercepts)
        self.model = Model(features, np.where(ahead * weights > 0, ahead, 0), intercepts)

    def _survey(self) -> None:
        """Find, for every column, the penalty below which it would enter."""
        slopes = self._slopes(self.scores)
        pull = _WholeMatrix(self.x, self.rows, self.scaling, self.least_dtype).pull_back(slopes)
        sizes = self.structure.sizes(pull.reshape(-1, *self.scores.shape[1:]))
        self.appeal = sizes / self.penalty_weights

    def _slopes(self, scores: np.ndarray) -> np.ndarray:
        return (self.shares * self.loss.slope(scores, self.targets)).reshape(len(scores), -1)

    def _working_set(self, penalty: float) -> np.ndarray:
        width = self.x.shape[1]
        if self.structure.groups is not None:
            return np.arange(width)  # one grouping, so one compilation
        active = self.model.features[self.model.weights.any(axis=(1, 2))]
        appeal = self.appeal.copy()
        appeal[active] = np.inf
        wanted = min(int(np.sum(appeal > 0.9 * penalty)), 2 * len(active) + _SMALLEST_SET)
        size = min(_capacity(max(wanted, len(self.model.features))), width)
        return np.sort(np.argpartition(-appeal, size - 1)[:size])

    def _descend(self, features: np.ndarray, penalty: float, tolerance: float, limit: int) -> None:
        count, layout = len(features), self.model.intercepts.shape
        # Padding lets sets of many sizes share one compiled step.
        size = count if self.structure.groups is not None else _capacity(count)
        weights = _aligned(self.model, features, size)
        scales = np.pad(self.penalty_weights[features], (0, size - count), constant_values=1)
        scales = self.structure.per_magnitude(scales)
        tolerances = np.maximum(tolerance * scales, _FINEST)
        settings = jax.device_put(
            ((penalty * scales, np.zeros(())), (tolerances, tolerances.min()))
        )
        matrix = self._restricted(features)

        def scores(weights: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
            products = matrix.scores(weights[:count].reshape(count, -1))
            return np.asarray(products.reshape(-1, *layout) + intercepts)

        def from_rows(weights: np.ndarray, intercepts: np.ndarray) -> tuple[np.ndarray, ...]:
            slopes = self._slopes(scores(weights, intercepts))
            pull = matrix.pull_back(slopes).reshape(count, *layout)
            return pull, slopes.sum(axis=0).reshape(layout)

        # A Gram matrix is built only once the passes have cost as much as it will.
        switch = self.passes + cost_in_passes(len(self.rows), count, layout[0])
        is_quadratic = self.loss.name == "squared_error" and not sparse.issparse(self.x)
        geometry, query = self.structure.geometry(), (weights, self.model.intercepts)
        state, gradient = _start(geometry, query, self.curvature), from_rows
        while True:
            if is_quadratic and gradient is from_rows and self.passes >= switch:
                moments = self.scaling, self.targets[:, 0], self.shares[:, :, 0]
                gradient = Gram.of(self.x, self.rows, features, *moments).gradient
            pull = np.zeros_like(weights)
            pull[:count], intercept_pull = gradient(query[0][:count], query[1])
            grads = pull, self.fit_intercept * intercept_pull
            state, query, violation = _step(geometry, settings, state, grads)
            query = np.asarray(query[0]), np.asarray(query[1])
            self.passes += 1
            if np.asarray(violation).max() <= 1 or self.passes >= limit:
                break
        if np.any(state.skipped):
            raise FloatingPointError("The gradient overflowed: X or y holds values too extreme.")
        weights, intercepts = jax.device_get(state.memory.estimate)
        self.model = Model(features, weights.swapaxes(0, 1)[:count], intercepts)
        self.scores = scores(self.model.weights, intercepts)
        self.curvature = np.array(state.memory.curvature)

    def _restricted(self, features: np.ndarray) -> "Standardised | _WholeMatrix":
        centre, factor = self.scaling.centre[features], self.scaling.factor[features]
        offsets = np.flatnonzero(np.isin(features, self.scaling.offset_columns))
        if sparse.issparse(self.x):
            part = as_float(self.x[:, features].tocsr(), self.least_dtype)
            return Standardised(part, Scaling(centre, factor, offsets))
        if len(self.rows) * len(features) > max(_COPY_CELLS, self.x.nbytes // 32):
            return _WholeMatrix(self.x, self.rows, self.scaling, self.least_dtype, features)
        centred = self.x[np.ix_(self.rows, features)] - centre
        return Standardised(centred, Scaling(np.zeros_like(centre), factor, offsets[:0]))


class _WholeMatrix(NamedTuple):
    """Products that read the user's matrix in place, a block of rows at a time."""

    x: Matrix
    rows: np.ndarray
    scaling: Scaling
    least_dtype: str
    features: np.ndarray | slice = slice(None)

    def scores(self, weights: np.ndarray) -> np.ndarray:
        wide = np.zeros((self.x.shape[1], weights.shape[1]))
        wide[self.features] = weights
        return np.concatenate(self._each(lambda _, block: block.scores(wide)))

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        if sparse.issparse(self.x):
            return Standardised(as_float(self.x, self.least_dtype), self.scaling).pull_back(slopes)
        total = np.zeros((self.x.shape[1], slopes.shape[1]))
        self._each(lambda place, block: np.add(total, block.pull_back(slopes[place]), out=total))
        return total[self.features]

    def _each(self, work: Callable[[slice, Standardised], np.ndarray]) -> list[np.ndarray]:
        return [
            work(place, Standardised(as_float(part, self.least_dtype), self.scaling))
            for place, part in blocks(self.x, self.rows)
        ]


def _aligned(model: Model, features: np.ndarray, size: int) -> np.ndarray:
    """The model's weights on another working set, padded to `size`."""
    weights = np.zeros((size, *model.intercepts.shape))
    _, new, old = np.intersect1d(features, model.features, return_indices=True)
    weights[new] = model.weights[old]
    return weights


def _capacity(count: int) -> int:
    size = _SMALLEST_SET
    while size < count:
        size *= 4
    return size


_FOLD_AXES = (1, 0)  # in the pair of weights and intercepts


@functools.partial(jax.jit, static_argnums=0)
def _start(geometry: norms.Geometries, params: Tree, curvature: jax.Array) -> core.State:
    def start(params: Tree, curvature: jax.Array) -> core.State:
        state = core.init(AcceleratedRule(geometry, None, None), params)
        return state._replace(memory=state.memory._replace(curvature=curvature))

    return jax.vmap(start, in_axes=(_FOLD_AXES, 0))(params, curvature)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def _step(geometry: norms.Geometries, settings: Tree, state: core.State, grads: Tree) -> Tree:
    rule = AcceleratedRule(geometry, *settings)

    def step(state: core.State, grads: Tree) -> Tree:
        state = core.step(rule, state, grads)
        return state, rule.query(state), state.memory.violation

    return jax.vmap(step, in_axes=(0, _FOLD_AXES), out_axes=(0, _FOLD_AXES, 0))(state, grads)
