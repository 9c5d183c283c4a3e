"""The pieces, alone and composed, against NumPy loops and a conic solver."""

import dataclasses

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from helpers import COMPOSITIONS, composed_radar, small_schedule, train
from hypothesis import given
from hypothesis import strategies as st

import radar_jax
from radar_jax import geometry, schedules
from radar_jax.transforms import (
    accelerate,
    add_penalty,
    dual_averaging,
    in_epochs,
    keep_largest,
    mirror_descent,
)

KEY, SCHEDULE = jax.random.key(0), small_schedule()
TARGETS = np.r_[1.0, -1.0, 0.5, np.zeros(9)] + np.random.default_rng(0).normal(0, 0.3, (40, 12))
START = np.linspace(-0.2, 0.3, 12)


def follow(optimizer, start=START, targets=TARGETS):
    """The last parameters and state, on gradients that pull towards each target in turn."""
    start = jax.tree.map(jnp.asarray, start)
    return train(optimizer, start, lambda w, t: jax.tree.map(jnp.subtract, w, t), targets)


def tolerance(dtype):
    return 1e-9 if dtype == "float64" else 2e-4


@pytest.mark.parametrize("kind", [None, geometry.groups([0, 0, 1, 2]), geometry.low_rank()])
def test_the_composition_is_radar(kind, dtype):
    data = START.reshape(4, 3), TARGETS.reshape(-1, 4, 3)
    ours, _ = follow(composed_radar(SCHEDULE, geometry=kind), *data)
    theirs, _ = follow(radar_jax.radar(SCHEDULE, geometry=kind), *data)
    np.testing.assert_allclose(ours, theirs, atol=tolerance(dtype))


def test_the_composition_is_radar_under_an_oracle(x64):
    constants = schedules.least_squares_constants(dim=12, sparsity=3, radius=3.0, noise_std=0.3)
    schedule = schedules.oracle(constants, 200, np.r_[1.0, -1.0, 0.5, np.zeros(9)])
    targets = np.tile(TARGETS, (5, 1))
    (ours, state), (theirs, _) = (
        follow(make(schedule), START, targets) for make in (composed_radar, radar_jax.radar)
    )
    assert state.epoch > 2
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_an_iterate_below_the_rounding_of_the_last_keeps_its_sign():
    step, params = dual_averaging(1.0, 1.0, q=20), jnp.zeros(2)
    state = step.init(params)
    for grads in ([-1.0, -1.0], [0.0, 1.1]):
        updates, state = step.update(jnp.array(grads), state, params)
        params += updates
    assert -1e-8 < params[1] < 0


@pytest.mark.parametrize("radius", [1.5, None])
def test_mirror_descent_agrees_with_a_numpy_loop(radius, dtype):
    q, dual, theta, scale = 5, np.zeros(12), START, radius or 1
    for t, target in enumerate(TARGETS, 1):
        dual += 2 / np.sqrt(t) * (theta - target)
        dual /= max(radius * np.linalg.norm(dual, q) / (q - 1), 1) if radius else 1
        norm = np.linalg.norm(dual, q)
        theta = START - scale**2 * norm / (q - 1) * np.sign(dual) * np.abs(dual / norm) ** (q - 1)
    ours, _ = follow(mirror_descent(2.0, radius, q))
    np.testing.assert_allclose(ours, theta, atol=tolerance(dtype))


def test_euclidean_mirror_descent_on_a_schedule_is_proximal_sgd(dtype):
    rates, theta = optax.linear_schedule(0.5, 0.125, 32), START
    for t, target in enumerate(TARGETS):
        moved = theta - float(rates(t)) * (theta - target)
        theta = np.sign(moved) * np.maximum(np.abs(moved) - float(rates(t)) * 0.3, 0)
    ours, _ = follow(mirror_descent(rates, None, 2, penalty=0.3))
    np.testing.assert_allclose(ours, theta, atol=tolerance(dtype))
    np.testing.assert_array_equal(ours == 0, theta == 0)


@pytest.mark.filterwarnings("ignore:.*pnorm", "ignore:.*inaccurate")
@pytest.mark.parametrize("make", [dual_averaging, mirror_descent])
@pytest.mark.parametrize("q", [4.5, 12])
@pytest.mark.parametrize(("size", "on_boundary"), [(1.0, False), (40.0, True)])
def test_the_composite_step_agrees_with_a_conic_solver(make, q, size, on_boundary, dtype):
    rng = np.random.default_rng(1)
    centre, grads = rng.normal(0, 0.2, 12) * (rng.random(12) < 0.7), rng.standard_normal(12)
    radius, p, theta = 1.5, q / (q - 1), cp.Variable(12)
    norm = cp.pnorm(theta - centre, p)
    cost = size * (grads @ theta + 0.8 * cp.norm1(theta)) + norm**2 / (2 * (p - 1) * radius**2)
    cp.Problem(cp.Minimize(cost), [norm <= radius]).solve(solver=cp.CLARABEL)

    step, params = make(size, radius, q, penalty=0.8), jnp.asarray(centre)
    ours = params + step.update(jnp.asarray(grads), step.init(params), params)[0]
    assert (norm.value > 0.999 * radius) == on_boundary
    np.testing.assert_allclose(ours, theta.value, atol=3e-4)
    assert np.any((ours == 0) & (centre != 0)) or not on_boundary


