"""A fitted model: named terms, which predict without the estimators."""

import copy
import dataclasses
import datetime
import logging
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from radar_jax.tables import _source, _storage
from radar_jax.tables._columns import Column, note_lookalikes
from radar_jax.tables._encoder import PARTS, Encoder, Vocabulary
from radar_jax.tables._rows import Rows, find, names_of

log = logging.getLogger("radar_jax.tables")

_MOST_NOTES = 10
_TEXTS = "term", "class", "against", "note"
_INTERVAL = "estimate", "standard_error", "low", "high", "p_value", "against", "note"


class Model:
    """A sparse linear model of a table, from `fit` or `load`. Its constructor is not public.

    Attributes:
        target: The name of the column that is predicted.
        classes: The labels as text, or none for a regression.
        columns: Each column's kind: number, levels, words, date, sparse or ignored.
        training: `method`, `rows`, `rows_without_target`, and `score`: `rows`, `loss`,
            `constant_loss`, and for classes `accuracy` and `constant_accuracy`, on rows not yet
            learned from. The loss is the mean squared error or the log loss.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        self._content = content
        self.target: str = content["target"]
        self.classes: list[str] = content["classes"]
        self.training: dict[str, Any] = content["training"]
        self._columns = {each["name"]: _column(each) for each in content["columns"]}
        self.columns = {name: column.kind for name, column in self._columns.items()}
        self._intercept = np.array(content["intercept"], float)
        outputs = len(self.classes) if len(self.classes) > 2 else 1
        coef = [term["coefficient"] for term in content["terms"]]
        self._coef = np.array([*coef, [0] * outputs], float)
        slots: dict[str, dict[str, dict[str, int]]] = {}
        for slot, term in enumerate(content["terms"]):
            if term["part"] not in PARTS[self.columns[term["column"]]]:
                raise ValueError(f"a term has the unknown part {term['part']!r}")
            if any(term["coefficient"]):
                parts = slots.setdefault(term["column"], {})
                parts.setdefault(term["part"], {})[term["level"]] = slot
        is_finite = np.isfinite(self._coef + self._intercept).all()
        if self._intercept.shape != (outputs,) or not is_finite:
            raise ValueError("the coefficients are not finite, or do not match the classes")
        used = [self._columns[name] for name in slots]
        self._encoder = Encoder(used, list(map(Vocabulary, slots.values())), len(self._coef))

    def __repr__(self) -> str:
        return f"<Model of {self.target!r} with {len(self._content['terms']):,} terms>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, in one step."""
        _storage.write(path, self._content)

    def coefficients(self) -> pa.Table:
        """The intercept, then the terms by `importance`: their standard deviation in the score.

        With more than two classes there is a row for each term and `class`. Inferred terms have
        `estimate`, `standard_error`, `low`, `high` and `p_value`, or a `note` on why not.
        """
        labels: list[Any] = self.classes if len(self.classes) > 2 else self.classes[1:] or [None]
        rows = [
            {"term": self._name(term), "class": label, "coefficient": coef}
            | {"importance": abs(coef) * term["spread"]}
            | term.get("interval", {})
            for term in self._content["terms"]
            for label, coef in zip(labels, term["coefficient"], strict=True)
            if coef or "interval" in term
        ]
        rows.sort(key=lambda row: -row["importance"])
        pairs = zip(labels, self._intercept.tolist(), strict=True)
        rows[:0] = [{"term": "(intercept)", "class": c, "coefficient": b} for c, b in pairs]
        names = ["term", *["class"] * bool(self.classes), "coefficient", "importance"]
        names += _INTERVAL if any("note" in row for row in rows) else ()
        schema = {name: pa.string() if name in _TEXTS else pa.float64() for name in names}
        return pa.Table.from_pylist(rows, pa.schema(schema))

    def _name(self, term: dict[str, Any]) -> str:
        column, part, level = self._columns[term["column"]], term["part"], term["level"]
        if part == "trend":
            start = datetime.date(1970, 1, 1) + datetime.timedelta(column.centre)
            return f"{column.name} (days from {start})"
        endings = {
            "value": f" ({column.unit})" * bool(column.unit),
            "missing": " is missing",
            "level": f"={level}",
            "word": f" has {level}",
            "index": f"[{level}]",
        }
        return column.name + endings.get(part, f".{part}={level}")

    def predict(self, data: Any, **reading: Any) -> Any:
        """A row for each row of the data: `prediction`, and `p_<class>` for each class.

        The result is a pandas or Polars frame for one of those, and otherwise an Arrow table.
        `reading` is as in `predict_batches`.
        """
        import narwhals

        table = pa.concat_tables(self.predict_batches(data, **reading))
        if narwhals.dependencies.is_pandas_dataframe(data):
            return table.to_pandas().set_axis(data.index)
        if narwhals.dependencies.is_polars_dataframe(data):
            return narwhals.from_arrow(table, backend="polars").to_native()
        return table

    def predict_batches(
        self,
        data: Any,
        *,
        missing: Any = (),
        encoding: str | None = None,
        decimal: str | None = None,
        date_order: str | None = None,
    ) -> Iterator[pa.Table]:
        """Predictions for data of any size, in order. The arguments are those of `fit`.

        Only the columns that the model uses must be there. An unknown level adds nothing.
        """
        _source.check_reading(encoding, decimal, date_order)
        columns = [copy.copy(column) for column in self._encoder.columns]
        for column in columns:
            column.missing = [*column.missing, *_source.listed(missing)]
            column.order = date_order or column.order
        encoder = dataclasses.replace(self._encoder, columns=columns)
        centres = np.zeros(encoder.width)
        for column, vocabulary in zip(columns, encoder.vocabularies, strict=True):
            centres[list(vocabulary.slots.get("value", {}).values())] = column.centre
        intercept = self._intercept + centres @ self._coef  # the encoder centres its numbers
        source = _source.Source(data, [*self.columns, self.target], encoding, decimal)
        names = [column.name for column in columns]
        for origin in source.origins:  # or a lone row without a header would pass for no rows
            find(names, names_of(origin), origin.name)
        told: set[str] = set()
        yield self._table(np.empty((0, len(intercept))))
        for pieces in _source.grouped(source.pieces(), _source.BATCH * _source.PIECE // 4):
            rows = Rows(pieces, names)
            scores = encoder.encode(rows, np.arange(rows.size)) @ self._coef + intercept
            if (is_bad := ~np.isfinite(scores).all(axis=1)).any():
                raise ValueError(f"{rows.where(int(is_bad.argmax()))}: its numbers overflow.")
            if len(told) < _MOST_NOTES:
                _note_doubts(rows, encoder)
            for note in sorted((rows.notes | source.notes) - told):
                log.warning(note)
                told.add(note)
            yield self._table(scores)

    def _table(self, scores: np.ndarray) -> pa.Table:
        if not self.classes:
            return pa.table({"prediction": scores[:, 0]})
        if len(self.classes) == 2:
            scores = np.hstack([np.zeros_like(scores), scores])
        chances = np.exp(scores - scores.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)
        best = pa.array(self.classes, pa.string()).take(scores.argmax(axis=1))
        names = ["prediction", *(f"p_{label}" for label in self.classes)]
        return pa.table([best, *chances.T], names)


def _note_doubts(rows: Rows, encoder: Encoder) -> None:
    """Every row gets a prediction, so that the output lines up with the input."""
    rows.totals("but gets a prediction like any other")
    rows.note_empty()
    for column, vocabulary in zip(encoder.columns, encoder.vocabularies, strict=True):
        if column.kind == "levels":
            note_lookalikes(rows, column.name, vocabulary.slots.get("level", {}))


def _column(stored: dict[str, Any]) -> Column:
    known = {field.name for field in dataclasses.fields(Column)}
    column = Column(**{key: value for key, value in stored.items() if key in known})
    if column.kind not in PARTS:
        raise ValueError(f"a column has the unknown kind {column.kind!r}")
    return column


def load(path: str | os.PathLike[str]) -> Model:
    """Open a model file. Nothing in it is run."""
    content = _storage.read(path)
    if content.pop("checkpoint", None):
        content.pop("run", None)  # or a saved copy would pass for that run's finished model
        log.warning(f"{path} is from a run that has not finished. Go on with --resume.")
    try:
        return Model(content)
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {cause}.") from None
