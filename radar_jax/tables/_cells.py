"""What cells mean as numbers, dates, levels or words. Text is read once for each distinct cell."""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

LONGEST_LEVEL = 1000
_NO_LEVEL = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N"}
_NO_VALUE = re.compile(r"(?i)na|n\.a\.|n/a|-?nan|null|none|nil|missing|[-–—?.]|--|#[\w/]+[!?]")
_TRUTHS = {"true": "True", "false": "False"}

_CURRENCY = "[$€£¥₹₩₽]"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+]?)(?P<before>{_CURRENCY}?) ?(?P<late_sign>[-+]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.])?)(?P<power>[eE][-+]?\d+)?(?P<last_sign>-?)"
    rf"(?(open)\)) ?(?P<after>{_CURRENCY}|%|°?[^\W\d_]+(?:/[^\W\d_]+)?)?"
)
_DIGITS = {  # by decimal mark; thousands may be grouped in the Indian way too
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}' ]\d\d\d?)*[{other}' ]\d{{3}})([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_ZONE = r"(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?"
_DATE = re.compile(
    rf"(?i)(\d{{1,4}}|{_MONTH})([-/. ])(\d\d?|{_MONTH})(?:\2|, )(\d{{1,4}})"
    rf"(?:(?:T|,? )(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?{_ZONE})?"
)
_EPOCH = datetime.datetime(1970, 1, 1)


def distinct(cells: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """A code for each cell, and each code's text."""
    coded = pc.dictionary_encode(cells, null_encoding="encode")
    texts = coded.dictionary
    if pa.types.is_timestamp(texts.type):  # Arrow holds it in UTC
        texts = texts.cast(pa.timestamp("s"), safe=False)
    if pa.types.is_floating(texts.type) or pa.types.is_boolean(texts.type):
        texts = pa.array(
            map(str, texts.to_pylist()), pa.string(), mask=texts.is_null().to_numpy(False)
        )
    return coded.indices.to_numpy(), texts.cast(pa.string())


def spelling(text: str | None) -> str:
    text = text or ""
    if text.isascii() and text.isalnum():
        return text
    return " ".join(unicodedata.normalize("NFC", text).replace("\0", "").split())


def level(text: str | None, missing: Collection[str] = ()) -> str:
    """One name for the ways in which programs write the same level, or "" for a missing one."""
    if (text := spelling(text)) in missing:
        return ""
    if text.endswith("0") and (whole := re.fullmatch(r"(-?\d+)[.,]0{1,2}", text)):
        text = whole[1]
    if text in _NO_LEVEL or text in missing:
        return ""
    return _TRUTHS.get(text.lower(), text[:LONGEST_LEVEL])


def loosely(text: str) -> str:
    """Levels that agree in this may be one level, typed in two ways."""
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".")


def is_missing(text: str | None, missing: Collection[str] = ()) -> bool:
    """More marks mean a missing number or date than a missing level: "None" may be a level."""
    return not level(text, missing) or bool(_NO_VALUE.fullmatch(spelling(text)))


def amount(text: str | None) -> re.Match[str] | None:
    plain = unicodedata.normalize("NFKC", spelling(text))
    return _AMOUNT.fullmatch(plain.replace("−", "-").replace("–", "-").replace("’", "'"))


def unit(found: re.Match[str]) -> str:
    return found["before"] + (found["after"] or "")


def decimal_mark(texts: Iterable[str | None]) -> str | None:
    """The mark that more of the cells need in order to be numbers."""
    digits = [found["digits"] for found in map(amount, texts) if found]
    point, comma = (sum(bool(_DIGITS[mark].fullmatch(d)) for d in digits) for mark in ".,")
    return None if point == comma else ".,"[comma > point]


def _number(found: re.Match[str] | None, mark: str | None, own_unit: str) -> float:
    if not found or unit(found) not in ("", own_unit):
        return np.inf
    digits, signs = found["digits"], "".join(found.group("sign", "late_sign", "last_sign"))
    signs += "-" * bool(found["open"])
    if (
        len(signs) > 1
        or (mark is None and re.search("[.,]", digits))
        or not _DIGITS[mark or "."].fullmatch(digits)
    ):
        return np.inf
    digits = re.sub(rf"[^\d{mark or '.'}]", "", digits).replace(",", ".")
    return float(signs + digits + (found["power"] or ""))


def numbers(
    cells: pa.Array, mark: str | None, is_sure: bool, own_unit: str, missing: Collection[str]
) -> np.ndarray:
    """NaN where a cell is missing, and an infinity where it holds something else.

    `mark` is the file's decimal mark, which a column's own cells overrule unless it `is_sure`.
    """
    if (values := _plain_numbers(cells, mark)) is None:
        codes, coded = distinct(cells)
        texts = coded.to_pylist()
        mark = mark if is_sure else decimal_mark(texts) or mark
        read = [
            np.nan if is_missing(t, missing) else _number(amount(t), mark, own_unit) for t in texts
        ]
        values = np.array(read, float)[codes]
    for text in missing:  # written as the file writes numbers, or as Python does
        with contextlib.suppress(ValueError):
            own = _number(amount(text), mark, own_unit)
            values = np.where(values == (own if np.isfinite(own) else float(text)), np.nan, values)
    return values


def _plain_numbers(cells: pa.Array, mark: str | None) -> np.ndarray | None:
    if pa.types.is_string(cells.type) and mark != ".":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".") if mark else cells
    if pa.types.is_duration(cells.type):
        return np.asarray(cells.to_numpy(False) / np.timedelta64(1, "s"))
    try:
        cells[:16].cast(pa.float64(), safe=False)  # a cast is slow to fail on many cells
        return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(False))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def date_order(texts: Iterable[str | None]) -> str | None:
    """ "dmy" or "mdy" if some date shows which, "" if that matters and none does, or else None."""
    found = [each for text in texts if (each := _DATE.fullmatch(spelling(text)))]
    pairs = [(f[1], f[2], f[3]) for f in found if len(f[1]) <= 2 and f[3].isdigit()]
    day_first = sum(int(a) > 12 >= int(b) for a, _, b in pairs)
    month_first = sum(int(b) > 12 >= int(a) for a, _, b in pairs)
    if day_first or month_first:
        return "dmy" if day_first >= month_first else "mdy"
    return ("dmy" if pairs[0][1] == "." else "") if pairs else None


