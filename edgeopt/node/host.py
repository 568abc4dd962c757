"""What a node needs of its machine, beside a network and a disk: a clock and a processor."""

import asyncio
import ctypes
import gc
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

from edgeopt.node.effects import Work

M_ARENA_MAX = -8  # of glibc's malloc.h


class Host:
    def now(self) -> float:
        """Monotonic seconds. A board has no wall clock at boot, so nothing uses one."""
        return self._loop.time()

    @cached_property
    def _loop(self) -> asyncio.AbstractEventLoop:
        """Kept, since finding it takes a system call."""
        return asyncio.get_running_loop()

    def on_loop(self, moment: float) -> float:
        """Return the event loop's time for one of `now`'s."""
        return moment

    def is_quick(self, work: Work) -> bool:
        """Whether it may be done on the event loop."""
        return not work.heavy

    def start(self, work: Work, finished: Callable[[Any], None]) -> None:
        loop = self._loop

        def compute() -> None:
            result = work.attempt()
            with suppress(RuntimeError):  # the loop has ended
                loop.call_soon_threadsafe(finished, result)

        # A daemon, so that a long step does not hold up a shutdown.
        threading.Thread(target=compute, daemon=True).start()

    def tidy(self) -> None:
        """The node has read its rows or ended a job, and needs less memory than it did."""

    def rest_until(self, moment: float | None) -> None:
        """The rounds need nothing before then. A real board just stays on."""


class DedicatedHost(Host):
    """A host whose process runs this node alone. It gives unused memory back to a small board."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None)
        if hasattr(self._libc, "malloc_trim"):
            self._libc.mallopt(M_ARENA_MAX, 1)  # or each thread keeps a heap of its own

    def tidy(self) -> None:
        gc.collect()  # a solver's generator refers to the solver, and so holds its rows
        if hasattr(self._libc, "malloc_trim"):
            self._libc.malloc_trim(0)
