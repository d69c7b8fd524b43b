"""The pieces of the page. Every function here that takes text escapes it."""

import html
import importlib.resources
from collections.abc import Sequence
from typing import NamedTuple

from .._text import html_table, printable
from ._figure import Figure

# The browser itself then refuses any request, whatever a later plotly.js may try.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)


class Section(NamedTuple):
    title: str
    parts: list[str]


def tag(name: str, text: str, style: str = "") -> str:
    return box(name, [html.escape(printable(text))], style)


def box(name: str, parts: Sequence[str], style: str = "") -> str:
    """An element around parts that are HTML already."""
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{''.join(parts)}</{name}>"


def caption(text: str) -> str:
    return tag("p", text, "caption")


def table(header: Sequence[str], rows: Sequence[Sequence[str]], style: str = "numbers") -> str:
    header, *rows = [[printable(cell) for cell in row] for row in (header, *rows)]
    return box("div", [html_table(header, rows)], f"table {style}")


def plot(figure: Figure) -> str:
    # Without a "<", nothing in the JSON can end the script element.
    data = str(figure.to_json()).replace("<", "\\u003c").replace("\\u002f", "/")
    return f'<div class="plot"></div><script type="application/json">{data}</script>'


def document(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    from plotly.offline import get_plotlyjs

    assets = importlib.resources.files(__name__.rpartition(".")[0])
    links, body = [], []
    for heading, parts in sections:
        anchor = heading.lower().replace(" ", "-")
        links.append(f'<a href="#{anchor}">{heading}</a>')
        body.append(f'<section id="{anchor}">{tag("h2", heading)}{"".join(parts)}</section>')
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        tag("title", title),
        box("style", [(assets / "page.css").read_text("utf-8")]),
        "</head><body>",
        box("header", [tag("h1", title), tag("p", subtitle), box("nav", links)]),
        "<noscript>The plots need JavaScript.</noscript>",
        box("main", body),
        box("script", [get_plotlyjs()]),
        box("script", [(assets / "page.js").read_text("utf-8")]),
        "</body></html>\n",
    ]
    return "\n".join(lines)
