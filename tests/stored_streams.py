"""The streams behind tests/fixtures/format2_streams.

`python tests/stored_streams.py DIR`, run on the release that wrote format 2, stored each of them
half way, with what it predicted then and at the end.
"""

import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import sparse

from radar_jax.estimators import RadarClassifier, RadarRegressor

HALF, END, ROWS = 1100, 3000, 4000
_RANDOM = np.random.RandomState(0)  # the legacy generator's stream is frozen across releases
X = _RANDOM.standard_normal((ROWS, 8)).round(1)
Y = X[:, 0] - X[:, 1] + 0.5 * _RANDOM.standard_normal(ROWS)
IDS = sparse.eye_array(20_000, format="csr")[_RANDOM.randint(60, size=ROWS) * 300]
WIDE = sparse.hstack([sparse.csr_array(X), IDS], format="csr")
WIDE_Y = Y + IDS @ _RANDOM.standard_normal(20_000)
LABELS = np.digitize(Y, [-0.7, 0.7])
STREAMS = {
    "exact": (RadarRegressor(alpha=0.01, infer=[0, 5]), X, Y),
    "groups": (RadarRegressor(groups=np.arange(8) // 2), X, Y),
    "half_life": (RadarRegressor(half_life=500, loss="huber"), X, Y),
    "outputs": (RadarRegressor(joint=True), X, np.c_[Y, X[:, 2] - Y]),
    "counts": (RadarRegressor(loss="poisson", infer=[0]), X, np.exp(Y / 2).round()),
    "classes": (RadarClassifier(), WIDE[:, :2000], LABELS),
    "labels": (RadarClassifier(infer=[0, 5]), X, Y > 0),
    "wide": (RadarRegressor(infer=[0, 5]), WIDE, WIDE_Y),
    "fitted": (RadarRegressor(random_state=0, infer=[0]), X, Y),
}


def feed(model, name, rows):
    _, x, y = STREAMS[name]
    labels = {"classes": np.unique(y)} if isinstance(model, RadarClassifier) else {}
    return model.partial_fit(x[rows], y[rows], **labels)


def observed(model, name):
    _, x, y = STREAMS[name]
    predict = getattr(model, "predict_proba", model.predict)
    found = {"predicted": predict(x[-20:]), "score": model.score(x[END:], y[END:])}
    if model.infer:
        intervals = model.intervals()
        found |= {"estimate": intervals.estimate, "error": intervals.standard_error}
    return found


def write(folder):
    stored = {}
    for name, (model, x, y) in STREAMS.items():
        if name == "fitted":
            feed(model.fit(x[: HALF - 50], y[: HALF - 50]), name, slice(HALF - 50, HALF))
        else:
            feed(model, name, slice(HALF))
        stored[name] = pickle.dumps(model), observed(model, name)
        stored[name] += (observed(feed(model, name, slice(HALF, END)), name),)
    (folder / "streams.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
