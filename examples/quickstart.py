"""Recover a 10-sparse vector in 20,000 dimensions from a stream, over several trials at once."""

import time

import jax
import jax.numpy as jnp

import radar_jax

DIM, SPARSITY, ROWS, BATCH, TRIALS = 20_000, 10, 20_000, 8, 4

problem = radar_jax.problems.regression(
    jax.random.key(0), dim=DIM, sparsity=SPARSITY, batch_size=BATCH
)


def trial(key: jax.Array) -> jax.Array:
    result = radar_jax.run(
        radar_jax.auto_radar(),
        jnp.zeros(DIM),
        key,
        steps=ROWS // BATCH,
        loss=problem.loss,
        sampler=problem.sample,
    )
    return result.estimate


keys = jax.random.split(jax.random.key(1), TRIALS)
start = time.perf_counter()
program = jax.jit(jax.vmap(trial)).lower(keys).compile()
compiled = time.perf_counter()
estimates = program(keys).block_until_ready()
finished = time.perf_counter()

print(f"auto_radar, one pass over {ROWS:,} rows of {DIM:,} features")
print("true support:", jnp.flatnonzero(problem.optimum))
for number, estimate in enumerate(estimates):
    found = jnp.sum((estimate != 0) & (problem.optimum != 0))
    false = jnp.sum((estimate != 0) & (problem.optimum == 0))
    print(
        f"trial {number}: squared error {problem.error(estimate):.4f}, "
        f"support {found}/{SPARSITY} found, {false} false"
    )
print(f"time: {compiled - start:.1f} s to compile, {finished - compiled:.1f} s to run")
