import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import linear_data, one_pass, small_schedule, squared_error, train

import radar_jax
from radar_jax import geometry

FACTORIES = {
    "radar": lambda shape: radar_jax.radar(small_schedule(), geometry=shape),
    "auto": lambda shape: radar_jax.auto_radar(geometry=shape),
}


@pytest.mark.parametrize("make", FACTORIES.values(), ids=FACTORIES)
def test_groups_of_one_are_l1(make, x64):
    x, y, _ = linear_data(200, 12, 2)

    def gradient(w, row):
        return ((row[0] @ w[:, 0] - row[1]) * row[0])[:, None]

    shapes = geometry.l1(), geometry.rows(), geometry.groups(np.arange(12)[::-1])
    results = [train(make(shape), jnp.zeros((12, 1)), gradient, (x, y))[0] for shape in shapes]
    assert abs(results[0][0, 0]) > 0.3
    np.testing.assert_allclose(results[1:], [results[0]] * 2, atol=1e-7)


@pytest.mark.parametrize("make", FACTORIES.values(), ids=FACTORIES)
@pytest.mark.parametrize("shape", [geometry.rows(), geometry.low_rank()], ids=["rows", "low_rank"])
def test_zero_rank_deficient_huge_and_nan_matrices(make, shape):
    loop = jax.jit(lambda g: train(make(shape), jnp.zeros((4, 3)), lambda w, g: w + g, g))
    rank_one = jnp.tile(jnp.outer(jnp.arange(4.0), jnp.ones(3)), (120, 1, 1))
    np.testing.assert_array_equal(loop(0 * rank_one)[0], 0)
    for grads in (rank_one, 1e30 * rank_one, rank_one.at[5, 0, 0].set(jnp.nan)):
        params, state = loop(grads)
        assert np.all(np.isfinite(params))
        assert np.vdot(params, rank_one[0]) < 0
        assert state.skipped == np.isnan(grads).sum()


def test_rows_select_features_for_all_tasks_and_halve_the_error():
    rng = np.random.default_rng(0)
    x, truth = rng.standard_normal((2048, 300)), np.zeros((300, 16))
    truth[:8] = 0.08 * rng.standard_normal((8, 16))
    y = x @ truth + rng.standard_normal((2048, 16))
    estimate = one_pass(x, y, geometry=geometry.rows())
    assert np.flatnonzero(estimate.any(axis=1)).tolist() == list(range(8))
    assert squared_error(estimate, truth) < squared_error(one_pass(x, y), truth) / 2


def test_unequal_groups_enter_whole():
    labels = np.repeat(np.arange(40), np.tile([1, 2, 5, 12], 10))
    x, noise, _ = linear_data(sparsity=0)
    truth = 0.1 * np.isin(labels, [0, 3, 6])
    estimate = one_pass(x, x @ truth + noise, geometry=geometry.groups(labels))
    chosen = set(labels[estimate != 0])
    np.testing.assert_array_equal(estimate != 0, np.isin(labels, list(chosen)))
    assert chosen >= {0, 3, 6}
    assert len(chosen) <= 5


def test_matrix_sensing_finds_the_rank_and_halves_the_error():
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((24, 2)) @ rng.standard_normal((2, 20)) / 10
    x = rng.standard_normal((512, 8, 24, 20))
    y = np.einsum("tbij,ij->tb", x, truth) + rng.standard_normal((512, 8))
    gradient = jax.grad(lambda w, b: jnp.mean((jnp.einsum("bij,ij->b", b[0], w) - b[1]) ** 2))

    def estimate(shape):
        params, state = train(FACTORIES["auto"](shape), jnp.zeros((24, 20)), gradient, (x, y))
        return np.asarray(radar_jax.eval_params(state, params))

    low_rank = estimate(geometry.low_rank())
    assert np.linalg.matrix_rank(low_rank, rtol=1e-5) == 2
    assert squared_error(low_rank, truth) < squared_error(estimate(geometry.l1()), truth) / 2

    flat, batch, errors = x.reshape(4096, -1), np.zeros((24, 20)), []
    gram, pull = flat.T @ flat / 4096, flat.T @ y.ravel() / 4096
    for penalty in np.repeat(np.geomspace(0.2, 0.05, 8), 40):  # proximal steps on the nuclear norm
        moved = batch - 0.5 * (gram @ batch.ravel() - pull).reshape(24, 20)
        left, values, right = np.linalg.svd(moved, full_matrices=False)
        batch = left * np.maximum(values - 0.5 * penalty, 0) @ right
        errors.append(squared_error(batch, truth))
    assert squared_error(low_rank, truth) < 1.25 * min(errors[39::40])  # with only 512 steps


