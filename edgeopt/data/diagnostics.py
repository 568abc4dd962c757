"""Warnings about data that reads well but is probably not what the user meant."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import ReadOptions, Table
from edgeopt.data.gap_codes import code_warnings, may_have_codes
from edgeopt.data.labels import Label
from edgeopt.data.rows import column_of, extremes
from edgeopt.data.table.header import fold
from edgeopt.data.table.numbers import is_number

_MAX_SUSPECTS = 200
_SAMPLE = 200  # rows
_CLOCKS = ("date", "datetime", "timestamp")  # a spreadsheet may have turned these into numbers
_CLOCKS_IF_RISING = ("time", "t", "ts", "tst", "millis", "ms", "epoch", "unixtime", "uptime", "id", "index")
# Western words hardly ever have three accented letters in a row.
_GARBLED = re.compile("[\xa1-\xff]{3}|\ufffd")


def garbled(texts: Sequence[Label]) -> Iterator[str]:
    if text := next(filter(_GARBLED.search, map(str, texts)), None):
        yield f'"{text}" looks like another code page read as Windows-1252. Save the file as UTF-8.'


def counters(features: Sequence[str], by_file: Sequence[set[str]]) -> Iterator[str]:
    everywhere = set.intersection(*by_file)
    for name in features:
        if name in everywhere:
            yield f'"{name}" looks like a row counter or a clock. If it is, add it to data.exclude.'


def is_counter(name: str, values: Array) -> bool:
    name, values = fold(name.rpartition(".")[2]), values[~np.isnan(values)]
    if name in _CLOCKS or _counts(values):
        return True
    # A clock that is read at uneven times shows by its name, or as Unix time in seconds or milliseconds.
    if len(values) < 10 or np.mean(values[1:] > values[:-1]) < 0.95:
        return False
    return name in _CLOCKS_IF_RISING or any(unit < values[0] < values[-1] < 3 * unit for unit in (1e9, 1e12))


def _counts(values: Array) -> bool:
    """Tell whether the values rise in even, whole steps. A counter may start again, as when its logger restarts."""
    with np.errstate(over="ignore"):
        steps = np.diff(values[:100_000])
    if len(steps) < 9 or np.mean(steps > 0) < 0.99 or not np.isfinite(steps).all():
        return False
    usual = np.sort(steps)[len(steps) // 2]
    return bool(usual == round(usual) and np.mean(steps == usual) >= 0.9)


def missing_codes(
    features: Sequence[str], target: str | None, tables: Sequence[Table], options: ReadOptions
) -> Iterator[str]:
    """Warn of codes such as -999 in the features, and in the target if it is named."""
    low, high = np.full(len(features), np.inf), np.full(len(features), -np.inf)
    for table in tables:
        own = extremes(table.rows)
        low, high = np.minimum(low, own[0]), np.maximum(high, own[1])
    dense = [
        t.rows[:: 1 + len(tables) * len(t.rows) // _SAMPLE] for t in tables if isinstance(t.rows, np.ndarray)
    ]
    likely = may_have_codes(np.concatenate(dense) if dense else low[None], low, high)[:_MAX_SUSPECTS]
    columns = ((features[at], np.concatenate([column_of(t.rows, at) for t in tables])) for at in likely)
    pooled = np.concatenate([table.targets for table in tables]) if len(tables) > 1 else tables[0].targets
    targets = [(target, pooled)] if target else []
    return code_warnings(chain(columns, targets), options)


def totals(tables: Sequence[Table]) -> Iterator[str]:
    """Warn if the last row is the sum of the others: totals may have no label, or one in any language."""
    for table in tables:
        if not isinstance(table.rows, np.ndarray) or len(table.rows) < 5:
            continue
        with np.errstate(all="ignore"):
            last = np.append(table.rows[-1], table.targets[-1])
            low, high = extremes(table.rows[:-1])
            largest = np.append(np.maximum(-low, high), np.abs(table.targets[:-1]).max())
            if not (np.abs(last) > largest).any():
                continue
            sums = np.append(table.rows[:-1].sum(axis=0), table.targets[:-1].sum())
            adds_up = np.isclose(last, sums, rtol=1e-3, atol=0) & (np.abs(last) > largest)
        if adds_up.sum() >= min(2, len(last) / 2):
            yield f"{table.path}: the last row is the sum of the others. If it holds totals, remove it."


def odd_classes(classes: Sequence[Label]) -> Iterator[str]:
    words = [label for label in classes if isinstance(label, str) and not is_number(label)]
    if 0 < len(words) < len(classes):
        yield (
            f'The target holds numbers and also "{words[0]}", which counts as a class. '
            "If it marks a missing value, add it to data.missing."
        )
    yield from _alike(words, "classes")


def odd_levels(categories: Mapping[str, Sequence[str]]) -> Iterator[str]:
    for name, levels in categories.items():
        yield from islice(_alike(levels, f'levels of "{name}"'), 3)


def _alike(words: Sequence[str], what: str) -> Iterator[str]:
    seen: dict[str, str] = {}
    for word in words:
        if (other := seen.setdefault(fold(word).rstrip("."), word)) != word:
            yield f'"{other}" and "{word}" count as two {what}. If they are one, spell them alike.'
