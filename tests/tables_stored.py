"""Write the fixtures of a new version of the model file: `python tests/tables_stored.py FOLDER`."""

import contextlib
import gzip
import sys
import tempfile
from pathlib import Path
from unittest import mock

from tables_helpers import homes

from radar_jax import tables
from radar_jax.tables import _source, _storage


def write(folder):
    folder.mkdir()  # a released folder is never rewritten
    frame = homes(1500).assign(price=lambda f: "$" + f["price"].astype(str))
    text = frame.to_csv(index=False, date_format="%d/%m/%Y")
    (folder / "new.csv").write_text("".join(text.splitlines(keepends=True)[:21]), "utf-8")
    (folder / "homes.csv.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
    for target, infer in (("rent", "price"), ("town", ())):
        model = tables.fit(
            folder / "homes.csv.gz", target, model=folder / f"{target}.radar", infer=infer
        )
        model.predict(folder / "new.csv").to_pandas().to_csv(folder / f"{target}.csv", index=False)

    def dying(path, content, write=_storage.write):
        write(path, content)
        (folder / "killed.radar.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
        raise KeyboardInterrupt

    with (
        tempfile.TemporaryDirectory() as scratch,
        mock.patch.multiple(_source, PIECE=2**11, BATCH=16),
        mock.patch.object(_storage, "write", dying),
        contextlib.suppress(KeyboardInterrupt),
    ):
        (data := Path(scratch, "data")).write_bytes(text.encode())
        tables.fit(
            data, "rent", model=Path(scratch, "model"), checkpoint=0, stream=True, infer="price"
        )


if __name__ == "__main__":
    write(Path(sys.argv[1]))
