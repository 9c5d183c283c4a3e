"""A wide family of random sparse problems, with batch references that may look at the truth."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import signal, special
from sklearn.linear_model import LogisticRegression, lasso_path

import radar_jax

ROWS, EARLY = 20_480, 2_048
FIRST_UNSEEN = 1_000  # the defaults of auto_radar were tuned on lower seeds


class Draw(NamedTuple):
    """A problem in unit scale. Streaming methods see it in the given units."""

    name: str
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    support: np.ndarray
    is_logistic: bool
    x_unit: float
    y_unit: float


def draw(seed: int, largest_dim: int) -> Draw:
    rng = np.random.default_rng([2012, seed])

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    design = ("uniform", "chain", "factor", "heavy")[seed % 4]
    shape = rng.choice(["flat", "spread", "decaying"], p=[0.5, 0.3, 0.2])
    is_logistic = seed % 5 == 4
    dim = int(rng.choice([d for d in (300, 1_000, 4_000, 20_000) if d <= largest_dim]))
    count = round(log_uniform(4, 30 if is_logistic else min(120, dim / 4)))

    x = rng.standard_normal((ROWS, dim), np.float32)
    rho = {"chain": rng.uniform(0.4, 0.92), "factor": rng.uniform(0.2, 0.8)}.get(design, 0.0)
    if design == "uniform":
        x = special.erf(x / np.float32(np.sqrt(2)))
    elif design == "chain":
        x = signal.lfilter(np.float32([np.sqrt(1 - rho**2)]), np.float32([1, -rho]), x)
    elif design == "factor":
        x *= np.sqrt(1 - rho)
        x += np.sqrt(rho) * rng.standard_normal((ROWS, 1))
    else:
        x /= np.sqrt(rng.chisquare(5, (ROWS, 1)) / 3)

    sizes = {
        "flat": np.ones(count),
        "spread": np.geomspace(5, 0.1, count),
        "decaying": 2 * np.arange(1.0, dim + 1) ** -rng.uniform(1.2, 2),
    }[shape]
    places, truth = rng.permutation(dim), np.zeros(dim, np.float32)
    truth[places[: len(sizes)]] = sizes * rng.choice([-1, 1], len(sizes))
    scores = x @ truth
    if is_logistic:
        y = scores + rng.logistic(size=ROWS) > 0
    else:
        y = scores + log_uniform(0.3, 1.5) * rng.standard_normal(ROWS)
    support = places[: min(count, 15) if shape == "decaying" else count]
    name = f"{'logistic ' * is_logistic}{design} {rho:.2f}, {len(support)} {shape}, d={dim}"
    units = log_uniform(1e-6, 1e6), 1.0 if is_logistic else log_uniform(1e-6, 1e6)
    return Draw(name, x, y.astype(np.float32), truth, support, is_logistic, *units)


def error(problem: Draw, estimate: np.ndarray) -> float:
    value = float(np.sum((np.asarray(estimate, float) - problem.truth) ** 2))
    return value if np.isfinite(value) else np.inf


def support_error(problem: Draw) -> float:
    """Of the unpenalised fit on the true support."""
    x, estimate = problem.x[:, problem.support].astype(float), np.zeros(len(problem.truth))
    if problem.is_logistic:
        model = LogisticRegression(C=1e6, fit_intercept=False, max_iter=1000)
        estimate[problem.support] = model.fit(x, problem.y).coef_[0]
    else:
        estimate[problem.support] = np.linalg.lstsq(x, problem.y)[0]
    return error(problem, estimate)


def lasso_error(problem: Draw, rows: int = ROWS) -> float:
    """Of the batch lasso, at the penalty that comes closest to the truth."""
    x, y = np.asfortranarray(problem.x[:rows]), problem.y[:rows]
    scores = x @ problem.truth
    noise = np.std(y - (special.expit(scores) if problem.is_logistic else scores))
    level = noise * x[:, :50].std() * np.sqrt(2 * np.log(x.shape[1]) / rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not problem.is_logistic:
            # Coordinate descent on the Gram matrix is far faster, where that fits.
            x, use_gram = (x.astype(float), True) if x.shape[1] <= 4_000 else (x, False)
            alphas = level * np.geomspace(1.5, 0.15, 14)
            path = lasso_path(x, y, alphas=alphas, precompute=use_gram, tol=1e-6)[1]
            return min(error(problem, coef) for coef in path.T)
        best = np.inf
        for penalty in level * np.geomspace(1, 0.05, 10):
            model = LogisticRegression(
                C=1 / (rows * penalty), l1_ratio=1, solver="liblinear", fit_intercept=False
            )
            if (latest := error(problem, model.fit(x, y).coef_[0])) > best:
                break
            best = latest
        return best


def stream(
    optimizer: optax.GradientTransformation,
    x: jax.Array,
    y: jax.Array,
    is_logistic: jax.Array,
    batch: int,
    penalty: float = 0.0,
) -> tuple[jax.Array, jax.Array]:
    """The estimates after the early rows and after all of them."""

    def step(carry: tuple, first: jax.Array) -> tuple:
        params, state = carry
        rows, targets = (jax.lax.dynamic_slice_in_dim(part, first, batch) for part in (x, y))
        scores = rows @ params
        residuals = jnp.where(is_logistic, jax.nn.sigmoid(scores), scores) - targets
        grads = residuals @ rows / batch + penalty * jnp.sign(params)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    def part(carry: tuple, starts: jax.Array) -> tuple:
        params, state = carry = jax.lax.scan(step, carry, starts)[0]
        is_ours = isinstance(state, radar_jax.State)
        return carry, radar_jax.eval_params(state, params) if is_ours else params

    params, starts = jnp.zeros(x.shape[1]), jnp.arange(0, ROWS, batch).reshape(ROWS // EARLY, -1)
    estimates = jax.lax.scan(part, (params, optimizer.init(params)), starts)[1]
    return estimates[0], estimates[-1]


def in_units(problem: Draw) -> tuple[jax.Array, jax.Array, bool]:
    x, y = jnp.asarray(problem.x) * problem.x_unit, jnp.asarray(problem.y) * problem.y_unit
    return x, y, problem.is_logistic


def errors_in_units(problem: Draw, estimates: tuple[jax.Array, jax.Array]) -> list[float]:
    back = problem.x_unit / problem.y_unit
    return [error(problem, np.asarray(estimate, float) * back) for estimate in estimates]


def geometric_mean(values: np.ndarray) -> np.ndarray:
    return np.exp(np.mean(np.log(values), axis=0))
