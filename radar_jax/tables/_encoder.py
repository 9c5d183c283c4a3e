"""Rows to a sparse matrix. Each term, such as `dest=ORD`, has a slot: a column of the matrix."""

import dataclasses
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc
from scipy import sparse

from radar_jax.tables import _cells
from radar_jax.tables._columns import TICK, Column
from radar_jax.tables._rows import Rows

ROOM = 2**21  # slots for the levels and words that first appear after the sample
MOST_LEVELS = 2**19  # the part of that room which one column can have
CALENDAR = {
    "month": "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(),  # noqa: SIM905
    "weekday": "Mon Tue Wed Thu Fri Sat Sun".split(),  # noqa: SIM905
    "hour": [str(hour) for hour in range(24)],
}
PARTS = {  # of each kind of column, the main one first
    "number": ("value", "missing"),
    "date": ("trend", "missing", *CALENDAR, "level"),
    "levels": ("level", "missing"),
    "words": ("word", "missing"),
    "sparse": ("index",),
    "ignored": ("",),
}
# Slots follow the order in which `read` gives the parts, so that a row's indices come out sorted.
_ORDER = "value", "trend", "missing", *CALENDAR, "level", "word", "index"
_NONE: dict[str, int] = {}
_THURSDAY = 3  # 1 January 1970

Term = tuple[str, str, str]  # the column, the part of it, and the level


class Cells(NamedTuple):
    """A column's share of the matrix: entry i is `values[i]` under the term `terms[codes[i]]`.

    A term here is a part and a level, or None for no term. Entry i is in the row `owners[i]`, or
    without owners in row i.
    """

    terms: Sequence[tuple[str, str] | None]
    codes: Any
    values: Any = 1.0
    owners: np.ndarray | None = None


def read(column: Column, rows: Rows) -> Iterator[Cells]:
    if column.kind == "number":
        yield _measured("value", column.numbers(rows) - column.centre)
    elif column.kind == "date":
        codes, days = column.days(rows)
        yield _measured("trend", (days - column.centre)[codes])
        hours = np.floor(np.nan_to_num(days) * 24 + TICK).astype(int)
        whole, hour = np.divmod(hours, 24)
        month = whole.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12
        for part, places in zip(CALENDAR, (month, (whole + _THURSDAY) % 7, hour), strict=True):
            terms = [*((part, level) for level in CALENDAR[part]), None]
            yield Cells(terms, np.where(np.isnan(days), len(terms) - 1, places)[codes])
        if column.period:
            spans, unit = (hours, "h") if column.period == "hour" else (whole, "D")
            spans, places = np.unique(spans, return_inverse=True)
            names = pa.array(spans.astype(f"M8[{unit}]").astype("M8[s]")).cast(pa.string())
            names = pc.utf8_slice_codeunits(names, 0, 16 if unit == "h" else 10).to_pylist()
            terms = [*(("level", name) for name in names), None]
            yield Cells(terms, np.where(np.isnan(days), len(spans), places)[codes])
    elif column.kind == "levels":
        codes, texts = rows.distinct(column.name)
        levels = (_cells.level(text, column.missing) for text in texts.to_pylist())
        yield Cells([("level", level) if level else ("missing", "") for level in levels], codes)
    elif column.kind == "words":
        codes, texts = rows.distinct(column.name)
        is_missing = np.array(
            [not _cells.level((t or "")[:99], column.missing) for t in texts.to_pylist()], bool
        )
        yield Cells([None, ("missing", "")], is_missing[codes].astype(np.intp))
        owners, found, words = _cells.words(texts)
        shape = len(texts), len(words)
        has = sparse.csr_array((~is_missing[owners], (owners, found)), shape)[codes].tocoo()
        yield Cells(
            [("word", word) if word else None for word in words], has.col, has.data, has.row
        )
    elif column.kind == "sparse":
        pairs = [part.columns[column.name] for part in rows.parts]
        lengths = np.concatenate([np.diff(each.offsets) for each in pairs])
        indices, codes = np.unique(
            np.concatenate([each.keys for each in pairs]), return_inverse=True
        )
        values = np.concatenate([each.items for each in pairs])
        owners = np.repeat(np.arange(rows.size), lengths)
        yield Cells([("index", str(index)) for index in indices.tolist()], codes, values, owners)


def _measured(part: str, values: np.ndarray) -> Cells:
    is_missing = np.isnan(values)
    if not is_missing.any():
        return Cells([(part, "")], 0, values)
    return Cells(
        [(part, ""), ("missing", "")], is_missing.view(np.int8), np.where(is_missing, 1, values)
    )


