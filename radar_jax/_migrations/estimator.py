"""Pickled estimators: from format 1 to format 2. Both are plain containers and arrays."""

from typing import Any

import numpy as np
from scipy import sparse

_NEW_ARGUMENTS = {"l1_ratio": 1.0, "penalty_factor": None, "positive": False, "half_life": None}
_WORTH = 0.5  # of its rows: format 1 learned from their gradients alone
_FITTED_ROWS = 256  # what a model from `fit` is worth, since format 1 kept no count


def from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """The published model starts a new stream, with the same path and waiting rows."""
    state = _NEW_ARGUMENTS | state | {"format_version": 2}
    if (old := state.get("_stream")) is None:
        return state
    start, intercept = None, np.atleast_1d(state["intercept_"])
    if old["state"] is not None or old["start"] is not None:
        coef = sparse.csr_array(np.atleast_2d(state["coef_"]))
        rows = _FITTED_ROWS if old["state"] is None else _WORTH * old["seen"]
        start = {"coef": coef, "intercept": intercept, "rows": rows}
    # Format 1 kept no intercepts along the path, and `path_` shows none.
    path = [
        {"rows": rows, "cells": flat.indices, "values": flat.data, "intercept": np.nan * intercept}
        for rows, flat in old["path"]
    ]
    stream = {"waiting": old["waiting"], "start": start, "seen": old["seen"], "path": path}
    loss = old["loss"]["name"].replace("multinomial", "logistic")
    learned_with = {"loss": loss, "fit_intercept": old["fit_intercept"]}
    return state | {"_stream": stream, "_learned_with": learned_with, "running_score_": 0.0}
