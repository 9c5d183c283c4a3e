"""The first rows of wide data, which no earlier fit can score: double selection.

Each named column is fitted without a penalty, beside the columns that predict either the target
or that column (Belloni, Chernozhukov and Hansen).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from radar_jax.estimators._infer.evidence import Evidence
from radar_jax.estimators._infer.question import Question, combined
from radar_jax.estimators._infer.selection import Candidates
from radar_jax.estimators._infer.table import Table
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream.start import Start

Array = np.ndarray
_ROUNDS = 4  # of selection for a likelihood, each on its quadratic at the fit before


class Opening(NamedTuple):
    evidence: Evidence
    information: Array  # Σ h z² for each named column
    starts: list[Start]  # the model, and then the sparse part of each named column's regression
    scores: Array  # the model's, for each row
    shared: sparse.csr_array  # the rest of each regression: on principal components, if on any

    @staticmethod
    def of(rows: Rows, question: Question) -> "Opening":
        candidates = Candidates(rows, question.fit_intercept)
        support, model, scores = _model(rows, candidates, question)
        h, loadings = rows.weights * question.moments(scores)[1], candidates.loadings()
        found, information, starts, shared = [], [], [model], []
        for column in question.columns:
            others, components = _controls(rows, candidates, loadings, column, h)
            others = np.setdiff1d(np.union1d(support, others), [column])
            x = np.hstack([rows.cells(np.append(column, others)), combined(rows, components)])
            table = _table(rows._replace(x=x), own := question._replace(columns=np.arange(1)))
            found.append(_renumbered(table.evidence(own), np.append(column, others)))
            information.append(table.information[0, 0] * (found[-1].rows[0] > 0))
            linear = question._replace(loss_name="squared_error")
            coef, intercept = _fitted(Rows(x[:, 1:], x[:, :1], h, rows.counts), linear)
            starts.append(Start(others, coef[None, : len(others)], intercept, 0))
            shared.append(sparse.csr_array(coef[None, len(others) :]) @ components)
        evidence = Evidence(*map(np.concatenate, zip(*found, strict=True)))
        return Opening(
            evidence, np.array(information), starts, scores, sparse.vstack(shared, "csr")
        )


def _model(rows: Rows, candidates: Candidates, question: Question) -> tuple[Array, Start, Array]:
    """The support, the unpenalised fit on it, and its scores."""
    support = np.arange(0)
    for turns_left in range(1 if question.is_linear else _ROUNDS, -1, -1):
        x = rows.cells(support)
        coef, intercept = _fitted(rows._replace(x=x), question)
        scores = x @ coef + intercept
        if not turns_left:
            break
        mean, variance = question.moments(scores)
        working = scores + (rows.targets[:, 0] - mean) / variance
        before, support = support, candidates.chosen(working, rows.weights * variance, support)
        if np.array_equal(before, support):
            break
    return support, Start(support, coef[None], intercept, 0), scores


def _controls(
    rows: Rows, candidates: Candidates, loadings: sparse.csr_array, column: int, h: Array
) -> tuple[Array, sparse.csr_array]:
    """The other columns that predict this one, and the components of them that do.

    A few columns stand in poorly for a factor that all share. What they leave of it would carry
    into this column the effects of all those that the model missed.
    """
    components, width = loadings.copy(), rows.x.shape[1]
    components.data[components.indices == column] = 0
    widened = candidates.widened(combined(rows, components))
    chosen = widened.chosen(rows.cells(np.array([column]))[:, 0], h, np.arange(0), barred=column)
    return chosen[chosen < width], components[chosen[chosen >= width] - width]


def _renumbered(found: Evidence, columns: Array) -> Evidence:
    """With its twin's number in X. A component has none."""
    twin = int(found.twin[0])
    return found._replace(twin=np.array([columns[twin] if 0 <= twin < len(columns) else -1]))


def _table(rows: Rows, question: Question) -> Table:
    return Table.empty(rows, question).after(rows, question)


def _fitted(rows: Rows, question: Question) -> tuple[Array, Array]:
    """The unpenalised coefficients and intercept."""
    table = _table(rows, question._replace(columns=np.arange(0)))
    return table.coef[:-1], table.coef[-1:] - table.origin @ table.coef
