"""Progress on stderr: a live table on a terminal, and a log line now and then elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import structlog
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from edgeopt.cli.terminal import plain, say
from edgeopt.engines.engine import Outcome

LOG_EVERY_S = 2.0
DRAW_EVERY_S = 0.08
MOST_ROWS = 12

Watch = Callable[[Outcome], None]


@contextmanager
def progress(names: Sequence[str]) -> Iterator[Watch]:
    if not sys.stderr.isatty():
        yield _with_warnings(_at_most_every(LOG_EVERY_S, _log))
        return
    with Live(
        console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False
    ) as live:
        draw = _at_most_every(
            DRAW_EVERY_S, lambda outcome: live.update(_display(names, outcome), refresh=True)
        )
        yield _with_warnings(draw)


def _with_warnings(watch: Watch) -> Watch:
    shown: list[str] = []

    def warning(outcome: Outcome) -> None:
        for text in outcome.warnings[len(shown) :]:
            say(f"warning: {text}", sys.stderr)
            shown.append(text)
        watch(outcome)

    return warning


def _at_most_every(seconds: float, watch: Watch) -> Watch:
    due = time.monotonic()

    def throttled(outcome: Outcome) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + seconds
            watch(outcome)

    return throttled


def _figures(outcome: Outcome) -> dict[str, object]:
    figures: dict[str, object] = {"round": int(outcome.rounds.min())}
    if outcome.history and (last := outcome.history[-1]).round:
        figures |= {"gradient": f"{last.gradient_norm:.1e}", "disagreement": f"{last.disagreement:.1e}"}
    return figures


def _log(outcome: Outcome) -> None:
    structlog.get_logger().info("progress", **_figures(outcome))


def _display(names: Sequence[str], outcome: Outcome) -> Group:
    table = Table(box=None, header_style="dim")
    for column in ("node", "round", "sent", "lost", "first weight"):
        table.add_column(column, justify="left" if column == "node" else "right")
    for node, name in enumerate(names[:MOST_ROWS]):
        counts = outcome.rounds[node], outcome.messages_sent[node], outcome.messages_lost[node]
        table.add_row(Text(plain(name)), *(f"{count:,}" for count in counts), f"{outcome.x[node, 0]:#.8g}")
    if len(names) > MOST_ROWS:
        table.add_row(f"and {len(names) - MOST_ROWS:,} more")
    return Group(
        table, Text(" " + "   ".join(f"{key} {value}" for key, value in _figures(outcome).items()), "bold")
    )
