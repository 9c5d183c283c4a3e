"""The estimators' `partial_fit`, and their pickled form."""

import warnings
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils import Bunch

from radar_jax._support.progress import progress_bar
from radar_jax.estimators._base import LinearEstimator
from radar_jax.estimators._stream import storage
from radar_jax.estimators._stream.state import Stream


class StreamingEstimator(LinearEstimator):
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

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "format_version": storage.FORMAT_VERSION}
        if "_stream" in state:
            state["_stream"] = storage.pack(state["_stream"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"l1_ratio": 1.0, "penalty_factor": None, "positive": False} | state
        storage.check_version(state.pop("format_version", None))
        if "_stream" in state:
            state["_stream"] = storage.unpack(state["_stream"])
        super().__setstate__(state)
