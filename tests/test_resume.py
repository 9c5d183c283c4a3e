import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import stored

from radar_jax._adaptive.method import AutoRadar
from radar_jax.estimators import RadarRegressor
from radar_jax.estimators._stream import storage

FIXTURES = Path(__file__).parent / "fixtures"


def test_a_new_process_continues_bit_for_bit(tmp_path):
    models, states = stored.write(tmp_path)
    assert all(state.epoch_count > 0 for _, state in states.values())
    subprocess.run([sys.executable, stored.__file__, "resume", tmp_path], check=True, timeout=300)
    with np.load(tmp_path / "resumed.npz") as resumed:
        for name, expected in stored.finish(models, states).items():
            np.testing.assert_array_equal(resumed[name], expected, err_msg=name)


@pytest.mark.parametrize(
    "version", range(1, max(AutoRadar.format_version, storage.FORMAT_VERSION) + 1)
)
def test_every_released_format_opens_and_goes_on(version):
    folder = FIXTURES / f"format{version}"
    models, states = stored.read(folder)
    with np.load(folder / "expected.npz") as expected:
        for name, found in stored.estimates(models, states).items():
            np.testing.assert_array_equal(found, expected[name], err_msg=name)
    truth = np.array([1, -1, 0, 0, 0, 0]) / np.sqrt(2)
    for name, found in stored.finish(models, states).items():
        assert found @ truth > 0.99 * np.linalg.norm(found) > 0, name


def test_an_unknown_version_is_refused(monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(storage, "FORMAT_VERSION", 99)
        pickled = pickle.dumps(RadarRegressor())
    with pytest.raises(ValueError, match="format version 99"):
        pickle.loads(pickled)


def test_a_wide_stream_survives_pickling_and_outgrowing_its_slots():
    rng, width = np.random.default_rng(0), 140_000
    rare = stored.sparse.random_array((1500, width), density=0.005, rng=rng)
    x = stored.sparse.hstack([stored.X, rare], format="csr")
    model = RadarRegressor().partial_fit(x[:701], stored.Y[:701])
    slots, twin = len(model._stream.learner.summary.columns), pickle.loads(pickle.dumps(model))
    for each in (model, twin):
        each.partial_fit(x[701:], stored.Y[701:])
    assert len(model._stream.learner.summary.columns) > slots
    np.testing.assert_array_equal(twin.coef_, model.coef_)
    np.testing.assert_allclose(model.coef_[:3], [1, -1, 0], atol=0.1)
