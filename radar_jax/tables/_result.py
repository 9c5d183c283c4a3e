"""From lanes that have learned to the content of a model file."""

import dataclasses
from typing import Any

import numpy as np

from radar_jax.tables._lane import Lane, noting
from radar_jax.tables._plan import Plan

_FEWEST_SCORED = 5


def describe(plan: Plan, lanes: list[Lane], method: str, notes: set[str]) -> dict[str, Any]:
    """Doubts are added to `notes`."""
    training = {
        "method": method,
        "rows": sum(lane.rows for lane in lanes),
        "rows_without_target": sum(lane.skipped for lane in lanes),
        "score": _score(lanes),
    }
    notes.update(*(lane.notes for lane in lanes))
    if not training["rows"]:
        raise ValueError("No row has both a target and a weight above zero.")
    with noting(notes):
        intercept, terms = _terms(plan, [lane for lane in lanes if lane.rows], notes)
    return {
        "target": plan.task.target.name,
        "classes": plan.task.classes,
        "training": training,
        "columns": [dataclasses.asdict(column) for column in plan.columns],
        "intercept": intercept,
        "terms": terms,
    }


def _score(lanes: list[Lane]) -> dict[str, Any] | None:
    if (rows := sum(lane.scored for lane in lanes)) < _FEWEST_SCORED:
        return None
    weight, *sums = np.sum([lane.losses for lane in lanes if lane.scored], axis=0).tolist()
    names = ["loss", "constant_loss", "accuracy", "constant_accuracy"]
    sums = sums if lanes[0].task.classes else sums[:2]
    return {"rows": rows} | {name: each / weight for name, each in zip(names, sums, strict=False)}


def _terms(plan: Plan, lanes: list[Lane], notes: set[str]) -> tuple[list[float], list[Any]]:
    """The intercept and the terms of the joined lanes, in the user's units."""
    from radar_jax import estimators

    streams = [lane.estimator for lane in lanes]
    estimator = estimators.merge(streams) if len(lanes) > 1 else streams[0]
    coef, intercept = np.atleast_2d(estimator.coef_), np.array(estimator.intercept_, ndmin=1)
    intervals = _intervals(plan, estimator, notes)
    is_wanted: Any = coef.any(axis=0)
    is_wanted[[slot for slot, _ in plan.inferred.values()]] = True
    slots = {term: slot for lane in lanes for term, slot in lane.encoder.terms(is_wanted)}
    if shared := len(slots) - len(set(slots.values())):
        notes.add(
            f"{shared:,} late levels share a coefficient with another. One worker avoids that."
        )
    for lane in lanes:
        for column, vocabulary in zip(plan.columns, lane.encoder.vocabularies, strict=True):
            if vocabulary.late == vocabulary.room > 0:
                count = f"{vocabulary.room:,} new values after the sample"
                notes.add(f"Column {column.name!r} brought {count}. Any more were left out.")
    sums = sum(lane.moments for lane in lanes)[:, [*slots.values(), len(is_wanted)]].toarray()  # type: ignore[index]
    mean, square = sums[:, :-1] / sums[0, -1]
    unseen = 1 / sum(lane.rows for lane in lanes)  # as if a term that no probe met had one row
    spreads = np.sqrt(np.maximum(np.where(square > 0, square, unseen) - mean**2, 0))
    centres, terms = {column.name: column.centre for column in plan.columns}, []
    for (term, slot), spread in sorted(zip(slots.items(), spreads.tolist(), strict=True)):
        if term[1] == "value":
            intercept = intercept - centres[term[0]] * coef[:, slot]
        named: dict[str, Any] = dict(zip(("column", "part", "level"), term, strict=True))
        terms.append(
            named
            | {"coefficient": coef[:, slot].tolist(), "spread": spread}
            | intervals.get(term, {})
        )
    return intercept.tolist(), terms


def _intervals(plan: Plan, estimator: Any, notes: set[str]) -> dict[Any, dict[str, Any]]:
    if not plan.inferred:
        return {}
    warned: set[str] = set()
    with noting(warned):
        found = estimator.intervals()
    notes.update(text[text.find("The intervals") :] for text in warned if "The intervals" in text)
    result = {}
    for place, (term, (_, against)) in enumerate(plan.inferred.items()):
        names = "estimate", "standard_error", "low", "high", "p_value"
        note = found.notes[place]
        values = {name: None if note else float(getattr(found, name)[place]) for name in names}
        result[term] = {"interval": values | {"against": against, "note": note}}
        if note:
            notes.add(f"{'='.join(filter(None, term[::2]))} has no interval: {note}.")
    return result
