"""An HTML page with no outside resource, whose one script filters a table. Every method escapes its text."""

import base64
import hashlib
import html
import io
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from numbers import Integral, Real

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from dkernel.wording import number, printable

_LONGEST_CELL = 300
_SCRIPT = """
for (const box of document.querySelectorAll(".search")) {
  const [input, count, body, data] = ["input", "output", "tbody", "pre"].map(tag => box.querySelector(tag));
  const rows = data.textContent.split("\\n"), heads = box.querySelectorAll("th");
  const show = () => {
    const words = input.value.toLowerCase().split(/\\s+/);
    const found = rows.filter(row => words.every(word => row.toLowerCase().includes(word)));
    body.replaceChildren();
    for (const row of found.slice(0, 20)) {
      const line = body.insertRow();
      row.split("\\t").forEach((textContent, i) => {
        Object.assign(line.insertCell(), {textContent, className: heads[i].className});
      });
    }
    count.textContent = (found.length > 20 ? "The first 20 of " : "Found: ") + found.length.toLocaleString("en");
  };
  input.oninput = show;
  input.hidden = false;
  data.hidden = true;
  show();
}
"""
# The hash lets this script run, and no other.
_HASH = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
_POLICY = f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{_HASH}'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #22272e; background: #fff; max-width: 1120px; margin: auto;
  padding: 16px 24px 48px; }
h1 { font-size: 26px; margin: 8px 0; overflow-wrap: anywhere; }
h2 { font-size: 19px; margin: 28px 0 8px; padding-top: 14px; border-top: 1px solid #d8dee4; }
p { margin: 8px 0; overflow-wrap: anywhere; }
nav a { color: #1f6fb2; margin-right: 14px; text-decoration: none; display: inline-block; }
dl { display: flex; flex-wrap: wrap; gap: 10px; margin: 12px 0; }
dl div { flex: 1 1 130px; background: #f3f6f9; border-radius: 6px; padding: 10px 14px; }
dt { font-size: 13px; color: #57606a; }
dd { margin: 0; font-size: 22px; font-weight: 600; }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr)); gap: 8px 24px; }
figure { margin: 8px 0; }
figure.wide { grid-column: 1 / -1; }
figcaption { font-size: 13px; color: #57606a; }
svg { width: 100%; height: auto; }
.table { overflow-x: auto; margin: 12px 0; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; padding-bottom: 4px; white-space: nowrap; }
th, td { padding: 3px 20px 3px 0; text-align: left; border-bottom: 1px solid #e6e9ed; }
th { color: #57606a; font-weight: 500; }
.notice { border-left: 5px solid #1f6fb2; background: #f3f6f9; padding: 8px 14px; }
.notice.warning { border-color: #b7791f; background: #fff8e6; }
.notice.critical { border-color: #c62828; background: #fdecea; }
.notice.good { border-color: #2e7d32; background: #edf7ed; }
input { font: inherit; padding: 4px 8px; margin-right: 12px; width: min(320px, 90%); }
pre { max-height: 24em; overflow: auto; tab-size: 14; }
.number { text-align: right; }
"""


class Page:
    """A page that grows downwards."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.sections: list[str] = []
        self._parts: list[str] = []

    def section(self, title: str) -> None:
        """Start a section, and list it at the top."""
        self._parts.append(f'<h2 id="section-{len(self.sections)}">{_text(title)}</h2>')
        self.sections.append(title)

    def say(self, text: str) -> None:
        """Add a paragraph."""
        self._parts.append(f"<p>{_text(text)}</p>")

    def notice(self, severity: str, title: str, text: str) -> None:
        """Add a paragraph that stands out, in the colour of its severity: "critical", "warning", "info" or "good"."""
        heading = f"<strong>{_text(title)}.</strong>"
        self._parts.append(f'<p class="notice {_text(severity)}">{heading} {_text(text)}</p>')

    def headlines(self, figures: Mapping[str, object]) -> None:
        """Add a row of large figures, each under its name."""
        items = (f"<div><dt>{_text(name)}</dt><dd>{_cell(value)}</dd></div>" for name, value in figures.items())
        self._parts.append(f"<dl>{''.join(items)}</dl>")

    def table(self, caption: str, table: pd.DataFrame, most: int = 15) -> None:
        """Add the first `most` rows of a table, if it has any."""
        if table.empty:
            return
        styles = [' class="number"' * pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]

        def row(tag: str, values: Iterable[object]) -> str:
            cells = (f"<{tag}{style}>{_cell(value)}</{tag}>" for style, value in zip(styles, values, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        caption += f" (first {most} of {len(table):,})" * (len(table) > most)
        rows = [row("th", table.columns), *(row("td", values) for values in table[:most].itertuples(index=False))]
        self._parts.append(
            f'<div class="table"><table><caption>{_text(caption)}</caption>{"".join(rows)}</table></div>'
        )

    def searchable(self, table: pd.DataFrame) -> None:
        """Add all rows of a table as lines of text, which a browser that runs the script filters as one types."""
        styles = [' class="number"' * pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]
        head = "".join(f"<th{style}>{_text(name)}</th>" for style, name in zip(styles, table, strict=True))
        lines = "\n".join("\t".join(map(_cell, row)) for row in table.itertuples(index=False))
        self._parts.append(
            '<div class="search"><input type="search" placeholder="Search" aria-label="Search the table" hidden>'
            f'<output></output><div class="table"><table><thead><tr>{head}</tr></thead><tbody></tbody></table></div>'
            f"<pre>{lines}</pre></div><script>{_SCRIPT}</script>"
        )

    def figures(self, figures: Sequence[tuple[Figure, str]]) -> None:
        """Add figures side by side, each over its caption."""
        items = (
            f"""<figure{' class="wide"' * bool(figure.get_figwidth() > 8)}>{_svg(figure)}"""
            f"<figcaption>{_text(caption)}</figcaption></figure>"
            for figure, caption in figures
        )
        self._parts.append(f'<div class="figures">{"".join(items)}</div>')

    def html(self) -> str:
        """The whole document."""
        links = "".join(f'<a href="#section-{i}">{_text(title)}</a>' for i, title in enumerate(self.sections))
        head = (
            f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{_text(self.title)}</title><style>{_STYLE}</style>"
        )
        opening = next((i for i, part in enumerate(self._parts) if part.startswith("<h2")), len(self._parts))
        parts = [*self._parts[:opening], f"<nav>{links}</nav>", *self._parts[opening:]]
        body = "\n".join([f"<h1>{_text(self.title)}</h1>", *parts])
        return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def _text(text: object) -> str:
    return html.escape(printable(text))


def _cell(value: object) -> str:
    if value is None or pd.isna(value):
        return "–"
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M}"
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{value:,}" if isinstance(value, Integral) else number(float(value))
    return _text(str(value)[:_LONGEST_CELL])


def _svg(figure: Figure) -> str:
    """An svg element for use inside HTML, which needs no prologue and no namespaces."""
    out = io.StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "dkernel"}), warnings.catch_warnings():
        # The browser draws the text with its own fonts, so Matplotlib's need not have every glyph.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if layout := figure.get_layout_engine():  # Left to savefig, this would cost a second drawing.
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(out, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    root, _, content = out.getvalue().partition("<svg")[2].partition(">")
    return "<svg" + re.sub(r'\s+xmlns(:\w+)?="[^"]*"', "", root) + ' role="img">' + re.sub(r"\s*\n\s*", " ", content)
