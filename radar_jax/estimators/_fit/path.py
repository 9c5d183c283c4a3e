"""`fit`: lower the penalty epoch by epoch, down to a given value or to where validation says."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from radar_jax.estimators._fit import columns as column_statistics
from radar_jax.estimators._fit.pool import Pool
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._matrix import Matrix, Scaling, as_float
from radar_jax.estimators._structure import Structure

MOST_EPOCHS = 60
_PATH_TOLERANCE = 0.03
_MANY_ROWS = 10_000  # from here on one held-out fold is enough


class Point(NamedTuple):
    """A model on the path, in the user's units."""

    alpha: float
    coef: sparse.csr_array  # one row: the flattened (outputs, features)
    intercept: np.ndarray
    validation_loss: float


class Fit(NamedTuple):
    path: list[Point]
    chosen: int
    passes: int
    has_converged: bool
    ignored_rows: np.ndarray


@dataclasses.dataclass(frozen=True)
class Search:
    loss: Loss
    structure: Structure
    fit_intercept: bool
    alpha: float | None
    tol: float
    max_iter: int
    random: np.random.RandomState

    def run(
        self, x: Matrix, targets: np.ndarray, weights: np.ndarray, tick: Callable[[int], object]
    ) -> Fit:
        width, features = x.shape[1], np.arange(0)
        rows, ignored = np.flatnonzero(weights), np.arange(0)
        if sparse.issparse(x):
            x, features = self._without_empty_columns(x, rows)
        columns = column_statistics.describe(x, rows, weights[rows])
        if (
            self.alpha is None
            and (is_extreme := column_statistics.extreme_rows(x, rows, columns)).any()
        ):
            rows, ignored = rows[~is_extreme], rows[is_extreme]
            columns = column_statistics.describe(x, rows, weights[rows])
        if not np.all(np.isfinite(columns.deviation)):
            raise ValueError("Input X holds values too large to square in float64.")
        targets, weights = targets[rows], weights[rows]
        if sparse.issparse(x) and len(rows) < x.shape[0]:
            x, rows = x[rows], np.arange(len(rows))

        scaling, penalty_weights = self._scaled(columns)
        offset, scale, loss = self.loss.standardise(targets, weights, self.fit_intercept)
        is_held_out = self._folds(targets)
        shares = weights[:, None] * ~is_held_out
        pool = Pool(
            x,
            rows,
            scaling,
            (targets - offset) / scale,
            shares / shares.sum(axis=0),
            loss=loss,
            structure=self.structure,
            penalty_weights=penalty_weights,
            fit_intercept=self.fit_intercept,
        )

        def point(penalty: float) -> Point:
            model = pool.model
            coef = scale * model.weights[:, 0] * scaling.factor[model.features, None]
            centred = scale * model.intercepts[0] - scaling.centre[model.features] @ coef
            places = features[model.features] if len(features) else model.features
            held = weights[:, None] * is_held_out
            losses = loss.value(pool.scores, pool.targets)
            if loss.name == "huber":  # or one wild target would dwarf every gain
                losses = np.minimum(losses, 20 * loss.delta * self.structure.outputs)
            validation = float((held * losses).sum() / held.sum()) if held.any() else math.nan
            return Point(
                penalty * scale, flatten(coef, places, width), offset + centred, validation
            )

        with jax.enable_x64(True):
            path, chosen, has_converged = self._anneal(pool, point, scale, tick)
        return Fit(path, chosen, pool.passes, has_converged, ignored)

    def _anneal(
        self,
        pool: Pool,
        point: Callable[[float], Point],
        scale: float,
        tick: Callable[[int], object],
    ) -> tuple[list[Point], int, bool]:
        # First the intercept alone, which tells where the first column enters.
        start = max(float(pool.appeal.max()), 1e-12 / pool.penalty_weights.max())
        pool.solve(1e6 * start, 1e-3 * start, self.max_iter)
        first = max(1.01 * float(pool.appeal.max()), 1e-3 * start)
        path = [point(first)]
        if self.alpha is not None:
            target, penalty = self.alpha / scale, first
            while penalty / 2 > max(target, 1e-4 * first):
                penalty /= 2
                pool.solve(penalty, _PATH_TOLERANCE * penalty, self.max_iter)
                path.append(point(penalty))
                tick(1)
            tolerance = self.tol * (min(target, first) or 1e-3 * first)
            has_converged = pool.solve(target, tolerance, self.max_iter)
            return [*path, point(target)], len(path), has_converged

        # Many rows give a smooth validation curve, so a coarse and loose path finds its minimum.
        is_large = len(pool.rows) >= _MANY_ROWS
        ratio, patience, slack = (2**-0.5, 2, 0.2) if is_large else (2 ** (-1 / 3), 5, 0.05)
        best, converged, earlier = 0, [True], pool.model
        while len(path) < MOST_EPOCHS and np.isfinite(path[0].validation_loss):
            penalty, latest = first * ratio ** len(path), pool.model
            pool.extrapolate(earlier, ratio)
            earlier = latest
            converged.append(pool.solve(penalty, slack * penalty, self.max_iter))
            path.append(point(penalty))
            tick(1)
            # A gain too small to matter is not worth the extra nonzeros.
            loss = path[best].validation_loss
            if path[-1].validation_loss < loss - 2e-3 * loss - 1e-6 * path[0].validation_loss:
                best = len(path) - 1
            # Early on, a flat stretch may only mean that the signal has yet to enter.
            has_turned = is_large and best and path[-1].validation_loss > 1.005 * loss
            if has_turned or len(path) - 1 - best >= (patience if best else 2 * patience):
                break
        return path, best, converged[best]

    def _without_empty_columns(self, x: Matrix, rows: np.ndarray) -> tuple[Matrix, np.ndarray]:
        """A floating-point CSC copy of the columns that can matter, and their numbers."""
        if self.structure.groups is not None:
            return sparse.csc_array(as_float(x)), np.arange(x.shape[1])
        # Validation cannot vouch for a column that a single row has.
        counts = np.bincount(x.indices if len(rows) == x.shape[0] else x[rows].indices, minlength=1)
        is_kept = counts >= (2 if self.alpha is None else 1)
        is_kept[0] = True
        features = np.flatnonzero(is_kept)
        return sparse.csc_array(as_float(x[:, features])), features

    def _scaled(self, columns: column_statistics.Columns) -> tuple[Scaling, np.ndarray]:
        """Scale columns for the solver, and weight the penalty to keep its meaning."""
        centre = columns.mean * self.fit_intercept
        spread = np.hypot(columns.deviation, columns.mean - centre)
        unit = np.ones_like(spread)  # a fixed alpha acts on the user's coefficients
        if self.alpha is None:
            # The size of the nonzero cells: full standardisation would favour rare columns.
            unit = np.where(spread > 0, spread / np.sqrt(np.maximum(columns.density, 1e-300)), 1)
        size = self.structure.group_maximum(spread / unit)
        size[size == 0] = size.max() or 1
        factor = (spread > 0) / (unit * size)
        return Scaling.of(centre, factor, spread), np.sqrt(self.structure.group_size()) / size

    def _folds(self, targets: np.ndarray) -> np.ndarray:
        """Which rows each fold holds out. Fold 0 holds out none: it is the model returned."""
        count = len(targets)
        if self.alpha is not None or count < 2:
            return np.zeros((count, 1), bool)
        order = self.random.permutation(count)
        if not self.loss.is_regression:  # dealing rows out class by class stratifies the folds
            classes = targets @ np.arange(1, targets.shape[1] + 1)
            order = order[np.argsort(classes[order], kind="stable")]
        fold = np.empty(count, int)
        fold[order] = 1 + np.arange(count) % 5
        return np.asarray(fold[:, None] == np.arange(2 if count >= _MANY_ROWS else 6))


def flatten(coef: np.ndarray, features: np.ndarray, width: int) -> sparse.csr_array:
    """Coefficients of some features, of shape (features, outputs), as one sparse row."""
    place, output = np.nonzero(coef)
    cells = np.zeros(len(place), np.int64), output * width + features[place].astype(np.int64)
    return sparse.csr_array((coef[place, output], cells), shape=(1, coef.shape[1] * width))
