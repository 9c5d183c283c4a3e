"""The equations of docs/auto_radar.md as a plain NumPy loop, from the end of the search on."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear_data

import radar_jax


def weight(memory, count):
    return memory / (max(count, 1) + memory - 1)


class Reference:
    def __init__(self, state, strictness, steps_per_pass):
        state = jax.tree.map(lambda leaf: np.array(leaf, float)[()], state)
        memory, dither = state.memory, state.memory.dither
        self.theta, self.u, self.mean = state.iterate, state.dual.settled, memory.mean
        self.V, self.A, self.D = memory.squares, memory.sizes, memory.direction
        self.s, self.s0, self.b = memory.level
        self.a, self.T, self.F = dither.amplitude, dither.temperature, dither.record
        self.j, self.t, self.t_mean = dither.readings, memory.age, memory.mean_age
        self.M, self.N, self.c = memory.common_unit, memory.candidates, memory.threshold
        self.k, self.epoch_length = int(memory.pool), memory.epoch_length
        self.P, self.strictness, self.stepped_M = 0.0, strictness, memory.stepped_unit
        self.usual, self.E = memory.drift
        self.f, self.cosine, self.phi = memory.factor
        self.count, self.steps_per_pass = state.count, steps_per_pass or math.inf

    def copies(self):
        return max((1 + self.count / self.steps_per_pass) / 2, 1)

    def tightening(self):
        h, reach = self.copies(), (self.strictness * self.c) ** 2 * self.k / self.t
        return self.strictness * math.sqrt(h / (1 + (h - 1) * reach))

    def watch(self, gradient):
        self.count += 1
        length = np.abs(gradient).sum()
        gain = math.log(1 / 2 + min(length / self.usual, 8) ** 2 / 4) / math.sqrt(self.k)
        self.E = max(self.E + gain, 0) if self.j > 10 else 0
        w = weight(3, self.j * self.k)
        self.usual = math.sqrt((1 - w) * self.usual**2 + w * length**2)

    def prior(self, M=None):
        return np.maximum(self.M if M is None else M, self.V / self.A) ** 2

    def deviation(self, M=None):
        doubt = (6.5 / self.c) ** 2 * (1 + 1000 / self.t_mean if self.t_mean else 1)
        return np.sqrt(self.V + np.minimum(5 * self.prior(M), doubt * self.V))

    def stiffness(self):
        return max(self.phi / max(1 - self.phi, 0.1) - 3 / self.N, 0)

    def presence(self):
        return self.stiffness() / (self.stiffness() + 0.02)

    def damp(self, G):
        f, w = self.f, weight(3, min(self.j + 20, self.t / self.k))
        seen, known = G * self.D, f * self.D
        cosine = seen @ known / np.linalg.norm(seen) / np.linalg.norm(known)
        turn, self.cosine = cosine - self.cosine, cosine
        familiarity = self.V / (self.V + 50 * self.prior())
        self.f = f + w * (turn * familiarity * G / np.abs(G).sum() - f)
        self.phi += w * (turn**2 / 2 - self.phi)
        loaded = self.N * np.sum(known[self.theta != 0] ** 2) / (known @ known)
        kept = 1 / (1 + self.stiffness() * min(max(loaded, 10), self.N) / 4)
        return G - (1 - kept) * (seen @ known) / (known @ known) * f

    def level(self, G):
        length = np.abs(G).sum() / math.sqrt(self.k)
        w = min(weight(1 + 9 / (1 + 3 * self.b), self.t / self.k), 1 / 3)
        wild = length * math.sqrt(w / 3)
        ratio = (length / max(self.s, min(wild, length * self.s / (10 * self.s0)))) ** 2
        g, growth = G / max(self.s, wild), 1 + w * (ratio - 1)
        self.b += weight(3, self.t / self.k) * ((max(ratio - 1, 0) / growth) ** 2 / 2 - self.b)
        self.s *= math.sqrt(growth)
        self.t_mean = min(self.t_mean * growth + self.k, self.t)
        return g

    def temperature(self, g):
        surge, fall = self.s / self.s0, -g @ self.theta
        fall = (abs(fall) if self.j == 10 else fall) - self.a * g @ self.D
        self.F = max(self.F, surge * fall / self.k)
        self.L = self.k * self.F * min(math.sqrt(surge), 1 / surge)
        wanted, share = math.sqrt(60 / (self.j + 120)), self.a / self.T
        noise = np.linalg.norm(g * self.D)
        excess = max(noise / 3, 1)
        surprise = (share * (noise / excess) ** 2 - g @ self.D / excess) / max(wanted, share)
        growth = math.exp(np.clip(weight(4, self.j) * surprise, -1, 1))
        self.T = min(self.T * growth, 30 * self.F)
        self.a, self.j = self.T * min(wanted, math.sqrt(self.L / (3 * self.T))), self.j + 1

    def step(self, G, signs):
        earlier, self.stepped_M = self.deviation(self.stepped_M) - 0.75 * np.sqrt(self.V), self.M
        G, tightening = self.damp(G), self.tightening()
        self.t += self.k
        g = self.level(G)
        self.temperature(g)
        k, T, steps, c = self.k, self.T, self.t / self.k, tightening * self.c
        trust, rho = min(1, (self.j + 20) / steps), 1 / (1 + 0.1 / max(self.t_mean / k, 1))

        most = 6 * np.sqrt(self.V + 5 * k * self.prior())
        g = np.clip(g, -most, most)
        self.V, self.A = rho**2 * self.V + g * g, rho**2 * self.A + np.abs(g)
        self.D = signs * trust * np.sqrt(steps / self.N / (self.V + 50 * self.prior()))
        sigma, m = self.deviation(), self.V / self.A
        z = (rho * self.u + g) / sigma

        r = 0.35 * T * k**0.25 / m + 0.7 * T / sigma
        r += self.A / m / steps * np.abs(self.mean) + np.abs(self.theta - self.mean)
        r = np.minimum(r, 2 * T * steps / sigma) / math.sqrt(self.copies())
        push = np.maximum((self.theta != 0) * np.abs(g) / sigma, np.abs(z) - c)
        load = np.sum(r * sigma * push**2)
        self.P += weight(10, trust * steps) * (load - self.P)
        L = self.L / min(self.s / self.s0, 1) ** (self.presence() / 2)
        budget = trust * (k * T / 2 + max(L, T) * 200 / self.t)
        r *= budget / max(budget, self.P, load / 2)

        v = np.abs(self.mean) * np.sqrt(self.V) / T / max(15 * tightening, c)
        relief = c * np.sign(self.mean) * (1 - 1 / (1 + np.minimum(v, 50) ** 2))
        withheld = sigma - 0.75 * np.sqrt(self.V)
        point = z - self.theta / r - relief * (withheld - rho * earlier) / sigma
        shifted = point - relief * (1 - withheld / sigma)
        e = np.sign(shifted) * np.maximum(np.abs(shifted) - c, 0)
        self.theta, self.u = -r * e, sigma * (point - e)
        memory = 1.5 + 4.5 / (1 + self.t_mean / 200)
        self.mean = self.mean + weight(memory, self.t_mean / k) * (self.theta - self.mean)

    def end_epoch(self):
        self.M = self.V.sum() / self.A.sum()  # no column here is huge, and none is small
        self.N = np.sum(self.V / (self.V + 50 * self.prior()))
        active = np.sum((self.theta != 0) * self.V / (self.V + 5 * self.prior()))
        change = math.sqrt(2 * math.log(max((2 + self.N) / max(active, 1), 2.5))) - self.c
        self.c += change / (5 + (change < 0) * 15 * self.presence())
        w = np.abs(self.mean) * self.deviation() / (self.tightening() * self.T)
        fresh = self.t / self.copies()
        self.k = math.ceil(min(fresh / 128, 16, 0.15 / max(self.stiffness(), 1e-9)))
        self.epoch_length = self.t / 32
        bar = 2.5 * min(self.c / 3, 1) ** 3.5
        if w[w <= bar].sum() > 0.1 * w.sum():
            bar *= 0.1 * w.sum() / w[w <= bar].sum()
        return self.mean * (w > bar)


@pytest.mark.parametrize(
    ("sparsity", "strictness", "offset", "per_pass", "last_pool"),
    [
        (3, 1.0, 0.0, None, 6),
        (30, 1.5, 0.0, None, 6),
        (10, 1.0, 1.0, None, 1),
        (3, 1.2, 0.0, 100, 2),
    ],
)
def test_the_rule_follows_its_equations(dtype, sparsity, strictness, offset, per_pass, last_pool):
    """Both see the same gradients and signs, so rounding does not feed back through the loss."""
    x, y, truth = linear_data(4 * 700, 40, sparsity, noise=2.0)
    x, y = x + offset, y + offset * truth.sum()
    optimizer = radar_jax.auto_radar(strictness=strictness, steps_per_pass=per_pass)
    params, update = jnp.zeros(40), jax.jit(optimizer.update)
    state, reference, pool, count = optimizer.init(params), None, 0, 0
    close = {"atol": 1e-3 if dtype == "float32" else 1e-7, "rtol": 0}

    for rows, targets in zip(x.reshape(-1, 4, 40), y.reshape(-1, 4), strict=True):
        gradient = rows.T @ (rows @ np.asarray(params) - targets) / 4
        updates, state = update(jnp.asarray(gradient), state, params)
        params += updates
        if reference is None:
            if state.memory.dither.readings:
                reference = Reference(state, strictness, per_pass)
            continue
        reference.watch(gradient)
        np.testing.assert_allclose(state.memory.drift.evidence, reference.E, **close)
        pool, count = pool + gradient, count + 1
        if count % reference.k == 0:
            reference.step(pool, np.sign(state.memory.direction))
            pool = 0
            if count >= reference.epoch_length:
                model, count = reference.end_epoch(), 0
                np.testing.assert_allclose(radar_jax.eval_params(state, params), model, **close)
        np.testing.assert_allclose(params, reference.theta + reference.a * reference.D, **close)
    assert reference.k == last_pool
    assert np.count_nonzero(model) >= 0.9 * sparsity
