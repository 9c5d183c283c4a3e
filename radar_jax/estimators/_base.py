"""What the regressor and the classifier share."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_consistent_length
from sklearn.utils.validation import check_is_fitted

from radar_jax._support import checks
from radar_jax.estimators import _inputs
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._matrix import Matrix, as_float, blocks, for_kernels
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._structure import Structure


class LinearEstimator(BaseEstimator):
    loss: str
    alpha: float | None
    l1_ratio: float
    penalty_factor: Any
    positive: bool
    groups: Any
    joint: bool
    fit_intercept: bool
    strictness: float
    half_life: float | None
    infer: Any
    tol: float
    max_iter: int
    progress: bool
    random_state: Any
    cv: Any = None  # these two defaults serve pickles from before the arguments
    weights_are_counts: bool = False
    n_features_in_: int
    _losses: tuple[str, ...]

    def _encode(
        self, y: Any, weights: np.ndarray, *, reset: bool, streaming: bool, classes: Any = None
    ) -> tuple[np.ndarray, np.ndarray, Loss]:
        """The targets, of shape (rows, outputs), the final weights, and the loss."""
        raise NotImplementedError

    def _publish(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_: Any = coef
        self.intercept_: Any = intercept

    def _checked(
        self, X: Any, y: Any, sample_weight: Any, *, reset: bool, streaming: bool, **labels: Any
    ) -> tuple[Rows, Loss, Structure]:
        self._check_settings()
        self._check_same_model(reset)
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        x = _inputs.features(self, X, reset=reset)
        counts = _inputs.sample_weights(sample_weight, x.shape[0])
        y = y if hasattr(y, "shape") else _inputs.as_array(y)
        if np.shape(y)[:1] != x.shape[:1]:
            check_consistent_length(x, y)
        targets, weights, loss = self._encode(y, counts, reset=reset, streaming=streaming, **labels)
        outputs = targets.shape[1]
        is_compact = sparse.issparse(x) and self.groups is None
        groups = _inputs.group_codes(self.groups, x.shape[1])
        _inputs.check_memory(x.shape[1], 16 + outputs * (16 if is_compact else 200))
        structure = Structure(
            groups,
            bool(self.joint),
            outputs,
            float(self.l1_ratio),
            _inputs.penalty_factors(self.penalty_factor, x.shape[1], groups),
            bool(self.positive),
        )
        if not streaming:
            worth = counts.sum() if self.weights_are_counts else np.count_nonzero(weights)
            self._fitted_rows = int(np.ceil(worth))  # for a stream that goes on from it
            self._forget("running_score_")
        counts = counts if self.weights_are_counts else np.ones(len(counts))
        return Rows(x, *map(for_kernels, (targets, weights, counts))), loss, structure

    def _check_same_model(self, reset: bool) -> None:
        """What has been learned means something only under the same loss and intercept."""
        wanted = {"loss": self.loss, "fit_intercept": bool(self.fit_intercept)}
        for name, value in ({} if reset else vars(self).get("_learned_with", {})).items():
            if wanted[name] != value:
                raise ValueError(
                    f"{name} cannot change from {value!r} to {wanted[name]!r} once the model has "
                    f"learned. Set it back, or start again with fit or sklearn.base.clone."
                )
        self._learned_with = wanted

    def _check_settings(self) -> None:
        if self.loss not in self._losses:
            raise ValueError(f"loss must be one of {self._losses}, got {self.loss!r}.")
        if self.alpha is not None:
            _inputs.check_number("alpha", self.alpha, 0)
        _inputs.check_number("l1_ratio", self.l1_ratio, 0)
        if self.l1_ratio > 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, got {self.l1_ratio!r}.")
        _inputs.check_number("strictness", self.strictness, 0, strict=True)
        if self.half_life is not None:
            _inputs.check_number("half_life", self.half_life, 1)
        _inputs.check_number("tol", self.tol, 0, strict=True)
        checks.check_count("max_iter", self.max_iter)
        for name in ("joint", "fit_intercept", "positive", "weights_are_counts"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}.")

    def _set_model(self, cells: np.ndarray, values: np.ndarray, intercept: np.ndarray) -> None:
        """`cells` are the places of the `values` in the flattened coefficients."""
        if not (np.isfinite(values).all() and np.isfinite(intercept).all()):
            raise FloatingPointError("The model overflowed: X or y holds values too extreme.")
        coef = np.zeros((len(intercept), self.n_features_in_))
        coef.put(cells, values)
        self._publish(coef, np.array(intercept))

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        x: Matrix = _inputs.features(self, X, reset=False)
        if sparse.issparse(x):  # output by output, or SciPy would copy the transposed `coef_`
            x = as_float(x, "float64")
            scores = np.column_stack([x @ coef for coef in np.atleast_2d(self.coef_)])
            return np.asarray((scores if self.coef_.ndim == 2 else scores[:, 0]) + self.intercept_)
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
