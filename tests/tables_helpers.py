"""A small table with every kind of column, and ways to run the command in this process."""

import numpy as np
import pandas as pd
import pytest

from radar_jax._command import main
from radar_jax.tables import _source

TOWNS = {"Café Town": -2.0, "Ely": 3.0, "Ayr": 0.0}
WORDS = ["good", "bad", "nice,", "quiet", "old", "flat", "near", "park"]


def homes(rows=120, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "town": rng.choice(list(TOWNS), rows),
            "price": (800 + 1500 * rng.normal(size=rows)).round(2),
            "rooms": np.where(rng.random(rows) < 0.2, np.nan, rng.integers(1, 6, rows)),
            "when": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, rows), "D"),
            "lift": rng.random(rows) < 0.5,
            "note": [" ".join(words) for words in rng.choice(WORDS, (rows, 4))],
        }
    )
    return frame.assign(rent=(truth(frame) + 0.1 * rng.normal(size=rows)).round(2))


def truth(frame):
    days = (frame["when"] - pd.Timestamp("2024-01-01")).dt.days
    return (
        frame["town"].map(TOWNS)
        + frame["price"] / 500
        + frame["rooms"].fillna(8)
        + days / 50
        + 2 * frame["lift"]
        + 2 * frame["note"].str.contains("good")
    )


def terms(model):
    return {row["term"]: row["coefficient"] for row in model.coefficients().to_pylist()}


def assert_same(model, other):
    assert terms(model) == pytest.approx(terms(other), rel=1e-6)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs in an empty folder, and gives the status, the output and the errors."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main(list(map(str, words))), *capsys.readouterr())


@pytest.fixture
def small_batches(monkeypatch):
    """Batches of 32 KB, so that some thousand rows take the paths of a large file."""
    monkeypatch.setattr(_source, "PIECE", 2**11)
    monkeypatch.setattr(_source, "BATCH", 16)
