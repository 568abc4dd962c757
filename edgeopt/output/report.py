"""report.html: one page that needs no network."""

from collections.abc import Iterable, Sequence
from html import escape

from edgeopt.fleet.outcome import Outcome, Simulation
from edgeopt.job.schema import Job
from edgeopt.model import FittedModel
from edgeopt.output import charts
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


def report(job: Job, outcome: Outcome, result: Result, model: FittedModel | None) -> str:
    history = outcome.verdict.history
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
        f"<h2>Progress</h2>{charts.progress(history)}" if len(history) > 1 else "",
        _simulation(outcome.simulation) if outcome.simulation else "",
        _nodes(result),
    ]
    return "\n".join(parts) + "</html>\n"


def _model(model: FittedModel) -> str:
    of = f"a score for the label {model.classes[-1]}" if model.classes else model.target or "the target"
    weights = [*zip(model.features, model.weights, strict=True), ("(intercept)", model.intercept)]
    table = _table(["feature", "weight"], ([name, f"{weight:.6g}"] for name, weight in weights))
    return f"<h2>Model</h2><p>Predicts {escape(of)}, in the data's own units.</p>{table}"


def _simulation(simulation: Simulation) -> str:
    causes = list(next(iter(simulation.energy_j.values())))
    rows = [
        [name, *(f"{joules:,.2f}" for joules in [*own.values(), sum(own.values())])]
        for name, own in simulation.energy_j.items()
    ]
    return (
        f"<h2>Energy</h2><p>{escape(energy_summary(simulation))}</p>{charts.cost_of_accuracy(simulation)}"
        f"{_table(['node', *(f'{cause} (J)' for cause in causes), 'total (J)'], rows)}"
        f"<h2>Who was up</h2>{charts.timeline(simulation)}"
        + (f"<h2>Batteries</h2>{charts.batteries(simulation)}" if simulation.battery else "")
    )


def energy_summary(simulation: Simulation) -> str:
    totals: dict[str, float] = {}
    for own in simulation.energy_j.values():
        totals = {cause: joules + totals.get(cause, 0) for cause, joules in own.items()}
    total, (unit, unit_s) = sum(totals.values()), charts.time_unit(simulation.seconds)
    shares = ", ".join(f"{joules / total:.1%} {cause}" for cause, joules in totals.items() if joules)
    return f"Simulated: {simulation.seconds / unit_s:.3g} {unit} and {total:,.1f} J ({shares or 'none'})."


def _nodes(result: Result) -> str:
    keys = ["rows", "activations", "messages_sent", "bytes_sent", "messages_lost"]
    rows = ([name, *(f"{getattr(node, key):,}" for key in keys)] for name, node in result.nodes.items())
    return "<h2>Nodes</h2>" + _table(["node", *(key.replace("_", " ") for key in keys)], rows)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f'<div class="table"><table>{line("th", header)}{"".join(line("td", row) for row in rows)}</table></div>'
