"""Monte-Carlo comparisons: methods × hyperparameters × trials, on the same samples."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from radar_jax import _diagnostics, _run
from radar_jax._engine import wrappers
from radar_jax._engine.pytrees import Tree
from radar_jax._run import RunState
from radar_jax._support import checks
from radar_jax._support.progress import progress_bar
from radar_jax.problems import Problem

__all__ = ["Curve", "Grid", "sweep"]


@dataclasses.dataclass(frozen=True)
class Grid:
    """A method at every combination of some numeric hyperparameters.

    Attributes:
        build: Maps keyword arguments, which are traced, to an optimizer.
        values: The values to try for each keyword.
    """

    build: Callable[..., optax.GradientTransformation]
    values: Mapping[str, Sequence[float]]


@dataclasses.dataclass(frozen=True)
class Curve:
    """One method's results.

    Attributes:
        steps: The step number of each record.
        values: The metric, of shape (one axis per hyperparameter, trials, records).
        settings: The hyperparameter values along those leading axes.
    """

    steps: np.ndarray
    values: np.ndarray
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def mean(self) -> np.ndarray:
        """The mean over trials."""
        return np.asarray(self.values.mean(axis=-2))

    @property
    def std(self) -> np.ndarray:
        """The standard deviation over trials."""
        return np.asarray(self.values.std(axis=-2))

    def best(self) -> "Curve":
        """The grid point with the lowest final mean. Its `settings` hold the chosen values."""
        if self.values.ndim == 2:
            return self
        final = np.nan_to_num(self.mean[..., -1], nan=np.inf)
        index = np.unravel_index(np.argmin(final), final.shape)
        chosen = {k: v[i] for (k, v), i in zip(self.settings.items(), index, strict=True)}
        return Curve(self.steps, self.values[index], chosen)


def sweep(
    methods: Mapping[str, optax.GradientTransformation | Grid],
    problem: Problem,
    key: jax.Array,
    *,
    steps: int,
    trials: int,
    metric: Callable[[jax.Array], jax.Array] | None = None,
    trace_points: int = 100,
    max_bytes: int = 2**30,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> dict[str, Curve]:
    """Run every method on every trial, starting from zero, and record a metric.

    Trial i is `radar_jax.run` with the key `jax.random.fold_in(key, i)`. Up to rounding, it does
    not depend on the other methods, the number of trials, the chunking or the devices.

    Args:
        methods: An optax optimizer or a `Grid` for each name.
        problem: From `radar_jax.problems`.
        key: The source of all samples.
        steps: Steps in each trial.
        trials: Independent repetitions.
        metric: Maps an estimate to a scalar. The default is `problem.error`.
        trace_points: How many evenly spaced records to keep.
        max_bytes: Roughly the memory to use on each device. More work than that runs in chunks.
        devices: The devices to spread trials over. The default is those of the mesh given to
            `jax.set_mesh`, or else all of this process's.
        progress: Whether to show a progress bar. By default, long runs on a terminal do.

    Example:
        >>> import jax, radar_jax
        >>> from radar_jax.sweeps import Grid, sweep
        >>> problem = radar_jax.problems.regression(jax.random.key(0), dim=100, sparsity=2)
        >>> rda = Grid(radar_jax.baselines.rda, {"penalty": [0.01, 0.1], "step_size": [3, 10, 30]})
        >>> methods = {"auto": radar_jax.auto_radar(), "RDA": rda}
        >>> curves = sweep(methods, problem, jax.random.key(1), steps=500, trials=4)
        >>> curves["auto"].mean.shape, curves["RDA"].mean.shape, curves["RDA"].best().mean.shape
        ((100,), (2, 3, 100), (100,))
    """
    counts = {"steps": steps, "trials": trials, "trace_points": trace_points}
    for name, count in counts.items():
        checks.check_count(name, count)
    checks.check_positive("max_bytes", max_bytes)
    if not methods:
        raise ValueError("methods must hold at least one optimizer.")
    mesh = _mesh(devices, trials)
    stops = _run.checkpoints(steps, trace_points)
    groups = _plan(methods, problem, max_bytes)
    shares = mesh.size if _can_spread(problem) else 1
    sizes = [_chunk_size(group, trials, shares, max_bytes) for group in groups]

    pieces: dict[str, list[np.ndarray]] = {name: [] for name in methods}
    total = steps * sum(-(-trials // size) for size in sizes)
    with jax.set_mesh(mesh), progress_bar(total, progress, "step") as tick:
        for group, size in zip(groups, sizes, strict=True):
            run_chunk = _compile(group, problem, metric or problem.error, mesh, stops, tick)
            chunks = [run_chunk(key, first + np.arange(size)) for first in range(0, trials, size)]
            for job, parts in zip(group, zip(*chunks, strict=True), strict=True):
                pieces[job.name].append(np.concatenate(parts)[:trials].swapaxes(0, 1))

    def curve(name: str) -> Curve:
        method = methods[name]
        settings = dict(method.values) if isinstance(method, Grid) else {}
        shape = (*(len(values) for values in settings.values()), trials, len(stops))
        return Curve(stops, np.concatenate(pieces[name]).reshape(shape), settings)

    return {name: curve(name) for name in methods}


def _mesh(devices: Sequence[Any] | None, trials: int) -> Mesh:
    """A mesh that is in force serves as it is, since the problem's arrays may be typed with it."""
    ambient = jax.sharding.get_mesh()
    if not (devices or ambient.empty):
        return ambient
    return Mesh(np.array(list(devices or jax.local_devices())[:trials]), ("trials",))


