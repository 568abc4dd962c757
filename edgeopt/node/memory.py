"""A host whose process is the node's alone, and which gives unused memory back to a small board."""

import ctypes
import gc

from edgeopt.node.host import Host

M_ARENA_MAX = -8  # of glibc's malloc.h


class SoleHost(Host):
    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None)
        if hasattr(self._libc, "malloc_trim"):
            self._libc.mallopt(M_ARENA_MAX, 1)  # or each thread keeps a heap of its own

    def tidy(self) -> None:
        gc.collect()  # a solver's generator refers to the solver, and so holds its rows
        if hasattr(self._libc, "malloc_trim"):
            self._libc.malloc_trim(0)
