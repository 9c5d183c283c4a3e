"""What `tables.fit` learns, in memory and in one pass, and what it stores."""

import gzip
import json
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression
from tables_helpers import homes, small_batches, terms, truth  # noqa: F401

from radar_jax import tables
from radar_jax.tables import _encoder, _storage
from radar_jax.tables._lane import Lane

FIXTURE = Path(__file__).parent / "fixtures" / "model1"
MANY, NEW = homes(6000), homes(500, seed=1)
pytestmark = pytest.mark.usefixtures("small_batches")


def chunks(frame, size=500):
    return (frame[first : first + size] for first in range(0, len(frame), size))


def saved(frame, path):
    if path.suffix == ".parquet":
        frame.to_parquet(path, row_group_size=2500)
    elif path.suffix:
        frame.to_csv(path, index=False)
    return path if path.suffix else chunks(frame)


@pytest.mark.parametrize(("rows", "method"), [(1500, "fit"), (6000, "stream")])
def test_terms_have_names_and_the_users_units(rows, method):
    model = tables.fit(MANY[:rows], "rent")
    found, score = terms(model), model.training["score"]
    assert model.training["method"] == method
    trend = next(name for name in found if name.startswith("when (days from"))
    expected = {
        "price": 1 / 500,
        "rooms": 1,
        "rooms is missing": 5,
        "note has good": 2,
        trend: 0.02,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.05)
    assert found["town=Ely"] - found.get("town=Ayr", 0) == pytest.approx(3, rel=0.05)
    np.testing.assert_allclose(model.predict(NEW)["prediction"], truth(NEW), atol=0.15)
    assert 0.007 < score["loss"] < 0.05
    assert score["constant_loss"] == pytest.approx(MANY["rent"].var(), rel=0.2)
    first = model.coefficients().to_pylist()[1]
    assert (first["term"], first["importance"]) == ("price", pytest.approx(3, rel=0.1))


def test_calendar_levels():
    when = pd.Series(pd.date_range("2021-01-01", periods=1500, freq="17h"))
    y = 3.0 * (when.dt.day_name() == "Sunday") + 2 * (when.dt.month == 3) - (when.dt.hour == 7)
    found = terms(tables.fit(pd.DataFrame({"t": when, "y": y}), "y", task="regression"))
    expected = {"(intercept)": 0, "t.weekday=Sun": 3, "t.month=Mar": 2, "t.hour=7": -1}
    assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("step", "name"), [("D", "t=2021-01-08"), ("h", "t=2021-01-01 07:00")])
def test_a_time_that_many_rows_share_is_a_level(step, name):
    when = pd.Series(pd.date_range("2021-01-01", periods=100, freq=step).repeat(10))
    found = terms(
        tables.fit(pd.DataFrame({"t": when, "y": when == when[70]}), "y", task="regression")
    )
    assert found[name] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("stream", [False, True])
def test_the_score_is_honest_where_there_is_nothing_to_learn(stream):
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(250, 60))).add_prefix("c")
    score = tables.fit(noise, "c0", stream=stream).training["score"]
    assert score["loss"] > 0.97 * score["constant_loss"]


def test_copies_of_a_row_do_not_flatter_the_score():
    ids = pd.DataFrame({"id": np.arange(300), "y": np.random.default_rng(0).normal(size=300)})
    score = tables.fit(pd.concat([ids] * 4), "y", categorical="id").training["score"]
    assert score["loss"] > 0.97 * score["constant_loss"]


@pytest.mark.parametrize(
    ("values", "options", "classes"),
    [
        ([0, 1], {}, ["0", "1"]),
        ([False, True], {}, ["False", "True"]),
        (range(11), {}, [str(k) for k in range(11)]),
        (["None", "Some"], {}, ["None", "Some"]),
        ([0] * 70 + [1] * 30 + [2] * 15 + [3, 3, 4, 5, 9], {}, []),
        ([0.5, 1.5, 2.5], {}, []),
        ([0, 1], {"task": "regression"}, []),
        ([10, 5, 30, 20], {"task": "classes"}, ["5", "10", "20", "30"]),
    ],
)
def test_regression_is_told_from_classes(values, options, classes):
    frame = homes()[["price"]].assign(y=np.resize(list(values), 120))
    assert tables.fit(frame, "y", **options).classes == classes


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet", "iterator"])
def test_rows_sorted_by_class_are_mixed(name, tmp_path):
    def graded(frame):
        return frame.assign(
            rent=pd.cut(frame["rent"], [-99, 8, 14, 99], labels=[*"abc"]).astype(str)
        )

    model = tables.fit(saved(graded(MANY).sort_values("rent"), tmp_path / name), "rent")
    assert (model.training["method"], model.training["rows"]) == ("stream", 6000)
    predicted = model.predict(NEW)
    assert list(predicted) == ["prediction", "p_a", "p_b", "p_c"]
    assert np.mean(predicted["prediction"] == graded(NEW)["rent"]) > 0.9


