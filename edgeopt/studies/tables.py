"""A comparison as a table for the terminal, and as files."""

import json
from collections import Counter

import numpy as np

from edgeopt.output.spreadsheet import aligned, as_csv
from edgeopt.studies.comparison import Comparison
from edgeopt.studies.plots import AXIS_NAMES, plot
from edgeopt.studies.trace import COSTS, SIMULATED_COSTS

FORMAT = 1
ROUNDING = 1e-16  # newton can hit the pooled fit exactly, and a logarithmic axis has no 0


def summary_table(comparison: Comparison) -> str:
    rows = [["method", "status", "error", "least to most", *_costs(comparison).values()]]
    for label, runs in comparison.items():
        statuses = Counter(run.status for run in runs)
        status = ", ".join(
            name if len(statuses) == 1 else f"{count} {name}" for name, count in statuses.items()
        )
        errors = np.nan_to_num([run.curves["error"][-1] for run in runs], nan=np.inf, posinf=np.inf)
        costs = [f"{np.median([run.curves[cost][-1] for run in runs]):,.0f}" for cost in _costs(comparison)]
        rows.append(
            [label, status, f"{np.median(errors):.1e}", f"{errors.min():.1e} to {errors.max():.1e}", *costs]
        )
    return aligned(rows, left=2)


def _costs(comparison: Comparison) -> dict[str, str]:
    """The costs that these runs have, each with its name for people."""
    curves = next(iter(comparison.values()))[0].curves
    return {
        cost: "rounds" if cost == "round" else cost for cost in (*COSTS, *SIMULATED_COSTS) if cost in curves
    }


def comparison_files(comparison: Comparison, title: str) -> dict[str, str | bytes]:
    files: dict[str, str | bytes] = {
        "compare.csv": curves_csv(comparison, samples=slice(-1, None)),
        "curves.csv": curves_csv(comparison),
        "compare.json": json.dumps({"format": FORMAT, "name": title, "labels": list(comparison)}, indent=2)
        + "\n",
    }
    for cost, name in _costs(comparison).items():
        curves = {
            label: [(r.curves[cost], np.maximum(r.curves["error"], ROUNDING)) for r in runs]
            for label, runs in comparison.items()
        }
        ends = [max(x[-1], 1) for runs in curves.values() for x, _ in runs]
        wide = max(ends) > 30 * min(ends)
        files[f"error-{name}.png"] = plot(
            curves, AXIS_NAMES[cost], "distance from the pooled fit", title, wide
        )
    return files


def curves_csv(comparison: Comparison, samples: slice = slice(None)) -> str:
    columns: dict[str, list[object]] = {}
    for label, runs in comparison.items():
        for run in runs:
            count = len(run.curves["round"][samples])
            table: dict[str, list[object]] = {
                "method": [label],
                "seed": [run.seed],
                "status": [str(run.status)],
            }
            table = {name: cells * count for name, cells in table.items()}
            curves = {
                name: curve.astype(int) if name in COSTS else curve for name, curve in run.curves.items()
            }
            for name, cells in (
                table | {name: curve[samples].tolist() for name, curve in curves.items()}
            ).items():
                columns.setdefault(name, []).extend(cells)
    return as_csv(columns)