@jax.jit
def composite_step(centre, grads, size, penalty):
    step = mirror_descent(size, 1.0, 10, penalty=penalty)
    updates, state = step.update(grads, step.init(centre), centre)
    return centre + updates, state.dual


@given(st.integers(0, 2**31), st.floats(-4, 1), st.floats(-3, 4), st.floats(-2, 2))
def test_the_composite_step_meets_its_optimality_conditions(seed, centre, size, penalty):
    with jax.enable_x64(True):
        y, g = np.random.default_rng(seed).standard_normal((2, 30))
        y, size, penalty = y * 10**centre, 10**size, 10**penalty
        theta, dual = map(np.asarray, composite_step(y, g, size, penalty))
    norm = np.linalg.norm(dual, 10)
    np.testing.assert_allclose(
        theta, y - norm / 9 * (dual / norm) ** 9, atol=1e-9 * np.abs(y).max()
    )
    # The dual point is a multiple of g + λs, for a subgradient s at θ, and that is 1 inside.
    largest = np.argmax(np.abs(theta))
    unscaled = size * (g + penalty * np.sign(theta))
    ratio = unscaled[largest] / dual[largest] if theta.any() else 1
    subgradient = (ratio * dual / size - g) / penalty
    assert ratio == pytest.approx(1) or (ratio > 1 and norm == pytest.approx(9))
    np.testing.assert_allclose(subgradient[theta != 0], np.sign(theta[theta != 0]), atol=1e-6)
    assert np.all(np.abs(subgradient) <= 1 + 1e-6)


def test_a_penalty_of_zero_changes_nothing(x64):
    for make in (dual_averaging, mirror_descent):
        with_it, without = (follow(make(0.5, 2.0, penalty=weight))[0] for weight in (0.0, None))
        np.testing.assert_allclose(with_it, without, atol=1e-9)


def test_add_penalty_follows_a_schedule_and_a_geometry():
    penalty = add_penalty(lambda count: count + 1.0, geometry=geometry.rows())
    params = jnp.array([[3.0, -4.0], [0.0, 0.0]])
    _, state = penalty.update(0 * params, penalty.init(params), params)
    np.testing.assert_allclose(penalty.update(params, state, params)[0], [[4.2, -5.6], [0, 0]])


def test_any_optimizer_restarts_from_the_cut_mean(dtype):
    theta, targets = START, iter(TARGETS)
    for length, rate in zip(SCHEDULE.epoch_lengths, SCHEDULE.step_sizes, strict=True):
        velocity, total = 0, 0
        for _ in range(length):
            velocity = 0.5 * velocity + theta - next(targets)
            theta = theta - rate * velocity
            total += theta / length
        theta = np.where(np.abs(total) >= np.sort(np.abs(total))[-2], total, 0)
    optimizer = in_epochs(lambda e: optax.sgd(e.step_size, 0.5), SCHEDULE, restart=keep_largest(2))
    np.testing.assert_allclose(follow(optimizer)[0], theta, atol=tolerance(dtype))


def test_inner_sees_each_epochs_settings():
    def inner(epoch):
        return optax.GradientTransformation(lambda _: epoch, lambda g, state, _: (g, state))

    state = follow(in_epochs(inner, SCHEDULE), START, TARGETS[:20])[1]
    np.testing.assert_allclose(state.dual, [2, 20, 1.5, 0.03, 0.5], rtol=1e-6)


def test_inner_is_given_the_loss():
    schedule = small_schedule(epoch_lengths=[3, 3, 3])
    options = {"loss": lambda w, _: jnp.sum((w - 1) ** 2), "sampler": lambda key: key}
    optimizer = in_epochs(lambda _: optax.polyak_sgd(), schedule)
    result = radar_jax.run(optimizer, jnp.zeros(2), KEY, 9, **options)
    np.testing.assert_allclose(result.estimate, 1 - (7 / 24) ** 3, rtol=1e-5)  # each step halves


def test_acceleration_agrees_with_a_numpy_loop_alone_and_in_epochs(dtype):
    z, mean, theta, means = START, START, START, []
    for t, target in enumerate(TARGETS, 1):
        z = z - 0.02 * t * (theta - target)
        mean = mean + 2 * (z - mean) / (t + 1)
        theta = mean + 2 * (z - mean) / (t + 2)
        means.append(mean)
    optimizer = accelerate(optax.sgd(0.02))
    params, state = follow(optimizer)
    once = small_schedule(epoch_lengths=[40], penalties=0, step_sizes=1)
    masked = in_epochs(lambda _: optax.masked(optimizer, [True]), once)
    found = params, radar_jax.eval_params(state, params), follow(masked, [START], [TARGETS])[0][0]
    np.testing.assert_allclose(found, [theta, mean, np.mean(means, 0)], atol=tolerance(dtype))


