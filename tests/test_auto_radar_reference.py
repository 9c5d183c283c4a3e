"""The equations of docs/auto_radar.md as a plain NumPy loop, which the composition must follow."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from helpers import linear_data

import radar_jax
from radar_jax._adaptive import constants as k


def over(a, b):
    return np.where(b != 0, a / np.where(b != 0, b, 1), 0)


def weight(memory, count):
    return memory / (count + memory - 1)


def reference(gradient, signs):
    """Yields the model after each gradient. `signs[t]` are the dither's, after gradient t."""
    theta, mean, model, u, m, f, V, A, D, old, G = np.zeros((11, signs.shape[1]))
    s = T = estimate = L = j = a = share = M = K = t = in_epoch = epoch_length = b = 0
    c, pool = 3.0, 1
    for step, sign in enumerate(signs):
        point = theta + k.MOMENTUM * (mean - theta) + a * D
        G, in_epoch = G + gradient(point, step), in_epoch + 1
        if in_epoch % pool == 0:
            t += pool
            tau, length = t / pool, np.abs(G).sum() / pool**0.5
            s, w = s or length, min(weight(min(k.SLOWEST + b, k.FAST), tau), 1 / 3)
            divisor = max(s, length * (w / 3) ** 0.5)
            growth = (1 + w * ((length / divisor) ** 2 - 1)) ** 0.5
            g, G, rho = G / divisor, 0 * G, min(growth, 1) ** k.FORGETTING
            clipped = np.where(old > 0, np.clip(g, -3 * old, 3 * old), g)
            noise = (clipped - m) * (((1 + k.MOMENTUM) / 2) ** 0.5 if t > 1 else 1)
            m = clipped + k.MOMENTUM * (m - clipped)

            size, loudness = np.linalg.norm(f * D), np.linalg.norm(noise * D)
            cosine = over((noise * D) @ (f * D), size * loudness)
            share += weight(3, tau) * (cosine**2 - share)
            odds = share / max(1 - share, 0.1)
            damping = 1 + min(k.DAMPING * odds * (K + 1), t * b / k.ROWS_PER_DAMPING)
            signal, delta = (
                x - (1 - 1 / damping) * over((x * D) @ (f * D), size**2) * f for x in (m, noise)
            )
            f = f + weight(3, tau) * (over(cosine if size else 1, loudness) * noise - f)
            V, A = rho**2 * V + delta**2, rho**2 * A + np.abs(delta)

            fall = -g @ point / pool
            is_blind, rise = estimate > 3 * L and fall < 0, max(fall - L, 0)
            j, L = j * over(L, L + rise) + 1, L + rise
            if a:
                response = g @ D * (divisor / s if is_blind else 1 / max(loudness / k.LOUDEST, 1))
                change = max(1 + weight(3, j) * (response * estimate / a - 1), 1 / k.GROWTH)
                estimate = min(estimate / change, max(3 * L, k.GROWTH * rise, estimate / k.DECAY))
            else:
                estimate = k.FIRST_DISPERSION / divisor
            s, T, a = s * growth, min(estimate, L), k.DITHER * estimate / j**0.25
            b = over(L, T)

            sigma = np.sqrt(V + k.PRIOR * np.maximum(over(V, A), M) ** 2)
            odds = over(mean * sigma, T * max(k.ESTABLISHED / c, c)) ** 2
            u = rho * u + signal - np.sign(mean) * odds / (1 + odds) * (c * sigma - rho * old)
            old = c * sigma
            boost = k.BOOST / (1 + (t / k.BURN_IN) ** 2 + (k.BOOST / b) ** 2) if b else 0
            rate = k.STEP * (T + (1 + boost) * np.abs(mean) * A / tau) * A / V
            eta = np.minimum(rate, T * tau / sigma) / sigma
            trace = eta @ ((theta != 0) * V / tau + np.maximum(np.abs(u) - old, 0) ** 2 / 2)
            of_loss = over(1, k.LOSS_MARGIN * (1 + boost) * pool * b)
            eta *= min(over(T, trace * (share / damping / k.FACTOR_MARGIN + of_loss)) or 1, 1)
            z = u - over(theta, eta)
            u = np.clip(z, -old, old)
            theta = -eta * (z - u)
            seen = (k.AVERAGE + boost) * np.minimum(3 * np.abs(delta), V / A)
            mean = mean + seen / (A + seen) * (theta - mean)

            if in_epoch >= epoch_length:
                M = V.sum() / A.sum()
                prior = np.maximum(V / A, M) ** 2
                variance = V + k.PRIOR * prior
                scores, bar = np.abs(mean) * variance**0.5, k.SELECTION * c**2 * T * (t > 10)
                allowed = bar + k.MOST_DROPPED * scores.sum()
                bar *= over(allowed, max(allowed, scores[scores <= bar].sum()))
                model = mean * (scores > bar)
                full = V + prior / (1 / k.WELL_SEEN + 1 / tau)
                N, K = np.sum(V / full), (theta != 0) @ (V / variance)
                D = np.sqrt(tau / N / full)
                excess = (theta == 0) @ ((u**2 - V) / variance)
                spread = 2 * np.sum((V / variance) ** 2)
                signals = max(K + max(excess - 3 * spread**0.5, 0) / 2, 1)
                c += (np.sqrt(2 * np.log(1 + N / signals + spread / signals**2)) - c) / k.SMOOTHING
                pool, in_epoch, epoch_length = np.ceil(t / 128), 0, t / 32
            D = sign * np.abs(D)
        yield model


def test_the_composition_follows_the_equations(x64):
    x, y, _ = linear_data(300 * 4, 30, 8)
    x = x + x[:, -1:]  # a factor, so that deflation has work to do
    x, y = x.reshape(300, 4, 30), y.reshape(300, 4)
    optimizer = radar_jax.auto_radar()

    def step(carry, rows):
        params, state = carry
        updates, state = optimizer.update((rows[0] @ params - rows[1]) @ rows[0], state, params)
        seen = state.centre, jnp.sign(state.memory.dither)
        return (optax.apply_updates(params, updates), state), seen

    start = jnp.zeros(30), optimizer.init(jnp.zeros(30))
    found, signs = jax.device_get(jax.lax.scan(step, start, (x, y))[1])
    expected = list(reference(lambda w, t: (x[t] @ w - y[t]) @ x[t], signs))
    assert 8 <= np.count_nonzero(expected[-1]) < 30
    np.testing.assert_allclose(found, expected, atol=1e-6)
