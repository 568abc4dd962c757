"""report.html: one page that needs no network."""

import io
from collections.abc import Iterable, Sequence
from html import escape

from edgeopt.job.schema import Job
from edgeopt.model import FittedModel
from edgeopt.node.records import Figures
from edgeopt.output.result import Result

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 52rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
.verdict { padding: .75rem 1rem; border-left: 5px solid #b3541e; background: #fdf3ec }
.verdict.good { border-color: #1e7a46; background: #edf8f1 }
.table { max-height: 28rem; overflow: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #dde2e8; text-align: right }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
svg { max-width: 100%; height: auto }
"""


def report(job: Job, history: list[Figures], result: Result, model: FittedModel | None) -> str:
    facts = (
        f"{job.model.loss} loss, fitted by {job.method.name} on {len(result.nodes):,} nodes in the {result.engine} "
        f"engine. {result.rows_used:,} rows used, {result.rows_skipped:,} skipped."
    )
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(job.name)}: {result.status}</title><style>{STYLE}</style><h1>{escape(job.name)}</h1>",
        f'<p class="verdict{" good" if result.status.succeeded else ""}">{escape(result.message)}</p>',
        f"<p>{escape(facts)}</p>",
        *(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in result.warnings),
        _model(model) if model else "",
        f"<h2>Progress</h2>{_curves(history)}" if len(history) > 1 else "",
        _nodes(result),
    ]
    return "\n".join(parts) + "</html>\n"


def _model(model: FittedModel) -> str:
    of = f"a score for the label {model.classes[-1]}" if model.classes else model.target or "the target"
    weights = [*zip(model.features, model.weights, strict=True), ("(intercept)", model.intercept)]
    table = _table(["feature", "weight"], ([name, f"{weight:.6g}"] for name, weight in weights))
    return f"<h2>Model</h2><p>Predicts {escape(of)}, in the data's own units.</p>{table}"


def _nodes(result: Result) -> str:
    keys = ["rows", "activations", "messages_sent", "bytes_sent", "messages_lost"]
    rows = ([name, *(f"{getattr(node, key):,}" for key in keys)] for name, node in result.nodes.items())
    return "<h2>Nodes</h2>" + _table(["node", *(key.replace("_", " ") for key in keys)], rows)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f'<div class="table"><table>{line("th", header)}{"".join(line("td", row) for row in rows)}</table></div>'


def _curves(history: list[Figures]) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    axes = figure.subplots()
    for key, label in (
        ("gradient_norm", "gradient at the model"),
        ("disagreement", "disagreement of the nodes"),
    ):
        shown = [check for check in history if 0 < (getattr(check, key) or 0) < 1e100]
        if shown:
            axes.semilogy([c.round for c in shown], [getattr(c, key) for c in shown], ".-", label=label)
    if not axes.lines:
        return ""
    axes.set_xlabel("round")
    axes.grid(alpha=0.3)
    axes.legend()
    text = io.StringIO()
    with rc_context({"svg.hashsalt": "edgeopt"}):
        figure.savefig(text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return text.getvalue()[text.getvalue().index("<svg") :]
