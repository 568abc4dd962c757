"""Each node's span of time and its gaps, in words."""

from collections.abc import Mapping

from edgeopt.data.time.choose import Measures
from edgeopt.data.time.spans import span_text
from edgeopt.data.time.zones import time_text


def moment(time: float, zone: str) -> str:
    return time_text(round(time), zone)[:19].replace("T", " ").removesuffix(":00")


def span_in_words(measures: Measures, zone: str) -> str:
    span = f"{moment(measures.first, zone)} to {moment(measures.newest, zone)}"
    if measures.logs_changes:
        return f"{span}, {measures.readings:,} changes"
    every = f", every {_rough(measures.cadence)}" if measures.cadence else ""
    if not measures.gaps:
        return f"{span}{every}, no gaps"
    gaps = "1 gap of" if measures.gaps == 1 else f"{measures.gaps:,} gaps of up to"
    return f"{span}{every}, {gaps} {_rough(measures.longest_gap)}"


def oddest_first(spans: Mapping[str, Measures], end: float) -> list[str]:
    """Order the nodes for a list that is cut short: first those that end farthest from the fleet, or have long gaps."""
    return sorted(spans, key=lambda name: -max(abs(spans[name].newest - end), spans[name].longest_gap))


def _rough(seconds: float) -> str:
    unit = next((unit for unit in (86_400, 3600, 60) if seconds >= 3 * unit), 0)
    return span_text(
        round(seconds / unit) * unit if unit else float(f"{seconds:.3g}") if seconds < 10 else round(seconds)
    )
