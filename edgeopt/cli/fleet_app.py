"""The options of the fleet commands: submit, status, watch, stop and collect. operating.py implements them."""

from pathlib import Path
from typing import Annotated, Any

import typer

from edgeopt.cli.options import OUT, Debug, FleetName, JobPath, Json, Out, Settings, with_brokers

fleet_app = typer.Typer()
with_broker = with_brokers("With --fleet, in place of FLEET.toml.")
Inventory = Annotated[
    Path | None, typer.Argument(metavar="FLEET.toml", help="The inventory of a fleet that was deployed.")
]
Detach = Annotated[bool, typer.Option("--detach", help="Return at once, and leave the job with the fleet.")]
MaybeOut = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Also write what there is to this folder.")
]


@fleet_app.command()
@with_broker
def submit(
    brokers: Any,
    job: JobPath,
    inventory: Inventory = None,
    fleet: FleetName = None,
    detach: Detach = False,
    settings: Settings = None,
    out: Out = OUT,
    debug: Debug = False,
) -> None:
    """Give a job to a fleet of edgeopt-node services, and wait for its model."""
    from edgeopt.cli import operating, target

    operating.submit(job, settings or [], target.find_target(inventory, fleet, brokers), detach, out)


@fleet_app.command()
@with_broker
def status(
    brokers: Any,
    inventory: Inventory = None,
    fleet: FleetName = None,
    as_json: Json = False,
    out: MaybeOut = None,
    debug: Debug = False,
) -> None:
    """Show each node of a fleet, and whom it waits for."""
    from edgeopt.cli import operating, target

    operating.status(target.find_target(inventory, fleet, brokers), as_json, out)


@fleet_app.command()
@with_broker
def watch(
    brokers: Any,
    inventory: Inventory = None,
    fleet: FleetName = None,
    as_json: Json = False,
    out: MaybeOut = None,
    debug: Debug = False,
) -> None:
    """Show a fleet live, until its job ends."""
    from edgeopt.cli import operating, target

    operating.watch(target.find_target(inventory, fleet, brokers), as_json, out)


@fleet_app.command()
@with_broker
def stop(
    brokers: Any,
    inventory: Inventory = None,
    fleet: FleetName = None,
    as_json: Json = False,
    out: MaybeOut = None,
    debug: Debug = False,
) -> None:
    """End a fleet's job."""
    from edgeopt.cli import operating, target

    operating.stop(target.find_target(inventory, fleet, brokers), as_json, out)


@fleet_app.command()
@with_broker
def collect(
    brokers: Any,
    inventory: Inventory = None,
    fleet: FleetName = None,
    as_json: Json = False,
    out: Out = OUT,
    debug: Debug = False,
) -> None:
    """Fetch the model of a fleet's last job, waiting for it if need be."""
    from edgeopt.cli import operating, target

    operating.collect(target.find_target(inventory, fleet, brokers), as_json, out)
