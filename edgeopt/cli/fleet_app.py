"""The options of the commands for a fleet of devices."""

from pathlib import Path
from typing import Annotated, Any

import typer

from edgeopt.cli.options import OUT, Debug, FleetName, JobPath, Json, Out, Settings, with_brokers

fleet_app = typer.Typer()
Detach = Annotated[bool, typer.Option("--detach", help="Return at once, and leave the job with the fleet.")]
MaybeOut = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Also write what there is to this folder.")
]


@fleet_app.command()
@with_brokers(required=True)
def submit(
    brokers: Any,
    job: JobPath,
    fleet: FleetName,
    detach: Detach = False,
    settings: Settings = None,
    out: Out = OUT,
    debug: Debug = False,
) -> None:
    """Give a job to a fleet of edgeopt-node services, and wait for its model."""
    from edgeopt.cli import operating

    operating.submit(job, settings or [], operating.Target(fleet, brokers), detach, out)


@fleet_app.command()
@with_brokers(required=True)
def status(
    brokers: Any, fleet: FleetName, as_json: Json = False, out: MaybeOut = None, debug: Debug = False
) -> None:
    """Show each node of a fleet, and whom it waits for."""
    from edgeopt.cli import operating

    operating.status(operating.Target(fleet, brokers), as_json, out)


@fleet_app.command()
@with_brokers(required=True)
def watch(
    brokers: Any, fleet: FleetName, as_json: Json = False, out: MaybeOut = None, debug: Debug = False
) -> None:
    """Show a fleet live, until its job ends."""
    from edgeopt.cli import operating

    operating.watch(operating.Target(fleet, brokers), as_json, out)


@fleet_app.command()
@with_brokers(required=True)
def stop(
    brokers: Any, fleet: FleetName, as_json: Json = False, out: MaybeOut = None, debug: Debug = False
) -> None:
    """End a fleet's job."""
    from edgeopt.cli import operating

    operating.stop(operating.Target(fleet, brokers), as_json, out)


@fleet_app.command()
@with_brokers(required=True)
def collect(
    brokers: Any, fleet: FleetName, as_json: Json = False, out: Out = OUT, debug: Debug = False
) -> None:
    """Fetch the model of a fleet's last job, waiting for it if need be."""
    from edgeopt.cli import operating

    operating.collect(operating.Target(fleet, brokers), as_json, out)
