"""What a step asks of a block of rows. `dense` answers in JAX, and `sparse` in Numba.

Outputs come first: coefficients have the shape (outputs, columns), and values for each row have
the shape (outputs, rows).
"""

from typing import NamedTuple, Protocol

import numpy as np


class Columns(NamedTuple):
    """Where some columns' cells lie in `values`. A column that every row holds needs no `rows`."""

    firsts: np.ndarray
    lasts: np.ndarray
    rows: np.ndarray
    values: np.ndarray


class Part(Protocol):
    """Some columns of a block."""

    def scores(self, coefs: np.ndarray) -> np.ndarray:
        """The sum over columns of coef · x. The first axis is for a model and its probe."""

    def gram(self, curvature: np.ndarray) -> np.ndarray:
        """The sum over rows of h · x xᵀ."""


class Block(Part, Protocol):
    """The rows less an `origin`, which keeps a column that lies far from zero precise."""

    origin: np.ndarray
    counts: np.ndarray  # of the cells stored in each column

    def moments(self, curvature: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Stacked sums over rows: of h · [the cell is not zero], h · x, h · x² and r · x."""

    def pull_back(self, residual: np.ndarray) -> np.ndarray:
        """The sum over rows of r · x."""

    def narrowed(self, chosen: np.ndarray) -> Part:
        """At most a working set's number of columns."""

    def columns(self, chosen: np.ndarray) -> Columns: ...
