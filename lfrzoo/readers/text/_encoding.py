"""From the bytes of a text file, in any encoding, to UTF-8 whose lines end in LF or CRLF."""

import codecs
import re

import numpy as np

from ..._errors import LfrzooError
from .._options import option

# `surrogateescape` parks each byte that is not UTF-8 at U+DC00 plus its value.
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def to_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text, which is `raw` itself if that needs no change, and a note on any guess."""
    notes = []
    if encoding := encoding or _wide_encoding(raw):
        try:
            raw = raw.decode(encoding).encode()
        except UnicodeError:
            raise LfrzooError(
                f"it is cut short, or is not text in {encoding}; check {option('encoding')}"
            ) from None
    elif len(re.findall(rb"[\x00-\x08\x0e-\x19]", raw[:4096].rstrip(b"\0"))) > len(raw[:4096]) / 25:
        raise LfrzooError(
            "it is not in a known format; give a text table, a workbook, or a Parquet, NumPy, "
            "MATLAB, TDMS, MDF or ULog file, unpacked if it is in an archive"
        )
    elif not raw.isascii():
        try:
            raw.decode()
        except UnicodeDecodeError:
            # Digits are the same in every code page, so a wrong guess can only garble names.
            text = raw.decode(errors="surrogateescape")
            raw = re.sub("[\udc80-\udcff]", lambda m: _WESTERN[ord(m[0])], text).encode()
            notes.append(
                f"it is not UTF-8, so it is read as cp1252 unless {option('encoding')} is given"
            )
    if b"\r" in raw and _has_lone_cr(raw):
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.replace(b"\0", b" ").removesuffix(b"\x1a"), notes


def _wide_encoding(raw: bytes) -> str | None:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > 0.4 * len(raw[:400]) and min(even, odd) < 0.02 * len(raw[:400]):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _has_lone_cr(raw: bytes) -> bool:
    # In blocks that fit the cache, this is ten times as fast as replacing every CRLF.
    view, step = np.frombuffer(raw, np.uint8), 2**17
    blocks = (view[i : i + step + 1] for i in range(0, len(raw), step))
    return any(((block[:-1] == 13) & (block[1:] != 10)).any() for block in blocks)
