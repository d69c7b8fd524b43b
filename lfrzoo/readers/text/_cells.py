"""From cells, which may be text in any notation, to numbers."""

import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._errors import LfrzooError
from .._options import Options, option
from .._table import Column, Table

_MISSING = frozenset(
    """NaN -NaN +NaN NA N/A N.A. NaT NULL None nil missing - -- --- – — ? . <NA> \\N nan(ind)
    -nan(ind) #N/A #NA #NV #VALUE! #DIV/0! #NUM! #REF! #NAME? #NULL! #WERT! #ZAHL! 1.#IND -1.#IND
    1.#QNAN -1.#QNAN""".split()
) | {"", "no value", "no data"}
_WORDS = {word.lower(): np.nan for word in _MISSING} | {
    **dict.fromkeys(("true", "on"), 1.0),
    **dict.fromkeys(("false", "off"), 0.0),
    **dict.fromkeys(("inf", "+inf", "infinity", "+infinity", "∞"), np.inf),
    **dict.fromkeys(("-inf", "-infinity", "-∞"), -np.inf),
}
_OTHER = {".": ",", ",": "."}
_PLAIN = {m: re.compile(rf"[+-]?(?:\d+(?:[{m}]\d*)?|[{m}]\d+)(?:[eEdD][+-]?\d+)?") for m in ".,"}
_GROUPED = {
    m: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{_OTHER[m]}']\d{{3}})+(?:[{m}]\d*)?") for m in ".,"
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A plain space is no mark of thousands, since it may as well stand between two numbers.
_SIGNS = str.maketrans({"−": "-", "\u00a0": "'", "\u202f": "'", "\u2009": "'", "’": "'"})


def is_missing(text: str) -> bool:
    return _WORDS.get(text.strip().lower()) is np.nan


def is_number(text: str) -> bool:
    """Whether `text` is a number in some notation."""
    text = _tidy(text)
    if _WORDS.get(text.lower()) in (np.inf, -np.inf):
        return True
    return not text.endswith(",") and any(_parse(text, mark) is not None for mark in ".,")


def as_number(text: str, mark: str | None) -> float | None:
    """`text` as a number, if it can be read in one way only, or with the decimal mark `mark`."""
    readings = {m: value for m in ".," if (value := _parse(_tidy(text), m)) is not None}
    if len(set(readings.values())) == 1:
        return readings.popitem()[1]
    return readings.get(mark or ("." if "," not in text else ""))


def proven_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark, if the cells that can be read in one way only all agree on it."""
    fits = ([mark for mark in ".," if _parse(text, mark) is not None] for text in map(_tidy, texts))
    marks = {found[0] for found in fits if len(found) == 1}
    return marks.pop() if len(marks) == 1 else None


def to_numbers(
    table: Table, column: Column, options: Options
) -> tuple[Float[np.ndarray, " time"], Bool[np.ndarray, " time"]]:
    """A column's values with NaN where there is none, and which cells are not numbers at all."""
    cells = column.cells
    if cells.dtype.kind in "fiub":
        return cells.astype(np.float64, copy=False), np.zeros(len(cells), bool)
    if cells.dtype.kind not in "OU":
        return np.full(len(cells), np.nan), np.ones(len(cells), bool)
    items = cells.tolist()
    texts = {cell: _tidy(cell) for cell in items if isinstance(cell, str)}
    mark = _decimal_mark(table, column, texts, options)
    known = {cell: _WORDS.get(text.lower(), _parse(text, mark)) for cell, text in texts.items()}
    values = [known[cell] if isinstance(cell, str) else _typed(cell) for cell in items]
    return np.array(values, np.float64), np.array([value is None for value in values], bool)


def shown(cell: Any) -> str:
    """A cell as a message quotes it."""
    text = str(cell).strip()
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _decimal_mark(table: Table, column: Column, texts: dict[str, str], options: Options) -> str:
    """The column's decimal mark. The other mark groups thousands only where a cell proves it."""
    if options.decimal:
        return options.decimal
    mark = proven_mark(texts.values()) or table.decimal or "."
    doubtful = [cell for cell, t in texts.items() if _OTHER[mark] in t and _EITHER.fullmatch(t)]
    if doubtful and not any(
        _OTHER[mark] in text and not _EITHER.fullmatch(text) and _GROUPED[mark].fullmatch(text)
        for text in texts.values()
    ):
        text, row = texts[doubtful[0]], column.cells.tolist().index(doubtful[0])
        raise LfrzooError(
            f"{text!r} in {table.row(row)} of channel {column.name!r} is ambiguous: it may be "
            f"{text.replace(',', '.')} or {re.sub('[.,]', '', text)}; give the decimal mark with "
            f"{option('decimal', ',')} or {option('decimal', '.')}"
        )
    return mark


def _tidy(text: str) -> str:
    text = text.strip()
    if text.isascii():
        return text
    # Only full-width forms are normalised: NFKC of the whole would read 10² as 102.
    return "".join(
        unicodedata.normalize("NFKC", c) if "\uff00" < c < "\uff60" else c for c in text
    ).translate(_SIGNS)


def _parse(text: str, mark: str) -> float | None:
    if _GROUPED[mark].fullmatch(text):
        text = text.replace(_OTHER[mark], "").replace("'", "")
    elif not _PLAIN[mark].fullmatch(text):
        return None
    return float(text.replace(",", ".").lower().replace("d", "e"))


def _typed(cell: Any) -> float | None:
    if cell is None:
        return np.nan
    try:
        return float(cell) if isinstance(cell, numbers.Real | decimal.Decimal | np.bool_) else None
    except (OverflowError, ValueError):
        return None
