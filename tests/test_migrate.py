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
from helpers import squared_error

import radar_jax

FORMAT_1 = Path(__file__).parent.resolve() / "fixtures" / "format1"
AUTO, ZEROS = stored.OPTIMIZERS["auto_radar"], jnp.zeros(6)


@pytest.fixture(scope="module")
def old():
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(FORMAT_1 / "optimizers")


def test_a_migrated_model_is_never_lost(old):
    params, state = radar_jax.migrate(old["auto_radar"], (ZEROS, AUTO.init(ZEROS)))
    assert (state.format_version, state.count) == (3, stored.HALF)
    step = jax.jit(AUTO.update)
    for x, y in zip(stored.X[stored.HALF :], stored.Y[stored.HALF :], strict=True):
        updates, state = step((x @ params - y) * x, state, params)
        params += updates
        assert squared_error(state.centre, np.array([1, -1, 0, 0, 0, 0])) < 0.004
    assert state.memory.temperature.readings > 100


def test_radar_restores_directly(old):
    optimizer = stored.OPTIMIZERS["radar"]
    layout = {"radar": (ZEROS, optimizer.init(ZEROS)), "auto_radar": old["auto_radar"]}
    with ocp.StandardCheckpointer() as checkpointer:
        direct = checkpointer.restore(FORMAT_1 / "optimizers", layout)["radar"]
    chex.assert_trees_all_equal(direct, radar_jax.migrate(old["radar"], layout["radar"]))
    assert optimizer.update(ZEROS, direct[1], direct[0])[1].count == stored.HALF + 1


def test_inside_a_run_state_a_chain_and_vmap_as_flax_stores_them(old):
    params, state = old["auto_radar"]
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


def test_pickled_states_of_format_1_open():
    path = FORMAT_1.with_name("format1_states.pickle")
    code = f"import pickle; pickle.load(open({str(path)!r}, 'rb'))"  # before any import
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
    states = pickle.loads(path.read_bytes())
    with np.load(FORMAT_1 / "expected.npz") as expected:
        for name, (params, state) in states.items():
            new = radar_jax.migrate(state, stored.OPTIMIZERS[name].init(ZEROS))
            for each in (state, new):
                found = radar_jax.eval_params(each, params)
                np.testing.assert_allclose(found, expected[name], atol=1e-3)
    with pytest.raises(ValueError, match=r"radar_jax\.migrate"):
        AUTO.update(ZEROS, states["auto_radar"][1], ZEROS)