@pytest.mark.parametrize("name", ["a.csv.gz", "iterator"])
def test_levels_classes_and_decimals_may_come_late(name, tmp_path):
    frame = MANY.assign(price=MANY["price"].round(), y=np.where(MANY["rent"] > 11, "high", "low"))
    frame.loc[5500:, "price"] += 0.5
    frame.loc[5500::2, ["town", "y"]] = "Rye", "by the sea"
    frame.loc[::100, "y"] = None
    model = tables.fit(saved(frame.drop(columns="rent"), tmp_path / name), "y")
    assert model.classes == ["by the sea", "high", "low"]
    assert (model.training["rows"], model.training["rows_without_target"]) == (5940, 60)
    assert model.predict(NEW.assign(town="Rye"))["p_by the sea"].mean() > 0.7


def test_a_level_that_the_sample_lacks_gets_its_name():
    frame = MANY.copy()
    frame.loc[5500:, "rent"] = truth(frame.assign(town="Ayr")) + 7
    frame.loc[5500:, "town"] = "Rye"
    found = terms(tables.fit(chunks(frame), "rent"))
    assert found["town=Rye"] - found.get("town=Ayr", 0) == pytest.approx(7, abs=0.3)


def test_a_target_that_looks_like_classes_may_prove_to_be_numbers(tmp_path):
    frame = MANY.assign(rent=np.where(MANY.index < 5900, MANY["lift"], MANY["lift"] + 0.25))
    assert tables.fit(saved(frame, tmp_path / "a.csv.gz"), "rent").classes == []


def test_given_classes_keep_a_pipe_off_the_disk(caplog):
    caplog.set_level(logging.INFO)
    assert (
        tables.fit(chunks(MANY), "town", classes=["Ely", "Ayr", "Café Town"]).training["rows"]
        == 6000
    )
    assert "copied" not in caplog.text
    with pytest.raises(ValueError, match=r"table 1, row \d+: .*'Café Town', which is not among"):
        tables.fit(chunks(MANY), "town", classes=["Ely", "Ayr"])


