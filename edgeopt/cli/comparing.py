"""The compare command."""

import sys
from contextlib import nullcontext
from itertools import count
from pathlib import Path

from edgeopt.cli.terminal import say
from edgeopt.engines import check_for_engine, find_engine
from edgeopt.job.files import load_job
from edgeopt.job.prepare import prepare
from edgeopt.output.folder import check_folder, write_files
from edgeopt.studies import comparison, tables
from edgeopt.studies.cluster import on_dask
from edgeopt.studies.trace import Trace
from edgeopt.studies.variants import variants


def compare(
    path: Path,
    methods: str | None,
    runs: int,
    sweeps: list[str],
    settings: list[str],
    engine: str,
    workers: int,
    dask: str | None,
    out: Path,
) -> None:
    file = load_job(path, settings)
    names = [name.strip() for name in (methods or file.job.method.name).split(",")]
    jobs = variants(file, names, sweeps, runs)
    find_engine(engine)
    warned, finished = set(), count(1)

    def warn(warnings: list[str]) -> None:
        for warning in warnings:
            if warning not in warned:
                warned.add(warning)
                say(f"warning: {warning}", sys.stderr)

    def report(label: str, run: Trace) -> None:
        warn([f"{label}: {warning}" for warning in run.warnings])
        say(f"[{next(finished)}/{len(jobs) * runs}] {label}, seed {run.seed}: {run.status}", sys.stderr)

    for first, *_ in jobs.values():  # so that bad input is found before any run
        prepared = prepare(first)
        check_folder(out, prepared.files)
        warn(prepared.warnings + check_for_engine(engine, prepared))
    with on_dask(dask) if dask else nullcontext():
        results = comparison.compare(jobs, engine, workers=workers, on_run=report)
    write_files(out, tables.comparison_files(results, file.job.name))
    say(tables.summary_table(results))
    seeds = f"Medians over {runs} seeds" if runs > 1 else "One seed"
    say(f"\n{seeds}; error is the nodes' mean distance from the pooled fit. Plots and CSV: {out}")
