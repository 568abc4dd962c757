"""Error and signal handling: a command that fails ends with one message and an exit status."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event

from edgeopt.cli.terminal import configure_logs, say
from edgeopt.errors import EdgeoptError, InputError

FAILED, BAD_INPUT, NO_MODEL = 1, 2, 3


@contextmanager
def guarded() -> Iterator[None]:
    debug = "--debug" in sys.argv  # it may stand before the command or after it
    try:
        configure_logs(debug)
        yield
        sys.stdout.flush()
    except BrokenPipeError:  # as in `edgeopt predict ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        say("Stopped.", sys.stderr)
        sys.exit(NO_MODEL)
    except Exception as error:
        if debug:
            raise
        unexpected = f"{type(error).__name__}: {error}. This is unexpected; --debug shows where it happened."
        if isinstance(error, MemoryError):
            unexpected = "The job does not fit in memory. Use fewer nodes, rows or features."
        say(f"error: {error if isinstance(error, EdgeoptError) else unexpected}", sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)


@contextmanager
def stop_on_signal() -> Iterator[Event]:
    """The first Ctrl-C or SIGTERM asks for an orderly stop. The second interrupts."""
    stop = Event()

    def handle(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
