"""A batch of parsed rows, with columns found by name and rows that know where they came from."""

import difflib
import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa

from radar_jax.tables import _cells
from radar_jax.tables._files import Origin, Piece, check_width
from radar_jax.tables._layouts import fold, tidy

_TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum):?\s*")


def listing(names: Sequence[str]) -> str:
    return ", ".join(name[:40] for name in names[:12]) + " and more" * (len(names) > 12)


def names_of(origin: Origin) -> list[str]:
    check_width(origin.name, len(origin.names))
    return [*origin.names, *(name for name in origin.constants if name not in origin.names)]


def find(wanted: Iterable[str], names: Sequence[str], owner: str) -> list[int]:
    """The places of the wanted names. Letter case counts only where it tells two columns apart."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        exact.setdefault(name, []).append(place)
        loose.setdefault(fold(name), []).append(place)
    places: dict[int, str] = {}
    for name in wanted:
        found = exact.get(tidy(name)) or loose.get(fold(name), [])
        if len(found) > 1:
            raise ValueError(f"{owner} has {len(found)} columns named {name!r}. Rename them.")
        if not found or found[0] in places:
            near = difflib.get_close_matches(name, names[:1000], 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Its header has {listing(names)}."
            raise ValueError(f"{owner} has no column {name!r}. {hint}")
        places[found[0]] = name
    return list(places)


class Part(NamedTuple):
    origin: Origin
    pieces: list[Piece]
    columns: dict[str, pa.Array]
    numbers: np.ndarray  # of the rows that are kept, among the pieces' rows

    @property
    def size(self) -> int:
        return len(self.numbers)


class Rows:
    def __init__(
        self, pieces: Iterable[Piece], names: Sequence[str], numeric: Collection[str] = ()
    ) -> None:
        """`numeric` are the columns that will be asked for only as numbers."""
        self.numeric = set(numeric)
        self.notes: set[str] = set()
        self.names = names
        self.skipped = 0  # rows that were left out for want of a target
        groups = itertools.groupby(pieces, lambda piece: piece.origin)
        self.parts = [self._parse(origin, list(group)) for origin, group in groups]
        self.size = sum(part.size for part in self.parts)

    def _parse(self, origin: Origin, pieces: list[Piece]) -> Part:
        known = names_of(origin)
        places = find(self.names, known, origin.name)
        # The first column is always read, since it may label a row as a total.
        own = sorted({0, *(place for place in places if place < len(origin.names))})
        pairs = zip(self.names, places, strict=True)
        numeric = [place for name, place in pairs if name in self.numeric and place <= own[-1]]
        parsed = dict(zip(own, origin.parse(pieces, own, numeric, self.notes), strict=True))
        size = len(parsed[own[0]])
        for place in set(places) - set(own):
            parsed[place] = pa.repeat(origin.constants[known[place]], size)
        columns = {name: parsed[place] for name, place in zip(self.names, places, strict=True)}
        return Part(origin, pieces, {"": parsed[0]} | columns, np.arange(size))

    def keep(self, is_kept: np.ndarray) -> None:
        ends = np.cumsum([part.size for part in self.parts])
        for place, mask in enumerate(np.split(is_kept, ends[:-1])):
            origin, pieces, columns, numbers = self.parts[place]
            columns = {name: cells.filter(mask) for name, cells in columns.items()}
            self.parts[place] = Part(origin, pieces, columns, numbers[mask])
        self.size = int(is_kept.sum())

    def totals(self, fate: str) -> np.ndarray:
        """Marks, and notes, a last row that a spreadsheet has labelled as the sum of the others."""
        is_total, row = np.zeros(self.size, bool), -1
        for part in self.parts:
            row += part.size
            for cells in part.columns.values() if part.size else ():
                last = cells[-1].as_py() if pa.types.is_string(cells.type) else None
                if _TOTAL.fullmatch(last or "") and cells.index(last).as_py() == part.size - 1:
                    self.notes.add(f"{self.where(row)} says {last!r}, {fate}.")
                    is_total[row] = True
        return is_total

    def note_empty(self) -> None:
        for part in self.parts:
            is_empty = np.all(
                [cells.is_null().to_numpy(False) for cells in part.columns.values()], 0
            )
            if is_empty.any():
                where = part.origin.where(part.pieces, int(is_empty.argmax()))
                self.notes.add(f"{where} has no value that the model uses, but gets a prediction.")

    def type_of(self, name: str) -> pa.DataType:
        return self.parts[0].columns[name].type

    def distinct(self, name: str) -> tuple[np.ndarray, pa.Array]:
        """A code for each row, and the codes' texts, which repeat if the rows span files."""
        try:
            codes, texts = zip(*(_cells.distinct(p.columns[name]) for p in self.parts), strict=True)
        except pa.ArrowException:
            cause = f"column {name!r} holds {self.type_of(name)}, which is neither numbers nor text"
            raise ValueError(f"{self.parts[0].origin.name}: {cause}. Use --ignore.") from None
        starts = itertools.accumulate(map(len, texts), initial=0)
        shifted = [each + start for each, start in zip(codes, starts, strict=False)]
        return np.concatenate(shifted, dtype=np.intp), pa.concat_arrays(texts)

    def numbers(self, name: str, unit: str = "", missing: Collection[str] = ()) -> np.ndarray:
        """NaN where a cell is missing, and an infinity where it holds something else."""
        values = []
        for part in self.parts:
            told = part.origin.reading.decimal
            mark = told or part.origin.decimal
            values.append(_cells.numbers(part.columns[name], mark, bool(told), unit, missing))
        return values[0] if len(values) == 1 else np.concatenate(values)

    def _place(self, row: int) -> tuple[Part, int]:
        for part in self.parts:
            if row < part.size:
                break
            row -= part.size
        return part, row

    def where(self, row: int) -> str:
        part, row = self._place(row)
        return part.origin.where(part.pieces, int(part.numbers[row]))

    def describe(self, row: int, name: str) -> str:
        where, (part, row) = self.where(row), self._place(row)
        cell = part.columns[name][row].as_py()
        shown = "nothing" if cell is None else repr(str(cell)[:60])
        return f"{where}: column {name!r} holds {shown}"

    def refuse(self, is_bad: np.ndarray, name: str, cause: str) -> NoReturn:
        raise ValueError(f"{self.describe(int(is_bad.argmax()), name)}, {cause}")
