"""A run of `fit`: the sample, the choice of method, the pass, and its checkpoints."""

import contextlib
import hashlib
import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from radar_jax.tables import _passes, _source, _storage
from radar_jax.tables._files import Piece
from radar_jax.tables._lane import Lane, NewClassError
from radar_jax.tables._plan import Options, Plan
from radar_jax.tables._result import describe

log = logging.getLogger("radar_jax.tables")

_IN_MEMORY = 8  # batches; `fit` needs some fifteen times their size
_SHUFFLED_WHOLE = 2  # batches; a stream of no more is its own sample


class Run:
    def __init__(
        self,
        source: _source.Source,
        options: Options,
        stream: bool | None,
        workers: int | None,
        stack: contextlib.ExitStack,
    ) -> None:
        """Draw the sample, and settle how the rows will be read."""
        self.source, self.options, self.workers = source, options, workers
        batches = _SHUFFLED_WHOLE if stream else np.inf if stream is False else _IN_MEMORY
        most = batches * _source.BATCH * _source.PIECE
        is_large = source.indexed and sum(origin.size for origin in source.origins) > most
        head = [] if is_large else source.head(most)
        if not (head or is_large):
            raise ValueError(
                f"{source.origins[0].name if source.origins else 'The table'} has no rows."
            )
        self.is_whole = source.is_spent
        self.method = "fit" if self.is_whole and not stream else "stream"
        self.plan = Plan.of(head if self.is_whole else self._sample(head), options)
        del head
        is_mixed = self.is_whole or source.indexed
        is_sorted = not is_mixed and self.plan.is_sorted()
        # A late class makes the pass start again.
        is_unsafe = not (is_mixed or source.can_rewind) and self._may_find_classes()
        if (is_sorted or is_unsafe) and not workers:
            why = "seem sorted by target" if is_sorted else "may bring new classes (see --classes)"
            log.info(f"The rows {why}, so they are first copied to {tempfile.gettempdir()}.")
            source.spool(stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
            self.plan = Plan.of(self._sample([]), options)
        self.order = "mixed order" if is_mixed or is_sorted or is_unsafe else "their own order"
        local = _passes.Local(source, self.plan.rows.size * len(self.plan.task.names))
        self.runner = _passes.Cluster(source, workers, is_sorted) if workers else local

    def _sample(self, head: list[Piece]) -> list[Piece]:
        if self.source.indexed:
            return next(self.source.batches())
        return head[:: max(sum(piece.size for piece in head) // (_source.BATCH * _source.PIECE), 1)]

    def _may_find_classes(self) -> bool:
        return self.plan.task.target.kind == "levels" and not (
            self.is_whole or self.options.classes
        )

    def learn(
        self, path: Any, seconds: float | None, *, resume: bool, progress: bool
    ) -> dict[str, Any]:
        """The content of the model file. Checkpoints go to `path`, every so many `seconds`."""
        plan, self.path, self.seconds, self.progress = self.plan, path, seconds, progress
        if self._may_find_classes() and len(plan.task.classes) < 2:
            plan.set_labels(self.runner.labels(plan.task))
        plan.check_target()
        plan.decide_columns()
        self.mark = {} if seconds is None else {"run": self._fingerprint()}
        stored = self._stored() if resume and Path(path).exists() else {}
        if stored and "checkpoint" not in stored:
            log.info(f"{path} is from this same run, which has finished.")
            return stored
        try:
            lanes = self._lanes(stored)
        except NewClassError as error:
            if self.options.classes:
                raise
            log.warning(f"{error.args[0]}, which the sample did not have. Starting again.")
            plan.set_labels(self.runner.labels(plan.task))
            plan.check_target()
            lanes = self._lanes({})
        notes = self.source.notes | plan.rows.notes | plan.unused(self.source.origins)
        content = describe(plan, lanes, self.method, notes) | self.mark
        for note in sorted(notes):
            log.warning(note)
        return content

    def _fingerprint(self) -> str:
        """Of the options given, the data's size and the sample. Checkpoints store it."""
        options = sorted((name, value) for name, value in vars(self.options).items() if value)
        sizes = [path.stat().st_size for path in self.source.paths if path]
        centres = [column.centre for column in self.plan.columns]
        codes, texts = self.plan.rows.distinct(self.plan.task.target.name)
        sample = centres, self.plan.counts, codes.tolist(), texts.to_pylist()
        return hashlib.sha256(ascii((options, self.workers, sizes, sample)).encode()).hexdigest()

    def _stored(self) -> dict[str, Any]:
        stored, task = _storage.read(self.path), self.plan.task
        if stored.get("run") != self.mark["run"] or stored["training"]["method"] != self.method:
            raise ValueError(
                f"{self.path} is not a checkpoint of these data, options and workers. "
                f"Keep those as they were, or leave out --resume to start again."
            )
        task.classes = stored["classes"]  # which may have come late
        task.target.kind = "levels" if task.classes else "number"
        return stored

    def _lanes(self, stored: dict[str, Any]) -> list[Lane]:
        plan, is_shared = self.plan, (self.workers or 1) > 1
        plan.tell()
        encoders = [plan.encoder(self.is_whole, is_shared) for _ in range(self.workers or 1)]
        lanes = [Lane(plan.task, encoder, plan.settings()) for encoder in encoders]
        is_stream, whole = self.method == "stream", None
        if self.is_whole:
            whole = plan.task.batch(plan.rows, encoders[0], shuffle=is_stream)
        if whole and not is_stream:
            log.info(f"Fitting {len(whole.y):,} rows in memory.")
            lanes[0].fit(plan.without_absent_classes(whole), self.progress)
            return lanes
        if stored:
            try:
                lanes = list(map(_restored, lanes, _storage.unpack(stored["checkpoint"])))
            except Exception as error:
                raise ValueError(f"{self.path} has a damaged checkpoint: {error!r}") from error
            log.info(f"Resuming after {sum(lane.rows for lane in lanes):,} rows.")
        shared = f", shared by {self.workers} workers" * is_shared
        log.info(f"Streaming the rows in one pass, in {self.order}{shared}.")
        pieces = sum(len(part.pieces) for part in plan.rows.parts)
        total = plan.rows.size * len(self.source.indexed or ()) // pieces or None
        bar = tqdm(total=total, unit="row", unit_scale=True, leave=False, disable=not self.progress)
        saved = time.monotonic()

        def watch(rows: int, fetch: Callable[[], list[Lane]]) -> None:
            nonlocal saved
            bar.update(rows - bar.n)
            if rows and self.seconds is not None and time.monotonic() - saved >= self.seconds:
                now = fetch()
                state = {"checkpoint": _storage.pack(list(map(_state, now)))}
                _storage.write(self.path, describe(plan, now, "stream", set()) | self.mark | state)
                saved = time.monotonic()

        with bar:
            return self.runner.run(lanes, whole, watch)


def _state(lane: Lane) -> dict[str, Any]:
    """All but what the options and the sample decide, which a resumed run decides again."""
    state: dict[str, Any] = vars(lane) | {"notes": sorted(lane.notes)}
    state["vocabularies"] = [vars(each) for each in state.pop("encoder").vocabularies]
    state["estimator"] = lane.estimator.__getstate__() if lane.rows else None
    del state["task"], state["settings"]
    return state


def _restored(lane: Lane, state: dict[str, Any]) -> Lane:
    for own, fields in zip(lane.encoder.vocabularies, state.pop("vocabularies"), strict=True):
        vars(own).update(fields)
    if stream := state.pop("estimator"):
        lane.begin()
        lane.estimator.__setstate__(stream)
    vars(lane).update(state, notes=set(state["notes"]))
    return lane