@pytest.mark.parametrize(("copies", "most"), [(1, 0), (3, 350)])
def test_new_ids_fill_their_room_and_no_more(copies, most, monkeypatch, caplog):
    monkeypatch.setattr(_encoder, "MOST_LEVELS", 100)
    sizes, learn = [], Lane.learn

    def spy(lane, batch):
        sizes.append(len(lane.encoder.vocabularies[0].slots.get("level", ())))
        learn(lane, batch)

    monkeypatch.setattr(Lane, "learn", spy)
    model = tables.fit(MANY.assign(id=MANY.index // copies), "rent", categorical="id")
    assert sizes[1] == sizes[-1] <= most
    assert ("Column 'id' brought 100 new values" in caplog.text) == (copies > 1)
    np.testing.assert_allclose(model.predict(NEW.assign(id=-1))["prediction"], truth(NEW), atol=0.2)


@pytest.mark.parametrize("stream", [False, True])
def test_weights(stream):
    frame = pd.concat(
        [MANY[:400].assign(w=9.0), MANY[400:800].assign(w=1.0, rent=lambda f: f["rent"] + 10)]
    )
    model = tables.fit(frame, "rent", weight="w", stream=stream)
    assert np.mean(model.predict(NEW)["prediction"] - truth(NEW)) == pytest.approx(1, abs=0.3)
    with pytest.raises(ValueError, match="row 1: column 'w' holds '-1'"):
        tables.fit(frame.assign(w=-1), "rent", weight="w", stream=stream)


@pytest.mark.parametrize("stream", [False, True])
def test_intervals_agree_with_least_squares(stream):
    frame = MANY[["price", "town", "rent"]]
    against = frame["town"].mode()[0]
    x = pd.get_dummies(frame[["price", "town"]], prefix_sep="=", dtype=float).drop(
        columns=f"town={against}"
    )
    fitted = LinearRegression().fit(x, frame["rent"])
    noise = np.var(frame["rent"] - fitted.predict(x))
    errors = np.sqrt(noise * np.diag(np.linalg.inv(np.cov(x.T) * len(x))))
    model = tables.fit(frame, "rent", infer=["price", "town"], stream=stream)
    found = model.coefficients().to_pandas().set_index("term")
    (level,) = set(found["against"].dropna())
    if level != against:  # a stream knows only its sample's commonest level
        x = x.assign(**{f"town={against}": 1.0 * (frame["town"] == against)}).drop(
            columns=f"town={level}"
        )
        fitted.fit(x, frame["rent"])
    assert np.all(np.abs(found.loc[x.columns, "estimate"] - fitted.coef_) < errors)
    np.testing.assert_allclose(found.loc[x.columns, "standard_error"], errors, rtol=0.25)


def test_predictions_come_back_in_the_kind_of_frame_that_went_in():
    model = tables.fit(MANY[:300], "rent")
    assert model.predict(NEW[::-2]).index.equals(NEW[::-2].index)
    assert model.predict(pl.from_pandas(NEW)).shape == (500, 1)
    assert len(model.predict(NEW[:0])) == 0
    with pytest.raises(ValueError, match="has no column 'price'"):
        model.predict(NEW.drop(columns="price"))


def kill_after(batches, monkeypatch):
    learn = Lane.learn

    def dying(lane, batch):
        if lane.done == batches:
            raise KeyboardInterrupt
        learn(lane, batch)

    monkeypatch.setattr(Lane, "learn", dying)


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "iterator"])
def test_a_killed_run_resumes_to_the_same_model(name, tmp_path):
    rare = np.random.default_rng(0).integers(2000, size=6000)
    frame, path = MANY.assign(id=MANY.index // 20, rare=rare), tmp_path / "model"
    frame["rent"] += rare % 2
    options = {"categorical": ["id", "rare"], "infer": "price", "stream": True}
    whole = tables.fit(saved(frame, tmp_path / name), "rent", **options)
    with pytest.MonkeyPatch.context() as patch:
        kill_after(3, patch)
        with pytest.raises(KeyboardInterrupt):
            tables.fit(saved(frame, tmp_path / name), "rent", model=path, checkpoint=0, **options)
    assert 0 < tables.load(path).training["rows"] < 6000
    with pytest.raises(ValueError, match="not a checkpoint of these data"):
        tables.fit(saved(frame[1:], tmp_path / name), "rent", model=path, resume=True, **options)
    resumed = tables.fit(saved(frame, tmp_path / name), "rent", model=path, resume=True, **options)
    assert resumed.coefficients().equals(whole.coefficients())
    assert resumed.training["score"] == whole.training["score"]
    assert "checkpoint" not in json.loads(path.read_text())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    model = tables.fit(MANY[:200], "rent", model=tmp_path / "model")
    before = (tmp_path / "model").read_bytes()

    def full(descriptor):
        raise OSError("No space left")

    monkeypatch.setattr(_storage.os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        model.save(tmp_path / "model")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_model_file_holds_no_rows(tmp_path):
    frame = MANY[:300].assign(who=[f"secret{k}" for k in range(300)])
    tables.fit(frame, "rent", model=tmp_path / "model", categorical="who", stream=True)
    assert "secret" not in (tmp_path / "model").read_text()
    assert (tmp_path / "model").stat().st_size < 10_000


@pytest.mark.parametrize("name", ["rent", "town"])
def test_a_released_model_file_predicts_as_it_did(name):
    found = tables.load(FIXTURE / f"{name}.radar").predict(FIXTURE / "new.csv").to_pandas()
    pd.testing.assert_frame_equal(found, pd.read_csv(FIXTURE / f"{name}.csv"), rtol=1e-10)


def test_a_released_checkpoint_goes_on(tmp_path):
    (path := tmp_path / "model").write_bytes(
        gzip.decompress((FIXTURE / "killed.radar.gz").read_bytes())
    )
    (data := tmp_path / "data").write_bytes(
        gzip.decompress((FIXTURE / "homes.csv.gz").read_bytes())
    )
    assert 0 < tables.load(path).training["rows"] < 1500
    model = tables.fit(data, "rent", model=path, resume=True, stream=True, infer="price")
    assert model.training["rows"] == 1500
    np.testing.assert_allclose(model.predict(NEW)["prediction"], truth(NEW), atol=0.2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace('"version": 1', '"version": 2'), "has version 2"),
        (lambda text: text[:-40], "damaged or cut short"),
        (lambda text: text.replace('"intercept"', '"other"'), "lacks 'intercept'"),
        (lambda text: text.replace('"words"', '"poems"'), "unknown kind 'poems'"),
        (lambda text: "cos\nsystem\n(S'true'\ntR.", "not a model file"),
    ],
)
def test_other_files_are_refused(change, cause, tmp_path):
    (tmp_path / "model").write_text(change((FIXTURE / "rent.radar").read_text()))
    with pytest.raises(ValueError, match=cause):
        tables.load(tmp_path / "model")


