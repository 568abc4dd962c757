"""The commands for a fleet of devices: submit, status, watch, stop and collect."""

import json
import sys
from pathlib import Path
from threading import Event

from edgeopt.cli.guard import NO_MODEL
from edgeopt.cli.progress import fleet_table, progress
from edgeopt.cli.summary import announce, describe_job, exit_for
from edgeopt.cli.target import Target
from edgeopt.cli.terminal import say
from edgeopt.errors import EdgeoptError, listed
from edgeopt.fleet import operations
from edgeopt.fleet.console import Console
from edgeopt.fleet.operations import FleetSilent, FleetSnapshot
from edgeopt.fleet.outcome import Outcome
from edgeopt.job.auto import why_chosen
from edgeopt.job.files import load_job, naming
from edgeopt.job.prepare import prepare_for_fleet
from edgeopt.output.folder import check_folder, write_files, write_run
from edgeopt.output.result import build_result
from edgeopt.protocol.messages import Call, Order

STATUS_FORMAT = 1
WATCH_EVERY_S = 1.0


def submit(path: Path, settings: list[str], target: Target, detach: bool, out: Path) -> None:
    file = load_job(path, settings)
    with naming(path):
        job, warnings = prepare_for_fleet(target.with_nodes(file.job), file.folder)
    if not detach:
        check_folder(out, [])
    say(describe_job(job, warnings, why_chosen(file.job, None)) + "\n", sys.stderr)

    async def action(console: Console, interrupt: Event) -> tuple[Order, Outcome | None]:
        order = await operations.submit(console, job)
        if not detach:
            return order, await _follow(console, order, interrupt)
        absent = [name for name in job.names if name not in console.board.live()]
        waiting = f" It is waiting for {listed(absent)}." if absent else ""
        say(f"Submitted as run {order.run}.{waiting} Fetch the model with `edgeopt collect`.")
        return order, None

    order, outcome = target.operate(action)
    if outcome:
        exit_for(announce(write_run(out, order.job, outcome, "mqtt", warnings), out, warnings))


def collect(target: Target, as_json: bool, out: Path) -> None:
    check_folder(out, [])

    async def action(console: Console, interrupt: Event) -> tuple[Order, Outcome]:
        order = await operations.current_order(console)
        return order, await _follow(console, order, interrupt)

    order, outcome = target.operate(action)
    finished = write_run(out, order.job, outcome, "mqtt", [])
    if as_json:
        say(finished.result.model_dump_json())
    exit_for(finished if as_json else announce(finished, out, []))


def stop(target: Target, as_json: bool, out: Path | None) -> None:
    if out:
        check_folder(out, [])

    async def action(console: Console, interrupt: Event) -> tuple[Order, Outcome | None]:
        order = await operations.current_order(console)
        try:
            return order, await operations.stop(console, order)
        except FleetSilent:
            return order, None

    order, outcome = target.operate(action)
    if outcome is None or outcome.verdict.status is None:
        message = f"Run {order.run} is ended, with no model. A node that is off will drop it when it returns."
        say(
            json.dumps({"format": STATUS_FORMAT, "status": "stopped", "message": message})
            if as_json
            else message
        )
        return
    result = (
        write_run(out, order.job, outcome, "mqtt", []).result
        if out
        else build_result(order.job, outcome, "mqtt", [])
    )
    say(result.model_dump_json() if as_json else result.message)


def status(target: Target, as_json: bool, out: Path | None) -> None:
    async def action(console: Console, interrupt: Event) -> None:
        await console.roll_call()
        if not (seen := target.snapshot(console)).nodes:
            raise EdgeoptError(
                f'The fleet "{target.fleet}" has no node on this broker. Check --fleet, and the nodes\' logs.'
            )
        say(_as_json(console, seen) if as_json else f"{_headline(console)}\n{fleet_table(seen)}")
        _keep_status(target, console, out)

    target.operate(action)


def watch(target: Target, as_json: bool, out: Path | None) -> None:
    """Show the fleet live until its run ends. With no run under way, wait for one."""

    async def action(console: Console, interrupt: Event) -> None:
        board, watched = console.board, None
        await console.roll_call()
        with progress(interrupt, sys.stdout) as follow_options:
            while not interrupt.is_set():
                run, seen = board.current_run(), target.snapshot(console)
                watched = run if run and board.is_running(run) else watched
                if as_json:
                    say(_as_json(console, seen))
                elif follow_options.watch and sys.stdout.isatty():
                    follow_options.watch(seen)
                else:
                    say(f"{_headline(console)}\n{fleet_table(seen)}\n")
                if watched and not board.is_running(watched) and not board.anyone_busy(watched):
                    break
                await console.send(Call(id="0" * 8).to(board.topics.call))
                await console.wait(interrupt.is_set, WATCH_EVERY_S)
        if sys.stdout.isatty() and not as_json:
            say(f"{_headline(console)}\n{fleet_table(target.snapshot(console))}")
        _keep_status(target, console, out)

    target.operate(action)


async def _follow(console: Console, order: Order, interrupt: Event) -> Outcome:
    later = "The job stays with the fleet: `edgeopt collect` fetches its model, and `edgeopt stop` ends it."
    try:
        with progress(interrupt) as follow_options:
            outcome = await operations.follow(console, order, follow_options)
    except FleetSilent as error:
        raise FleetSilent(str(error) if order.ended else f"{error} {later}") from None
    if outcome is None:
        say(later, sys.stderr)
        sys.exit(NO_MODEL)
    return outcome


def _keep_status(target: Target, console: Console, out: Path | None) -> None:
    if out:
        write_files(out, {"status.json": _as_json(console, target.snapshot(console)) + "\n"})


def _headline(console: Console) -> str:
    board = console.board
    if not (run := board.current_run()):
        return "No job yet."
    return f'Job "{board.job_name(run)}", run {run}: {"under way" if board.is_running(run) else "ended"}.'


def _as_json(console: Console, seen: FleetSnapshot) -> str:
    board, run = console.board, console.board.current_run()
    nodes = {
        name: (node.presence.model_dump(exclude={"format", "life", "serial"}) if node.presence else {})
        | {"state": node.state, "silent_s": node.silent_s}
        for name, node in seen.nodes.items()
    }
    running = bool(run and board.is_running(run))
    facts = {
        "run": run,
        "job": run and board.job_name(run),
        "running": running,
        "waiting_for": seen.waiting_for,
    }
    return json.dumps({"format": STATUS_FORMAT, **facts, "nodes": nodes})