@given(st.integers(0, 2**31), st.integers(1, 14))
def test_keep_largest_agrees_with_a_stable_sort(seed, count):
    values = np.random.default_rng(seed).integers(-3, 4, 12).astype(np.float32)
    expected = values.copy()
    expected[np.argsort(-np.abs(values), kind="stable")[count:]] = 0
    kept = keep_largest(count)([values[:6].reshape(2, 3), values[6:]])
    np.testing.assert_array_equal(np.append(*kept), expected)


def test_keep_largest_takes_geometries_and_traced_counts(dtype):
    matrix = np.random.default_rng(0).standard_normal((4, 3))
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    found = jax.vmap(lambda k: keep_largest(k, geometry=geometry.low_rank())(matrix))(jnp.arange(3))
    expected = [u[:, :k] * s[:k] @ vt[:k] for k in range(3)]
    np.testing.assert_allclose(found, expected, atol=tolerance(dtype))


@dataclasses.dataclass
class Pairs(geometry.Geometry):  # not hashable, as a dataclass is by default
    def split(self, x):
        lengths, rebuild = geometry.rows().split(x.reshape(-1, 2))
        return lengths, lambda new: rebuild(new).reshape(x.shape)


@pytest.mark.parametrize("make", [radar_jax.radar, composed_radar])
def test_a_users_geometry_and_one_for_each_leaf(make, x64):
    labels = np.r_[0, 0, 1, 1, 2, 2, 3:9]
    expected, _ = follow(radar_jax.radar(SCHEDULE, geometry=geometry.groups(labels)))
    optimizer = make(SCHEDULE, geometry={"a": Pairs(), "b": geometry.l1()})

    def parts(x):
        return {"a": x[..., :6], "b": [x[..., 6:8], x[..., 8:]]}

    params, state = follow(optimizer, parts(START), parts(TARGETS))
    chex.assert_trees_all_close(params, parts(expected), atol=1e-9)
    assert optimizer.update(params, state, params)[1].count == 40  # outside jit too


def test_an_epoch_that_ends_nowhere_keeps_its_centre_and_says_so():
    optimizer = in_epochs(lambda _: optax.sgd(0.1), SCHEDULE, restart=lambda mean: mean / 0)
    params, state = follow(optimizer)
    with pytest.warns(RuntimeWarning, match="^3 .* not finite"):
        np.testing.assert_allclose(radar_jax.eval_params(state, params), START, rtol=1e-6)


def test_vmapped_trials_skip_their_own_gradients():
    targets = jnp.stack([TARGETS, TARGETS]).at[0, 5, 2].set(jnp.nan)
    optimizer = composed_radar(SCHEDULE)
    together = jax.vmap(lambda each: follow(optimizer, START, each)[1])(targets)
    apart = jax.lax.map(lambda each: follow(optimizer, START, each)[1], targets)
    assert together.skipped.tolist() == [1, 0]
    chex.assert_trees_all_close(together, apart, atol=1e-4)


def test_a_composition_resumes_from_orbax(tmp_path):
    optimizer = COMPOSITIONS["variant"]
    saved, layout = follow(optimizer, START, TARGETS[:10]), follow(optimizer, START, TARGETS[:0])
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "it", saved)
        checkpointer.wait_until_finished()
        params, state = checkpointer.restore(tmp_path / "it", layout)
    resumed = train(optimizer, params, jnp.subtract, TARGETS[10:], state)
    chex.assert_trees_all_close(resumed, follow(optimizer), atol=1e-6)


def sgd(_):
    return optax.sgd(0.1)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("inner", lambda: in_epochs(optax.sgd(0.1), SCHEDULE)),
        (r"inner\(epoch\)", lambda: in_epochs(lambda _: 0.1, SCHEDULE)),
        ("schedule", lambda: in_epochs(sgd, [10, 20])),
        ("restart", lambda: in_epochs(sgd, SCHEDULE, restart=3)),
        ("restart", lambda: in_epochs(sgd, SCHEDULE, restart=jnp.sum)),
        ("inner", lambda: accelerate(sgd)),
        ("weight", lambda: add_penalty(-1.0)),
        ("weight", lambda: add_penalty([1.0, 2.0])),
        ("geometry", lambda: add_penalty(1.0, geometry="rows")),
        ("geometry", lambda: add_penalty(1.0, geometry={"w": geometry.l1()})),
        ("matrix", lambda: dual_averaging(1.0, 1.0, geometry=geometry.rows())),
        ("step_size", lambda: dual_averaging(0.0, 1.0)),
        ("radius", lambda: mirror_descent(1.0, float("nan"))),
        ("q must", lambda: mirror_descent(1.0, 1.0, 1)),
        ("penalty", lambda: mirror_descent(1.0, 1.0, penalty=-1.0)),
        ("add_penalty", lambda: mirror_descent(1.0, 1.0, penalty=1.0, geometry=geometry.rows())),
        ("count", lambda: keep_largest(0)),
        ("count", lambda: keep_largest(2.5)),
    ],
)
def test_a_bad_argument_names_itself(name, build):
    with pytest.raises((TypeError, ValueError), match=name):
        follow(build())
