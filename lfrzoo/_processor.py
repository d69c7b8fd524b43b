"""Telling processors apart, for the caches of compiled code."""

import hashlib
import platform
from pathlib import Path


def processor() -> str:
    """A name for this kind of processor: machines that share a home must not share machine code."""
    try:
        first = Path("/proc/cpuinfo").read_text(errors="replace").partition("\n\n")[0]
    except OSError:
        first = ""
    kind = [s for s in first.splitlines() if s.startswith(("model", "flags", "Features", "CPU "))]
    text = "\n".join([platform.machine(), *(kind or [platform.node()])])
    return hashlib.sha256(text.encode()).hexdigest()[:16]
