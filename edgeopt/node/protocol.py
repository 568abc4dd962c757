"""The round protocol: one node's solver, joined to messages. It does no I/O and reads no clock.

The rules:

1. In an exchange a node sends its value, then waits for those neighbours that the seed does not
   rule out. It stops waiting for one that is heard in a later exchange, and for all at the deadline.
2. A value that missed its round stands in for the next one that is missing, once. So a slow
   neighbour still counts.
3. In a sum every node sends its part to the adder, which publishes the total. Nothing
   stands in for those, or in an exchange that insists. A node that waits `forget_after_s`
   gives up, and names whom it waited for.
4. A waiting node asks again for what it lacks, ever more seldom. Any message may be lost or repeated.
5. A total proves that every node is past all earlier slots, so nobody will ask for those again.

The driver calls `compute` whenever `poll` says so, and `receive` with every message.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.counts import ADDER
from edgeopt.core.objective import Shard
from edgeopt.core.plan import Plan
from edgeopt.core.requests import Arrivals, Exchange, Handover, NextRound, Request, Sum
from edgeopt.core.solver import Observe, Solver
from edgeopt.core.stopping import LONGEST_GAP
from edgeopt.node import wire
from edgeopt.node.inbox import Inbox
from edgeopt.node.outbox import Outbox, Traffic
from edgeopt.node.topics import Topics
from edgeopt.node.wire import Kind, Slot
from edgeopt.transport.port import Message

# A large value gets this long to cross before it is asked for again.
TRANSIT_S_PER_VALUE = 4e-6


@dataclass(frozen=True)
class Timing:
    period_s: float
    deadline_s: float
    forget_after_s: float


@dataclass(frozen=True)
class Poll:
    """Send these. Then compute if `ready`, or else poll again at the next message or at `wake_at`."""

    send: list[Message] = field(default_factory=list)
    ready: bool = False
    wake_at: float = math.inf


@dataclass
class Wait:
    slot: Slot
    senders: set[int]
    patience_s: float
    optional: bool  # the node may go on without it
    since: float | None = None  # set by the first poll, so that time spent computing does not count
    ask_at: float = math.inf


class RoundProtocol:
    def __init__(
        self,
        plan: Plan,
        node: int,
        shard: Shard,
        topics: Topics,
        timing: Timing,
        observe: Observe | None = None,
    ) -> None:
        self.node = node
        self.solver = Solver(plan, range(node, node + 1), [shard], observe)
        self.traffic = Traffic()
        self.done = False
        self.gave_up_on: set[int] = set()
        self._neighbours = plan.graph.neighbours(node)
        self.filters = topics.filters(node, self._neighbours)
        self._topics = topics
        self._timing = timing
        self._inbox = Inbox()
        self._outbox = Outbox(node, topics, self.traffic)
        self._request: Request | None = None
        self._wait: Wait | None = None
        self._sums = 0
        self._round_began = -math.inf

    def receive(self, message: Message) -> list[Message]:
        """Take a message, and return those that answer it."""
        sender = self._topics.sender(message.topic, self.node)
        try:
            frame = wire.decode(message.payload)
        except wire.Malformed:
            frame = None
        if sender is None or frame is None or frame.slot.round > self.solver.round + LONGEST_GAP:
            self.traffic.messages_rejected += 1
        elif frame.ask:
            return self._outbox.repeat(frame.slot, sender)
        elif sender != self.node:
            self._inbox.add(sender, frame)
        return []

    def poll(self, now: float) -> Poll:
        if self.done:
            return Poll()
        if isinstance(self._request, NextRound):
            due = self._round_began + self._timing.period_s
            if now < due:
                return Poll(wake_at=due)
            self._round_began = now
        return self._poll_wait(self._wait, now) if self._wait else Poll(ready=True)

    def compute(self) -> list[Message]:
        """Answer the solver's request and run it to its next. This may take long."""
        with np.errstate(all="ignore"):
            answer, send = self._finish()
            self._request, self._wait = self.solver.resume(answer), None
        self.done = self._request is None
        return send + self._begin()

    def waiting_for(self) -> set[int]:
        return self._inbox.missing(self._wait.slot, self._wait.senders) if self._wait else set()

    def _poll_wait(self, wait: Wait, now: float) -> Poll:
        if wait.since is None:
            wait.since, wait.ask_at = now, now + wait.patience_s
        missing, optional = self.waiting_for(), wait.optional
        if optional:
            missing = {sender for sender in missing if not self._inbox.has_passed(sender, wait.slot)}
        deadline = wait.since + (self._timing.deadline_s if optional else self._timing.forget_after_s)
        if not missing or (optional and now >= deadline):
            return Poll(ready=True)
        if now >= deadline:
            self.done, self.gave_up_on = True, missing
            return Poll()
        asks = []
        if now >= wait.ask_at:
            asks = [ask for sender in sorted(missing) for ask in self._outbox.ask(wait.slot, sender)]
            wait.ask_at = now + max(wait.patience_s, min((now - wait.since) / 4, self._timing.deadline_s))
        return Poll(asks, wake_at=min(wait.ask_at, deadline))

    def _begin(self) -> list[Message]:
        match self._request:
            case Exchange() as exchange:
                return self._begin_exchange(exchange)
            case Sum() as total:
                return self._begin_sum(total.parts[0])
            case Handover(values=[values], receivers=[receivers], sources=[sources]):
                return self._begin_handover(values, receivers, sources)
        return []

    def _begin_exchange(self, exchange: Exchange) -> list[Message]:
        slot, peers = Slot(Kind.ROUND, self.solver.round, exchange.step), self.solver.links.peer
        self._expect(
            slot, set(peers[exchange.expected].tolist()), exchange.values.shape[1], not exchange.insist
        )
        ends = np.flatnonzero(exchange.sending).tolist()
        send = self._outbox.send(slot, exchange.values[0]) if ends and not exchange.per_link else []
        for end in ends:
            if exchange.per_link:
                send = send + self._outbox.send(slot, exchange.values[end], self._neighbours[end])
            if exchange.repeats[end]:
                send = send + self._outbox.copy(slot, self._neighbours[end]) * exchange.repeats[end]
        return send

    def _begin_handover(self, values: Array, receivers: list[int], sources: list[int]) -> list[Message]:
        slot = Slot(Kind.ROWS, self.solver.round, 0)
        self._expect(slot, set(sources), len(values))
        return [message for receiver in receivers for message in self._outbox.send(slot, values, receiver)]

    def _begin_sum(self, part: Array) -> list[Message]:
        self._sums += 1
        slot = Slot(Kind.PART, self.solver.round, self._sums)
        if self.node == ADDER:
            self._expect(slot, set(range(self.solver.plan.graph.size)) - {ADDER}, len(part))
            return []
        self._expect(slot._replace(kind=Kind.TOTAL), {ADDER}, len(part))
        return self._outbox.send(slot, part, ADDER)

    def _expect(self, slot: Slot, senders: set[int], size: int, optional: bool = False) -> None:
        self._wait = Wait(slot, senders, self._timing.deadline_s / 20 + size * TRANSIT_S_PER_VALUE, optional)

    def _finish(self) -> tuple[Any, list[Message]]:
        match self._request, self._wait:
            case Exchange() as exchange, Wait(slot=slot):
                return self._finish_exchange(exchange, slot), []
            case Sum() as total, Wait(slot=slot):
                return self._finish_sum(total, slot)
            case Handover(), Wait(slot=slot):
                return [self._inbox.close(slot)], []
        return None, []

    def _finish_exchange(self, exchange: Exchange, slot: Slot) -> Arrivals:
        came, width = self._inbox.close(slot), exchange.values.shape[1]
        arrivals = Arrivals(np.zeros((len(self._neighbours), width)), np.zeros(len(self._neighbours), bool))
        for end, sender in enumerate(self._neighbours):
            if exchange.expected[end]:
                values = came[sender] if sender in came else self._inbox.take_late(sender, slot)
                if values is not None and len(values) == width:
                    arrivals.values[end], arrivals.arrived[end] = values, True
            if sender in came or not exchange.expected[end]:
                self._inbox.settle(sender, slot)
        return arrivals

    def _finish_sum(self, request: Sum, slot: Slot) -> tuple[Array, list[Message]]:
        came = self._inbox.close(slot)
        self._outbox.clear()
        if self.node != ADDER:
            return came[ADDER], []
        parts = [request.parts[0], *(came[sender] for sender in sorted(came))]
        total = request.then(request.add.reduce(parts))
        return total, self._outbox.send(slot._replace(kind=Kind.TOTAL), total) if came else []
