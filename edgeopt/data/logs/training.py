"""Make a Dataset from logs: choose the columns and the recipe, apply it, and keep the complete rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from edgeopt.core.arrays import Array, Mask, distinct
from edgeopt.data import diagnostics
from edgeopt.data.assemble import MOSTLY_SKIPPED, Raw, assemble
from edgeopt.data.categories import Coded
from edgeopt.data.choose_columns import Choice, check_count, choose_columns
from edgeopt.data.dataset import Dataset, ReadOptions, Table, TimeOptions
from edgeopt.data.gap_codes import code_warnings
from edgeopt.data.labels import Targets, class_places, label_of
from edgeopt.data.logs.series import (
    as_labels,
    check_stamps,
    coded,
    groups_of,
    header_of,
    logs_of,
    picked,
    shares_stamps,
)
from edgeopt.data.logs.thin import thin_columns
from edgeopt.data.readings import Readings, Series
from edgeopt.data.rows import scratch
from edgeopt.data.source import Source
from edgeopt.data.table.sheet import Sheet
from edgeopt.data.time.apply import Frame, apply_recipe, check_spans
from edgeopt.data.time.choose import Measures, choose, measure
from edgeopt.data.time.columns import RowTimes, row_times
from edgeopt.data.time.recipe import Recipe
from edgeopt.data.time.spans import TICK, span_text
from edgeopt.data.time.stamps import AmbiguousDatesError
from edgeopt.data.time.zones import time_text
from edgeopt.errors import InputError, listed

ReadColumns = Callable[[Sheet, Choice, ReadOptions], Raw]


@dataclass
class _Log:
    """One table's series: of each value of data.split_by, or of None."""

    source: Source
    groups: dict[str | None, Readings]
    fault: Exception | None = None  # the error from reading the target as numbers


def dataset_of_logs(
    files: Sequence[Sheet | Readings], options: ReadOptions, time: TimeOptions, read_columns: ReadColumns
) -> Dataset:
    check_spans(time)
    if time.ahead and options.target is None:
        raise InputError("time.ahead needs a target to forecast. Set data.target.")
    sheets = [file for file in files if isinstance(file, Sheet)]
    if time.ahead:
        options = _without_target(files[0], options)
    found = _times_of(sheets, time, options)
    others = [file for file in files if isinstance(file, Readings)]
    choice = choose_columns(sheets, options) if sheets else _choose_series(others, options)
    for sheet in sheets:
        unnamed = {f"column {at + 1}" for at in found[sheet].columns if not sheet.header.names[at]}
        choice.left_out |= dict.fromkeys(unnamed & choice.left_out.keys(), "the time")
    logs = [
        _of_sheet(file, found[file], choice, options, time, read_columns)
        if isinstance(file, Sheet)
        else _of_readings(file, choice, options, time)
        for file in files
    ]
    _settle_labels(logs, options)
    if options.features is None:
        _leave_out(logs, choice, dict.fromkeys(_counters(logs, choice), "a row counter or a clock"))
    measures = [[measure(own, options.target, time) for own in log.groups.values()] for log in logs]
    time = choose(time, [own for of_log in measures for own in of_log])
    if time.end is None:  # the median, so that one wrong clock or dead logger cannot move it
        time = replace(time, end=float(np.median([own.newest for of_log in measures for own in of_log])))
    logs, measures = _reaching_into_last(logs, measures, time)
    recipe = Recipe.of(time, options.split_by)
    if sheets and (first := found[sheets[0]]).columns:
        names = [sheets[0].header.names[at] for at in first.columns]
        recipe = replace(recipe, column=names if all(names) else None, order=time.order or first.stamps.order)
    if options.features is None:
        thin = _nearly_empty(logs, choice, recipe, options.target, time)
        _leave_out(logs, choice, thin)
        choice.nearly_empty += thin
    choice.warnings += code_warnings(_quantities(logs), options)
    dataset = _assemble(logs, choice, recipe, options, time)
    tables = [
        replace(table, measures=_merged(own)) for table, own in zip(dataset.tables, measures, strict=True)
    ]
    return replace(dataset, tables=tables, time=time, recipe=recipe)


def _start_of_last(time: TimeOptions) -> float:
    return -np.inf if time.last is None or time.end is None else time.end - time.last + TICK


