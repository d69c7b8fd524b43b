"""Telling a file that lfrzoo wrote, and may replace, from a user's."""

import contextlib
import hashlib
import re
import zipfile
from pathlib import Path

# A new format that has comments says this in its first lines.
SIGNATURE = "Written by lfrzoo, which may replace this file."

# How the files of every release begin. Merely naming lfrzoo does not make a file ours.
_OPENINGS = (
    re.escape(SIGNATURE),
    r'\A\s*\{\s*"format":\s*"lfrzoo-model"',
    r"\AMATLAB 5\.0 MAT-file, written by lfrzoo",
    r"% Simulate a model that lfrzoo exported\. No toolbox",
    r"that lfrzoo exported, in the units of its training data\.",
    r'\A\s*<!doctype html><html lang="en"><head><meta charset="utf-8">\s*'
    r'<meta http-equiv="Content-Security-Policy" content="default-src \'none\';',
    r'\Amodel,bfr,nrmse_fit,rmse,|\A\[\s*\{\s*"model": .*,\s*"bfr": .*,\s*"nrmse_fit"',
)
_HEAD_BYTES, _LARGEST_BYTES = 1024, 2**30


def is_ours(path: Path, successor: bytes, ledger: Path | None) -> bool:
    """Whether lfrzoo wrote `path`, or nothing is lost if `successor` takes its place."""
    with contextlib.suppress(OSError, KeyError, zipfile.BadZipFile):
        if path.stat().st_size > _LARGEST_BYTES:
            return False
        content = path.read_bytes()
        if content in (b"", successor) or _signed(content) or _same_table(content, successor):
            return True
        if content.startswith(b"PK"):
            with zipfile.ZipFile(path) as unit, unit.open("modelDescription.xml") as description:
                return b'generationTool="lfrzoo"' in description.read(_HEAD_BYTES)
        return ledger is not None and _digest(content) in ledger.read_bytes()
    return False


def remember(content: bytes, ledger: Path | None) -> None:
    """List the digest of a file that has no room for a signature, such as a CSV table."""
    if ledger is not None and not _signed(content):
        with contextlib.suppress(OSError), ledger.open("ab") as file:
            file.write(_digest(content))


def _signed(content: bytes) -> bool:
    head = content[:_HEAD_BYTES].decode("latin-1")
    return any(re.search(opening, head) for opening in _OPENINGS)


def _same_table(content: bytes, successor: bytes) -> bool:
    """A simulation that no ledger lists: the same header, over more digits than a sensor gives."""
    header, end, _ = successor.partition(b"\r\n")
    return bool(end and content.startswith(header + end) and re.search(rb"\.\d{13,}\r", content))


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest()[:32].encode() + b"\n"