def test_rows_may_stand_for_counts():
    cells = pd.DataFrame({"arm": [*"aabb"], "won": [0, 1, 0, 1], "n": [9000, 1000, 8000, 2000]})
    model = tables.fit(cells, "won", weight="n", weights_are_counts=True)
    assert model.predict(cells)["p_1"].tolist() == pytest.approx([0.1, 0.1, 0.2, 0.2], abs=0.01)


@pytest.mark.parametrize(
    "options", [{"classes": ["Ayr", "Café Town", "Ely", "Bath"]}, {"weight": "w"}]
)
def test_a_class_without_rows_is_left_out_of_a_fit(options, caplog):
    frame = MANY[:300].assign(w=1.0)
    expected = tables.fit(frame, "town", weight="w")
    if "weight" in options:
        frame = pd.concat([frame, frame[:9].assign(town="Bath", w=0.0)])
    model = tables.fit(frame, "town", **options)
    assert "are left out: Bath" in caplog.text
    assert model.classes == ["Ayr", "Café Town", "Ely"]
    assert np.mean(model.predict(NEW)["prediction"] == expected.predict(NEW)["prediction"]) > 0.9


def test_a_single_class_among_those_given_is_refused():
    with pytest.raises(ValueError, match="holds only 'Ely'"):
        tables.fit(MANY[:50].assign(town="Ely"), "town", classes=["Ayr", "Ely"])


def test_columns_that_share_their_levels_each_get_an_interval():
    a, b, noise = np.random.default_rng(0).random((3, 400))
    frame = pd.DataFrame({"a": a < 0.7, "b": b < 0.3, "one": "k", "y": (a < 0.7) + noise})
    rows = tables.fit(frame, "y", infer=["a=True", "b=False"]).coefficients().to_pylist()
    found = {row["term"]: (row["against"], round(row["estimate"])) for row in rows if row["low"]}
    assert found == {"a=True": ("False", 1), "b=False": ("True", 0)}
    with pytest.raises(ValueError, match="only one level"):
        tables.fit(frame, "y", infer="one")


@pytest.mark.parametrize(
    ("labels", "missing"), [(["0", "1", "?"], None), (["0", "1", "-9.0"], "-9.0"), ([0, 1, -9], -9)]
)
def test_a_missing_mark_among_numbered_classes_is_no_class(labels, missing):
    model = tables.fit(MANY[:90].assign(y=labels * 30), "y", missing=missing)
    assert (model.classes, model.training["rows_without_target"]) == (["0", "1"], 30)


@pytest.mark.parametrize(("kind", "classes"), [(int, ["0", "1"]), (bool, ["False", "True"])])
def test_an_array_of_labels_keeps_its_type(kind, classes):
    x = np.random.default_rng(0).normal(size=(100, 2))
    assert tables.fit(x, (x[:, 0] > 0).astype(kind)).classes == classes
    with pytest.raises(TypeError, match="dense array"):
        tables.fit(sparse.csr_array(x), x[:, 0])


def test_a_small_table_in_many_parts_is_fitted_whole():
    frame = MANY[["price", "rent"]][:300]
    model = tables.fit(list(chunks(frame, 2)), "rent")
    assert model.training["method"] == "fit"
    assert terms(model) == pytest.approx(terms(tables.fit(frame, "rent")))


def test_resume_takes_no_other_model_for_its_own(tmp_path):
    tables.fit(MANY[:200], "rent", model=tmp_path / "model", resume=True)
    with pytest.raises(ValueError, match="not a checkpoint"):
        tables.fit(MANY[:200], "rent", model=tmp_path / "model", resume=True, stream=True)
    with pytest.MonkeyPatch.context() as patch:
        kill_after(2, patch)
        with pytest.raises(KeyboardInterrupt):
            tables.fit(MANY, "rent", model=tmp_path / "model", checkpoint=0)
    tables.load(tmp_path / "model").save(tmp_path / "model")
    with pytest.raises(ValueError, match="not a checkpoint"):
        tables.fit(MANY, "rent", model=tmp_path / "model", resume=True)