def _reaching_into_last(
    logs: list[_Log], measures: list[list[Measures]], time: TimeOptions
) -> tuple[list[_Log], list[list[Measures]]]:
    """Leave out the tables that end before time.last begins, as a fleet goes on without such a node."""
    start = _start_of_last(time)
    ends = [max(own.newest for own in of_log) for of_log in measures]
    kept = [end - (time.ahead or 0) > start for end in ends]
    if all(kept):
        return logs, measures
    old = listed(
        (
            f"{log.source.path} (ends {time_text(round(end), time.zone)})"
            for log, end, keep in zip(logs, ends, kept, strict=True)
            if not keep
        ),
        most=5,
    )
    since = time_text(round(start), time.zone)
    why = f'time.last = "{span_text(time.last or 0)}" starts at {since}, and leaves no row of {old}.'
    if not any(kept):
        raise InputError(f"{why} Give a longer time.last, or check the logger and its clock.")
    logs = list(compress(logs, kept))
    logs[0].source.warnings.append(f"{why} No node is made for that.")
    return logs, list(compress(measures, kept))


def _without_target(file: Sheet | Readings, options: ReadOptions) -> ReadOptions:
    """A forecast has its target among its features in any case, so a job may list it there."""
    header = file.header if isinstance(file, Sheet) else header_of(file)

    def others(names: Sequence[str]) -> list[str]:
        target = header.matches(options.target or "")
        return [name for name in names if not target or header.matches(name) != target]

    features = None if options.features is None else others(options.features)
    return replace(options, features=features, categorical=others(options.categorical))


def _times_of(sheets: Sequence[Sheet], time: TimeOptions, options: ReadOptions) -> dict[Sheet, RowTimes]:
    """Read each sheet's times, and set their columns aside. One sheet's order of day and month settles another's."""
    found: dict[Sheet, RowTimes] = {}
    for sheet in sheets:
        try:
            found[sheet] = row_times(sheet, time)
        except AmbiguousDatesError:
            continue
    orders = {own.stamps.order for own in found.values()} - {None}
    usual = orders.pop() if len(orders) == 1 else None
    for sheet in sheets:
        found[sheet] = found.get(sheet) or row_times(sheet, time, usual)
        check_stamps(sheet, found[sheet], options)
        sheet.aside |= {name: "the time" for at in found[sheet].columns if (name := sheet.header.names[at])}
    return found


def _choose_series(logs: Sequence[Readings], options: ReadOptions) -> Choice:
    headers, choice = [header_of(log) for log in logs], Choice(left_out=dict(logs[0].left_out))
    header = headers[0]
    if options.split_by:
        raise InputError(
            f"{header.path} has a row for each reading, which data.split_by cannot split. Remove it."
        )
    excluded = {at for name in options.exclude for at in header.matches(name)}
    choice.categorical = [
        n for n in options.categorical if header.find(n, "data.categorical") not in excluded
    ]
    taken = {at for name in (options.target or "", *options.categorical) for at in header.matches(name)}
    for name in logs[0].series if options.features is None else options.features:
        at = header.find(name, "data.features")
        if at in excluded:
            choice.left_out[name] = "in data.exclude"
        elif at in taken:
            continue
        elif options.features is None and (words := logs[0].series[name].labels):
            choice.left_out[name] = f'text, such as "{words[0]}"; data.categorical would use it'
        elif options.features is None and (lacks := [own for own in headers if not own.matches(name)]):
            choice.left_out[name] = f"not in {lacks[0].path}"
        else:
            choice.features.append(name)
    return choice


def _of_sheet(
    sheet: Sheet, found: RowTimes, choice: Choice, options: ReadOptions, time: TimeOptions, read: ReadColumns
) -> _Log:
    raw = read(sheet, choice, options)
    rows = np.asarray(raw.take(np.ones(sheet.size, bool), len(choice.features)))
    columns: dict[str, Array | Coded] = {**dict(zip(choice.features, rows.T, strict=True)), **raw.categories}
    if options.target is not None:
        own = Series(found.stamps.times, raw.targets.values)
        if raw.targets.labels is not None:
            own = as_labels(replace(own, labels=list(map(str, raw.targets.labels))))
        columns[options.target] = own.values if own.labels is None else coded(own, own.values)
    if not columns:
        check_count(str(sheet.path), 0, choice)
    groups = None if raw.groups is None else groups_of(raw.groups)
    logs = logs_of(sheet, found.stamps.times, columns, groups, time.zone)
    return _Log(sheet.source, {group: log for group, (log, _) in logs.items()}, raw.targets.fault)


def _of_readings(log: Readings, choice: Choice, options: ReadOptions, time: TimeOptions) -> _Log:
    if options.target is None:
        raise InputError(
            f"{log.source.path}: data.target must name one of its series: {listed(log.series, 20)}."
        )
    words = list(log.series.values())[header_of(log).find(options.target, "data.target")].labels
    fault = None
    if words:
        fault = InputError(
            f'{log.source.path}: "{options.target}" (data.target) holds words, such as "{max(words)}". If it holds '
            'classes, set model.loss to "logistic" or "softmax"; otherwise add the word to data.missing.'
        )
        if options.labels is False:
            raise fault
    numeric = [*choice.features, *[options.target] * (not words)]
    labelled = [*choice.categorical, *[options.target] * bool(words)]
    return _Log(log.source, {None: picked(log, numeric, labelled, "data.features", time.zone)}, fault)


