"""A unit's shared library for this machine."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from ...._errors import warn

_PLATFORMS = {"darwin": ("darwin", "dylib"), "win32": ("win", "dll")}
_OPTIMISATION = "-O2"
_FLAGS = "-std=c99 -shared -fPIC -fvisibility=hidden -DLFRZOO_OWN_FMI_TYPES".split()


def binaries(name: str, sources: Mapping[str, str]) -> dict[str, bytes]:
    """The library by its path in the archive, or nothing and a warning."""
    system, suffix = _PLATFORMS.get(sys.platform, ("linux", "so"))
    found = [path for compiler in ("cc", "gcc", "clang") if (path := shutil.which(compiler))]
    compiler = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix") or found[:1]
    if not compiler:
        return _without("no C compiler was found")
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, encoding="ascii")
        library = f"{name}.{suffix}"
        command = [*compiler, _OPTIMISATION, *_FLAGS, *sources, "-o", library, "-lm"]
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
            if done.returncode:
                return _without(f"{compiler[0]} failed ({done.stderr.strip()[:300]})")
            content = Path(folder, library).read_bytes()
        except OSError as error:
            return _without(f"{compiler[0]} failed ({error.strerror})")
    return {f"binaries/{folder}/{library}": content for folder in _folders(system)}


def _folders(system: str) -> list[str]:
    """Names such as `linux64` mean x86. Since FMI 2.0.4 other processors have platform tuples."""
    machine, bits = platform.machine().lower(), 64 if sys.maxsize > 2**32 else 32
    if machine in ("x86_64", "amd64", "x86", "i386", "i686", ""):
        return [f"{system}{bits}"]
    machine = f"aarch{bits}" if machine.startswith(("arm", "aarch")) else machine
    # FMPy and others look in the folder of x86 alone, on any processor, so it gets a copy.
    return [f"{machine}-{'windows' if system == 'win' else system}", f"{system}{bits}"]


def _without(reason: str) -> dict[str, bytes]:
    warn(
        f"the FMU holds sources and no binary, since {reason}; let the importing tool compile it, "
        "or name gcc or clang in the environment variable CC and export again"
    )
    return {}
