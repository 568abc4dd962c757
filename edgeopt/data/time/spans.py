"""Spans of time as a job writes them, such as "6h"."""

import re

TICK = 1e-6  # seconds; times that differ by less are the same
UNITS = {"w": 604_800, "d": 86_400, "h": 3600, "min": 60, "s": 1}
_SPAN = re.compile(r"\s*([0-9]{1,12}(?:\.[0-9]{1,9})?)\s*(s|min|h|d|w)\s*")


def span_seconds(text: str) -> float:
    if not (match := _SPAN.fullmatch(text)):
        raise ValueError(text)
    return round(float(match[1]) * UNITS[match[2]], 9)


def span_text(seconds: float) -> str:
    """The reverse, in the largest unit up to days that divides it."""
    unit = next((unit for unit in ("d", "h", "min") if seconds and seconds % UNITS[unit] == 0), "s")
    return f"{seconds / UNITS[unit]:.9f}".rstrip("0").rstrip(".") + unit
