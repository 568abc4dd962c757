"""The devices' sudo password. It is asked for once, and reaches a device only on sudo's standard input."""

import getpass
import os
import sys
import threading
from contextlib import suppress

from edgeopt.errors import EdgeoptError

VARIABLE = "EDGEOPT_SUDO_PASSWORD"
TYPING_S = 240.0  # sudo itself waits for five minutes


class Sudo:
    def __init__(self) -> None:
        self.wanted_by: str | None = None
        self._password = os.environ.get(VARIABLE)
        self._answered = threading.Event()
        if self._password or not (sys.stdin and sys.stdin.isatty()):
            self._answered.set()

    def password(self, destination: str) -> str:
        self.wanted_by = self.wanted_by or destination
        if not (self._answered.wait(TYPING_S) and self._password):
            raise EdgeoptError(f"sudo wants a password. Type it at a terminal, or put it in {VARIABLE}.")
        return self._password.splitlines()[0]

    def ask_if_wanted(self) -> None:
        """For the main thread: only there does Ctrl-C leave the terminal as it was."""
        if self.wanted_by and not self._answered.is_set():
            with suppress(EOFError):
                self._password = getpass.getpass(f"sudo password on {self.wanted_by} and the others: ")
            self._answered.set()
