"""The estimators' `partial_fit`, and the model that it publishes."""

import contextlib
import warnings
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from radar_jax._migrations.estimator import upgraded
from radar_jax._support.progress import progress_bar
from radar_jax.estimators._base import LinearEstimator
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream import storage
from radar_jax.estimators._stream.settings import Settings
from radar_jax.estimators._stream.start import Start
from radar_jax.estimators._stream.state import Model, Stream

_FIT_ONLY = "alpha_", "relaxation_", "n_iter_", "ignored_rows_"
_PUBLISHED = "coef_", "intercept_", "running_score_", "path_"
_NO_BAR = contextlib.nullcontext(lambda _: None)
_UNKNOWN_ROWS = 256  # what a fitted model is worth, if it has no record of its rows


class _OnDemand:
    """An attribute that a stream works out when it is read. A value on the estimator hides it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None or "_stream" not in vars(estimator):
            raise AttributeError(f"This estimator has no {self.name} until it has learned.")
        shown = estimator._shown
        if self.name not in shown:
            shown.update(estimator._path() if self.name == "path_" else estimator._show())
        return shown[self.name]


class StreamingEstimator(LinearEstimator):
    _default_strictness = 1.0
    _stream: Stream
    _settings: Settings  # of the latest call
    _shown: dict[str, Any]  # what has been worked out since the model last changed
    coef_: Any = _OnDemand()
    intercept_: Any = _OnDemand()
    running_score_: Any = _OnDemand()
    path_: Any = _OnDemand()

    def _partial_fit(self, X: Any, y: Any, sample_weight: Any, classes: Any = None) -> Self:
        with self._all_or_nothing():
            reset = not ("_stream" in vars(self) or "coef_" in vars(self))
            rows, settings = self._read(X, y, sample_weight, classes, reset=reset)
            self._infer_from_next(rows, settings.loss, reset=reset)
            before = vars(self).get("_stream") or self._begin(rows)
            bar = progress_bar(rows.size, True, "row") if self.progress else _NO_BAR
            with bar as tick:
                after = before.absorb(rows, settings, tick)
            is_same = (
                after.learner is before.learner
                and after.published_rows(settings) == before.published_rows(settings)
                and settings.is_like(vars(self).get("_settings"))
            )
            self._go_on_with(after, settings, self._shown if is_same else {})
        _warn(before, after)
        return self

    def _infer_from_next(self, rows: Rows, loss: Loss, *, reset: bool) -> None:
        """For a subclass that also learns from the stream's rows."""

    def _go_on_with(self, stream: Stream, settings: Settings, shown: dict[str, Any]) -> None:
        self._forget(*_PUBLISHED, *_FIT_ONLY)
        self._stream, self._settings, self._shown = stream, settings, shown

    def _read(
        self, X: Any, y: Any, sample_weight: Any, classes: Any, *, reset: bool
    ) -> tuple[Rows, Settings]:
        rows, loss, structure = self._checked(
            X, y, sample_weight, reset=reset, streaming=True, classes=classes
        )
        if not reset:
            stream = vars(self).get("_stream")
            outputs = stream.waiting[0].targets.shape[1] if stream else np.size(self.intercept_)
            if structure.outputs != outputs:
                raise ValueError(f"y has {structure.outputs} outputs, not {outputs} as before.")
        alpha = None if self.alpha is None else float(self.alpha)
        strictness = float(self.strictness) / self._default_strictness
        half_life = np.inf if self.half_life is None else float(self.half_life)
        centred, tol = bool(self.fit_intercept), float(self.tol)
        return rows, Settings(loss, structure, centred, alpha, strictness, half_life, tol)

    def _begin(self, rows: Rows) -> Stream:
        self._forget("_settings")
        waiting = (Rows.joined([rows.part(0, 0)]),)
        if "coef_" not in vars(self):
            return Stream(waiting)
        coef, worth = np.atleast_2d(self.coef_), vars(self).get("_fitted_rows", _UNKNOWN_ROWS)
        columns = np.flatnonzero(coef.any(axis=0))
        return Stream(
            waiting, Start(columns, coef[:, columns], np.atleast_1d(self.intercept_), worth)
        )

    def _model(self) -> Model:
        if "model" not in self._shown:
            self._shown["model"], has_converged = self._stream.published(self._settings)
            if not has_converged:
                message = "The stream's solver did not converge, so its model is approximate."
                warnings.warn(message, ConvergenceWarning, stacklevel=4)
        model: Model = self._shown["model"]
        return model

    def _show(self) -> dict[str, Any]:
        model, twin = self._model(), object.__new__(type(self))
        twin.__dict__ = dict(vars(self))  # reading an attribute must not change the estimator
        twin._set_model(model.cells, model.values, model.intercept)
        return {"coef_": twin.coef_, "intercept_": twin.intercept_, "running_score_": model.score}

    def _path(self) -> dict[str, Any]:
        model = self._model()
        points = [*(point for point in self._stream.path if point.rows < model.rows), model]
        rows, cells, values, *_ = zip(*points, strict=True)
        parts = np.concatenate(values), np.concatenate(cells), np.cumsum([0, *map(len, cells)])
        shape = len(points), len(model.intercept) * self._stream.width
        return {"path_": Bunch(coef=sparse.csr_array(parts, shape=shape), rows=np.array(rows))}

    def __getstate__(self) -> dict[str, Any]:
        """With the published model, so that it predicts the same in any later release."""
        state = {**super().__getstate__(), "format_version": storage.FORMAT_VERSION}
        shown = state.pop("_shown", {})
        settings, stream = state.pop("_settings", None), state.pop("_stream", None)
        if stream is None:
            return state
        model = self._model()
        if "coef_" in shown:  # which may have been edited in place
            cells = np.flatnonzero(shown["coef_"])
            model = model._replace(cells=cells, values=shown["coef_"].take(cells))
        parts = {"_stream": stream, "_settings": settings, "_shown": model}
        return state | {name: storage.pack(part) for name, part in parts.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded(state)
        if "_stream" in state:
            state["_stream"] = storage.unpack(Stream, state["_stream"])
            state["_settings"] = storage.unpack(Settings, state["_settings"])
            state["_shown"] = {"model": storage.unpack(Model, state["_shown"])}
        super().__setstate__(state)


def _warn(before: Stream, after: Stream) -> None:
    """This follows the call's success, so that a warning turned into an error loses no rows."""
    if after.warning != before.warning:
        warnings.warn(after.warning, UserWarning, stacklevel=4)
    if skipped := after.skipped - before.skipped:
        message = f"{skipped} rows were skipped: they hold values whose squares overflow."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
