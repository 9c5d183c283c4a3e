"""A file as people save it gives the same model, or a message with the file, line and cause."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file
from tables_helpers import assert_same, homes, small_batches, terms  # noqa: F401

from radar_jax import tables
from radar_jax.tables import _cells, _files, _source
from radar_jax.tables._rows import Rows

HOMES = homes()


def text(frame=HOMES, **options):
    return frame.to_csv(index=False, **options)


def priced(form):
    return HOMES.assign(price=HOMES["price"].map(form))


def inserted(line, place=5):
    lines = text().splitlines(keepends=True)
    return "".join([*lines[: place - 1], line, *lines[place - 1 :]])


PLAIN = text()
FORMS = {
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zstd": pa.compress(PLAIN.encode(), "zstd", asbytes=True),
    "parquet": HOMES.to_parquet(row_group_size=50),
    "tabs": text(sep="\t"),
    "bars": text(sep="|"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "thousands": text(priced("{:,.2f}".format)),
    "thousands points": text(
        priced(lambda v: f"{v:,.2f}".translate({44: ".", 46: ","})), sep=";", decimal=","
    ),
    "brackets": text(priced(lambda v: f"({-v})" if v < 0 else str(v))),
    "minus sign": text(priced(lambda v: str(v).replace("-", "−"))),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": text(sep="\t").encode("utf-16"),
    "latin-1": PLAIN.encode("latin-1"),
    "decomposed": unicodedata.normalize("NFD", PLAIN),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "unterminated": PLAIN.strip(),
    "titles": 'Rents, 2024\n"by town",,,,,,\n\n' + PLAIN,
    "sep line": "sep=;\n" + text(sep=";"),
    "blank rows": inserted("\n  \n") + ",,,,,,\n\n",
    "repeated header": inserted(PLAIN.splitlines(keepends=True)[0]),
    "total": PLAIN + "Total,96000,300,,,,1500\n",
    "NA": text(na_rep="NA"),
    "spreadsheet errors": text(na_rep="#DIV/0!"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "padded": text(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "quoted newlines": text(HOMES.assign(note=HOMES["note"].str.replace(" ", "\n"))),
    "unquoted tabs": text(sep="\t").replace("\tgood", '\t"good'),
    "closing separator": PLAIN.replace("\n", ",\n").replace("rent,", "rent"),
    "index": HOMES.to_csv(),
    "column order": text(HOMES.iloc[:, ::-1]),
    "truth in capitals": PLAIN.replace("True", "TRUE").replace("False", "FALSE"),
    "day first": text(date_format="%d/%m/%Y"),
    "month first": text(date_format="%m/%d/%y"),
    "month names": text(date_format="%b %d, %Y"),
    "offset": text(date_format="%Y-%m-%dT05:30:00+05:30"),
}


@pytest.fixture(scope="module")
def reference():
    return tables.fit(HOMES, "rent")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_gives_the_same_model_and_predictions(form, reference, saved):
    assert_same(tables.fit(saved(FORMS[form]), "rent"), reference)
    if form not in ("total", "blank rows"):  # which have further rows to predict
        found = reference.predict(saved(FORMS[form]))["prediction"]
        np.testing.assert_allclose(found, reference.predict(HOMES)["prediction"])


FRAMES = {
    "arrow": lambda: pa.table(HOMES),
    "polars": lambda: pl.from_pandas(HOMES).with_columns(pl.col("town").cast(pl.Categorical)),
    "categories": lambda: HOMES.astype({"town": "category", "rooms": "Int64"}),
    "objects": lambda: HOMES.astype(object).assign(
        price=[*HOMES["price"][:-1], str(HOMES["price"].iloc[-1])]
    ),
    "iterator": lambda: iter([HOMES[:7], pl.from_pandas(HOMES[7:50]), HOMES[50:].iloc[:, ::-1]]),
    "reader": lambda: pa.table(HOMES).to_reader(25),
}


@pytest.mark.parametrize("form", FRAMES)
def test_every_kind_of_frame_gives_the_same_model(form, reference):
    assert_same(tables.fit(FRAMES[form](), "rent"), reference)


def test_a_frames_own_types_count():
    frame = HOMES.assign(
        code=pd.Categorical(np.arange(120) % 3),
        band=pd.cut(HOMES["price"], 3),
        stay=pd.to_timedelta(HOMES["rooms"], "h"),
        start=HOMES["when"].dt.tz_localize("Asia/Tokyo"),
    )
    kinds = tables.fit(frame, "rent").columns
    assert [kinds[name] for name in frame.columns[-4:]] == ["levels", "levels", "number", "date"]
    with pytest.raises(ValueError, match="column 'tags' holds list"):
        tables.fit(frame.assign(tags=[[1]] * 120), "rent")


def test_a_folder_of_unlike_files_is_one_table(reference, saved, tmp_path, caplog):
    saved(text(HOMES[:40], sep=";", decimal=","), "a.csv")
    saved(gzip.compress(text(HOMES[40:80].rename(columns=str.upper)).encode()), "b/b.CSV.gz")
    saved(HOMES[80:].iloc[:, ::-1].assign(pets=1).to_parquet(), "c.parquet")
    saved("", "_SUCCESS")
    saved("%PDF", "notes.pdf")
    assert_same(tables.fit(tmp_path, "rent"), reference)
    assert "are left out: pets" in caplog.text
    assert "notes.pdf is not named like a table" in caplog.text


def test_a_partitioned_folder_keeps_the_column_in_its_paths(tmp_path):
    HOMES.to_parquet(tmp_path, partition_cols=["town"])
    assert_same(
        tables.fit(tmp_path, "rent"), tables.fit(HOMES.sort_values("town", kind="stable"), "rent")
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (inserted("Ely,1,2,2024-01-01,True,a,b,3\n"), "line 5: 8 cells where the header has 7"),
        (inserted("Ely,1e300,2,2024-01-01,True,a,3\n"), "line 5: .*which is over 1e"),
        (inserted("Ely,1\n"), "line 5: 2 cells"),
        (inserted('Ely,1,2,2024-01-01,True,"open,3\n'), "line 5: a (cell opens a )?quote"),
        (inserted("Ely,about 5,2,2024-01-01,True,a,3\n"), "line 5: column 'price' holds 'about 5'"),
        (inserted("Ely,inf,2,2024-01-01,True,a,3\n"), "line 5: column 'price' holds 'inf'"),
        (inserted("Ely,1,2,2024-01-01,True,a,high\n"), "line 5: column 'rent' holds 'high'"),
        (
            inserted('\nAyr,1,2,2024-01-01,True,"a\nb",3\nEly,1,2,2024-02-31,True,a,3\n'),
            "line 8: column 'when'",
        ),
        (
            inserted(",EUR,,,,,-\n", 2).replace(",-\n", ",EUR\n"),
            "line 2: column 'rent' holds 'EUR'",
        ),
        ("when,rent\n01/02/2024,1.5\n03/04/2024,2\n05/06/2024,3\n", "line 2: .*--date-order"),
        ("size;rent\n987;1\n2.500;2\n", "line 3: .*--decimal"),
        ("size;rent\n1,234;1\n2,500;2\n", "line 2: .*--decimal"),
        (PLAIN.replace("rent", "rents"), "has no column 'rent'. Did you mean 'rents'"),
        (PLAIN.replace("rooms", "price"), "has 2 columns named 'price'"),
        (FORMS["gzip"][:-30], "is cut short"),
        (FORMS["zstd"][:-30], "is cut short"),
        (FORMS["parquet"][:-30], "is cut short"),
        (PLAIN.encode("utf-16-le"), "needs --encoding"),
        (b"PK\x03\x04", "workbook"),
        (PLAIN.splitlines()[0], "has no rows"),
        ("", "is empty"),
        ("rent" + ",a" * 100_000 + "\n", "the limit is 100,000"),
        (PLAIN.encode() + b'"' + b"x\n" * 2**23 + PLAIN.encode(), "line 122: .*quote"),
        (b"x" * (2**24 + 2**17), "line of over 16,777,216 bytes"),
    ],
    ids=lambda value: value if len(value) < 50 and isinstance(value, str) else "",
)
def test_a_fault_is_named_with_its_file_and_line(content, cause, saved):
    with pytest.raises(ValueError, match=f"data.*{cause}"):
        tables.fit(saved(content), "rent")


def test_options_settle_what_a_file_leaves_open(saved):
    rows = "".join(f"{k % 9 + 1},250;0{k % 9 + 1}/03/2024;Ж{k % 2};{k % 9}\n" for k in range(90))
    path = saved(("size;when;sort;rent\n" + rows + "-99;?;Ж0;4\n").encode("cp1251"))
    told = {"decimal": ",", "date_order": "dmy", "encoding": "cp1251", "missing": "-99"}
    model = tables.fit(path, "rent", task="regression", ignore="when", **told)
    assert terms(model)["size"] == pytest.approx(1, abs=0.01)
    model = tables.fit(path, "rent", task="regression", ignore="size", **told)
    assert terms(model)["when (days from 2024-03-05)"] == pytest.approx(1, abs=0.01)


def test_doubts_are_told(saved, reference, caplog):
    frame = homes(300).assign(price=lambda f: f["price"].where(f.index % 10 > 0, None))
    model = tables.fit(saved(text(frame.fillna({"rooms": 8}), na_rep="not asked")), "rent")
    assert model.columns["price"] == "number"
    assert "line 2: column 'price' holds 'not asked' among numbers" in caplog.text
    reference.predict(saved(inserted("ELY,1,2,2024-01-01,True,a,3\n")))
    assert "line 5: column 'town' holds 'ELY', which is kept apart from 'Ely'" in caplog.text
    assert len(reference.predict(saved(PLAIN + ",,,,,,\nTotal,9,9,,,,9\n"))) == 122
    assert "line 122 has no value" in caplog.text
    assert "line 123 says 'Total'" in caplog.text


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["02134", "10001", "94110"], "levels"),
        (["1", "2", "3", "4+"], "levels"),
        ([f"${k},000.50" for k in range(1, 40)], "number"),
        ([f"{k}%" for k in range(40)], "number"),
        (["1.2.10", "1.3.11", "2.0.12"], "levels"),
        ([f"user{k}" for k in range(120)], "ignored"),
        (["New York", "Los Angeles"], "levels"),
        (["3 Jan 2024 4:05 PM", "4 Feb 2024 11:00 AM"], "date"),
        (["".join(chr(0x4E00 + k * j % 50) for j in range(12)) for k in range(50)], "words"),
    ],
)
def test_kinds(cells, kind):
    assert tables.fit(HOMES.assign(z=np.resize(cells, 120)), "rent").columns["z"] == kind


@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_are_read_exactly(value, marks):
    written = f"{value:,.2f}".translate(str.maketrans(",.", marks))
    found = _cells.numbers(pa.array([written]), None, False, "", ())
    assert found.tolist() == [float(f"{value:.2f}")]


@settings(max_examples=60)
@given(
    cells=st.lists(st.text('ab,"\n ', min_size=1), min_size=1, max_size=30),
    piece=st.integers(10, 400),
    ending=st.sampled_from(["\n", "\r\n"]),
    compress=st.booleans(),
)
def test_pieces_hold_each_row_once_wherever_they_are_cut(
    cells, piece, ending, compress, tmp_path_factory
):
    rows = [[str(k), cells[k % len(cells)], cells[k * k % len(cells)]] for k in range(100)]
    csv.writer(out := io.StringIO(), lineterminator=ending).writerows([["k", "a", "b"], *rows])
    path = tmp_path_factory.mktemp("cut") / "data"
    path.write_bytes((gzip.compress if compress else bytes)(out.getvalue().encode()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_source, "PIECE", piece)
        patch.setattr(_files, "_HEAD", 2**16 if not compress else 97)
        source = _source.Source(path, ["k"])
        parts = [part for batch in source.batches() for part in Rows(batch, "kab").parts]
    assert bool(source.indexed) != compress
    found = [
        list(row)
        for p in parts
        for row in zip(*(p.columns[n].to_pylist() for n in "kab"), strict=True)
    ]
    assert sorted(found) == sorted(rows)


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_late_fault_in_a_stream_has_its_line(pack, saved):
    lines = text(homes(3000)).splitlines(keepends=True)
    lines[2500] = "Ely,oops,2,2024-01-01,True,a,3\n"
    with pytest.raises(ValueError, match="line 2501: column 'price' holds 'oops'"):
        tables.fit(saved(pack("".join(lines).encode())), "rent", stream=True)


def test_svmlight(saved, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 30)) * (rng.random((200, 30)) < 0.3)
    dump_svmlight_file(
        x, 2 * x[:, 4] + 1, str(path := tmp_path / "a"), zero_based=False, comment="hi"
    )
    model = tables.fit(path)
    assert terms(model) == pytest.approx({"(intercept)": 1, "x[5]": 2}, abs=1e-3)
    np.testing.assert_allclose(model.predict(path)["prediction"], 2 * x[:, 4] + 1, atol=0.01)
    with pytest.raises(ValueError, match="line 205: '2:0,5' is not index:value"):
        tables.fit(saved(path.read_text() + "1 2:0,5\n"))


def test_a_blank_line_is_a_row_in_a_file_of_one_column(saved):
    model = tables.fit(HOMES[["price", "rent"]], "rent")
    expected = model.predict(pd.DataFrame({"price": [1, None, 3]}))["prediction"]
    np.testing.assert_allclose(model.predict(saved("price\n1\n\n3\n"))["prediction"], expected)


def test_a_header_may_begin_like_parquet(tmp_path):
    (path := tmp_path / "genes.csv").write_text("PAR1,y\n1,1.5\n2,2.5\n3,3.5\n4,4.5\n")
    assert tables.fit(path, "y").columns == {"PAR1": "number"}


@pytest.mark.parametrize("mark", ["-99,9", "-99.9"])
def test_a_missing_mark_may_have_the_files_decimal_comma(mark, tmp_path):
    frame = homes()
    frame.fillna(-99.9).to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    assert_same(tables.fit(tmp_path / "a.csv", "rent", missing=mark), tables.fit(frame, "rent"))


def test_a_lone_row_is_not_taken_for_a_header(tmp_path):
    (path := tmp_path / "new.csv").write_text("Ely,800\n")
    with pytest.raises(ValueError, match="has no column"):
        tables.fit(homes(), "rent").predict(path)
