"""`fit`, and the checks of its arguments."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from radar_jax.tables import _passes, _source
from radar_jax.tables._files import is_dask, with_target
from radar_jax.tables._model import Model
from radar_jax.tables._plan import Options
from radar_jax.tables._run import Run
from radar_jax.tables._source import Source, listed

_CHECKPOINT_SECONDS = 60.0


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
    date_order: str | None = None,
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
        date_order: "dmy" or "mdy", for dates that do not show their order.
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
    _source.check_reading(encoding, decimal, date_order)
    if np.ndim(target):
        data, target = with_target(data, target)
    target, weight = (None if name is None else str(name) for name in (target, weight))
    kinds = {"levels": categorical, "number": numeric, "words": text, "date": date}
    named = {kind: listed(names) for kind, names in (kinds | {"ignored": ignore}).items()}
    lists = map(listed, (classes, infer, missing))
    options = Options(target, task, weight, weights_are_counts, date_order, named, *lists)
    checkpoint = _CHECKPOINT_SECONDS if resume and checkpoint is None else checkpoint
    if scheduler is None and workers is None and stream is not False and is_dask(data):
        scheduler = _passes.current_client()
    has_cluster = workers is not None or scheduler is not None
    if has_cluster and (stream is False or (workers is not None and workers < 1)):
        raise ValueError("A cluster needs a stream, and at least one worker.")
    if checkpoint is not None and model is None:
        raise ValueError("Checkpoints need a model file.")
    source = Source(data, [target] if target else [], encoding, decimal)
    if model is not None:
        _check_destination(Path(model), source)
    with contextlib.ExitStack() as stack:
        if has_cluster:
            source.client, workers = stack.enter_context(_passes.connect(workers, scheduler))
        run = Run(source, options, has_cluster or stream, workers, stack)
        result = Model(run.learn(model, checkpoint, resume=resume, progress=progress))
    if model is not None:
        result.save(model)
    return result


def _check_destination(path: Path, source: Source) -> None:
    """Before the work, and not after it."""
    if path.resolve() in source.paths:
        raise ValueError(f"The model would overwrite the data in {path}.")
    if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: it is a folder, or in one that cannot be written.")
