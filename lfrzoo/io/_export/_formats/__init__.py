"""One module for each export format, named after its suffix.

Each has `render(subject, path: Path, precision: str)`, which returns the content of
every file by its path, `path` first, and writes nothing. A text has `_authorship.SIGNATURE` in a
comment near its top.
"""

from . import c, fmu, mat, st

FORMATS = {".c": c, ".mat": mat, ".fmu": fmu, ".st": st}
