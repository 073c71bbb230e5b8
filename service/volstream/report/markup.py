"""Pieces of HTML. Arguments are plain text, and are escaped here, except for charts and parts."""

from collections.abc import Iterable, Sequence
from html import escape

_STYLE = """
:root{color-scheme:light dark;--ink:#1c2430;--soft:#586374;--rule:#e2e6ec;--model:#1668c1;--bad:#b3261e}
@media(prefers-color-scheme:dark){:root{--ink:#e4e8ee;--soft:#a3adbb;--rule:#333a45;--model:#6cb2ff;
--bad:#ff8f86}}
body{font:15px/1.5 system-ui,sans-serif;color:var(--ink);max-width:920px;margin:2em auto;padding:0 1em;
overflow-wrap:break-word}
h1{margin-bottom:0}h2{margin:1.8em 0 .3em;font-size:1.2em}figure{margin:.5em 0;break-inside:avoid}
figcaption,dt,th,.note{color:var(--soft);font-size:.9em}.bad{color:var(--bad)}
dl{display:flex;flex-wrap:wrap;gap:.8em 2.5em}dd{margin:0;font-size:1.5em}
.pairs{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(340px,100%),1fr));gap:1em 20px}
.scroll{overflow-x:auto}table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums}
th,td{padding:.3em .7em;border-bottom:1px solid var(--rule);text-align:left}.number{text-align:right}
td.number,td:first-child{white-space:nowrap}
svg{width:100%;display:block}text{font-size:12px;fill:var(--soft);text-anchor:middle}.end{text-anchor:end}
.model{color:var(--model)}.data{color:var(--ink)}.grid{stroke:var(--rule)}
.line,.bars,.dots{fill:none;stroke:currentColor}.line{stroke-width:1.2;stroke-linejoin:round}
.band{fill:currentColor;opacity:.22}.dots{stroke-width:4;stroke-linecap:round}.bars,.dots{opacity:.7}
"""


def paragraph(text: str, style: str = "") -> str:
    """A paragraph of text. `style` is a class of the style sheet, such as "note" or "bad"."""
    return f'<p class="{style}">{escape(text)}</p>' if style else f"<p>{escape(text)}</p>"


def figure(chart: str, caption: str) -> str:
    """A chart, which is SVG already, above its caption."""
    return f"<figure>{chart}<figcaption>{escape(caption)}</figcaption></figure>"


def side_by_side(*parts: str) -> str:
    """Pieces of HTML in two columns, or in one on a narrow screen."""
    return f'<div class="pairs">{"".join(parts)}</div>'


def headlines(values: dict[str, str]) -> str:
    """A row of large figures, each under its name."""
    items = (f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>" for name, value in values.items())
    return f"<dl>{''.join(items)}</dl>"


def table(
    header: Sequence[str], rows: Iterable[Sequence[str]], numbers: range, bad: Sequence[str] = ()
) -> str:
    """A table whose columns in `numbers` go right, and whose rows with a first cell in `bad` stand out."""

    def row(tag: str, texts: Sequence[str]) -> str:
        styles = (' class="number"' if index in numbers else "" for index in range(len(texts)))
        cells = (f"<{tag}{style}>{escape(text)}</{tag}>" for style, text in zip(styles, texts, strict=True))
        return ('<tr class="bad">' if texts[0] in bad else "<tr>") + "".join(cells) + "</tr>\n"

    return (
        f'<div class="scroll"><table>{row("th", header)}{"".join(row("td", r) for r in rows)}</table></div>'
    )


def section(title: str, *parts: str) -> str:
    """Pieces of HTML under a heading."""
    return "\n".join([f"<section><h2>{escape(title)}</h2>", *parts, "</section>"])


def document(title: str, *parts: str) -> str:
    """The whole page. It is in ASCII, so that it survives any pipe and locale."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"/>',
        '<meta name="viewport" content="width=device-width,initial-scale=1"/>',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>",
        f"<body><h1>{escape(title)}</h1>",
        *parts,
        "</body></html>\n",
    ]
    return "\n".join(lines).encode("ascii", "xmlcharrefreplace").decode()
