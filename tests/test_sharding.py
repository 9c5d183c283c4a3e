import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import COMPOSITIONS, composed_radar, linear_data, small_schedule, train
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import radar_jax

pytestmark = pytest.mark.filterwarnings("ignore:auto_radar has had too few steps")
DIM, BATCH, KEY = 256, 8, jax.random.key(0)
METHODS = {
    "radar": radar_jax.radar(small_schedule()),
    "auto": radar_jax.auto_radar(),
    "variant": COMPOSITIONS["variant"],
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
COLLECTIVE = r"= (.*) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\S*\("


def program(method):
    def gradient(w, rows):
        return (rows[0] @ w - rows[1]) @ rows[0] / BATCH

    def fit(params, x, y):
        params, state = train(method, params, gradient, (x, y))
        return radar_jax.eval_params(state, params), state

    return jax.jit(fit)


def arguments():
    x, y, _ = linear_data(100 * BATCH, DIM)
    return jnp.zeros(DIM), x.reshape(-1, BATCH, DIM), y.reshape(-1, BATCH)


def placed(specs):
    mesh = jax.make_mesh((4,), ("a",), axis_types=(AxisType.Auto,))
    return jax.device_put(arguments(), tuple(NamedSharding(mesh, spec) for spec in specs))


@every_method
def test_sharded_parameters_exchange_only_scalars_and_scores(method, x64):
    args = placed([P("a"), P(None, None, "a"), P()])
    compiled = program(method).lower(*args).compile()
    exchanged = " ".join(re.findall(COLLECTIVE, compiled.as_text()))
    assert set(re.findall(r"\[([\d,]*)\]", exchanged)) == {"", str(BATCH)}

    estimate, state = compiled(*args)
    assert not any(leaf.is_fully_replicated for leaf in jax.tree.leaves(state) if leaf.ndim)
    assert abs(estimate[0]) > 0.1
    np.testing.assert_allclose(estimate, program(method)(*arguments())[0], atol=1e-9)


@every_method
def test_sharded_rows(method, x64):
    estimate, _ = program(method)(*placed([P(), P(None, "a"), P(None, "a")]))
    np.testing.assert_allclose(estimate, program(method)(*arguments())[0], atol=1e-9)


@every_method
def test_explicit_sharding(method, x64):
    def estimate(start):
        def gradient(w, key):
            return w - (jnp.arange(DIM) < 3) + 0.1 * jax.random.normal(key, (DIM,))

        return radar_jax.run(method, start, jax.random.key(0), 80, gradient=gradient).estimate

    expected = estimate(jnp.zeros(DIM))
    with jax.set_mesh(jax.make_mesh((4,), ("a",), axis_types=(AxisType.Explicit,))):
        sharded = estimate(jnp.zeros(DIM, out_sharding=P("a")))
    assert sharded.sharding.spec == P("a")
    np.testing.assert_allclose(np.asarray(sharded), np.asarray(expected), atol=1e-9)


GEOMETRIES = {
    "rows": radar_jax.geometry.rows(),
    "groups": radar_jax.geometry.groups([0, 1, 1, 0]),
    "low_rank": radar_jax.geometry.low_rank(),
}
FACTORIES = {
    "radar": functools.partial(radar_jax.radar, small_schedule()),
    "composed": functools.partial(composed_radar, small_schedule()),
    "auto": radar_jax.auto_radar,
}


@pytest.mark.parametrize("factory", FACTORIES.values(), ids=FACTORIES)
@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_every_geometry_keeps_its_types_on_an_explicit_mesh(factory, geometry):
    optimizer = factory(geometry=geometry)
    with jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"))):
        params = jnp.ones((4, 6), out_sharding=P("a", "b"))
        before = params, optimizer.init(params)
        after = jax.eval_shape(optimizer.update, params, before[1], params)
        specs = [[jax.typeof(x).sharding.spec for x in jax.tree.leaves(t)] for t in (before, after)]
    assert specs[0] == specs[1]


@pytest.mark.parametrize("name", ["groups", "low_rank"])
def test_an_explicit_mesh_that_is_not_set_changes_no_result(name):
    def estimate(start):
        method = FACTORIES["radar"](geometry=GEOMETRIES[name])
        return radar_jax.run(method, start, KEY, 10, gradient=lambda w, _: w - 1).estimate

    start = jax.random.normal(KEY, (4, 6))
    sharded = estimate(jax.device_put(start, NamedSharding(jax.make_mesh((2,), ("a",)), P("a"))))
    assert not sharded.is_fully_replicated
    np.testing.assert_allclose(np.asarray(sharded), estimate(start), atol=1e-5)


@pytest.mark.parametrize(
    "method",
    [*METHODS.values(), radar_jax.baselines.projected_sgd(radius=1.0, convexity=1.0)],
    ids=[*METHODS, "projected_sgd"],
)
def test_shard_map_runs_a_problem_on_each_device(method, x64):
    def trial(target):
        def gradient(w, _):
            return w - target

        by_run = radar_jax.run(method, jnp.zeros(3), KEY, 10, gradient=gradient).state.params
        return by_run, train(method, jnp.zeros_like(target), gradient, jnp.zeros(10))[0]

    mesh, targets = jax.make_mesh((2,), ("a",)), np.array([[1.0, 0, 0], [0, -2, 0]])
    mapped = jax.shard_map(trial, mesh=mesh, in_specs=P("a"), out_specs=P("a"))
    found = jax.device_get(
        jax.jit(mapped)(jax.device_put(targets.ravel(), NamedSharding(mesh, P("a"))))
    )
    alone = jax.vmap(lambda t: train(method, 0 * t, lambda w, _: w - t, jnp.zeros(10))[0])(targets)
    chex.assert_trees_all_close(*found, np.ravel(alone), atol=1e-9)


def test_one_optimizer_serves_on_and_off_a_mesh_and_in_both_precisions():
    def move(optimizer, params):
        return np.asarray(optimizer.update(params, optimizer.init(params), params)[0])

    used, fresh = (radar_jax.radar(small_schedule()) for _ in range(2))
    with jax.set_mesh(jax.make_mesh((2,), ("a",), devices=jax.devices()[2:])):
        sharded = move(used, jnp.ones(2, out_sharding=P("a")))
    np.testing.assert_allclose(move(used, jax.device_put(np.ones(2), jax.devices()[1])), sharded)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(move(used, jnp.ones(2)), move(fresh, jnp.ones(2)))


def test_epoch_step_under_shard_map():
    def centre(target):
        state = radar_jax.init_state(METHODS["radar"], jnp.zeros(1))
        return radar_jax.epoch_step(METHODS["radar"], state, lambda w, _: w - target, KEY).centre

    mesh = jax.make_mesh((2,), ("a",), (AxisType.Auto,))
    mapped = jax.jit(jax.shard_map(centre, mesh=mesh, in_specs=P("a"), out_specs=P("a")))
    up, down = np.asarray(mapped(np.array([1.0, -1.0])))
    assert up == -down > 0.5


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_sweep_under_a_set_mesh(kind):
    def build(radius):
        return radar_jax.radar(small_schedule(radius=radius))

    def values(problem):
        grid = radar_jax.sweeps.Grid(build, {"radius": [2.0]})
        curves = radar_jax.sweeps.sweep({"it": grid}, problem, KEY, steps=10, trials=3)
        return curves["it"].values

    outside = radar_jax.problems.regression(KEY, dim=8)
    with jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"), (kind, kind))):
        on_it = values(radar_jax.problems.regression(KEY, dim=8))
        beside_it = values(outside)
    np.testing.assert_allclose(on_it, beside_it, rtol=1e-5)


@every_method
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_run_and_transform_lower_for_accelerators(method, platform):
    problem = radar_jax.problems.regression(jax.random.key(0), dim=DIM)

    def run(seed):
        options = {"loss": problem.loss, "sampler": problem.sample}
        return radar_jax.run(method, jnp.zeros(DIM), jax.random.key(seed), 50, **options).estimate

    params = jnp.zeros(DIM)
    for function, args in [(run, (0,)), (method.update, (params, method.init(params), params))]:
        exported = jax.export.export(jax.jit(function), platforms=[platform])(*args)
        assert exported.platforms == (platform,)
        assert "callback" not in exported.mlir_module()
