"""What users of JAX, optax, Flax and Equinox do with any optimizer."""

import contextlib
import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from helpers import COMPOSITIONS, composed_radar, small_schedule, train

import radar_jax

pytestmark = pytest.mark.filterwarnings("ignore:auto_radar has had too few steps")
KEY = jax.random.key(0)
METHODS = {
    "radar": radar_jax.radar(small_schedule()),
    "auto_radar": radar_jax.auto_radar(),
    "variant": COMPOSITIONS["variant"],
}
RADAR = METHODS["radar"]
every_method = pytest.mark.parametrize("optimizer", METHODS.values(), ids=METHODS)


def pull(params, _):
    return jax.tree.map(lambda x: x - 1, params)


def eager(optimizer, params, steps):
    state = optimizer.init(params)
    for _ in range(steps):
        updates, state = optimizer.update(pull(params, None), state, params)
        params = optax.apply_updates(params, updates)
    return params, state


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("factory", "options"),
    [
        (radar_jax.radar, {"schedule": small_schedule(), "q": 3.0}),
        (composed_radar, {"schedule": small_schedule(), "q": 3.0}),
        (radar_jax.auto_radar, {}),
    ],
)
def test_inject_hyperparams_compiles_once_outside_jit(factory, options):
    optimizer = optax.inject_hyperparams(factory)(**options)
    with compilations() as first:
        eager(optimizer, jnp.zeros(11), 2)
    with compilations() as later:
        eager(optimizer, jnp.zeros(11), 3)
    assert first
    assert not later


def test_schedules_of_one_shape_share_a_program_but_not_their_numbers():
    first, _ = eager(radar_jax.radar(small_schedule(radius=0.6)), jnp.zeros(3), 1)
    with compilations() as events:
        second, _ = eager(radar_jax.radar(small_schedule(radius=0.3)), jnp.zeros(3), 1)
    assert not events
    np.testing.assert_allclose(second, first / 4, rtol=1e-5)  # a short step goes as radius²


@every_method
def test_a_copied_optimizer_keeps_its_rule(optimizer):
    for twin in (jax.tree.map(lambda f: f, optimizer), pickle.loads(pickle.dumps(optimizer))):
        state = radar_jax.init_state(twin, jnp.ones(3))
        chex.assert_trees_all_equal(state, optimizer.init(jnp.ones(3)))


@every_method
def test_abstract_parameters_give_the_layout(optimizer):
    layout = optimizer.init({"w": jax.ShapeDtypeStruct((2, 4), jnp.bfloat16)})
    state = optimizer.init({"w": jnp.zeros((2, 4), jnp.bfloat16)})
    chex.assert_trees_all_equal_shapes_and_dtypes(layout, state)
    assert all(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(layout))


@every_method
@pytest.mark.parametrize("params", [np.arange(6.0).reshape(2, 3), {"a": np.eye(2), "b": 7.0}])
def test_eval_params_undoes_flatten(optimizer, params):
    params = jax.tree.map(jnp.asarray, params)
    zeros = optax.tree.zeros_like(params)
    found = radar_jax.eval_params(optax.flatten(optimizer).init(params), zeros)
    chex.assert_trees_all_equal(found, params, strict=True)


def test_eval_params_refuses_other_parameters_but_not_a_vmapped_state():
    state = RADAR.init(jnp.ones(3))
    for params in (jnp.ones(4), jnp.ones((3, 3)), {"a": jnp.ones(3), "b": jnp.ones(3)}):
        with pytest.raises(ValueError, match="shape"):
            radar_jax.eval_params(state, params)
    stacked = jax.vmap(RADAR.init)(jnp.eye(3))
    np.testing.assert_array_equal(radar_jax.eval_params(stacked, jnp.zeros(3)), np.eye(3))


def test_update_refuses_other_trees():
    params = {"w": jnp.zeros(3)}
    state = RADAR.init(params)
    with pytest.raises(ValueError, match="gradients must have the shapes"):
        RADAR.update({"v": jnp.zeros(3)}, state, params)
    with pytest.raises(ValueError, match="params must have the shapes"):
        RADAR.update(params, state, {"w": jnp.zeros((2, 3))})


@pytest.mark.parametrize("optimizer", METHODS.values(), ids=METHODS)
def test_lookahead_can_reset_the_state(optimizer):
    wrapped = optax.lookahead(optimizer, 60, 0.5, reset_state=True)  # past the search for the scale
    start = optax.LookaheadParams.init_synced(jnp.zeros(3))
    params, state = train(wrapped, start, lambda p, _: p.fast - 1, jnp.zeros(122))
    assert state.fast_state.count == 2
    estimate = radar_jax.eval_params(state, params)
    chex.assert_trees_all_equal(*estimate, radar_jax.eval_params(state, params.fast))
    assert np.all(estimate.slow > 0)


