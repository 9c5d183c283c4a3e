"""Deciding from a sample of rows what each column is, and what is to be predicted."""

import collections
import dataclasses
import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from radar_jax.tables import _cells
from radar_jax.tables._rows import Rows

MOST_CLASSES = 1000
DAY = 86_400
TICK = 1e-6  # keeps a whole hour whole, through the rounding of days
_CROWD = 5  # rows to a day or an hour, on average, that let it have an effect of its own
_LARGEST = 1e100  # sums of squares must not overflow
_MOSTLY = 0.9
_STRAY = 0.01  # so little text among numbers is a fault in the file, and no kind of column
_PLAIN = r"^-?(0|[1-9]\d*)([.,]\d+)?([eE][-+]?\d+)?$"
_FEW = 10  # so few distinct values may be a scale or a set of codes
_GLANCE = 1000  # distinct cells that show whether a column holds numbers, dates or prose

NOT_A_NUMBER = (
    "which is not clearly a finite number. Mend it, or see --missing, --decimal and --categorical."
)
TOO_LARGE = f"which is over {_LARGEST:g}. If it marks a missing cell, name it with --missing."
NOT_A_DATE = "which is not a date in a known order. Mend it, or see --date-order and --missing."


@dataclasses.dataclass
class Column:
    """What a column means. The model file stores these fields."""

    name: str
    kind: str  # number, levels, words, date, sparse or ignored
    centre: float = 0.0  # stands in for a missing number; a date's trend starts here, in days
    unit: str = ""  # written beside the numbers
    order: str = ""  # of day and month, where a file does not show it
    period: str = ""  # "hour" or "day", if each such span of time is also a level
    missing: list[str] = dataclasses.field(default_factory=list)
    reason: str = ""  # a remark for the user, such as why it is ignored

    @property
    def is_open(self) -> bool:
        """Whether later rows may bring it new terms."""
        return bool(self.period) or self.kind in ("levels", "words", "sparse")

    def numbers(self, rows: Rows) -> np.ndarray:
        values = rows.numbers(self.name, self.unit, self.missing)
        if (is_bad := np.abs(values) > _LARGEST).any():
            is_large = np.isfinite(values[is_bad][0])
            rows.refuse(is_bad, self.name, TOO_LARGE if is_large else NOT_A_NUMBER)
        return values

    def days(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """A code for each row, and each code's time in days from 1970."""
        codes, texts = rows.distinct(self.name)
        days = _cells.seconds(texts, self.order, self.missing) / DAY
        if np.isinf(days).any():
            rows.refuse(np.isinf(days)[codes], self.name, NOT_A_DATE)
        return codes, days


def decide(rows: Rows, name: str, kind: str | None, missing: Sequence[str], order: str) -> Column:
    """`kind` is the user's word on the column, if any."""
    column = Column(name, kind or "levels", missing=list(missing))
    if pa.types.is_map(rows.type_of(name)):
        return Column(name, "sparse")
    if kind in ("levels", "words"):
        return column
    if kind != "date" and _are_plain_numbers(rows, name):
        values = rows.numbers(name, "", missing)
        if not np.isinf(values).any():
            reason = "empty" * bool(np.isnan(values).all())
            return Column(name, "number", _median(values), missing=list(missing), reason=reason)
    coded = rows.distinct(name)[1]
    present = [text for text in coded[:_GLANCE].to_pylist() if not _cells.is_missing(text, missing)]
    if kind == "date" or (not kind and _are_dates(present)):
        shown = _cells.date_order(present)
        shown = _cells.date_order(coded.to_pylist()) if shown == "" else shown
        column.kind, column.order = "date", order or shown or ""
        codes, days = column.days(rows)
        column.centre = float(np.floor(_median(days[codes])))
        spans, hours = (len(np.unique(np.floor(days * count + TICK))) for count in (1, 24))
        if spans * _CROWD <= rows.size:
            column.period = "hour" if spans < hours <= rows.size / _CROWD else "day"
    elif kind or _are_numbers(rows, column, present):
        column.kind, column.unit = "number", _unit(present)
        column.centre = _median(column.numbers(rows))
    else:
        counts = count_levels(rows, column)
        filled, words = counts.total(), np.mean(_word_counts(present)) if present else 0
        if len(counts) > 2 * _FEW and words >= (2 if len(counts) > filled / 3 else 8):
            column.kind = "words"
        elif len(counts) == filled > 5 * _FEW:
            column.kind, column.reason = "ignored", "no two rows agree"
        elif len(counts) <= 5 * _FEW:
            note_lookalikes(rows, name, commonest_spellings(counts))
    return column


def note_lookalikes(rows: Rows, name: str, known: Collection[str]) -> None:
    """Point out one cell that is not among the `known` levels, but looks like one of them."""
    codes, texts = rows.distinct(name)
    loose = {_cells.loosely(level): level for level in known}
    for code, level in enumerate(map(_cells.level, texts[:_GLANCE].to_pylist())):
        if level not in known and (other := loose.get(_cells.loosely(level))):
            found = rows.describe(int((codes == code).argmax()), name)
            rows.notes.add(f"{found}, which is kept apart from {other!r}.")
            return


def commonest_spellings(counts: collections.Counter[str]) -> set[str]:
    return set({_cells.loosely(s): _cells.level(s) for s, _ in counts.most_common()[::-1]}.values())


def _are_plain_numbers(rows: Rows, name: str) -> bool:
    """The common case, settled without looking at each cell in Python."""
    for cells in (part.columns[name] for part in rows.parts):
        if pa.types.is_string(cells.type):
            is_plain = pc.match_substring_regex(cells[:_GLANCE], _PLAIN)
            if not pc.all(is_plain, min_count=0).as_py():
                return False
        elif not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
            return False
    return True


def count_levels(rows: Rows, column: Column) -> collections.Counter[str]:
    """How often each level occurs, under its first spelling."""
    codes, texts = rows.distinct(column.name)
    counts: collections.Counter[str] = collections.Counter()
    spellings: dict[str, str] = {}
    for text, count in zip(texts.to_pylist(), np.bincount(codes).tolist(), strict=True):
        if level := _cells.level(text, column.missing):
            counts[spellings.setdefault(level, _cells.spelling(text))] += count
    return counts


def _median(values: np.ndarray) -> float:
    present = values[~np.isnan(values)]
    return float(np.median(present)) if len(present) else 0.0


def _word_counts(texts: list[str]) -> list[int]:
    return [len(re.findall(r"[\u3040-\u9fff]|[^\s\u3040-\u9fff]+", text)) for text in texts]


def _are_dates(texts: list[str]) -> bool:
    readings = [_cells.seconds(pa.array(texts, pa.string()), order, ()) for order in ("dmy", "mdy")]
    share = np.isfinite(np.fmin(*readings)).sum() / max(len(texts), 1)
    return bool(share >= _MOSTLY)


def _unit(texts: list[str]) -> str:
    units = collections.Counter(_cells.unit(found) for found in map(_cells.amount, texts) if found)
    unit, count = (units.most_common(1) or [("", 0)])[0]
    return unit if count >= _MOSTLY * len(texts) else ""


def _are_numbers(rows: Rows, column: Column, texts: list[str], is_target: bool = False) -> bool:
    """Also learns which words among the numbers stand for a missing one."""
    if not pa.types.is_string(kind := rows.type_of(column.name)):
        if not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
            return bool(pa.types.is_decimal(kind) or pa.types.is_duration(kind))
    elif not texts:
        return len(count_levels(rows, column)) == 0
    elif not any(map(_cells.amount, texts)) or any(re.fullmatch(r"\s*0\d+\s*", t) for t in texts):
        return False  # only codes, such as postcodes, keep a leading zero
    values = rows.numbers(column.name, _unit(texts), column.missing)
    is_odd, numbers = np.isinf(values), values[np.isfinite(values)]
    if not is_odd.any():
        return True
    codes, coded = rows.distinct(column.name)
    odd = sorted({_cells.spelling(t) for t in coded.take(np.unique(codes[is_odd])).to_pylist()})
    if all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", text) for text in odd):
        return True  # to be refused, as 1,234 has two readings
    is_stray = is_odd.sum() <= max(1, _STRAY * len(numbers))
    is_scale = len(np.unique(numbers)) <= _FEW  # such as 1, 2, 3 and "4+"
    if len(numbers) < is_odd.sum() or (is_scale and not is_stray):
        return False
    if is_stray and (is_target or not is_scale):
        return True  # to be refused, with the line
    found = f"{rows.describe(int(is_odd.argmax()), column.name)} among numbers"
    if is_scale or len(odd) > 3:
        rows.notes.add(f"{found}, so it is not read as numbers. See --numeric and --missing.")
        return False
    column.missing += odd
    rows.notes.add(f"{found}. {', '.join(map(repr, odd))} will count as missing.")
    return True


def decide_target(rows: Rows, name: str, task: str | None, missing: Sequence[str]) -> Column:
    """A column of numbers for regression, or of levels for classes."""
    column = Column(name, "levels", missing=list(missing))
    texts = rows.distinct(name)[1][:_GLANCE].to_pylist()
    present = [text for text in texts if not _cells.is_missing(text, missing)]
    if task == "classes" or not (task or _are_numbers(rows, column, present, True)):
        return column
    column.unit = _unit(present)
    values = column.numbers(rows)
    labels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    column.kind = "number" if task or not _are_codes(labels, counts) else "levels"
    # A mark such as "?" is missing among numbers, also among those that stand for classes.
    column.missing += [
        _cells.spelling(t) for t in texts if _cells.is_missing(t) and _cells.level(t)
    ]
    return column


def _are_codes(labels: np.ndarray, counts: np.ndarray) -> bool:
    """Classes are numbered without gaps from about zero. So are counts, but their tail is thin."""
    if len(labels) <= 2 or (labels % 1).any():
        return len(labels) <= 2
    is_numbered = abs(labels[0]) <= 1 and labels[-1] - labels[0] == len(labels) - 1
    rarest = counts.min() / counts.mean()
    return len(labels) == 3 or bool(
        is_numbered and len(labels) <= 100 and rarest >= (0.02 if len(labels) <= _FEW else 0.5)
    )


def as_numbers(labels: Sequence[str]) -> np.ndarray:
    values = _cells.numbers(pa.array(labels, pa.string()), ".", False, "", ())
    return np.where(np.isnan(values), np.inf, values)


def sorted_classes(labels: Sequence[str]) -> list[str]:
    """One spelling of each class, numbers first and in their order."""
    unique = list({_cells.level(label): label for label in reversed(labels)}.values())
    return [label for _, label in sorted(zip(as_numbers(unique).tolist(), unique, strict=True))]