def _all(logs: Sequence[_Log]) -> list[Readings]:
    return [own for log in logs for own in log.groups.values()]


def _quantities(logs: Sequence[_Log]) -> Iterator[tuple[str, Array]]:
    for name, first in _all(logs)[0].series.items():
        if first.labels is None:
            yield name, np.concatenate([own.series[name].values for own in _all(logs)])


def _settle_labels(logs: Sequence[_Log], options: ReadOptions) -> None:
    """Make the target a series of labels if it holds classes, of which an interval takes the last and not the mean."""
    if options.target is None or options.labels is False:
        return
    targets = [own.series[options.target] for own in _all(logs)]
    values = distinct(np.concatenate([distinct(own.values[~np.isnan(own.values)])[:3] for own in targets]))
    if options.labels or len(values) <= 2 or any(own.labels for own in targets):
        for log in logs:
            # A table's groups share one numbering of its labels.
            parts = [own.series[options.target] for own in log.groups.values()]
            whole = as_labels(replace(parts[0], values=np.concatenate([part.values for part in parts])))
            codes = np.split(whole.values, np.cumsum([len(part.values) for part in parts])[:-1])
            for own, part, numbers in zip(log.groups.values(), parts, codes, strict=True):
                own.series[options.target] = replace(part, values=numbers, labels=whole.labels)


def _leave_out(logs: Sequence[_Log], choice: Choice, reasons: dict[str, str]) -> None:
    choice.left_out |= reasons
    choice.features = [name for name in choice.features if name not in reasons]
    for log in _all(logs):
        for name in reasons:
            del log.series[name]


def _counters(logs: Sequence[_Log], choice: Choice) -> list[str]:
    longest = max(_all(logs), key=lambda log: max(len(own.times) for own in log.series.values()))
    # A meter that logs each whole unit rises evenly too, but not at even times.
    own = {name: series for name in choice.features if not (series := longest.series[name]).logs_changes}
    return [
        name
        for name, series in own.items()
        if diagnostics.is_counter(name, series.values)
        or (diagnostics.is_counter(name, series.values[::-1]) and _is_index(series.values[::-1]))
    ]


def _is_index(values: Array) -> bool:
    """A log with its newest row first may number its rows from there."""
    return bool(values[0] in (0, 1) and values[-1] >= len(values) - 1)


def _nearly_empty(
    logs: Sequence[_Log], choice: Choice, recipe: Recipe, target: str | None, time: TimeOptions
) -> dict[str, str]:
    """Return the columns that would cost some table most of its rows, or a forecast its newest, and why."""
    reasons: dict[str, str] = {}
    for log in logs if target else ():
        names = [name for name in choice.features if name not in reasons]
        times, present = [], []
        for own in log.groups.values():
            frame = apply_recipe(replace(recipe, calendar=[]), own, choice.features, target, time.last)
            wanted = ~np.isnan(frame.columns[target or ""]) & (frame.times > _start_of_last(time))
            times.append(frame.times[wanted])
            present.append({name: ~np.isnan(frame.columns[name][wanted]) for name in names})
        order = np.argsort(np.concatenate(times), kind="stable")
        has = {name: np.concatenate([own[name] for own in present])[order] for name in names}
        if found := thin_columns(has, len(order), needs_newest=bool(recipe.ahead)):
            quoted = listed((f'"{name}"' for name in found), most=20)
            choice.warnings.append(
                f"{log.source.path}: left out {quoted}, for lack of values. To use a series that is read less "
                "often than the target, set time.hold or a longer time.every."
            )
        reasons |= {name: why + f" of {log.source.path}" * (len(logs) > 1) for name, why in found.items()}
    return reasons


def _assemble(
    logs: Sequence[_Log], choice: Choice, recipe: Recipe, options: ReadOptions, time: TimeOptions
) -> Dataset:
    target, columns, categorical = options.target, list(choice.features), list(choice.categorical)
    if recipe.ahead and target:
        (columns if _all(logs)[0].series[target].labels is None else categorical).append(target)
    features, place = recipe.features(columns), str(logs[0].source.path)
    if twice := set(features[len(columns) :]) & {*columns, *categorical, target}:
        raise InputError(
            f'{place}: a column and a feature of time would both be named "{min(twice)}". Use data.rename.'
        )
    made = replace(choice, features=features, categorical=categorical)
    check_count(place, len(features) + len(categorical), made)
    parts = [_complete(log, made, columns, recipe, target, time) for log in logs]
    dataset = assemble([raw for raw, _ in parts], made, target, options)
    tables = []
    for table, (raw, own) in zip(dataset.tables, parts, strict=True):
        baseline = own.baseline
        if baseline is not None and dataset.classes is not None:
            baseline = class_places(raw.targets.labels or [], dataset.classes)[baseline.astype(np.intp)]
        tables.append(replace(table, times=own.times, baseline=baseline, skipped=table.skipped + own.skipped))
    return replace(dataset, tables=tables)