def test_low_rank_learns_from_words_of_very_unequal_frequency():
    rng = np.random.default_rng(0)
    x = np.float32(rng.random((8192, 400)) < np.geomspace(0.5, 1e-3, 400))
    truth = rng.standard_normal((400, 4)) @ rng.standard_normal((4, 10)) / 4
    y = x @ truth + rng.standard_normal((8192, 10))
    estimate = one_pass(x[:4096], y[:4096], geometry=geometry.low_rank())
    assert 4 <= np.linalg.matrix_rank(estimate, rtol=1e-4) < 10
    assert squared_error(x[4096:] @ (estimate - truth), 0) < 0.2 * squared_error(
        x[4096:] @ truth, 0
    )


def test_low_rank_learns_a_tall_matrix_of_words_by_classes_beside_an_intercept():
    rng = np.random.default_rng(0)
    words = rng.choice(3000, (6000, 20), p=(shares := 1 / np.arange(3, 3003)) / shares.sum())
    truth = rng.standard_normal((3000, 2)) @ rng.standard_normal((2, 6)) / 2
    labels = np.argmax(truth[words].sum(axis=1) + np.arange(6) + rng.gumbel(size=(6000, 6)), axis=1)

    def loss(params, rows):
        scores = params["weights"][rows[0]].sum(axis=1) + params["intercept"][None]
        return optax.softmax_cross_entropy_with_integer_labels(scores, rows[1]).mean()

    def held_out(kind):
        optimizer = radar_jax.auto_radar(geometry={"weights": kind, "intercept": geometry.l1()})
        start = {"weights": jnp.zeros((3000, 6)), "intercept": jnp.zeros(6)}
        rows = words[:4800].reshape(-1, 8, 20), labels[:4800].reshape(-1, 8)
        model = radar_jax.eval_params(*train(optimizer, start, jax.grad(loss), rows)[::-1])
        return loss(model, (words[4800:], labels[4800:]))

    assert held_out(geometry.low_rank()) < 1.1 * held_out(geometry.l1())


def test_each_leaf_may_have_its_own_geometry_and_that_a_users():
    class Columns(geometry.Geometry):
        def split(self, x):
            lengths, rebuild = geometry.rows().split(x.T)
            return lengths, lambda new: rebuild(new).T

    truth = {"a": jnp.zeros((10, 40)).at[:, 3].set(0.15), "b": jnp.zeros(40).at[5].set(1.0)}

    def gradient(params, noise):
        return {"a": params["a"] - truth["a"] + noise[1:], "b": params["b"] - truth["b"] + noise[0]}

    def learned(kind):
        optimizer = radar_jax.auto_radar(geometry={"a": kind, "b": geometry.l1()})
        noise = jax.random.normal(jax.random.key(0), (600, 11, 40))
        return train(optimizer, jax.tree.map(jnp.zeros_like, truth), gradient, noise)[1].centre

    found, entrywise = learned(Columns()), learned(geometry.l1())
    np.testing.assert_array_equal(found["a"].any(axis=0), found["a"].all(axis=0))
    assert np.count_nonzero(found["a"].any(axis=0)) <= 3
    assert squared_error(found["a"], truth["a"]) < squared_error(entrywise["a"], truth["a"])
    assert squared_error(found["b"], truth["b"]) < 0.01


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (geometry.rows(), "rows.*matrix.*shape"),
        (geometry.low_rank(), "low_rank.*matrix.*shape"),
        (geometry.groups([0, 0, 1]), r"labels of shape \(3,\).*\(5,\)"),
    ],
)
def test_a_geometry_that_does_not_fit_is_refused(shape, message):
    with pytest.raises(ValueError, match=message):
        radar_jax.auto_radar(geometry=shape).init(jnp.zeros(5))
