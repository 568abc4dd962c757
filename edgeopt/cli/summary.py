"""What a job would do and what a run did, in words."""

from pathlib import Path

from edgeopt.errors import listed
from edgeopt.job.prepare import Fleet
from edgeopt.output.folder import MODEL
from edgeopt.output.model import FittedModel
from edgeopt.running import Finished

MOST_WEIGHTS = 20


def describe_fleet(fleet: Fleet) -> str:
    job, plan, schema = fleet.job, fleet.plan, fleet.schema
    sizes = sorted({len(shard.targets) for shard in fleet.shards})
    each = f"{sizes[0]:,}" + (f" to {sizes[-1]:,}" if len(sizes) > 1 else "")
    labels = f" (labels {listed(map(str, schema.classes))})" if schema.classes else ""
    until = f"within {job.stop.tolerance:g} of the pooled fit, or " if job.stop.tolerance else ""
    faults = job.faults.model_dump(exclude_defaults=True)
    lines = {
        "data": f"{listed(path.name for path in fleet.files)}",
        "rows": f"{fleet.rows_used:,} used, {fleet.rows_skipped:,} skipped; {each} on a node",
        "target": f"{schema.target or 'the first field'}{labels}",
        "features": listed(schema.features, most=MOST_WEIGHTS),
        "left out": listed((f"{name} ({why})" for name, why in fleet.left_out.items()), most=MOST_WEIGHTS),
        "model": f"{job.model.loss}, l2 = {job.model.l2:g}",
        "nodes": f"{len(plan.names):,} ({listed(plan.names)})",
        "network": f"{job.network.topology or 'edges'}, {plan.graph.link_count:,} links",
        "faults": ", ".join(f"{key} = {value}" for key, value in faults.items()),
        "method": f"{job.method.name}, until {until}round {job.stop.rounds:,}",
    }
    warnings = [f"warning: {warning}" for warning in fleet.warnings]
    return "\n".join([*(f"{key:9} {text}" for key, text in lines.items() if text), *warnings])


def describe_run(finished: Finished, out: Path) -> str:
    result, model = finished.result, finished.model
    lines = [result.message, "", *([*_weights(model), ""] if model else [])]
    if result.model_file:
        lines.append(f"model     {out / result.model_file}")
    if result.model_file != MODEL and (out / MODEL).exists():
        lines.append(f"kept      {out / MODEL}, which is from an earlier run")
    return "\n".join(
        [*lines, f"result    {out / 'result.json'} ({result.status})", f"report    {out / 'report.html'}"]
    )


def _weights(model: FittedModel) -> list[str]:
    shown = [
        *zip(model.features[:MOST_WEIGHTS], model.weights, strict=False),
        ("(intercept)", model.intercept),
    ]
    width = max(len(name) for name, _ in shown)
    lines = [f"  {name:{width}}  {weight: .6g}" for name, weight in shown]
    if len(model.features) > MOST_WEIGHTS:
        lines.insert(-1, f"  and {len(model.features) - MOST_WEIGHTS:,} more")
    return lines
