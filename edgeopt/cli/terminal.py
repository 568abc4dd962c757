"""Text and logs for a terminal."""

import logging
import re
import shutil
import sys
import textwrap
from typing import Any, TextIO

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def plain(text: str) -> str:
    """Escape control characters, so that text from users cannot send escape sequences to the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def wrapped(text: str, indent: int = 0) -> str:
    """Break lines between words on a terminal. Elsewhere a message stays on one line, for grep."""
    if not sys.stdout.isatty():
        return text
    width = shutil.get_terminal_size().columns
    return textwrap.fill(
        text, width, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )


def say(text: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    print(plain(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def configure_logs(debug: bool) -> None:
    import structlog

    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("%H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(colors=False, sort_keys=False, pad_level=False),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.DEBUG if debug else logging.INFO),
        logger_factory=lambda *_: _StderrLogger(),
    )


class _StderrLogger:
    """A logger that looks up `sys.stderr` for each line, since the live display replaces it for a while."""

    def __getattr__(self, level: str) -> Any:
        return lambda line: say(line, sys.stderr)
