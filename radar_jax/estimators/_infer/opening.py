"""The first rows of wide data, which no earlier fit can score: double selection.

Each named column is fitted without a penalty, beside the columns that predict either the target
or that column (Belloni, Chernozhukov and Hansen).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._infer.evidence import Evidence
from radar_jax.estimators._infer.question import Question, cells
from radar_jax.estimators._infer.selection import Candidates
from radar_jax.estimators._infer.table import Table
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream.learner import Start

Array = np.ndarray
_ROUNDS = 4  # of selection for a likelihood, each on its quadratic at the fit before


class Opening(NamedTuple):
    evidence: Evidence
    information: Array  # Σ h z² for each named column
    starts: list[Start]  # the model, and then each named column's regression
    scores: Array  # the model's, for each row

    @staticmethod
    def of(rows: Rows, question: Question) -> "Opening":
        candidates = Candidates(rows, question.fit_intercept)
        support, model, scores = _model(rows, candidates, question)
        h, starts = rows.weights * question.moments(scores)[1], [model]
        found, information, linear = [], [], question._replace(loss_name="squared_error")
        for column, values in zip(question.columns, cells(rows, question.columns).T, strict=True):
            related = candidates.chosen(values, h, np.arange(0), barred=column)
            columns = np.union1d(np.union1d(support, related), [column])
            task = Rows(rows.x, values[:, None], h)
            starts.append(_fitted(task, columns[columns != column], linear)[0])
            own = question._replace(columns=np.flatnonzero(columns == column))
            table = _table(rows, columns, own)
            one = table.evidence(own)
            found.append(one._replace(twin=np.where(one.twin < 0, -1, columns[one.twin])))
            information.append(table.information[0, 0] * (one.rows[0] > 0))
        evidence = Evidence(*map(np.concatenate, zip(*found, strict=True)))
        return Opening(evidence, np.array(information), starts, scores)


def _model(rows: Rows, candidates: Candidates, question: Question) -> tuple[Array, Start, Array]:
    support = np.arange(0)
    model, scores = _fitted(rows, support, question)
    for _ in range(1 if question.is_linear else _ROUNDS):
        mean, variance = question.moments(scores)
        working = scores + (rows.targets[:, 0] - mean) / variance
        before, support = support, candidates.chosen(working, rows.weights * variance, support)
        if np.array_equal(before, support):
            break
        model, scores = _fitted(rows, support, question)
    return support, model, scores


def _table(rows: Rows, columns: Array, question: Question) -> Table:
    narrow = rows._replace(x=cells(rows, columns))
    return Table.empty(narrow, question).after(narrow, question)


def _fitted(rows: Rows, columns: Array, question: Question) -> tuple[Start, Array]:
    """The unpenalised fit on some columns, and its scores."""
    table = _table(rows, columns, question._replace(columns=np.arange(0)))
    coef, intercept = table.coef[:-1], table.coef[-1:] - table.origin @ table.coef
    spread = sparse.csr_array((coef, columns, [0, len(columns)]), shape=(1, rows.x.shape[1]))
    return Start(spread, intercept, len(rows.weights)), cells(rows, columns) @ coef + intercept
