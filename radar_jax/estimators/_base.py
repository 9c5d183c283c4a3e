"""What the regressor and the classifier share."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch, Tags, check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted

from radar_jax import _checks
from radar_jax._progress import progress_bar
from radar_jax.estimators import _inputs, _storage
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._matrix import Matrix, blocks
from radar_jax.estimators._path import Search
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream import Stream
from radar_jax.estimators._structure import Structure


class LinearEstimator(BaseEstimator):
    loss: str
    alpha: float | None
    groups: Any
    joint: bool
    fit_intercept: bool
    strictness: float
    tol: float
    max_iter: int
    progress: bool
    random_state: Any
    _losses: tuple[str, ...]

    def _encode(
        self, y: Any, weights: np.ndarray, *, reset: bool, streaming: bool, classes: Any = None
    ) -> tuple[np.ndarray, np.ndarray, Loss]:
        """The targets, of shape (rows, outputs), the final weights, and the loss."""
        raise NotImplementedError

    def _publish(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_: Any = coef
        self.intercept_: Any = intercept

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit from scratch, making as many passes over the rows as it takes.

        Args:
            X: The features: an array, a memory map, a data frame or a SciPy sparse matrix.
            y: The targets.
            sample_weight: Non-negative weights. A row of weight zero counts as absent.
        """
        with self._all_or_nothing():
            self._forget("_stream")
            rows, loss, structure = self._checked(X, y, sample_weight, reset=True, streaming=False)
            if not rows.weights.any():
                raise ValueError("sample_weight is zero for every row.")
            random = check_random_state(self.random_state)
            search = Search(
                loss, structure, self.fit_intercept, self.alpha, self.tol, self.max_iter, random
            )
            with progress_bar(None, bool(self.progress), "epoch") as tick:
                fit = search.run(*rows, tick)
            chosen = fit.path[fit.chosen]
            self._set_model(chosen.coef, chosen.intercept)
            self.alpha_, self.n_iter_, self.ignored_rows_ = (
                chosen.alpha,
                fit.passes,
                fit.ignored_rows,
            )
            self.path_ = Bunch(
                coef=sparse.vstack([point.coef for point in fit.path], format="csr"),
                alpha=np.array([point.alpha for point in fit.path]),
                validation_loss=np.array([point.validation_loss for point in fit.path]),
            )
        if not fit.has_converged:
            warnings.warn(
                f"The fit did not converge in max_iter={self.max_iter} passes at alpha="
                f"{chosen.alpha:.3g}. Raise max_iter.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _partial_fit(self, X: Any, y: Any, sample_weight: Any, classes: Any = None) -> Self:
        with self._all_or_nothing():
            reset = not hasattr(self, "coef_")
            rows, loss, structure = self._checked(
                X, y, sample_weight, reset=reset, streaming=True, classes=classes
            )
            if not reset and structure.outputs != np.size(self.intercept_):
                raise ValueError(
                    f"y has {structure.outputs} outputs, not {np.size(self.intercept_)} as before."
                )
            if not hasattr(self, "_stream"):
                if self.alpha is not None:
                    message = "partial_fit ignores alpha: it selects features by strictness."
                    warnings.warn(message, UserWarning, stacklevel=3)
                strictness, nothing = float(self.strictness), rows.part(0, 0)
                self._stream = Stream(loss, structure, self.fit_intercept, strictness, nothing)
                if not reset:
                    flat = sparse.csr_array(self.coef_.reshape(1, -1))
                    self._stream.start = flat, np.atleast_1d(self.intercept_)
                self._forget("alpha_", "n_iter_", "ignored_rows_")
            with progress_bar(len(rows.weights), bool(self.progress), "row") as tick:
                self._stream = self._stream.absorb(rows, tick)
            coef, intercept = self._stream.model()
            self._set_model(coef, intercept)
            seen = self._stream.seen
            points = [point for point in self._stream.path if point[0] < seen] + [(seen, coef)]
            self.path_ = Bunch(
                coef=sparse.vstack([point[1] for point in points], format="csr"),
                rows=np.array([point[0] for point in points]),
            )
        return self

    def _checked(
        self, X: Any, y: Any, sample_weight: Any, *, reset: bool, streaming: bool, **labels: Any
    ) -> tuple[Rows, Loss, Structure]:
        self._check_settings()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        x = _inputs.features(self, X, reset=reset)
        weights = _inputs.sample_weights(sample_weight, x.shape[0])
        y = y if hasattr(y, "shape") else np.asarray(y)
        check_consistent_length(x, y)
        targets, weights, loss = self._encode(
            y, weights, reset=reset, streaming=streaming, **labels
        )
        outputs = targets.shape[1]
        is_compact = sparse.issparse(x) and self.groups is None
        _inputs.check_memory(x.shape[1], 16 + outputs * (16 if is_compact else 200))
        structure = Structure(
            _inputs.group_codes(self.groups, x.shape[1]), bool(self.joint), outputs
        )
        return Rows(x, targets, weights), loss, structure

    def _check_settings(self) -> None:
        if self.loss not in self._losses:
            raise ValueError(f"loss must be one of {self._losses}, got {self.loss!r}.")
        if self.alpha is not None:
            _checks.check_at_least("alpha", self.alpha, 0)
        _checks.check_positive("strictness", self.strictness)
        _checks.check_positive("tol", self.tol)
        _checks.check_count("max_iter", self.max_iter)
        for name in ("joint", "fit_intercept"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}.")

    def _set_model(self, flat: sparse.csr_array, intercept: np.ndarray) -> None:
        if not (np.all(np.isfinite(flat.data)) and np.all(np.isfinite(intercept))):
            raise FloatingPointError("The model overflowed: X or y holds values too extreme.")
        self._publish(flat.toarray().reshape(len(intercept), -1), np.array(intercept))

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        x: Matrix = _inputs.features(self, X, reset=False)
        if sparse.issparse(x):
            return np.asarray(x @ self.coef_.T + self.intercept_)
        used = np.flatnonzero(np.atleast_2d(self.coef_).any(axis=0))
        coef = self.coef_[..., used].T
        parts = [block[:, used] @ coef for _, block in blocks(x, np.arange(len(x)))]
        return np.asarray(np.concatenate(parts) + self.intercept_)

    @contextlib.contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Attributes are replaced, never changed in place, so a shallow copy can undo a failure."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _forget(self, *names: str) -> None:
        for name in names:
            self.__dict__.pop(name, None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "format_version": _storage.FORMAT_VERSION}
        if "_stream" in state:
            state["_stream"] = _storage.pack(state["_stream"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        _storage.check_version(state.pop("format_version", None))
        if "_stream" in state:
            state["_stream"] = _storage.unpack(state["_stream"])
        super().__setstate__(state)
