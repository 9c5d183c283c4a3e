"""The user's data as a whole, and the order in which its pieces are read."""

import bisect
import collections
import functools
import itertools
import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from radar_jax.tables._files import Frame, Origin, Piece, Reading, is_dask, open_path, plain

PIECE = 2**17  # bytes
BATCH = 64  # pieces
_LEGS = 32  # the most tasks that a worker's share is cut into
_FEWEST_BATCHES = 4  # in a task, which must be worth its overhead

Batches = Iterator[list[Piece]]


class Indexed:
    """The pieces of several origins, any of which can be fetched."""

    def __init__(self, origins: Sequence[Any]) -> None:
        self.origins = origins
        self.starts = [0, *itertools.accumulate(origin.count for origin in origins)]

    def __len__(self) -> int:
        return self.starts[-1]

    def __getitem__(self, number: int) -> Piece:
        place = bisect.bisect_right(self.starts, number) - 1
        piece: Piece = self.origins[place].piece(number - self.starts[place])
        return piece


class Spool:
    """Pieces that came in sequence, kept in a file of ours so that they can be mixed."""

    def __init__(self, pieces: Iterable[Piece], file: IO[bytes]) -> None:
        self.file = file
        self.places: list[tuple[Origin, int]] = []
        for piece in pieces:
            self.places.append((piece.origin, file.tell()))
            pickle.dump(_compact(piece)[1:], file)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, number: int) -> Piece:
        origin, offset = self.places[number]
        self.file.seek(offset)
        return Piece(origin, *pickle.load(self.file))


def _compact(piece: Piece) -> Piece:
    """A slice of a table would be pickled with all of the table's memory."""
    if isinstance(piece.data, bytes):
        return piece
    columns = [pa.concat_arrays([plain(column)]) for column in piece.data.columns]
    return piece._replace(data=pa.table(columns, piece.data.column_names))


def mixed(pieces: Any, share: slice = slice(None), count: int = 0) -> Batches:
    """Batches that each take evenly spaced pieces from the whole length of the data."""
    count = count or _batch_count(pieces, 1)
    for first in np.random.default_rng(0).permutation(count)[share].tolist():
        yield [pieces[number] for number in range(first, len(pieces), count)]


