"""The options of `edgeopt deploy`. Each command imports its work only when it runs, which keeps --help quick."""

from pathlib import Path
from typing import Annotated

import typer

from edgeopt.cli.guard import guarded
from edgeopt.cli.options import OUT, Debug, Out

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Install and run a fleet on devices that you can ssh into.",
)
File = Annotated[Path, typer.Argument(metavar="FLEET.toml", help="The broker and the devices.")]
Only = Annotated[list[str] | None, typer.Option(metavar="A,B", help="These nodes alone. Repeatable.")]
Summary = Annotated[Path | None, typer.Option(metavar="DIR", help="Also write the summary, as deploy.json.")]
Wait = Annotated[
    int,
    typer.Option(
        metavar="SECONDS", min=1, max=600, help="How long a node may take to show up on the broker."
    ),
]
DuringJob = Annotated[bool, typer.Option("--during-job", help="Restart nodes even while a job is under way.")]
TakeOver = Annotated[bool, typer.Option("--take-over", help="Replace the secrets of an earlier deployment.")]


@app.command()
def plan(
    file: File, only: Only = None, take_over: TakeOver = False, out: Summary = None, debug: Debug = False
) -> None:
    """Look at each device, and say what apply would change."""
    with guarded():
        from edgeopt_deploy import commands

        commands.plan(file, commands.Choices(only or [], take_over=take_over), out)


@app.command()
def apply(
    file: File,
    only: Only = None,
    wait: Wait = 60,
    during_job: DuringJob = False,
    take_over: TakeOver = False,
    out: Summary = None,
    debug: Debug = False,
) -> None:
    """Install or update the broker and the nodes."""
    with guarded():
        from edgeopt_deploy import commands

        commands.apply(file, commands.Choices(only or [], wait, during_job, take_over), out)


@app.command()
def rollback(
    file: File,
    only: Only = None,
    wait: Wait = 60,
    during_job: DuringJob = False,
    out: Summary = None,
    debug: Debug = False,
) -> None:
    """Put the nodes back on the release that they ran before."""
    with guarded():
        from edgeopt_deploy import commands

        commands.rollback(file, commands.Choices(only or [], wait, during_job), out)


@app.command()
def remove(file: File, only: Only = None, out: Summary = None, debug: Debug = False) -> None:
    """Take edgeopt off the devices. Data files stay."""
    with guarded():
        from edgeopt_deploy import commands

        commands.remove(file, only or [], out)


@app.command()
def revoke(
    file: File,
    names: Annotated[list[str], typer.Argument(metavar="NODE...", help="Or operator.")],
    out: Summary = None,
    debug: Debug = False,
) -> None:
    """Shut a lost device out, by replacing its password."""
    with guarded():
        from edgeopt_deploy import commands

        commands.revoke(file, names, out)


@app.command()
def logs(
    file: File,
    name: Annotated[str, typer.Argument(metavar="NODE", help="Or broker.")],
    lines: Annotated[int, typer.Option(metavar="N", min=1, max=100_000, help="How many.")] = 50,
    debug: Debug = False,
) -> None:
    """Print the end of a node's log."""
    with guarded():
        from edgeopt_deploy import commands

        commands.logs(file, name, lines)


@app.command()
def render(file: File, out: Out = OUT / "deploy", debug: Debug = False) -> None:
    """Write every device's files to a folder, and touch no device."""
    with guarded():
        from edgeopt_deploy import commands

        commands.render(file, out)
