"""The report's charts, as inline SVG."""

from __future__ import annotations

import io
import warnings
from typing import TYPE_CHECKING

import numpy as np

from edgeopt.fleet.outcome import Simulation
from edgeopt.node.records import Figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_LABELS = 30
MOST_IN_LEGEND = 10
TIME_UNITS = {"days": 86_400, "hours": 3600, "minutes": 60}


def progress(history: list[Figures]) -> str:
    figure = _figure()
    axes = figure.subplots()
    for key, label in (
        ("gradient_norm", "gradient at the model"),
        ("disagreement", "disagreement of the nodes"),
    ):
        if shown := [check for check in history if 0 < (getattr(check, key) or 0) < 1e100]:
            axes.semilogy([c.round for c in shown], [getattr(c, key) for c in shown], ".-", label=label)
    if not axes.lines:
        return ""
    axes.set_xlabel("round")
    axes.legend()
    return _svg(figure)


def cost_of_accuracy(simulation: Simulation) -> str:
    curve = simulation.curve
    if "error" not in curve or not (shown := (curve["error"] > 0) & (curve["error"] < 1e100)).any():
        return ""
    figure, (unit, unit_s) = _figure(), time_unit(simulation.seconds)
    by_energy, by_time = figure.subplots(1, 2, sharey=True)
    by_energy.semilogy(curve["joules"][shown], curve["error"][shown])
    by_energy.set(xlabel="joules, all nodes", ylabel="distance from the pooled fit")
    by_time.semilogy(curve["seconds"][shown] / unit_s, curve["error"][shown])
    by_time.set(xlabel=f"simulated {unit}")
    return _svg(figure)


def timeline(simulation: Simulation) -> str:
    count, (unit, unit_s) = len(simulation.up), time_unit(simulation.seconds)
    figure = _figure(1 + 0.2 * min(count, MOST_LABELS))
    axes = figure.subplots()
    for row, spans in enumerate(simulation.up.values()):
        bars = [(start / unit_s, (end - start) / unit_s) for start, end in spans]
        axes.broken_barh(bars, (row - 0.35, 0.7), color="#1e7a46", linewidth=0.3, rasterized=len(bars) > 50)
    if count <= MOST_LABELS:
        axes.set_yticks(range(count), [as_text(name) for name in simulation.up])
    axes.set(xlabel=f"simulated {unit}", ylim=(count - 0.5, -0.5), xlim=(0, simulation.seconds / unit_s or 1))
    return _svg(figure)


def batteries(simulation: Simulation) -> str:
    figure, (unit, unit_s) = _figure(), time_unit(simulation.seconds)
    axes = figure.subplots()
    for points in simulation.battery.values():
        axes.plot(*(np.array(points) / [unit_s, 0.01]).T)
    axes.set(xlabel=f"simulated {unit}", ylabel="charge (%)", ylim=(-2, 102))
    if len(simulation.battery) <= MOST_IN_LEGEND:
        figure.legend(axes.lines, map(as_text, simulation.battery), loc="outside right upper", frameon=False)
    return _svg(figure)


def time_unit(seconds: float) -> tuple[str, int]:
    return next(((name, size) for name, size in TIME_UNITS.items() if seconds >= 3 * size), ("seconds", 1))


def as_text(label: str) -> str:
    """Between dollar signs, matplotlib would read a name as a formula."""
    return label.replace("$", r"\$")


def _figure(height: float = 3.4) -> Figure:
    from matplotlib.figure import Figure

    return Figure(figsize=(7.5, height), layout="constrained")


def _svg(figure: Figure) -> str:
    from matplotlib import rc_context

    for axes in figure.axes:
        axes.grid(alpha=0.3)
    text = io.StringIO()
    # Text stays text, so that the browser's fonts draw names in any script.
    with rc_context({"svg.hashsalt": "edgeopt", "svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return text.getvalue()[text.getvalue().index("<svg") :]
