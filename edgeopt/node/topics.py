"""edgeopt/FLEET/SENDER/RUN/WHAT[/RECEIVER]. The sender comes early, so an ACL can confine a node to its own."""

from collections.abc import Iterable, Sequence
from urllib.parse import quote


def level(name: str) -> str:
    """Keep a name as text: unescaped, / + and # mean something to a broker."""
    return quote(name, safe="")


class Topics:
    """Senders go by name. Receivers go by their number in the job, which is shorter."""

    def __init__(self, fleet: str, run: str, names: Sequence[str]) -> None:
        self._anyone = f"edgeopt/{level(fleet)}/+/{run}"
        self._roots = [f"edgeopt/{level(fleet)}/{level(name)}/{run}" for name in names]
        self._senders = {root: node for node, root in enumerate(self._roots)}

    def topic(self, sender: int, what: str, receiver: int | None = None) -> str:
        return f"{self._roots[sender]}/{what}" + ("" if receiver is None else f"/{receiver}")

    def filters(self, node: int, neighbours: Iterable[int]) -> list[str]:
        return [
            f"{self._anyone}/+/{node}",
            f"{self._anyone}/total",
            *(self.topic(n, "round") for n in neighbours),
        ]

    def sender(self, topic: str, receiver: int) -> int | None:
        """Return who sent a message, or None unless it is of this run and meant for `receiver`."""
        levels = topic.split("/")
        if len(levels) < 5 or levels[5:] not in ([], [str(receiver)]):
            return None
        return self._senders.get("/".join(levels[:4]))