def _batch_count(pieces: Any, lanes: int) -> int:
    return lanes * -(-len(pieces) // (BATCH * lanes))


def grouped(pieces: Iterable[Piece], size: int) -> Batches:
    batch, total = [], 0
    for piece in pieces:
        batch.append(piece)
        if (total := total + piece.size) >= size:
            yield batch
            batch, total = [], 0
    if batch:
        yield batch


def listed(values: Any) -> list[str]:
    """None, one value or several, as texts."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [] if values is None else [str(values)]
    return list(map(str, values))


def check_reading(encoding: str | None, decimal: str | None, date_order: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}.")
    if date_order not in (None, "dmy", "mdy"):
        raise ValueError(f"date_order must be 'dmy' or 'mdy', got {date_order!r}.")
    try:
        "x".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding named {encoding!r}.") from None


def partitions(data: Any) -> list[Any]:
    return list(
        data.rechunk({1: -1}).to_delayed().ravel() if hasattr(data, "chunks") else data.to_delayed()
    )


class Source:
    """Paths, frames, an iterator of frames, or a Dask collection.

    Attributes:
        indexed: The pieces, if they can be read in any order.
        can_rewind: Whether the data can be read twice.
    """

    def __init__(
        self, data: Any, wanted: Sequence[str], encoding: Any = None, decimal: Any = None
    ) -> None:
        self.reading = Reading(wanted, encoding, decimal, PIECE)
        self.notes: set[str] = set()
        self.is_spent = False
        self.client: Any = None  # computes a Dask collection's partitions, in place of the default
        self.origins: list[Origin] = []
        self.partitions = partitions(data) if is_dask(data) else []
        self._frames: Iterator[Origin] | None = None
        if isinstance(data, Iterator | pa.RecordBatchReader):
            self._frames = (origin for each in enumerate(data, 1) for origin in self._open(*each))
        elif not self.partitions:
            items = enumerate(data, 1) if isinstance(data, list | tuple) else [(0, data)]
            self.origins = [origin for each in items for origin in self._open(*each)]
        self.paths = [origin.path for origin in self.origins if hasattr(origin, "path")]
        self.can_rewind = self._frames is None and None not in self.paths
        is_indexed = self.origins and all(origin.count >= 0 for origin in self.origins)
        self.indexed: Any = Indexed(self.origins) if is_indexed else None
        self._held: collections.deque[Piece] = collections.deque()
        self._rest = self._read(self._units())

    def _open(self, number: int, item: Any) -> list[Origin]:
        if isinstance(item, str | os.PathLike):
            return open_path(Path(item), self.reading, self.notes)
        return [Frame(item, self.reading, f"table {number}" if number else "the table")]

    def _units(self) -> Iterable[tuple[Origin, int]]:
        if self.partitions:
            parts = enumerate(self.partitions)
            return (
                (Frame(p.compute(scheduler=self.client), self.reading, f"partition {n}"), 0)
                for n, p in parts
            )
        return ((o, unit) for o in self._frames or self.origins for unit in range(o.units))

    @staticmethod
    def _read(units: Iterable[tuple[Origin, int]]) -> Iterator[Piece]:
        for origin, unit in units:
            yield from origin.pieces(unit)

    def head(self, size: float) -> list[Piece]:
        """The first pieces, of about this many bytes. `is_spent` then says if there are no more."""
        while size >= 0 and (piece := next(self._rest, None)):
            self._held.append(piece)
            size -= piece.size
        self.is_spent = size >= 0
        return list(self._held)

    def pieces(self) -> Iterator[Piece]:
        """Every piece, in the data's own order."""
        held, rest = self._held, self._rest
        self._held, self._rest = collections.deque(), self._read(self._units())
        while held:
            yield held.popleft()
        yield from rest

    def spool(self, file: IO[bytes]) -> None:
        self.indexed, self.can_rewind = Spool(self.pieces(), file), True

    def batches(self, skip: int = 0) -> Batches:
        if self.indexed:
            return mixed(self.indexed, slice(skip, None))
        return itertools.islice(grouped(self.pieces(), BATCH * PIECE), skip, None)

    def legs(self, lanes: int, is_sorted: bool) -> list[list[tuple[Any, ...]]]:
        """For each worker, a list of calls that yield batches. Together they hold each row once."""
        if self.partitions:
            count = max(lanes, len(self.partitions) // 4)  # a leg mixes a few that lie far apart
            numbered = [list(each) for each in enumerate(self.partitions)]
            legs = [(_of_frames, numbered[n::count], self.reading) for n in range(count)]
            return [legs[lane::lanes] for lane in range(lanes)]  # type: ignore[misc]
        if self.indexed:
            count = _batch_count(self.indexed, lanes)
            step = lanes * max(_FEWEST_BATCHES, -(-count // (lanes * _LEGS)))
            shares = [
                [slice(s + lane, s + step, lanes) for s in range(0, count, step)]
                for lane in range(lanes)
            ]
            return [[self._mixed_leg(share, count) for share in each] for each in shares]
        if not self.can_rewind or len(self.paths) < len(self.origins):
            raise ValueError("Workers read files, or frames, or a Dask collection, and not a pipe.")
        units = list(self._units())
        if is_sorted or len(units) < 4 * lanes:
            stripes = [slice(lane, None, lanes) for lane in range(lanes)]
            return [[(functools.partial(_of_units, units, each, is_sorted),)] for each in stripes]
        count = lanes * min(_LEGS, len(units) // lanes)
        calls = [
            functools.partial(_of_units, units[n::count], slice(None), False) for n in range(count)
        ]
        return [[(call,) for call in calls[lane::lanes]] for lane in range(lanes)]

    def _mixed_leg(self, share: slice, count: int) -> tuple[Any, ...]:
        if not any(isinstance(origin, Frame) for origin in self.origins):
            return (functools.partial(mixed, self.indexed, share, count),)
        batches = [list(map(_compact, batch)) for batch in mixed(self.indexed, share, count)]
        return (functools.partial(iter, batches),)


def _of_frames(frames: list[Any], reading: Reading) -> Batches:
    return mixed(Indexed([Frame(frame, reading, f"partition {n}") for n, frame in frames]))


def _of_units(units: list[tuple[Origin, int]], stripe: slice, is_sorted: bool) -> Batches:
    pieces = itertools.islice(Source._read(units), stripe.start, None, stripe.step)
    if not is_sorted:
        yield from grouped(pieces, BATCH * units[0][0].reading.piece)
        return
    with tempfile.TemporaryFile() as file:
        yield from mixed(Spool(pieces, file))
