"""The estimators' `partial_fit`, and their pickled form."""

import contextlib
import dataclasses
import functools
import hashlib
import warnings
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils import Bunch

from radar_jax._migrations.estimator import from_format_1
from radar_jax._support.progress import progress_bar
from radar_jax.estimators._infer import storage as inference_storage
from radar_jax.estimators._infer.estimator import InferringEstimator
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream import storage
from radar_jax.estimators._stream.learner import Start
from radar_jax.estimators._stream.settings import Settings
from radar_jax.estimators._stream.state import Stream

_FIT_ONLY = "alpha_", "relaxation_", "n_iter_", "ignored_rows_"
_NO_BAR = contextlib.nullcontext(lambda _: None)
_UNKNOWN_ROWS = 256  # what a fitted model is worth, if it has no record of its rows


class StreamingEstimator(InferringEstimator):
    _default_strictness = 1.0
    _stream: Stream

    def _partial_fit(self, X: Any, y: Any, sample_weight: Any, classes: Any = None) -> Self:
        with self._all_or_nothing():
            rows, settings = self._read(X, y, sample_weight, classes)
            self._infer_from_next(rows, settings.loss)
            before = self._stream if hasattr(self, "_stream") else self._begin(rows)
            fingerprint = _fingerprint(settings)
            if fingerprint != vars(self).get("_fingerprint", fingerprint):
                before = dataclasses.replace(before, is_stale=True)
            bar = progress_bar(len(rows.weights), True, "row") if self.progress else _NO_BAR
            with bar as tick:
                self._stream = before.absorb(rows, settings, tick)
            self._fingerprint = fingerprint
            self._show(self._stream)
        _warn(before, self._stream)
        return self

    def _read(self, X: Any, y: Any, sample_weight: Any, classes: Any) -> tuple[Rows, Settings]:
        reset = not hasattr(self, "coef_")
        rows, loss, structure = self._checked(
            X, y, sample_weight, reset=reset, streaming=True, classes=classes
        )
        if not reset and structure.outputs != np.size(self.intercept_):
            raise ValueError(
                f"y has {structure.outputs} outputs, not {np.size(self.intercept_)} as before."
            )
        alpha = None if self.alpha is None else float(self.alpha)
        strictness = float(self.strictness) / self._default_strictness
        half_life = np.inf if self.half_life is None else float(self.half_life)
        centred, tol = bool(self.fit_intercept), float(self.tol)
        return rows, Settings(loss, structure, centred, alpha, strictness, half_life, tol)

    def _begin(self, rows: Rows) -> Stream:
        self._forget(*_FIT_ONLY, "_fingerprint")
        if not hasattr(self, "coef_"):
            return Stream(rows.part(0, 0))
        coef = sparse.csr_array(np.atleast_2d(self.coef_))
        worth = vars(self).get("_fitted_rows", _UNKNOWN_ROWS)
        return Stream(rows.part(0, 0), Start(coef, np.atleast_1d(self.intercept_), worth))

    def _show(self, stream: Stream) -> None:
        model = stream.model
        assert model is not None
        self._forget("path_")
        self._set_model(model.cells, model.values, model.intercept)
        self.running_score_ = stream.learner.monitor.score if stream.learner else 0.0

    def _doubt(self) -> str:
        learner = self._stream.learner if hasattr(self, "_stream") else None
        if learner and learner.repeats.copies > 1:
            return "Rows have come more than once, and each copy has counted as new evidence."
        if learner and learner.monitor.is_sorted(copies=1):  # even if the model is none the worse
            return "The rows seem to arrive sorted by target. Shuffle them, or use fit."
        return learner.monitor.warning if learner else ""

    @functools.cached_property
    def path_(self) -> Bunch:
        """The models along the way. A stream's are put together only when they are asked for."""
        if (stream := vars(self).get("_stream")) is None:
            raise AttributeError(f"This {type(self).__name__} has no path_ until it has learned.")
        model = stream.model
        points = [*(point for point in stream.path if point.rows < model.rows), model]
        rows, cells, values, _ = zip(*points, strict=True)
        parts = np.concatenate(values), np.concatenate(cells), np.cumsum([0, *map(len, cells)])
        shape = len(points), len(model.intercept) * stream.waiting.x.shape[1]
        return Bunch(coef=sparse.csr_array(parts, shape=shape), rows=np.array(rows))

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "format_version": storage.FORMAT_VERSION}
        if "_stream" in state:
            state["_stream"] = storage.pack(state["_stream"])
        if "_inference" in state:
            state["_inference"] = inference_storage.pack(state["_inference"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = from_format_1(state) if state.get("format_version") == 1 else dict(state)
        storage.check_version(state.pop("format_version", None))
        if "_stream" in state:
            state["_stream"] = storage.unpack(state["_stream"])
        if "_inference" in state:
            state["_inference"] = inference_storage.unpack(state["_inference"])
        super().__setstate__({"infer": None} | state)


def _fingerprint(settings: Settings) -> str:
    structure = [np.asarray(part, float).tobytes() for part in settings.structure]
    described = repr((settings.loss.delta, *settings[2:])).encode()
    return hashlib.sha256(b"".join([*structure, described])).hexdigest()


def _warn(before: Stream, after: Stream) -> None:
    """This follows the call's success, so that a warning turned into an error loses no rows."""
    old, new = (each.learner.monitor.warning if each.learner else "" for each in (before, after))
    if new != old:
        warnings.warn(new, UserWarning, stacklevel=4)
    if skipped := after.skipped - before.skipped:
        message = f"{skipped} rows were skipped: their block holds values whose squares overflow."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
