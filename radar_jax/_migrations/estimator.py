"""Pickled estimators: from formats 1 and 2 to format 3. All are plain containers and arrays."""

from typing import Any

import numpy as np
from scipy import sparse

_LATEST = 3
_NEW_ARGUMENTS = {"l1_ratio": 1.0, "penalty_factor": None, "positive": False, "half_life": None}
_WORTH = 0.5  # of its rows: format 1 learned from their gradients alone
_FITTED_ROWS = 256  # what a model from `fit` is worth, since format 1 kept no count
_OLD_LARGEST = 1024  # rows in a block of format 2


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A copy of a pickled estimator's state, in today's format and without its version."""
    if state.get("format_version") == 1:
        state = _from_format_1(state)
    if state.get("format_version") == 2:
        state = _from_format_2(state)
    state = dict(state)
    if (version := state.pop("format_version", None)) != _LATEST:
        raise ValueError(
            f"This estimator was stored in format version {version}, but this release of "
            f"radar_jax reads versions up to {_LATEST}. Upgrade radar_jax to open it."
        )
    return state


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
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


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    state = {"infer": None} | state | {"format_version": 3}
    if inference := state.get("_inference"):
        state["_inference"] = _inference(inference)
    state.pop("_fingerprint", None)
    if (old := state.get("_stream")) is None:
        return state
    coef, intercept = np.atleast_2d(state.pop("coef_")), np.atleast_1d(state.pop("intercept_"))
    cells, waiting = np.flatnonzero(coef), _rows(old["waiting"])
    rows = old["model"]["rows"] if old.get("model") else old["seen"] + len(waiting["weights"])
    model = {"rows": rows, "cells": cells, "values": coef.take(cells), "intercept": intercept}
    stream = {"waiting": (waiting,), "seen": old["seen"], "path": old["path"]}
    if start := old["start"]:
        columns = np.unique(start["coef"].indices).astype(np.int64)
        stream["start"] = start | {"columns": columns, "coef": start["coef"][:, columns].toarray()}
    if learner := old.get("learner"):
        monitor = learner["monitor"]
        order = {name: monitor[name] for name in ("rows", "last", "jumps", "spread")}
        stream["order"] = order | {"mean": monitor["plain_mean"]}
        stream["warning"], stream["skipped"] = monitor["warning"], old["skipped"]
        stream["learner"] = _learner(learner, is_squared=state["loss"] == "squared_error")
        stream["largest"] = old["largest"] if old["largest"] < _OLD_LARGEST else 4 * _OLD_LARGEST
    state.pop("path_", None)
    model["score"] = state.pop("running_score_")
    return state | {"_stream": stream, "_settings": _settings(state, len(coef)), "_shown": model}


def _settings(state: dict[str, Any], outputs: int) -> dict[str, Any]:
    name, delta = state["loss"], state.get("huber_delta")
    loss = {
        "name": "multinomial" if name == "logistic" and outputs > 1 else name,
        "delta": float(delta) if name == "huber" and delta else np.inf,
    }
    groups, factor = state["groups"], state["penalty_factor"]
    structure = {name: state[name] for name in ("joint", "l1_ratio", "positive")} | {
        "outputs": outputs,
        "groups": None if groups is None else np.unique(groups, return_inverse=True)[1],
        "penalty_factor": None if factor is None else np.array(factor, float),
    }
    return {name: state[name] for name in ("fit_intercept", "alpha", "tol")} | {
        "loss": loss,
        "structure": structure,
        "strictness": state["strictness"] / (0.7 if "classes_" in state else 1.0),
        "half_life": state["half_life"] or np.inf,
    }


def _rows(old: dict[str, Any]) -> dict[str, Any]:
    x = _compressed(old["x"]) if sparse.issparse(old["x"]) else old["x"]
    return old | {"x": x, "counts": np.ones(len(old["weights"]))}


def _compressed(x: sparse.csr_array) -> dict[str, Any]:
    return {"data": x.data, "indices": x.indices, "indptr": x.indptr, "shape": x.shape}


def _inference(old: dict[str, Any]) -> dict[str, Any]:
    new = old | {"waiting": _rows(old["waiting"])}
    if scores := old["orthogonal"]:
        is_linear = old["question"]["loss_name"] == "squared_error"
        learners = [
            _learner(each, is_squared=is_linear or place > 0)
            for place, each in enumerate(scores["learners"])
        ]
        new["orthogonal"] = scores | {"learners": learners, "shared": _compressed(scores["shared"])}
    return new


def _learner(old: dict[str, Any], *, is_squared: bool) -> dict[str, Any]:
    """The quadratic carries over. Its value and its variance follow from the running noise."""
    summary, monitor = old["summary"], old["monitor"]
    features, fields, working = _all_columns(old)
    order = np.argsort(features)
    working = np.argsort(order)[working]
    ranks = np.argsort(working)
    coef, pull, mean, diagonal, presence = fields[..., order]
    total, noise = summary["total"], old["squares"] / old["curvature"]
    rows = min(old["rows"], old["weight"] * old["rows"] / (monitor["weight"] or old["weight"]))
    rows = old["rows"] if rows < 1 else rows
    freedom = np.minimum(np.count_nonzero(coef, axis=1), rows / 2)
    new = {
        "columns": features[order],
        "rows": rows,
        "presence": rows * (presence / total[:, None]).mean(axis=0),
        "weight": np.full(len(total), old["weight"]),
        "total": total,
        "variance": total * (total / rows if is_squared else noise),
        "squares": noise * (rows - freedom),
        "level": summary["level"],
        "coef": coef,
        "pull": pull,
        "mean": mean,
        "diagonal": diagonal,
        "working": np.tile(working[ranks], (len(total), 1)),
        "gram": summary["gram"][:, ranks][:, :, ranks],
    }
    kept = {name: monitor[name] for name in ("mean", "weight", "rows", "loss", "constant_loss")}
    return {"summary": new, "monitor": kept, "strength": old["strength"], "delta": old["delta"]}


def _all_columns(old: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features with state, five fields for each, and the working set's places among them.

    Format 2 kept the columns that its last block lacked in an archive, each as of some stamp.
    """
    summary, archive, slots = old["summary"], old["archive"], old["slots"]
    places, fields = summary["columns"], summary["fields"][[0, 2, 3, 4, 5]]
    if archive is None:
        return slots["columns"][places] if slots else places, fields, summary["working"]
    count = slots["used"] if slots else old["width"]
    pull, mean, diagonal, presence = archive["table"][:count].T
    drift, shrunk, spread, kept = archive["since"][archive["stamps"][:count]].T
    pull, diagonal = kept * pull + drift * mean, kept * diagonal + spread * mean**2
    every = np.array([0 * mean, pull, shrunk * mean, diagonal, kept * presence])
    every[..., places] = fields
    is_held = every[4].any(axis=0)
    is_held[places] = True
    features = slots["columns"][:count] if slots else np.arange(count)
    working = (np.cumsum(is_held) - 1)[places[summary["working"]]]
    return features[is_held], every[..., is_held], working
