import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import stored
from flax import serialization
from helpers import linear_data, squared_error, train

import radar_jax

FIXTURES = Path(__file__).parent.resolve() / "fixtures"
FORMAT_1 = FIXTURES / "format1"
AUTO, ZEROS = stored.OPTIMIZERS["auto_radar"], jnp.zeros(6)


def restored(version):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(FIXTURES / f"format{version}" / "optimizers")


@pytest.fixture(scope="module")
def old():
    return restored(1)


@pytest.mark.parametrize("version", [1, 2])
def test_a_migrated_model_is_never_lost(version):
    params, state = radar_jax.migrate(restored(version)["auto_radar"], (ZEROS, AUTO.init(ZEROS)))
    with np.load(FIXTURES / f"format{version}" / "expected.npz") as expected:
        np.testing.assert_array_equal(radar_jax.eval_params(state, params), expected["auto_radar"])
    assert (state.format_version, state.count) == (3, stored.HALF)
    step = jax.jit(AUTO.update)
    for x, y in zip(stored.X[stored.HALF :], stored.Y[stored.HALF :], strict=True):
        updates, state = step((x @ params - y) * x, state, params)
        params += updates
        assert squared_error(state.centre, np.array([1, -1, 0, 0, 0, 0])) < 0.004
    assert state.memory.dispersion.readings > 100
    assert not any(radar_jax.diagnose(state))


@pytest.mark.parametrize("version", [1, 2])
def test_a_migrated_model_goes_on_learning(version):
    start = radar_jax.migrate(restored(version)["auto_radar"], (ZEROS, AUTO.init(ZEROS)))
    x, noise, _ = linear_data(20_000, 6, sparsity=0, noise=0.3)
    truth = np.array([1, -1, 0, 0.1, 0, 0])  # with a coefficient that the old model lacks
    rows = x, x @ truth + noise
    _, state = train(AUTO, start[0], lambda w, row: (row[0] @ w - row[1]) * row[0], rows, start[1])
    assert squared_error(state.centre, truth) < 5e-4


def test_radar_restores_directly(old):
    optimizer = stored.OPTIMIZERS["radar"]
    layout = {"radar": (ZEROS, optimizer.init(ZEROS)), "auto_radar": old["auto_radar"]}
    with ocp.StandardCheckpointer() as checkpointer:
        direct = checkpointer.restore(FORMAT_1 / "optimizers", layout)["radar"]
    chex.assert_trees_all_equal(direct, radar_jax.migrate(old["radar"], layout["radar"]))
    assert optimizer.update(ZEROS, direct[1], direct[0])[1].count == stored.HALF + 1


@pytest.mark.parametrize("version", [1, 2])
def test_inside_a_run_state_a_chain_and_vmap_as_flax_stores_them(version):
    params, state = restored(version)["auto_radar"]
    chain = optax.chain(optax.clip(1.0), AUTO)
    saved = {"params": params, "opt_state": {"0": {}, "1": state}, "step": np.int32(701)}
    saved = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), saved)
    saved = serialization.msgpack_restore(serialization.msgpack_serialize(saved))
    layout = jax.vmap(lambda p: radar_jax.RunState(p, chain.init(p), jnp.int32(0)))(
        jnp.zeros((2, 6))
    )
    found = radar_jax.migrate(saved, layout)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, layout)
    alone = radar_jax.migrate(state, AUTO.init(ZEROS))
    chex.assert_trees_all_equal(jax.tree.map(lambda leaf: leaf[1], found.opt_state[1]), alone)


def test_todays_format_passes_through():
    carry = stored.advance("auto_radar", slice(100))
    found = radar_jax.migrate(serialization.to_state_dict(carry), (ZEROS, AUTO.init(ZEROS)))
    chex.assert_trees_all_equal(found, carry)


def test_what_does_not_fit_is_refused_by_name(old):
    (params, state), layout = old["auto_radar"], AUTO.init(ZEROS)
    for saved, model, message in [
        (state, AUTO.init(jnp.zeros(7)), r"centre.* has shape \(6,\), not shape \(7,\)"),
        (state, stored.OPTIMIZERS["radar"].init(ZEROS), "different optimizers"),
        (old["radar"][1], layout, "different optimizers"),
        (state | {"format_version": 99}, layout, "format version 99"),
        ({"a": state}, {"b": layout}, r"lacks \['b'\]"),
        ({"a": state, "b": params}, {"a": layout}, "no place in the layout"),
    ]:
        with pytest.raises(ValueError, match=message):
            radar_jax.migrate(saved, model)


@pytest.mark.parametrize("version", [1, 2])
def test_pickled_states_open(version):
    path = FIXTURES / f"format{version}_states.pickle"
    code = f"import pickle; pickle.load(open({str(path)!r}, 'rb'))"  # before any import
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
    states = pickle.loads(path.read_bytes())
    with np.load(FIXTURES / f"format{version}" / "expected.npz") as expected:
        for name, (params, state) in states.items():
            new = radar_jax.migrate(state, stored.OPTIMIZERS[name].init(ZEROS))
            for each in (state, new):
                found = radar_jax.eval_params(each, params)
                np.testing.assert_allclose(found, expected[name], atol=1e-3)
    with pytest.raises(ValueError, match=r"radar_jax\.migrate"):
        AUTO.update(ZEROS, states["auto_radar"][1], ZEROS)