def seconds(texts: pa.Array, order: str, missing: Collection[str]) -> np.ndarray:
    """Seconds from 1970, in UTC where a zone is given: NaN if missing, an infinity if no date."""
    for kind in () if missing else (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with contextlib.suppress(pa.ArrowInvalid):
            texts[:16].cast(kind)
            return np.floor(texts.cast(kind).cast(pa.int64()).to_numpy(False) / 1e6)
    listed = texts.to_pylist()
    order = order or date_order(listed) or ""
    return np.array([np.nan if is_missing(t, missing) else _time(t, order) for t in listed], float)


def _time(text: str, order: str) -> float:
    if not (found := _DATE.fullmatch(spelling(text))):
        return np.inf
    first, mark, second, third, *clock, half, sign, hours, minutes = found.groups()
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif len(third) != 4 and (len(third) != 2 or mark in ". "):  # such as a version, 1.2.10
        return np.inf
    elif second.isalpha() or (first.isdigit() and order == "dmy"):
        day, month, year = first, second, third
    elif first.isalpha() or order == "mdy":
        month, day, year = first, second, third
    else:
        return np.inf
    hour, minute, rest = (int(part or 0) for part in clock)
    hour = hour % 12 + 12 * (half.lower() == "pm") if half else hour
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as POSIX has it
    try:
        number = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
        time = datetime.datetime(century + int(year), number, int(day), hour, minute, rest)
    except ValueError:
        return np.inf
    offset = int(f"{sign or ''}60") * (60 * int(hours or 0) + int(minutes or 0))
    return (time - _EPOCH).total_seconds() - offset


def words(texts: pa.Array) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """For each word in the texts, the text's number and the word's code; then the codes' words.

    A word is a run of letters and digits in lower case, or one Chinese or Japanese character.
    """
    spaced = pc.utf8_split_whitespace(texts)
    tokens = pc.dictionary_encode(spaced.flatten())
    plain: Any = pa.array(
        [unicodedata.normalize("NFKC", t) for t in tokens.dictionary.to_pylist()], pa.string()
    )
    plain = pc.replace_substring_regex(pc.utf8_lower(plain), r"[\p{Han}\p{Hiragana}]", r" \0 ")
    split = pc.split_pattern_regex(plain, r"[^\p{L}\p{N}\p{M}]+")
    coded = pc.dictionary_encode(split.flatten())
    inner = pa.ListArray.from_arrays(split.offsets, coded.indices).take(tokens.indices)
    owners = pc.list_parent_indices(spaced).take(pc.list_parent_indices(inner))
    names = [word[:LONGEST_LEVEL] for word in coded.dictionary.to_pylist()]
    return owners.to_numpy(), inner.flatten().to_numpy(), names
