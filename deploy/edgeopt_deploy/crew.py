"""Work on many devices at once. One that fails stops no other."""

import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from edgeopt.cli.terminal import say
from edgeopt.errors import EdgeoptError
from edgeopt_deploy.inventory import Inventory
from edgeopt_deploy.services import system_name
from edgeopt_deploy.ssh import Session, open_session
from edgeopt_deploy.sudo import Sudo

AT_ONCE = 16


@dataclass
class Report:
    """How it went on one device."""

    state: str
    details: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def failed(self) -> bool:
        return self.state in ("failed", "blocked")


class Crew:
    def __init__(self, inventory: Inventory) -> None:
        self._inventory, self._sudo = inventory, Sudo()
        self._terminal = threading.Lock()
        self._turns: dict[str, threading.Lock] = {}
        if inventory.ssh_config:
            inventory.local_file("ssh_config", str(inventory.ssh_config))

    def tell(self, name: str, text: str) -> None:
        with self._terminal:
            say(f"{name}: {text}", sys.stderr)

    @contextmanager
    def visit(self, name: str, destination: str, to_change: bool = False) -> Iterator[Session]:
        home, config = system_name(self._inventory.fleet, name), self._inventory.ssh_config
        with (
            self._turns.setdefault(destination, threading.Lock()),  # services of one device take turns
            open_session(destination, config, home, self._sudo) as session,
        ):
            if to_change:
                session.ask("lock")
            yield session

    def each(self, tasks: Mapping[str, Callable[[], Report]]) -> dict[str, Report]:
        reports: dict[str, Report] = {}
        places = threading.Semaphore(AT_ONCE)

        def work(name: str) -> None:
            with places:
                try:
                    reports[name] = tasks[name]()
                except Exception as error:
                    if "--debug" in sys.argv:
                        sys.excepthook(type(error), error, error.__traceback__)
                    unexpected = f"{type(error).__name__}: {error}. This is unexpected; --debug shows more."
                    reports[name] = Report(
                        "failed", [str(error) if isinstance(error, EdgeoptError) else unexpected]
                    )

        # Daemons, so that Ctrl-C ends the command at once. Each device then puts itself back.
        threads = [threading.Thread(target=work, args=[name], daemon=True) for name in tasks]
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive():  # each of its waits has its own deadline
                thread.join(0.1)
                with self._terminal:
                    self._sudo.ask_if_wanted()
        return {name: reports[name] for name in tasks}
