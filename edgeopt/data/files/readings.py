"""Join the series of several files."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.files.repeats import first_copies
from edgeopt.data.readings import Readings, Series
from edgeopt.data.source import Source


def join_readings(source: Source, logs: Sequence[Readings]) -> Readings:
    found: dict[str, list[Series]] = defaultdict(list)
    for log in logs:
        for name, series in log.series.items():
            found[name].append(series)
    left_out = {name: why for log in logs for name, why in log.left_out.items() if name not in found}
    fields = {name: field for log in logs for name, field in log.fields.items()}
    uses = Counter(fields.get(name, name).casefold() for name in (*found, *left_out))
    short = {name: field for name, field in fields.items() if uses[field.casefold()] == 1}
    named = {short.get(name, name): _joined(parts) for name, parts in found.items()}
    return Readings(source, named, {short.get(name, name): why for name, why in left_out.items()})


def _joined(parts: Sequence[Series]) -> Series:
    labels, values = None, [part.values for part in parts]
    if any(part.labels for part in parts):
        labels = sorted({label for part in parts for label in _labels(part)})
        values = [_among(labels, part) for part in parts]
    times, joined = np.concatenate([part.times for part in parts]), np.concatenate(values)
    files = np.repeat(np.arange(len(parts)), [len(part.times) for part in parts])
    kept = np.flatnonzero(
        first_copies([times, np.nan_to_num(joined, nan=np.inf)], files) == np.arange(len(files))
    )
    kept = kept[np.argsort(times[kept], kind="stable")]
    return Series(times[kept], joined[kept], labels, any(part.logs_changes for part in parts))


def _labels(series: Series) -> list[str]:
    """A series of words may have had only numbers in one file."""
    if series.labels is not None:
        return series.labels
    return [f"{value:.15g}" for value in np.unique(series.values[~np.isnan(series.values)]).tolist()]


def _among(labels: list[str], series: Series) -> Array:
    known, values = ~np.isnan(series.values), series.values.copy()
    own = values[known] if series.labels is not None else np.unique(values[known], return_inverse=True)[1]
    places = {label: place for place, label in enumerate(labels)}
    values[known] = np.array([places[label] for label in _labels(series)])[own.astype(np.intp)]
    return values
