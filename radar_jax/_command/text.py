"""Users' text, made harmless for a terminal and a spreadsheet."""

import re
import unicodedata

_CONTROLS = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")


def printable(text: str) -> str:
    """Control characters, which could move the cursor or turn the text round, are spelled out."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def csv_cell(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    text = printable(text)
    if len(text) > 1 and text[0] in "=+-@" and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text


def width(text: str) -> int:
    """In a terminal's cells."""
    shown = (each for each in text if not unicodedata.combining(each))
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in shown)
