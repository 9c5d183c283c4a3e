"""Passes on a real local Dask cluster."""

import os

import dask.array as da
import dask.dataframe as dd
import numpy as np
import psutil
import pytest
from tables_helpers import command, homes, small_batches, terms, truth  # noqa: F401

from radar_jax import tables
from radar_jax.tables import _passes, _storage
from radar_jax.tables._lane import Lane

MANY, NEW = homes(6000), homes(500, seed=1)
pytestmark = pytest.mark.usefixtures("small_batches")


@pytest.fixture(scope="module")
def client():
    with _passes.connect(2, None) as (client, _):
        yield client


def assert_learned(model, rows=6000):
    assert (model.training["method"], model.training["rows"]) == ("stream", rows)
    np.testing.assert_allclose(model.predict(NEW)["prediction"], truth(NEW), atol=0.15)


def test_the_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.parametrize("form", ["csv", "gzip", "parquet", "frame", "dask", "small"])
def test_workers_share_the_rows(form, client, tmp_path):
    path = tmp_path / {"gzip": "a.gz"}.get(form, "a")
    frame = MANY[:600] if form == "small" else MANY
    if form == "parquet":
        frame.to_parquet(path, row_group_size=500)
    else:
        frame.to_csv(path, index=False)
    data = {"frame": frame, "dask": dd.from_pandas(frame, 9)}.get(form, path)
    assert_learned(tables.fit(data, "rent", scheduler=client), len(frame))


def test_a_dask_array(client):
    x = np.random.default_rng(0).normal(size=(4000, 6))
    x, y = da.from_array(x, (500, 2)), da.from_array(3 * x[:, 2] + 1, 700)
    found = terms(tables.fit(x, y, scheduler=client))
    assert (found["(intercept)"], found["x2"]) == pytest.approx((1, 3), abs=0.01)


def test_a_current_client_does_not_force_a_stream(client, monkeypatch):
    monkeypatch.setattr(_passes, "current_client", lambda: client)
    model = tables.fit(dd.from_pandas(MANY[:300], 3), "rent", stream=False)
    assert (model.training["method"], model.training["rows"]) == ("fit", 300)


def test_workers_agree_on_late_levels_and_classes(client, tmp_path):
    frame = MANY.assign(y=np.where(MANY["rent"] > 11, "high", "low")).drop(columns="rent")
    frame.loc[5000::2, ["town", "y"]] = "Rye", "by the sea"
    frame.to_csv(tmp_path / "a.gz", index=False)
    model = tables.fit(tmp_path / "a.gz", "y", scheduler=client)
    assert model.training["rows"] == 6000
    assert model.predict(NEW.assign(town="Rye"))["p_by the sea"].mean() > 0.7


def test_a_workers_fault_is_one_line(client, command):  # noqa: F811
    frame = MANY.astype({"price": object})
    frame.loc[5000, "price"] = "oops"
    frame.to_csv("a.gz", index=False)
    address = client.scheduler.address
    status, _, errors = command(
        "fit", "a.gz", "--target", "rent", "--model", "m", "--scheduler", address
    )
    assert (status, errors.count("\n")) == (1, 1)
    assert "a.gz, line 5002: column 'price'" in errors


def test_a_killed_run_on_a_cluster_resumes(client, tmp_path):
    MANY.to_csv(path := tmp_path / "a.csv", index=False)
    options, write = (
        {"scheduler": client, "model": tmp_path / "m", "infer": "price"},
        _storage.write,
    )
    whole = tables.fit(path, "rent", **options)

    def dying(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_storage, "write", dying)
        with pytest.raises(KeyboardInterrupt):
            tables.fit(path, "rent", checkpoint=0, **options)
    assert tables.load(tmp_path / "m").training["rows"] < 6000
    resumed = tables.fit(path, "rent", resume=True, **options)
    assert resumed.coefficients().equals(whole.coefficients())


def test_every_row_counts_once_when_a_worker_is_killed(client, tmp_path):
    MANY.to_csv(path := tmp_path / "a.csv", index=False)
    calm = tables.fit(path, "rent", scheduler=client, infer="price")

    def doom():
        learn = Lane.learn

        def dying(lane, batch):
            learn(lane, batch)
            if lane.done == 1 and not (tmp_path / "killed").exists():
                (tmp_path / "killed").touch()
                psutil.Process().kill()

        Lane.learn = dying

    client.run(doom)
    model = tables.fit(path, "rent", scheduler=client, infer="price")
    assert (tmp_path / "killed").exists()
    assert_learned(model)
    assert model.coefficients().equals(calm.coefficients())


def test_the_command_starts_its_own_workers(command):  # noqa: F811
    MANY.to_csv("a.csv", index=False)
    status, out, errors = command(
        "fit", "a.csv", "--target", "rent", "--model", "m", "--workers", 1
    )
    assert (status, errors) == (0, "")
    assert "from 6,000 rows" in out