@every_method
def test_flax_nnx(optimizer):
    model = nnx.Linear(3, 2, rngs=nnx.Rngs(0))
    start = nnx.as_pure(nnx.state(model, nnx.Param))
    trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)
    for _ in range(10):
        trainer.update(model, pull(nnx.state(model, nnx.Param), None))
    params, state = eager(optimizer, start, 10)
    nnx.update(model, radar_jax.eval_params(trainer.opt_state, nnx.state(model, nnx.Param)))
    np.testing.assert_array_equal(model.kernel[...], radar_jax.eval_params(state, params)["kernel"])


@every_method
def test_equinox(optimizer):
    model = eqx.nn.MLP(3, 1, 2, 0, key=KEY)
    start = eqx.filter(model, eqx.is_array)
    state = optimizer.init(start)
    for _ in range(10):
        updates, state = optimizer.update(pull(eqx.filter(model, eqx.is_array), None), state, model)
        model = eqx.apply_updates(model, updates)
    expected = eqx.combine(radar_jax.eval_params(eager(optimizer, start, 10)[1], start), model)
    np.testing.assert_array_equal(
        radar_jax.eval_params(state, model)(jnp.ones(3)), expected(jnp.ones(3))
    )


def test_multisteps_learns_on_after_nan_or_says_why_not():
    noise = jnp.zeros((21, 3)).at[4, 0].set(jnp.nan)

    def trained(noise, **options):
        optimizer = optax.MultiSteps(RADAR, 2, **options)
        return train(optimizer, jnp.zeros(3), lambda w, e: w - 1 + e, noise)[::-1]

    guarded = radar_jax.eval_params(*trained(noise, should_skip_update_fn=optax.skip_not_finite))
    np.testing.assert_array_equal(guarded, radar_jax.eval_params(*trained(jnp.zeros((20, 3)))))
    with pytest.warns(RuntimeWarning) as caught:
        radar_jax.eval_params(*trained(noise))
    assert "skip_not_finite" in str(caught[-1].message)


@every_method
def test_run_loses_only_the_batch_with_nan_under_multisteps(optimizer):
    bad = jax.random.fold_in(KEY, 4)

    def gradient(w, key):
        return jnp.where(key == bad, jnp.nan, w - 1)

    with pytest.warns(RuntimeWarning, match="^1 gradients"):
        result = radar_jax.run(
            optax.MultiSteps(optimizer, 2), jnp.zeros(3), KEY, 20, gradient=gradient
        )
    assert result.state.opt_state.inner_opt_state.count == 9


STRICT = {
    **METHODS,
    "rda": radar_jax.baselines.rda(penalty=0.01, step_size=1.0),
    "eda": radar_jax.baselines.eda(small_schedule(), penalty=0.01),
    "projected_sgd": radar_jax.baselines.projected_sgd(radius=3.0, convexity=1.0),
    "low_rank": radar_jax.radar(small_schedule(), geometry=radar_jax.geometry.low_rank()),
    "groups": radar_jax.radar(small_schedule(), geometry=radar_jax.geometry.groups([0, 1, 1])),
}


@pytest.mark.parametrize("optimizer", STRICT.values(), ids=STRICT)
def test_no_step_makes_an_infinity_or_nan(optimizer):
    # Without jit, these flags see every intermediate value.
    with jax.debug_infs(True), jax.debug_nans(True), jax.disable_jit():
        params, state = eager(optimizer, jnp.zeros((3, 2)), 8)
        _, state = optimizer.update(0 * params, optimizer.init(0 * params), 0 * params)
        chex.assert_tree_all_finite(radar_jax.eval_params(state, params))


@every_method
def test_nothing_is_transferred_implicitly(optimizer):
    params = jnp.ones(3)
    problem = radar_jax.problems.regression(KEY, dim=3)
    options = {"loss": problem.loss, "sampler": problem.sample}
    with jax.transfer_guard("disallow"), jax.debug_infs(True), jax.debug_nans(True):
        _, state = optimizer.update(params, optimizer.init(params), params)
        radar_jax.eval_params(state, params)
        result = radar_jax.run(optimizer, params, KEY, 20, **options)
        curves = radar_jax.sweeps.sweep({"it": optimizer}, problem, KEY, steps=20, trials=2)
    assert (state.count, result.state.step, curves["it"].steps[-1]) == (1, 20, 20)
