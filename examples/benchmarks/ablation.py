"""What each ingredient of auto_radar contributes: the error without it, over the error with it.

This reaches into private modules, since the ingredients are not options.
"""

import argparse
import functools

import jax
import numpy as np
import random_problems as rp

from radar_jax import geometry
from radar_jax._rules.auto.rule import AutoRule
from radar_jax._rules.auto.tuning import Tuning
from radar_jax._transform import from_rule

WITHOUT = {
    "nothing": {},
    "relief": {"relief": 0.0},
    "debiasing": {"debias": 0.0},
    "shrinkage": {"shrinkage": 0.0},
    "leniency": {"leniency": 0.0},
    "forgetting noisy epochs": {"noise_margin": 1e9},
    "forgetting on drift": {"drift_allowed": 1e9},
    "momentum": {"momentum": 0.0},
    "factor damping": {"damping": 0.0},
    "crowding limit": {"crowding": 0.0},
    "step decay": {"relaxations": 1e9},
    "burst clipping": {"clip": 1e9},
    "stride": {"calm_per_stride": 1e9},
}


@functools.partial(jax.jit, static_argnums=4)
def variant(changes: dict, x: jax.Array, y: jax.Array, is_logistic: bool, batch: int) -> tuple:
    return rp.stream(
        from_rule(AutoRule(geometry.l1(), Tuning(**changes))), x, y, is_logistic, batch
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=24)
    # Tracing every constant that any variant changes lets them share one compilation.
    defaults = {name: getattr(Tuning(), name) for changes in WITHOUT.values() for name in changes}
    ratios = []
    for seed in range(rp.FIRST_UNSEEN, rp.FIRST_UNSEEN + parser.parse_args().problems):
        problem = rp.draw(seed, 1_000)
        # The second copy has noise of infinite variance in one row of a hundred.
        wild = np.random.default_rng(seed).standard_cauchy(rp.ROWS) * (
            np.arange(rp.ROWS) % 100 == 0
        )
        dirty = problem._replace(y=problem.y + np.float32(5 * wild * (not problem.is_logistic)))
        cases = [(rp.in_units(problem), batch) for batch in (1, 8, 64)] + [(rp.in_units(dirty), 8)]
        errors = np.array(
            [
                [
                    rp.errors_in_units(problem, variant(defaults | changes, *data, b))[1]
                    for data, b in cases
                ]
                for changes in WITHOUT.values()
            ]
        )
        ratios.append(errors[1:] / errors[0])
    print("geometric mean (worst)")
    print(
        f"{'without':26}"
        + "".join(f"{t:>20}" for t in ("batch 1", "batch 8", "batch 64", "outliers"))
    )
    rows = zip(list(WITHOUT)[1:], rp.geometric_mean(ratios), np.max(ratios, axis=0), strict=True)
    for name, means, worsts in rows:
        cells = (f"{mean:.3g} ({worst:.2g})" for mean, worst in zip(means, worsts, strict=True))
        print(f"{name:26}" + "".join(f"{cell:>20}" for cell in cells))


if __name__ == "__main__":
    main()
