"""The last thing that a command prints: each device, and how it went."""

import json
import sys
from dataclasses import asdict
from pathlib import Path

from edgeopt.cli.terminal import say, wrapped
from edgeopt.errors import EdgeoptError, listed
from edgeopt.output.folder import write_files
from edgeopt_deploy.crew import Report


def conclude(reports: dict[str, Report], out: Path | None, then: str = "") -> None:
    name_width = max(map(len, reports)) + 2
    indent = name_width + max(len(report.state) for report in reports.values()) + 2
    say("", sys.stderr)
    for name, report in reports.items():
        lines = [*report.details, *(f"warning: {warning}" for warning in report.warnings)] or [""]
        for place, line in enumerate(lines):
            start = "" if place else name.ljust(name_width) + report.state
            say(wrapped((start.ljust(indent) + line).rstrip(), indent))
    if out:
        devices = {name: asdict(report) for name, report in reports.items()}
        write_files(out, {"deploy.json": json.dumps({"format": 1, "devices": devices}, indent=2) + "\n"})
    if failed := [name for name, report in reports.items() if report.failed]:
        raise EdgeoptError(f"{listed(failed)} failed. Mend what is named above, and run this again.")
    if then:
        say("\n" + wrapped(then))
