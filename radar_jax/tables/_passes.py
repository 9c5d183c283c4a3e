"""Running a pass, in this process or on a Dask cluster."""

import collections
import contextlib
import copy
import functools
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from radar_jax.tables._columns import MOST_CLASSES
from radar_jax.tables._encoder import Vocabulary
from radar_jax.tables._lane import Batch, Lane, Task
from radar_jax.tables._source import Source

_CELLS_AHEAD = 2**23  # of twelve bytes each
_PATIENCE = 30  # seconds, for a scheduler to answer and to have a worker
_LOCAL_SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # Dask has glibc return freed memory at once, so that every batch would fault its pages in anew.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}

# Is told the rows learned so far, and given a function that fetches the lanes for a checkpoint.
Watcher = Callable[[int, Callable[[], list[Lane]]], None]


class Local:
    """One lane. A second thread parses the next batches, also while the estimators load."""

    def __init__(self, source: Source, cells: int) -> None:
        self.source, self.ahead = source, min(max(_CELLS_AHEAD // cells, 1), 8)

    def labels(self, task: Task) -> set[str]:
        return task.labels(self.source.batches(), MOST_CLASSES)

    def run(self, lanes: list[Lane], whole: Batch | None, watch: Watcher) -> list[Lane]:
        (lane,) = lanes
        batches = iter([whole][lane.done :])
        if whole is None:
            batches = map(lane.prepare, self.source.batches(lane.done))

        def settled() -> list[Lane]:
            wait(ahead)  # the vocabularies must hold still
            own = list(map(Vocabulary.as_of, lane.encoder.vocabularies, batch.late))  # type: ignore[union-attr]
            return [replace(lane, encoder=replace(lane.encoder, vocabularies=own))]

        reader = ThreadPoolExecutor(1)
        try:
            ahead = collections.deque(reader.submit(next, batches, None) for _ in range(self.ahead))
            lane.begin()
            # BLAS's idle threads would spin on the reader's core.
            with threadpool_limits(1, "blas"):
                while batch := ahead.popleft().result():
                    ahead.append(reader.submit(next, batches, None))
                    lane.learn(batch)
                    lane.done += 1
                    watch(lane.rows, settled)
        finally:
            reader.shutdown(cancel_futures=True)
        return lanes


class Cluster:
    """A lane for each worker, as a chain of pure tasks: Dask repeats those that a death undoes."""

    def __init__(self, source: Source, lanes: int, is_sorted: bool) -> None:
        self.source, self.lanes, self.is_sorted = source, lanes, is_sorted
        self.client = source.client

    def _submit(self, function: Any, state: Any, leg: tuple[Any, ...]) -> Any:
        import dask

        call = dask.delayed(leg[0], traverse=False, pure=False)
        return self.client.compute(dask.delayed(function, pure=False)(state, call, *leg[1:]))

    def labels(self, task: Task) -> set[str]:
        legs = [leg for lane in self.source.legs(self.lanes, False) for leg in lane]
        futures = [self._submit(_labels, _sealed(task), leg) for leg in legs]
        return set().union(*map(_outcome, self.client.gather(futures)))

    def run(self, lanes: list[Lane], whole: Batch | None, watch: Watcher) -> list[Lane]:
        from distributed import as_completed

        if whole:
            shares = [whole.take(slice(lane, None, self.lanes)) for lane in range(self.lanes)]
            shares[0] = shares[0]._replace(skipped=whole.skipped, notes=whole.notes)
            legs: Any = [[(functools.partial(iter, [share]),)] for share in shares]
        else:
            legs = self.source.legs(self.lanes, self.is_sorted)
        left = [iter(own[lane.done :]) for own, lane in zip(legs, lanes, strict=True)]
        latest: list[Any] = list(lanes)  # each lane, or a future of it
        rows = [lane.rows for lane in lanes]
        running, waiting = {}, as_completed(loop=self.client.loop)

        def go_on(place: int) -> None:
            if leg := next(left[place], None):
                state = _sealed(latest[place]) if isinstance(latest[place], Lane) else latest[place]
                future = self._submit(_advance, state, leg)
                count = self.client.submit(_rows, future)
                running[count.key] = place, future
                waiting.add(count)

        def fetched() -> list[Lane]:
            return [each if isinstance(each, Lane) else each.result() for each in latest]

        for place in range(self.lanes):
            go_on(place)
        copy.copy(lanes[0]).begin()  # load the estimators for `merge`, while there is time
        for count in waiting:
            place, latest[place] = running.pop(count.key)
            rows[place] = _outcome(count.result())
            go_on(place)
            watch(sum(rows), fetched)
        return fetched()


def _sealed(value: Any) -> Any:
    """Dask would take a dataclass apart in search of tasks."""
    import dask

    return dask.delayed(value, traverse=False, pure=False)


# A fault in the user's data is returned, since Dask would print a traceback for one that is raised.
def _advance(lane: Lane, leg: Any, *data: Any) -> Lane | ValueError:
    lane = copy.deepcopy(lane)  # a task may run again, so its input must stay as it is
    lane.begin()
    try:
        for batch in leg(*data):
            lane.learn(batch if isinstance(batch, Batch) else lane.prepare(batch))
    except ValueError as error:
        return error
    lane.done += 1
    return lane


def _labels(task: Task, leg: Any, *data: Any) -> set[str] | ValueError:
    try:
        return task.labels(leg(*data), MOST_CLASSES)
    except ValueError as error:
        return error


def _rows(lane: Lane | ValueError) -> int | ValueError:
    return lane.rows if isinstance(lane, Lane) else lane


def _outcome(result: Any) -> Any:
    if isinstance(result, ValueError):
        raise result
    return result


def current_client() -> Any:
    with contextlib.suppress(ImportError, ValueError):
        import distributed

        return distributed.default_client()
    return None


@contextlib.contextmanager
def connect(workers: int | None, scheduler: Any) -> Iterator[tuple[Any, int]]:
    """A Dask client, and the number of lanes."""
    try:
        import dask
        import distributed
    except ImportError as error:
        raise ImportError("Workers need Dask: install radar_jax with the [dask] extra.") from error

    with contextlib.ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                # Even without a dashboard it serves HTTP, by default on every interface.
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                worker_dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(cluster)
        client = scheduler
        if not isinstance(client, distributed.Client):
            client = distributed.Client(scheduler, timeout=_PATIENCE, set_as_default=False)
            stack.enter_context(client)
        client.wait_for_workers(1, timeout=_PATIENCE)
        yield client, workers or sum(client.nthreads().values())