@dataclasses.dataclass
class Vocabulary:
    """A column's terms. Those that come late take slots from `first` on, while there is `room`.

    `slots` goes by part and then by level. A slot of -1 leaves its term out. A new term needs
    `fewest` rows of one batch.
    """

    slots: dict[str, dict[str, int]]
    first: int = 0
    room: int = 0
    fewest: int = 1
    late: int = 0

    def find(self, cells: Cells, is_shared: bool) -> np.ndarray:
        """Each term's slot."""
        found = [self.slots.get(t[0], _NONE).get(t[1], -2) if t else -1 for t in cells.terms]
        known = np.array(found, np.int32)
        is_new = known == -2
        if self.late < self.room and is_new.any():
            is_new &= np.bincount(cells.codes, minlength=len(known)) >= self.fewest
            for code in np.flatnonzero(is_new).tolist():
                known[code] = self._admit(cells.terms[code], is_shared)
        return known

    def _admit(self, term: Any, is_shared: bool) -> int:
        levels, level = self.slots.setdefault(term[0], {}), term[1]
        if level not in levels and self.late < self.room:
            # Workers cannot ask each other which slot comes next, but they agree on a hash.
            place = zlib.crc32(level.encode()) % self.room if is_shared else self.late
            levels[level], self.late = self.first + place, self.late + 1
        return levels.get(level, -1)

    def as_of(self, late: int) -> "Vocabulary":
        """Without the terms that came after the first `late`, as a reader that is ahead adds."""
        end = self.first + late if late < self.late else np.inf
        slots = {p: {k: s for k, s in own.items() if s < end} for p, own in self.slots.items()}
        return dataclasses.replace(self, slots=slots, late=late)


@dataclasses.dataclass
class Encoder:
    columns: list[Column]
    vocabularies: list[Vocabulary]
    width: int
    is_shared: bool = False

    def encode(self, rows: Rows, order: np.ndarray) -> sparse.csr_array:
        """The matrix of the rows in `order`."""
        slots, values, ragged = [], [], []
        for column, vocabulary in zip(self.columns, self.vocabularies, strict=True):
            for each in read(column, rows):
                known = vocabulary.find(each, self.is_shared)
                found, value = known[each.codes], each.values
                if known.min(initial=0) < 0:
                    found, value = np.maximum(found, 0), value * (found >= 0)
                if each.owners is not None:
                    entries: Any = np.asarray(value, float), (each.owners.astype(np.int32), found)
                    ragged.append(sparse.csr_array(entries, (rows.size, self.width))[order])
                elif known.max(initial=-1) >= 0:
                    slots.append(found)
                    values.append(value)
        starts = np.arange(len(order) + 1, dtype=np.int32) * len(slots)
        data = _by_row(values, float, rows.size, order)
        indices = _by_row(slots, np.int32, rows.size, order)
        x = sparse.csr_array((data, indices, starts), (len(order), self.width))
        for matrix in (x, *ragged):
            matrix.eliminate_zeros()
        return sum(ragged, x)

    def terms(self, is_wanted: np.ndarray) -> Iterator[tuple[Term, int]]:
        for column, vocabulary in zip(self.columns, self.vocabularies, strict=True):
            for part, levels in vocabulary.slots.items():
                slots = np.fromiter(levels.values(), int, len(levels))
                for level, slot, keep in zip(levels, slots, is_wanted[slots], strict=True):
                    if keep and slot >= 0:
                        yield (column.name, part, level), int(slot)


def _by_row(columns: list[Any], dtype: Any, size: int, order: np.ndarray) -> np.ndarray:
    matrix = np.empty((len(columns), size), dtype)
    for place, column in enumerate(columns):
        matrix[place] = column
    return np.ascontiguousarray(matrix.T).take(order, axis=0).ravel()


def count_terms(column: Column, rows: Rows) -> dict[tuple[str, str], int]:
    counts: dict[tuple[str, str], int] = {}
    for terms, codes, *_ in read(column, rows):
        found = np.bincount(codes, minlength=len(terms)).tolist() if np.ndim(codes) else [rows.size]
        for term, count in zip(terms, found, strict=True):
            if term is not None:
                counts[term] = counts.get(term, 0) + count
    return counts


def lay_out(columns: list[Column], counts: list[dict[tuple[str, str], int]], room: int) -> Encoder:
    """Give slots to the sample's terms, and share out the `room` for those of later rows.

    Without room the sample is the whole table, and a level or word needs two rows to get a slot.
    """
    sizes = [len(own) * c.is_open for c, own in zip(columns, counts, strict=True)]
    open_columns = sum(column.is_open for column in columns)
    vocabularies, width = [], 0
    for column, own, size in zip(columns, counts, sizes, strict=True):
        # Where most rows bring a level of their own, those seen once would only fill the room.
        is_id = column.kind == "levels" and 2 * list(own.values()).count(1) > sum(own.values())
        fewest = 2 if is_id or (not room and column.is_open and column.kind != "sparse") else 1
        terms = {term for term, count in own.items() if count >= fewest or (room and not is_id)}
        if room and column.kind != "sparse":
            terms.add(("missing", ""))
        vocabulary, ordered = Vocabulary({}), sorted(terms, key=lambda t: (_ORDER.index(t[0]), t))
        for width, (part, level) in enumerate(ordered, width + 1):  # noqa: B020
            vocabulary.slots.setdefault(part, {})[level] = width - 1
        if column.is_open:
            share = int(room * (size / max(sum(sizes), 1) + 1 / open_columns) / 2)
            vocabulary.first, vocabulary.fewest = width, fewest
            vocabulary.room = share if column.kind == "sparse" else min(share, MOST_LEVELS)
        width += vocabulary.room
        vocabularies.append(vocabulary)
    return Encoder(columns, vocabularies, max(width, 1))