def _complete(
    log: _Log, made: Choice, columns: Sequence[str], recipe: Recipe, target: str | None, time: TimeOptions
) -> tuple[Raw, Table]:
    """Return a log's complete rows by rising time, and a table that holds only their times and baseline."""
    frames = [
        apply_recipe(recipe, own, columns, target, time.last).after(_start_of_last(time))
        for own in log.groups.values()
    ]
    keeps, wanted = _complete_rows(log, frames, [*made.features, *made.categorical], recipe, target)

    def kept(values: Sequence[Array]) -> Array:
        return np.concatenate([own[keep] for own, keep in zip(values, keeps, strict=True)])

    times = kept([frame.times for frame in frames])
    order = np.argsort(times, kind="stable")

    def column(name: str) -> Array:
        return kept([frame.columns[name] for frame in frames])[order]

    def take(keep: Mask, width: int) -> Array:
        rows = scratch(int(keep.sum()) * width).reshape(-1, width)
        for at, name in enumerate(made.features):
            rows[:, at] = column(name)[keep]
        frames.clear()
        return rows

    series = next(iter(log.groups.values())).series
    targets = Targets(np.zeros(len(times)))
    if target is not None:
        words = series[target].labels
        values = kept([frame.targets for frame in frames if frame.targets is not None])[order]
        targets = Targets(
            values, None if words is None else [label_of(word, ".") for word in words], log.fault
        )
    raw = Raw(log.source, take, targets, np.zeros(len(times), bool))
    raw.categories = {name: coded(series[name], column(name)) for name in made.categorical}
    if None not in log.groups:
        names = np.repeat(np.array(list(log.groups), object), [int(keep.sum()) for keep in keeps])
        raw.groups = names[order].tolist()
    baseline = column(target) if recipe.ahead and target else None
    return raw, Table(
        log.source.path, None, targets.values, None, wanted - len(times), times[order], baseline
    )


def _complete_rows(
    log: _Log, frames: Sequence[Frame], names: Sequence[str], recipe: Recipe, target: str | None
) -> tuple[list[Mask], int]:
    """Return each frame's complete rows, and how many rows there were to use. An empty interval is none."""
    keeps, wanted, gaps = [], 0, dict.fromkeys(names, 0)
    for frame in frames:
        has_target = np.ones(len(frame.times), bool) if frame.targets is None else ~np.isnan(frame.targets)
        keep = has_target.copy()
        for name in names:
            lacks = np.isnan(frame.columns[name]) & has_target
            gaps[name] += int(lacks.sum())
            keep &= ~lacks
        keeps.append(keep)
        wanted += int(has_target.sum()) if recipe.every else len(keep)
    path, count = log.source.path, sum(int(keep.sum()) for keep in keeps)
    if target and recipe.every and any(shares_stamps(own.series[target]) for own in log.groups.values()):
        log.source.warnings.append(
            f"{path}: most stamps have several rows, which were taken together. "
            "If they are from several devices, name the column that tells them apart with data.split_by."
        )
    if not wanted:
        span = f'time.ahead = "{span_text(recipe.ahead or 0)}"'
        raise InputError(
            f"{path} has no usable rows: its readings span less than {span}. Log for longer, or give less."
        )
    if 2 * count < wanted:
        worst = max(gaps, key=gaps.__getitem__)
        worst, lacking = (
            (worst, gaps[worst]) if gaps[worst] or recipe.every else (target or "", wanted - count)
        )
        reason = (
            f'"{worst}" is missing in {lacking:,} of {wanted:,} rows. Fill short gaps with time.hold or a longer '
            "time.every, or use fewer columns or features.lags."
        )
        if not count:
            raise InputError(f"{path} has no usable rows: {reason}")
        log.source.warnings.append(f"{path}: {MOSTLY_SKIPPED}: {reason}")
    return keeps, wanted


def _merged(groups: Sequence[Measures]) -> Measures:
    """Return a table's measures: those of its longest group, over the span of all."""
    first, newest = min(own.first for own in groups), max(own.newest for own in groups)
    return replace(max(groups, key=lambda own: own.readings), first=first, newest=newest)
