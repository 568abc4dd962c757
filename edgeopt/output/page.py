"""The pieces of an HTML page. Each escapes the text that it is given."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

MAX_ROWS = 1000
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 58rem;
       margin: 1.5rem auto 4rem; padding: 0 1rem; overflow-wrap: break-word }
header { padding: .9rem 1.2rem; border-left: 6px solid #b3541e; background: #fdf3ec }
header.good { border-color: #1e7a46; background: #edf8f1 }
h1 { font-size: 1.6rem; line-height: 1.25; margin: 0 }
header p { margin: .4rem 0 0 }
h2 { font-size: 1.25rem; margin: 2.2rem 0 .5rem; padding-bottom: .2rem; border-bottom: 2px solid #dde2e8 }
p { margin: .6rem 0 }
.note { color: #566173; font-size: .875rem }
.warning { padding: .5rem 1.2rem; border-left: 6px solid #d9a514; background: #fdf8e7 }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(6.5rem, 1fr)); gap: .6rem 1rem }
dt { color: #566173; font-size: .875rem }
dd { margin: 0; font-size: 1.2rem; font-weight: 600 }
.table { max-height: 27rem; overflow: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9375rem }
th, td { padding: .25rem 0 .25rem 1.6rem; border-bottom: 1px solid #e6eaef; text-align: right }
td { white-space: nowrap }
th { position: sticky; top: 0; background: #fff; color: #566173; font-size: .875rem; line-height: 1.25;
     vertical-align: bottom; box-shadow: inset 0 -1px #aab3bf }
tr > :first-child { padding-left: 0 }
tr > :first-child, .words { text-align: left; white-space: normal; max-width: min(24rem, 45vw) }
.bar { display: inline-block; width: 11rem; height: .75rem;
       background: linear-gradient(#aab3bf 0 0) 50% / 1px 100% no-repeat }
.bar i { display: block; height: 100%; background: #2a6fb0 }
.bar i.down { background: #d1782a }
.charts { display: flex; flex-wrap: wrap; gap: .5rem 1.5rem; align-items: center }
.charts > * { flex: 1 1 20rem; min-width: 0; max-width: 36rem }
svg { width: 100%; height: auto }
@media (max-width: 40rem) {
  h1 { font-size: 1.3rem }
  table, th { font-size: .8125rem }
  th, td { padding-left: .6rem }
  .bar { width: 3.5rem }
}
@media print { .table { max-height: none } }
"""


@dataclass(frozen=True)
class Bar:
    """A cell that shows a bar."""

    share: float  # from −1 to 1


def page(title: str, parts: Iterable[str]) -> str:
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
    head = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        f"<title>{escape(title)}</title><style>{STYLE}</style>",
    ]
    return "\n".join([*head, *filter(None, parts), "</html>\n"])


def banner(headline: str, rest: str, good: bool) -> str:
    return f'<header class="{"good" if good else "bad"}"><h1>{escape(headline)}</h1>{text(rest)}</header>'


def section(title: str, *parts: str) -> str:
    """Return a titled section, or "" if it has nothing to show."""
    return f"<section><h2>{escape(title)}</h2>{''.join(parts)}</section>" if any(parts) else ""


def text(words: str, kind: str = "text") -> str:
    return f'<p class="{kind}">{escape(words)}</p>' if words else ""


def note(words: str) -> str:
    return text(words, "note")


def facts(values: dict[str, str]) -> str:
    pairs = (f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>" for name, value in values.items())
    return f"<dl>{''.join(pairs)}</dl>"


def side_by_side(*parts: str) -> str:
    return f'<div class="charts">{"".join(parts)}</div>' if any(parts) else ""


def table(header: Sequence[str], rows: Iterable[Sequence[str | Bar]], words: int = 1) -> str:
    """The first `words` columns hold words, and the others numbers."""

    def line(tag: str, cells: Sequence[str | Bar]) -> str:
        opening = (f'<{tag} class="words">' if 0 < n < words else f"<{tag}>" for n in range(len(cells)))
        inner = (f"{start}{_cell(cell)}</{tag}>" for start, cell in zip(opening, cells, strict=True))
        return f"<tr>{''.join(inner)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="table" tabindex="0"><table>{line("th", header)}{body}</table></div>' if body else ""


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def _cell(cell: str | Bar) -> str:
    if isinstance(cell, str):
        return escape(cell)
    style = f"width:{abs(cell.share) / 2:.1%};margin-left:{(1 + min(cell.share, 0)) / 2:.1%}"
    side = "down" if cell.share < 0 else "up"
    return f'<span class="bar"><i class="{side}" style="{style}"></i></span>'
