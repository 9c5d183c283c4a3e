"""The estimators' `infer` and `intervals`."""

import dataclasses
import importlib
import numbers
import sys
import warnings
from typing import Any

import numpy as np
from scipy import special
from sklearn.utils.validation import check_is_fitted

from radar_jax._support.scores import Intervals, from_errors
from radar_jax.estimators._infer.evidence import Evidence
from radar_jax.estimators._infer.question import Question
from radar_jax.estimators._infer.state import Inference
from radar_jax.estimators._losses import Loss
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream import storage
from radar_jax.estimators._stream.estimator import StreamingEstimator


class InferringEstimator(StreamingEstimator):
    _inference: Inference

    def intervals(self, level: float = 0.95) -> Intervals:
        """Confidence intervals for the columns in `infer`, in that order and in your units.

        They use every row so far. Each covers with probability `level`, for one look at one
        column. Where an interval would mislead, a warning and the result's `notes` say why: its
        ends are then infinite, and its estimate is NaN.
        """
        check_is_fitted(self, "n_features_in_")
        if self.infer is None:
            raise ValueError("intervals needs infer: name the columns before the model learns.")
        state, names = self._same_inference(), vars(self).get("feature_names_in_")
        evidence, columns = state.evidence(), state.question.columns
        labels = tuple((columns if names is None else names[columns]).tolist())
        notes = tuple(_objection(state, evidence, place, names) for place in range(len(columns)))
        is_void = np.array(notes) != ""
        error = np.maximum(np.sqrt(evidence.variance), state.tally.resolution(state.question))
        parts = evidence.estimate, error, evidence.rows
        estimate, error, rows = (np.where(is_void, 0, part) for part in parts)
        with np.errstate(all="ignore"):
            found = from_errors(estimate, error, rows, level, np, special)
        if "jax" in sys.modules:  # that module makes the result a pytree
            importlib.import_module("radar_jax.inference")
        found.estimate[is_void] = np.nan
        reasons = [
            f"Column {label!r} has no interval: {note}."
            for label, note in zip(labels, notes, strict=True)
            if note
        ]
        if doubt := self._doubt():
            reasons.append(f"The intervals assume independent rows, and may mislead. {doubt}")
        if reasons:
            warnings.warn(" ".join(reasons), UserWarning, stacklevel=2)
        return dataclasses.replace(found, columns=labels, notes=notes)

    def _doubt(self) -> str:
        """Any sign that the rows were not independent."""
        if (stream := vars(self).get("_stream")) is None:
            return ""
        if stream.copies > 1:
            return "Rows have come more than once, and each copy has counted as new evidence."
        if stream.order.is_sorted(copies=1):  # even if the model is none the worse
            return "The rows seem to arrive sorted by target. Shuffle them, or use fit."
        return str(stream.warning)

    def _infer_from_all(self, rows: Rows, loss: Loss) -> None:
        self._forget("_inference")
        if self.infer is not None:
            self._inference = Inference.of_all(rows, self._question(rows, loss))

    def _infer_from_next(self, rows: Rows, loss: Loss, *, reset: bool) -> None:
        if self.infer is None:
            self._forget("_inference")
            return
        question = self._question(rows, loss)
        state = Inference.empty(rows, question) if reset else self._same_inference()
        self._inference = state.absorb(rows)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_inference" in state:
            state["_inference"] = storage.pack(state["_inference"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_inference" in vars(self):
            self._inference = storage.unpack(Inference, self._inference)

    def _same_inference(self) -> Inference:
        state = vars(self).get("_inference")
        if state is None or not np.array_equal(state.question.columns, self._named_columns()):
            raise ValueError(
                f"infer={self.infer!r} is not what the model learned its earlier rows with. "
                f"Set it back, or start again with fit or sklearn.base.clone."
            )
        assert isinstance(state, Inference)
        return state

    def _question(self, rows: Rows, loss: Loss) -> Question:
        if self.loss not in ("squared_error", "poisson", "logistic"):
            raise ValueError(
                f"infer needs the squared, Poisson or logistic loss, got loss={self.loss!r}."
            )
        if (outputs := rows.targets.shape[1]) > 1:
            kind = "classes" if loss.name == "multinomial" else "outputs"
            raise ValueError(f"infer needs one output or two classes, but y has {outputs} {kind}.")
        if self.half_life is not None:
            raise ValueError(
                "infer cannot be used with half_life: an interval is for a coefficient that stays "
                "the same over all the rows."
            )
        return Question(self._named_columns(), loss.name, bool(self.fit_intercept))

    def _named_columns(self) -> np.ndarray:
        if np.ndim(self.infer) != 1 or not len(self.infer):
            raise ValueError(f"infer must be a list of columns, or None, got {self.infer!r}.")
        named = self.infer.tolist() if hasattr(self.infer, "tolist") else self.infer
        columns = [self._number(column) for column in named]
        if len(set(columns)) < len(columns):
            raise ValueError(f"infer names a column twice: {self.infer!r}.")
        return np.array(columns)

    def _number(self, column: Any) -> int:
        if isinstance(column, str):
            if (names := vars(self).get("feature_names_in_")) is None:
                raise ValueError(f"infer names {column!r}, but X has no column names. Use numbers.")
            if column not in names:
                raise ValueError(f"infer names {column!r}, which is not a column of X.")
            return int(np.flatnonzero(names == column)[0])
        if isinstance(column, bool) or not isinstance(column, numbers.Integral):
            raise TypeError(f"infer must hold column numbers or names, got {column!r}.")
        if not 0 <= int(column) < self.n_features_in_:
            raise ValueError(
                f"infer names column {column}, but X has columns 0 to {self.n_features_in_ - 1}."
            )
        return int(column)


def _objection(state: Inference, evidence: Evidence, place: int, names: np.ndarray | None) -> str:
    if state.rows < state.fewest_rows:
        return f"too few rows, {state.rows} where {state.fewest_rows} are needed"
    return state.tally.objection(place, state.question) or evidence.objection(place, names)
