"""What optax expects of an optimizer, for every method."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import COMPOSITIONS, composed_radar, small_schedule, train

import radar_jax
from radar_jax import baselines

pytestmark = pytest.mark.filterwarnings("ignore:auto_radar has had too few steps")
METHODS = {
    "radar": radar_jax.radar(small_schedule()),
    "auto_radar": radar_jax.auto_radar(),
    "rda": baselines.rda(penalty=0.01, step_size=1.0),
    "projected_sgd": baselines.projected_sgd(radius=3.0, convexity=1.0),
    **COMPOSITIONS,
}
every_method = pytest.mark.parametrize("optimizer", METHODS.values(), ids=METHODS)


def tree():
    return {"w": jnp.ones((2, 3)), "b": jnp.ones((), jnp.bfloat16), "no": None, "e": jnp.zeros(0)}


@every_method
def test_state_keeps_its_types_so_nothing_compiles_twice(optimizer, dtype):
    chex.clear_trace_counter()

    @jax.jit(donate_argnums=(0, 1))
    @chex.assert_max_traces(1)
    def step(params, state):
        updates, state = optimizer.update(params, state, params, value=1.0, unknown=None)
        chex.assert_trees_all_equal_dtypes(updates, params)
        return optax.apply_updates(params, updates), state

    params = tree()
    state = optimizer.init(params)
    for _ in range(30):
        params, state = step(params, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, optimizer.init(tree()))
    chex.assert_tree_all_finite(params)


@every_method
def test_update_needs_params_and_matching_gradients(optimizer):
    state = optimizer.init(jnp.zeros(3))
    with pytest.raises(ValueError, match="params"):
        optimizer.update(jnp.zeros(3), state)
    with pytest.raises(ValueError, match="shape"):
        optimizer.update(jnp.zeros(1), state, jnp.zeros(3))


@every_method
def test_tree_map_params_finds_the_parameter_shaped_state(optimizer):
    state = optimizer.init({"w": jnp.ones(3)})
    mapped = optax.tree_map_params(optimizer, lambda leaf: leaf + 5, state)
    np.testing.assert_array_equal(mapped.centre["w"], 6)
    assert mapped.count == 0


@every_method
def test_zero_gradients_leave_zero_alone(optimizer):
    params, state = train(optimizer, jnp.zeros(3), lambda _, g: g, jnp.zeros((60, 3)))
    np.testing.assert_array_equal(params, 0)
    np.testing.assert_array_equal(radar_jax.eval_params(state, params), 0)


@every_method
def test_non_finite_gradients_are_skipped_counted_and_reported(optimizer):
    clean = jax.random.normal(jax.random.key(0), (30, 3))
    bad = jnp.array([[jnp.nan, 1, 1], [1, -jnp.inf, 1]])
    loop = jax.jit(lambda grads: train(optimizer, jnp.zeros(3), lambda w, g: w + g, grads))
    padding = jnp.full((2, 3), jnp.nan)
    _, expected = loop(jnp.concatenate([padding, clean]))
    params, state = loop(jnp.concatenate([clean[:7], bad, clean[7:]]))
    assert (state.skipped, state.count) == (2, 30)
    chex.assert_trees_all_close(state, expected, atol=1e-6)
    with pytest.warns(RuntimeWarning, match="2 gradients were not finite"):
        chex.assert_tree_all_finite(radar_jax.eval_params(state, params))


@every_method
def test_an_unknown_format_version_is_refused(optimizer):
    params = jnp.ones(3)
    state = optimizer.init(params)._replace(format_version=jnp.int32(99))
    with pytest.raises(ValueError, match="format version 99"):
        optimizer.update(params, state, params)
    with pytest.raises(ValueError, match="format version 99"):
        radar_jax.eval_params(state, params)
    _, frozen = jax.jit(optimizer.update)(params, state, params)
    chex.assert_trees_all_equal(frozen, state._replace(skipped=jnp.int32(1)))


WRAPPERS = {
    "chain": lambda opt: optax.chain(optax.clip(100.0), opt),
    "apply_if_finite": lambda opt: optax.apply_if_finite(opt, 3),
    "MultiSteps": lambda opt: optax.MultiSteps(opt, 1),
    "masked": lambda opt: optax.masked(opt, {"w": True, "b": False}),
    "partition": lambda opt: optax.partition({0: opt, 1: optax.sgd(0.1)}, {"w": 0, "b": 1}),
}


@pytest.mark.parametrize("method", ["radar", "composed"])
@pytest.mark.parametrize("name", WRAPPERS)
def test_eval_params_looks_inside_wrappers(name, method):
    def gradient(params, _):
        return jax.tree.map(lambda x: 0.01 * (x - 1), params)

    optimizer, start = METHODS[method], {"w": jnp.zeros(3), "b": jnp.zeros(())}
    params, state = train(WRAPPERS[name](optimizer), start, gradient, jnp.zeros(10))
    own = {"w": start["w"]} if name in ("masked", "partition") else start
    expected = {**params, **train(optimizer, own, gradient, jnp.zeros(10))[1].centre}
    chex.assert_trees_all_close(radar_jax.eval_params(state, params), expected, atol=1e-7)
    assert not np.allclose(expected["w"], params["w"], atol=1e-5)


def test_eval_params_merges_several_states_and_refuses_none():
    both = optax.partition({0: METHODS["radar"], 1: METHODS["rda"]}, [0, 1])
    state = both.init([jnp.ones(2), jnp.full(2, 2.0)])
    chex.assert_trees_all_equal(
        radar_jax.eval_params(state, [jnp.zeros(2)] * 2), [jnp.ones(2), jnp.full(2, 2.0)]
    )
    with pytest.raises(ValueError, match="no radar_jax state"):
        radar_jax.eval_params(optax.adam(1.0).init(jnp.ones(2)), jnp.ones(2))


@pytest.mark.parametrize(
    ("factory", "options"),
    [
        (radar_jax.radar, {"schedule": small_schedule(), "q": 3.0}),
        (composed_radar, {"schedule": small_schedule(), "q": 3.0}),
        (radar_jax.auto_radar, {}),
    ],
)
def test_inject_hyperparams(factory, options):
    noise = 0.1 * jax.random.normal(jax.random.key(0), (40, 3))
    results = [
        train(make(**options), jnp.zeros(3), lambda w, e: w - 1 + e, noise)[0]
        for make in (factory, optax.inject_hyperparams(factory))
    ]
    chex.assert_trees_all_close(*results, atol=1e-4)
