"""What each command of `edgeopt deploy` does, in outline."""

from pathlib import Path

from edgeopt.cli.terminal import say, wrapped
from edgeopt_deploy import removing, rendering
from edgeopt_deploy.applying import Choices as Choices
from edgeopt_deploy.applying import Deployment
from edgeopt_deploy.inventory import load_inventory
from edgeopt_deploy.summary import conclude
from edgeopt_deploy.vault import locked


def plan(file: Path, choices: Choices, out: Path | None) -> None:
    conclude(Deployment(load_inventory(file), choices).plan(), out)


def apply(file: Path, choices: Choices, out: Path | None) -> None:
    inventory = load_inventory(file)
    with locked(inventory):
        reports = Deployment(inventory, choices).apply()
    first = all(report.state == "installed" for report in reports.values())
    then = f"Keep a copy of {inventory.secrets}, which holds the fleet's keys. Next: edgeopt submit JOB.toml {file}"
    conclude(reports, out, then if first else "")


def rollback(file: Path, choices: Choices, out: Path | None) -> None:
    inventory = load_inventory(file)
    with locked(inventory):
        conclude(Deployment(inventory, choices).rollback(), out)


def revoke(file: Path, names: list[str], out: Path | None) -> None:
    inventory = load_inventory(file)
    with locked(inventory):
        conclude(Deployment(inventory, Choices([])).revoke(names), out)


def remove(file: Path, only: list[str], out: Path | None) -> None:
    inventory = load_inventory(file)
    with locked(inventory):
        conclude(removing.remove(inventory, only), out)


def logs(file: Path, name: str, lines: int) -> None:
    for line in removing.logs(load_inventory(file), name, lines):
        say(line)


def render(file: Path, out: Path) -> None:
    inventory = load_inventory(file)
    with locked(inventory):
        rendering.render(inventory, out)
    say(
        wrapped(
            f"Wrote the files of the broker and of each node to {out}. They hold secrets from {inventory.secrets}."
        )
    )
