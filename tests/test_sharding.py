import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear_data, small_schedule, train
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import radar_jax

DIM, BATCH = 256, 8
METHODS = {"radar": radar_jax.radar(small_schedule()), "auto": radar_jax.auto_radar()}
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