def _can_spread(problem: Problem) -> bool:
    """`shard_map` cannot close over arrays that were made under an explicit mesh."""
    return not jax.typeof(problem.optimum).sharding.mesh.explicit_axes


class _Job(NamedTuple):
    """Some grid points of one method, which run under one vmap."""

    name: str
    build: Callable[..., optax.GradientTransformation]
    points: dict[str, np.ndarray]
    size: int
    bytes_per_trial: int

    def over_points(self, function: Callable[..., Tree], *stacked: Tree) -> Tree:
        def at_point(point: dict[str, Any], *args: Tree) -> Tree:
            return function(self.build(**point), *args)

        if not self.points:
            return at_point({}, *stacked)
        return jax.vmap(at_point)(self.points, *stacked)


def _plan(methods: Mapping[str, Any], problem: Problem, max_bytes: int) -> list[list[_Job]]:
    """Cut the methods into jobs, and pack those into groups whose single trial fits in memory."""
    groups: list[list[_Job]] = [[]]
    for name, method in methods.items():
        grid = method if isinstance(method, Grid) else Grid(lambda method=method: method, {})
        combinations = list(itertools.product(*grid.values.values()))
        if not combinations:
            raise ValueError(f"The grid of {name!r} has a hyperparameter with no values.")
        # Building each point now, untraced, lets the method reject invalid values.
        built = [grid.build(**dict(zip(grid.values, point, strict=True))) for point in combinations]
        state = jax.eval_shape(functools.partial(_run.begin, built[0]), problem.optimum)
        held = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
        each = 2 * held + problem.batch_size * problem.optimum.nbytes
        width = max(max_bytes // each, 1)
        for first in range(0, len(combinations), width):
            part = combinations[first : first + width]
            points = dict(zip(grid.values, map(np.array, zip(*part, strict=True)), strict=True))
            job = _Job(name, grid.build, points, len(part), each * len(part))
            if groups[-1] and sum(j.bytes_per_trial for j in [*groups[-1], job]) > max_bytes:
                groups.append([])
            groups[-1].append(job)
    return groups


def _chunk_size(group: list[_Job], trials: int, devices: int, max_bytes: int) -> int:
    """Trials per chunk: a multiple of the devices, in chunks as equal as can be."""
    needed = math.ceil(trials / devices)
    fitting = max(max_bytes // sum(job.bytes_per_trial for job in group), 1)
    return devices * math.ceil(needed / math.ceil(needed / fitting))


def _compile(
    group: list[_Job],
    problem: Problem,
    metric: Callable[[jax.Array], jax.Array],
    mesh: Mesh,
    stops: np.ndarray,
    tick: Callable[[int], object],
) -> Callable[[jax.Array, np.ndarray], list[np.ndarray]]:
    """A function from trial numbers to each job's metric, of shape (trials, points, records)."""
    whole = PartitionSpec()
    by_trial = PartitionSpec(mesh.axis_names) if _can_spread(problem) else whole

    def begin(_: jax.Array) -> list[RunState]:
        zeros = jnp.zeros(problem.optimum.shape, problem.optimum.dtype)
        return [job.over_points(lambda opt: _run.begin(opt, zeros)) for job in group]

    def stretch(
        states: list[RunState], trial: jax.Array, key: jax.Array, span: jax.Array
    ) -> tuple[list[RunState], list[jax.Array]]:
        trial_key = jax.random.fold_in(key, trial)

        def one_step(step: jax.Array, states: list[RunState]) -> list[RunState]:
            batch = problem.sample(jax.random.fold_in(trial_key, step))

            def advance(optimizer: optax.GradientTransformation, state: RunState) -> RunState:
                return _run.descend(optimizer, state, problem.loss, batch)

            return [job.over_points(advance, s) for job, s in zip(group, states, strict=True)]

        states = jax.lax.fori_loop(span[0], span[1], one_step, states)
        return states, [
            job.over_points(lambda _, s: metric(_run.estimate(s)), state).reshape(job.size)
            for job, state in zip(group, states, strict=True)
        ]

    def spread(function: Callable[..., Tree], *axes: int | None) -> Callable[..., Tree]:
        # Trials never communicate, and shard_map keeps each device's loops from waiting on others.
        each = jax.vmap(function, in_axes=axes)
        if not _can_spread(problem):
            return each
        specs = tuple(whole if axis is None else by_trial for axis in axes)
        return jax.shard_map(each, mesh=mesh, in_specs=specs, out_specs=by_trial, check_vma=False)

    begin_all = jax.jit(spread(begin, 0), out_shardings=NamedSharding(mesh, by_trial))
    stretch_all = jax.jit(spread(stretch, 0, 0, None, None), donate_argnums=0)

    def run_chunk(key: jax.Array, trials: np.ndarray) -> list[np.ndarray]:
        numbers = jax.device_put(trials, NamedSharding(mesh, by_trial))
        key = jax.device_put(key, NamedSharding(mesh, whole))
        states, records = begin_all(numbers), []
        for span in itertools.pairwise([0, *stops]):
            ends = jax.device_put(np.array(span, np.int32), NamedSharding(mesh, whole))
            states, record = stretch_all(states, numbers, key, ends)
            records.append(jax.device_get(record))
            tick(int(span[1] - span[0]))
        counts = [inner.skipped for inner in wrappers.find_states(states)]
        _diagnostics.warn_if_skipped(sum(np.sum(count) for count in jax.device_get(counts)))
        return [np.stack(job_records, axis=-1) for job_records in zip(*records, strict=True)]

    return run_chunk
