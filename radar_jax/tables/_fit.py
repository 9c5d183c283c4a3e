"""`fit`: read, decide, learn, and name the result."""

import contextlib
import copy
import dataclasses
import hashlib
import logging
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from radar_jax.tables import _passes, _source, _storage
from radar_jax.tables._files import Piece, with_target
from radar_jax.tables._lane import Batch, Lane, NewClassError, moments, noting
from radar_jax.tables._model import Model
from radar_jax.tables._plan import Options, Plan
from radar_jax.tables._result import FEWEST_SCORED, describe
from radar_jax.tables._source import Source, listed

log = logging.getLogger("radar_jax.tables")

_IN_MEMORY = 8  # batches; `fit` needs some fifteen times their size
_CHECKPOINT_SECONDS = 60.0
_MANY_DISTINCT = 200  # with fewer distinct rows, equal ones are a design's cells and not copies


def fit(
    data: Any,
    target: Any = None,
    *,
    model: str | os.PathLike[str] | None = None,
    task: str | None = None,
    classes: Any = (),
    categorical: Any = (),
    numeric: Any = (),
    text: Any = (),
    date: Any = (),
    ignore: Any = (),
    weight: str | None = None,
    weights_are_counts: bool = False,
    infer: Any = (),
    missing: Any = (),
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    stream: bool | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    checkpoint: float | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Model:
    """Learn a sparse linear model from a raw table.

    What it decides goes to the logger "radar_jax.tables" at level INFO, and doubts at WARNING.

    Args:
        data: A file or folder, "-" for standard input, a pandas, Polars or Arrow table, a list or
            an iterator of these, or a Dask frame. A NumPy or Dask array has the columns x0, x1, ...
        target: The name of the column to predict; svmlight needs none. With an array it may be an
            array.
        model: A path to write the model file to.
        task: "regression" or "classes". The default is judged from the target.
        classes: Every label. They spare a large pipe or iterator from being copied to disk.
        categorical: Names of columns to read as levels, such as ids that are whole numbers.
        numeric: Names of columns to read as numbers.
        text: Names of columns to read as words.
        date: Names of columns to read as dates.
        ignore: Names of columns to leave out.
        weight: The name of a column of row weights.
        weights_are_counts: Whether a row stands for as many observations as its weight.
        infer: Columns, or terms such as "dest=ORD", that get 95% confidence intervals.
        missing: Further texts that mark a missing cell.
        encoding: Of text files. The default is UTF-8, or what a byte-order mark says.
        decimal: "." or ",". The default is judged from each file.
        dates: "dmy" or "mdy", for dates that do not show their order.
        stream: Whether to make one pass. The default does for more than 64 MB of data.
        workers: Start a local Dask cluster of this many processes. With `scheduler`, the number of
            shares; the default is one for each of its threads.
        scheduler: The address of a Dask scheduler, or a client. For a Dask collection the default
            is the current client, if there is one.
        checkpoint: Seconds between checkpoints in the `model` file. They hold some rows.
        resume: Go on from the checkpoint in `model`, if there is one, and keep checkpoints.
        progress: Whether to show a progress bar.

    Example:
        >>> import pandas as pd
        >>> from radar_jax import tables
        >>> frame = pd.DataFrame({"town": ["Ayr", "Ely"] * 50, "rent": [500, 800] * 50})
        >>> model = tables.fit(frame, "rent", task="regression")
        >>> model.predict(frame[:2])["prediction"].round().tolist()
        [500.0, 800.0]
    """
    _source.check_reading(encoding, decimal, dates)
    if np.ndim(target):
        data, target = with_target(data, target)
    target = None if target is None else str(target)
    kinds = {
        "levels": categorical,
        "number": numeric,
        "words": text,
        "date": date,
        "ignored": ignore,
    }
    options = Options(
        target,
        task,
        listed(classes),
        {kind: listed(names) for kind, names in kinds.items()},
        weight,
        weights_are_counts,
        listed(infer),
        listed(missing),
        dates,
    )
    checkpoint = _CHECKPOINT_SECONDS if resume and checkpoint is None else checkpoint
    if scheduler is None and workers is None and _source.is_dask(data):
        scheduler = _passes.current_client()
    has_cluster = workers is not None or scheduler is not None
    _check(options, model, stream, workers, has_cluster, checkpoint)
    source = Source(data, [target] if target else [], encoding, decimal)
    if model is not None:
        _check_destination(Path(model), source)
    with contextlib.ExitStack() as stack:
        run = _Run(source, options, stack, model, checkpoint, resume, progress)
        cluster = stack.enter_context(_passes.connect(workers, scheduler)) if has_cluster else None
        source.client = cluster[0] if cluster else None
        run.survey(has_cluster or stream, cluster)
        content = run.learn()
    result = Model(content)
    if model is not None:
        result.save(model)
    return result


def _check(
    options: Options, model: Any, stream: Any, workers: Any, has_cluster: bool, checkpoint: Any
) -> None:
    faults = {
        f"task must be 'regression' or 'classes', got {options.task!r}.": options.task
        not in (None, "regression", "classes"),
        "A regression has no --classes.": options.task == "regression" and options.classes,
        "--weights-are-counts needs --weight.": options.weights_are_counts and not options.weight,
        f"workers must be at least 1, got {workers!r}.": workers is not None and workers < 1,
        "Checkpoints need a model file.": checkpoint is not None and model is None,
        "Workers need a stream.": stream is False and has_cluster,
    }
    for message, is_broken in faults.items():
        if is_broken:
            raise ValueError(message)


def _check_destination(path: Path, source: Source) -> None:
    """Before the work, and not after it."""
    if path.resolve() in [getattr(origin, "path", None) for origin in source.origins]:
        raise ValueError(f"The model would overwrite the data in {path}.")
    if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise ValueError(
            f"Cannot write {path}: it is a folder, or its folder is missing or locked."
        )


@dataclasses.dataclass
class _Run:
    source: Source
    options: Options
    stack: contextlib.ExitStack
    path: Any
    checkpoint: float | None
    resume: bool
    progress: bool

    def survey(self, stream: bool | None, cluster: tuple[Any, int] | None) -> None:
        """Draw the sample, and choose between `fit` and a pass."""
        source, size = self.source, _source.BATCH * _source.PIECE
        limit = size * (2 if stream else np.inf if stream is False else _IN_MEMORY)
        is_large = source.indexed and len(source.indexed) * _source.PIECE > limit
        head, self.is_whole = ([], False) if is_large else source.head(limit)
        if not (head or is_large):
            raise ValueError(
                f"{source.origins[0].name if source.origins else 'The table'} has no rows."
            )
        self.is_streamed = bool(stream) or not self.is_whole
        self.plan = Plan.of(head if self.is_whole else self._sample(head), self.options)
        self.is_sorted = not (self.is_whole or source.indexed) and self.plan.is_sorted()
        may_add_classes = self.plan.task.target.kind == "levels" and not self.options.classes
        if cluster and not (self.is_whole or source.can_rewind):
            raise ValueError("Workers read files or Dask collections, and not a pipe or iterator.")
        is_once = may_add_classes and not (self.is_whole or source.can_rewind)
        if (self.is_sorted or is_once) and not cluster:
            why = (
                "seem sorted by target"
                if self.is_sorted
                else "may bring new classes (see --classes)"
            )
            log.info(f"The rows {why}, so they are first copied to {tempfile.gettempdir()}.")
            del head
            source.spool(self.stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
            self.plan = Plan.of(self._sample([]), self.options)
        cells = self.plan.rows.size * len(self.plan.task.names)
        self.runner: Any = (
            _passes.Cluster(source, *cluster, self.is_sorted)
            if cluster
            else _passes.Local(source, cells)
        )

    def _sample(self, head: list[Piece]) -> list[Piece]:
        if self.source.indexed:
            return next(self.source.batches())
        return head[:: max(sum(piece.size for piece in head) // (_source.BATCH * _source.PIECE), 1)]

    def learn(self) -> dict[str, Any]:
        plan = self.plan
        if (
            plan.task.target.kind == "levels"
            and len(plan.task.classes) < 2
            and not (self.is_whole or self.options.classes)
        ):
            plan.set_labels(self.runner.labels(plan.task))
        plan.check_target()
        plan.decide_columns()
        plan.cells = plan.cells if self.is_whole else None  # a sample is read again in its turn
        self.fingerprint = self._fingerprint()
        stored = self._stored() if self.resume else {}
        if stored and "checkpoint" not in stored:
            log.info(f"{self.path} is from this same run, which has finished.")
            return stored
        if stored:
            plan.task.classes = stored["classes"]
            plan.task.target.kind = "levels" if stored["classes"] else "number"
        plan.tell()
        try:
            lanes = self._pass(stored) if self.is_streamed else [self._fit_whole()]
        except NewClassError as error:
            if self.options.classes:
                raise
            log.warning(f"{error.found}, which the sample did not have. Starting again.")
            plan.set_labels(self.runner.labels(plan.task))
            plan.check_target()
            plan.tell()
            lanes = self._pass({})
        notes = self.source.notes | plan.rows.notes | plan.unused(self.source.origins)
        content = self._content(lanes, notes)
        for note in sorted(notes):
            log.warning(note)
        return content

    def _fingerprint(self) -> str:
        """Of the options, the files' sizes and the sample."""
        paths = [path for each in self.source.origins if (path := getattr(each, "path", None))]
        sizes = [path.stat().st_size for path in paths] if self.checkpoint is not None else []
        told = (
            dataclasses.astuple(self.options),
            sizes,
            self.runner.lanes,
            type(self.runner).__name__,
        )
        digest = hashlib.sha256(repr((told, self.plan.counts)).encode())
        codes, texts = self.plan.rows.distinct(self.plan.task.target.name)
        digest.update(codes.astype("<i8").tobytes() + repr(texts.to_pylist()).encode())
        return digest.hexdigest()

    def _stored(self) -> dict[str, Any]:
        if not Path(self.path).exists():
            return {}
        stored = _storage.read(self.path)
        if stored.get("training", {}).get("run") != self.fingerprint:
            raise ValueError(
                f"{self.path} is not a checkpoint of these data, options and workers. "
                f"Keep those as they were, or leave out --resume to start again."
            )
        return stored

    def _whole(self, lane: Lane, *, shuffle: bool) -> Batch:
        plan = self.plan
        return plan.task.batch(plan.rows, lane.encoder, shuffle=shuffle, cells=plan.cells)

    def _lane(self) -> Lane:
        encoder = self.plan.encoder(is_whole=self.is_whole)
        encoder.is_shared = self.runner.lanes > 1
        return Lane(self.plan.task, encoder, self.plan.settings())

    def _fit_whole(self) -> Lane:
        lane, task = self._lane(), self.plan.task
        batch = self._whole(lane, shuffle=False)
        if len(batch.y) < 2:
            raise ValueError(f"{len(batch.y)} rows have a target and a weight, and two are needed.")
        log.info(f"Fitting {len(batch.y):,} rows in memory.")
        lane.begin()

        def fitted(estimator: Any, rows: Batch) -> Any:
            x = rows.x.toarray() if 3 * rows.x.nnz > np.prod(rows.x.shape) else rows.x
            y = rows.y.astype(int) if task.classes else rows.y
            return estimator.set_params(progress=self.progress).fit(
                x, y, sample_weight=rows.weights
            )

        if (is_held := _held_out(batch, bool(task.classes))).sum() >= FEWEST_SCORED:
            rest = batch.take(~is_held)
            with noting(set()):
                trial = fitted(copy.copy(lane.estimator).set_params(infer=None), rest)
            lane.losses = task.losses(trial, task.totals(rest), batch.take(is_held))
            lane.scored = int(is_held.sum())
        with noting(lane.notes):
            fitted(lane.estimator, batch)
        lane.rows, lane.skipped, lane.moments = len(batch.y), batch.skipped, moments(batch)
        return lane

    def _pass(self, stored: dict[str, Any]) -> list[Lane]:
        lanes = [self._lane() for _ in range(self.runner.lanes)]
        if stored:
            try:
                lanes = list(map(_storage.unpack_lane, stored["checkpoint"], lanes))
            except Exception as error:
                raise ValueError(
                    f"The checkpoint in {self.path} cannot be read: {error!r}"
                ) from error
            log.info(f"Resuming after {sum(lane.rows for lane in lanes):,} rows.")
        whole = self._whole(lanes[0], shuffle=True) if self.is_whole else None
        order = (
            "mixed order" if whole or self.source.indexed or self.is_sorted else "their own order"
        )
        shared = f", shared by {len(lanes)} workers" * (len(lanes) > 1)
        log.info(f"Streaming the rows in one pass, in {order}{shared}.")
        pieces = sum(len(part.pieces) for part in self.plan.rows.parts)
        total = (
            self.plan.rows.size * len(self.source.indexed) // pieces
            if self.source.indexed
            else None
        )
        bar = tqdm(
            total=total, unit=" rows", unit_scale=True, leave=False, disable=not self.progress
        )
        saved = time.monotonic()

        def watch(rows: int, fetch: Callable[[], list[Lane]]) -> None:
            nonlocal saved
            bar.update(rows - bar.n)
            if rows and self.checkpoint is not None and time.monotonic() - saved >= self.checkpoint:
                now = fetch()
                packed = list(map(_storage.pack_lane, now))
                _storage.write(self.path, self._content(now, set()) | {"checkpoint": packed})
                saved = time.monotonic()

        with bar:
            return list(self.runner.run(lanes, whole, watch))

    def _content(self, lanes: list[Lane], notes: set[str]) -> dict[str, Any]:
        content = describe(self.plan, lanes, "stream" if self.is_streamed else "fit", notes)
        if self.checkpoint is not None:
            content["training"]["run"] = self.fingerprint
        return content


def _held_out(batch: Batch, has_classes: bool) -> np.ndarray:
    """A fifth of the rows, in which copies of a row stay together. Every class keeps a row."""
    rng = np.random.default_rng(0)
    keys, groups = np.unique(batch.x @ rng.random(batch.x.shape[1]), return_inverse=True)
    groups = groups if len(keys) >= _MANY_DISTINCT else np.arange(len(groups))
    is_held = rng.permutation(groups.max() + 1) % 5 == 0
    if has_classes:
        is_held[groups[np.unique(batch.y, return_index=True)[1]]] = False
    return np.asarray(is_held[groups])
