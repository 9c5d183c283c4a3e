"""The runs behind the stored fixtures.

`python tests/stored.py write DIR` stores them half way. Use it once for each new format version,
and never rewrite a released folder. `python tests/stored.py resume DIR` finishes them.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
from helpers import small_schedule, train, variant_epoch
from scipy import sparse

import radar_jax
from radar_jax.estimators import RadarClassifier, RadarRegressor

# The legacy generator's stream is frozen across NumPy releases.
DATA = np.random.RandomState(0).standard_normal((1500, 7))
X, Y = DATA[:, :6], DATA[:, 0] - DATA[:, 1] + 0.3 * DATA[:, 6]
HALF = 701  # within a block of rows and an epoch
OPTIMIZERS = {
    "radar": radar_jax.radar(small_schedule(epoch_lengths=[300, 500, 700])),
    "auto_radar": radar_jax.auto_radar(),
}
# Compositions are stored from format 3 on. This one has every piece that keeps state.
COMPOSED = radar_jax.transforms.in_epochs(
    variant_epoch, small_schedule(epoch_lengths=[300, 500, 700])
)


def advance(name, rows, params=None, state=None):
    def gradient(w, row):
        return (row[0] @ w - row[1]) * row[0]

    params = jnp.zeros(6) if params is None else params
    return train(OPTIMIZERS.get(name, COMPOSED), params, gradient, (X[rows], Y[rows]), state)


def feed(models, rows):
    models["regressor"].partial_fit(X[rows], Y[rows])
    models["classifier"].partial_fit(sparse.csr_array(X[rows]), Y[rows] > 0, [False, True])
    return models


def write(folder):
    models = feed({"regressor": RadarRegressor(), "classifier": RadarClassifier()}, slice(HALF))
    models["fitted"] = RadarRegressor(alpha=0.05).fit(X, Y)
    states = {name: advance(name, slice(HALF)) for name in [*OPTIMIZERS, "composed"]}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "estimators.pickle").write_bytes(pickle.dumps(models))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder.resolve() / "optimizers", jax.device_get(states))
    (folder / "optimizers" / "commit_success.txt").unlink(missing_ok=True)  # it holds a local path
    np.savez(folder / "expected.npz", **estimates(models, states))
    return models, states


def read(folder):
    params = jnp.zeros(6)
    layout = {name: (params, optimizer.init(params)) for name, optimizer in OPTIMIZERS.items()}
    with ocp.StandardCheckpointer() as checkpointer:
        saved = checkpointer.restore(folder.resolve() / "optimizers")
    if "composed" in saved:
        layout["composed"] = params, COMPOSED.init(params)
    states = radar_jax.migrate(saved, layout)
    return pickle.loads((folder / "estimators.pickle").read_bytes()), states


def finish(models, states):
    rest = slice(HALF, None)
    return estimates(feed(models, rest), {k: advance(k, rest, *v) for k, v in states.items()})


def estimates(models, states):
    found = {name: model.coef_.ravel() for name, model in models.items()}
    return found | {name: radar_jax.eval_params(s, p) for name, (p, s) in states.items()}


if __name__ == "__main__":
    command, folder = sys.argv[1], Path(sys.argv[2])
    if command == "write":
        write(folder)
    else:
        np.savez(folder / "resumed.npz", **finish(*read(folder)))
