"""The pickled form of an `Inference`: plain containers and arrays, as for a stream."""

from typing import Any

from radar_jax.estimators._infer.orthogonal import Orthogonal
from radar_jax.estimators._infer.question import Question
from radar_jax.estimators._infer.state import Inference
from radar_jax.estimators._infer.table import Table
from radar_jax.estimators._infer.tally import Tally
from radar_jax.estimators._rows import Rows
from radar_jax.estimators._stream import storage
from radar_jax.estimators._stream.learner import Learner
from radar_jax.inference import Sums


def pack(state: Inference) -> dict[str, Any]:
    stored = {name: storage.pack(field) for name, field in state._asdict().items()}
    if state.orthogonal:
        fields = state.orthogonal._asdict().items()
        stored["orthogonal"] = {name: storage.pack(field) for name, field in fields}
    return stored


def unpack(stored: dict[str, Any]) -> Inference:
    parts: dict[str, Any] = {
        "question": Question(**stored["question"]),
        "waiting": Rows(**stored["waiting"]).part(0),
        "tally": Tally(**stored["tally"]),
        "table": storage.build(Table, stored["table"]),
    }
    if fields := stored["orthogonal"]:
        learners = tuple(storage.build(Learner, each) for each in fields["learners"])
        records = {"learners": learners, "sums": Sums(**fields["sums"])}
        parts["orthogonal"] = Orthogonal(**fields | records)
    return Inference(**stored | parts)
