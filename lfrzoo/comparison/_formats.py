"""A table as a file: CSV or JSON with every digit, Markdown or LaTeX to publish."""

import html
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._authorship import SIGNATURE
from .._errors import check_choice
from .._files import PathLike, csv_text, write_files
from .._text import printable

Row = dict[str, Any]
Cells = tuple[list[str], list[list[str]]]  # A header, and rows of text.

_MARKDOWN = r"[][\\`*|~$:@]|\b_+|_+\b|(?<=www)\."  # Inside a word, _ is plain.
# pdfLaTeX knows accented letters, but no Greek ones and few signs.
_SYMBOLS = (
    "αalpha βbeta γgamma δdelta εvarepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi "
    "ρrho σsigma τtau υupsilon φvarphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi "
    "ΣSigma ΦPhi ΨPsi ΩOmega ≤leq ≥geq ≈approx ≠neq ∞infty"
)
_LATEX = {
    **{symbol[0]: f"$\\{symbol[1:]}$" for symbol in _SYMBOLS.split()},
    "−": "$-$",
    **{sign: "\\" + sign for sign in "{}$&#_%"},
    **{sign: "{" + sign + "}" for sign in "[*`"},  # `\\` would take them for its arguments.
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def check_table_path(path: PathLike) -> str:
    endings = (".csv", ".json", ".md", ".tex")
    return check_choice(f"the ending of {path}", Path(path).suffix.lower(), endings)


def save_table(path: PathLike, rows: Sequence[Row], cells: Cells) -> None:
    match check_table_path(path):
        case ".csv":
            text = csv_text(list(rows[0]), [list(row.values()) for row in rows])
        case ".json":
            finite = [{key: json_number(value) for key, value in row.items()} for row in rows]
            text = json.dumps(finite, indent=2)
        case ".md":
            text = _markdown(*cells)
        case _:
            text = _latex(*cells)
    write_files({path: text if text.endswith("\n") else text + "\n"})


def cells_of(rows: Sequence[Row], columns: dict[str, tuple[str, str]]) -> Cells:
    """The `columns`, each a heading and a format by its key, but for those that are empty."""
    keys = [key for key in columns if any(row.get(key) not in (None, "") for row in rows)]
    cells = [
        ["" if row[key] is None else format(row[key], columns[key][1]) for key in keys]
        for row in rows
    ]
    return [columns[key][0] for key in keys], cells


def json_number(value: Any) -> Any:
    """JSON has no infinity, which is the error of a simulation that diverged."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    def plain(cell: str) -> str:
        text = html.escape(_one_line(cell), quote=False)
        return re.sub(_MARKDOWN, lambda signs: f"&#{ord(signs[0][0])};" * len(signs[0]), text)

    first, *rest = ([*map(plain, row)] for row in (header, *rows))
    rule = [":--"] + ["--:"] * (len(header) - 1)
    lines = [f"| {' | '.join(row)} |" for row in (first, rule, *rest)]
    return "\n".join([f"<!-- {SIGNATURE} -->", "", *lines])


def _latex(header: list[str], rows: list[list[str]]) -> str:
    escapes = str.maketrans(_LATEX)
    first, *rest = (
        " & ".join(_one_line(cell).translate(escapes) for cell in row) + r" \\"
        for row in (header, *rows)
    )
    begin = rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
    body = [r"\hline", first, r"\hline", *rest, r"\hline"]
    return "\n".join([f"% {SIGNATURE}", begin, *body, r"\end{tabular}"])


def _one_line(cell: str) -> str:
    return printable(cell).replace("\n", "\\n")
