"""One actor for each node, each with its own connection to a real broker."""

import asyncio
import secrets
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, suppress
from dataclasses import replace

import structlog

from edgeopt.actors import ActorFailed, Restart, Supervisor
from edgeopt.core.objective import Shard
from edgeopt.core.stopping import Status
from edgeopt.engines.engine import Controls, Outcome, gather
from edgeopt.job.prepare import Fleet
from edgeopt.node.actor import NodeActor
from edgeopt.node.protocol import RoundProtocol, Timing
from edgeopt.node.topics import Topics
from edgeopt.transport import mqtt
from edgeopt.transport.address import Address
from edgeopt.transport.broker import local_broker
from edgeopt.transport.port import Connection, TransportError

FLEET_NAME = "local"
WATCH_EVERY_S = 0.1
# Multiplications in a Hessian and its solve. Past this, a step is worth a thread.
HEAVY_WORK = 5e7

log = structlog.get_logger()


def run(fleet: Fleet, controls: Controls) -> Outcome:
    # aiomqtt needs the selector loop, which is not the default on Windows.
    with _broker(controls) as address, asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(LocalFleet(fleet, address, controls).run())


@contextmanager
def _broker(controls: Controls) -> Iterator[Address]:
    if controls.broker:
        yield controls.broker
        return
    with local_broker() as broker:
        log.info("broker started", kind=broker.kind, address=str(broker.address))
        yield broker.address


class LocalFleet:
    def __init__(self, fleet: Fleet, address: Address, controls: Controls) -> None:
        self._fleet = fleet
        self._address = address
        self._controls = controls
        self._run_id = secrets.token_hex(4)
        self._topics = Topics(FLEET_NAME, self._run_id, fleet.plan.names)
        self._timing = Timing(**fleet.job.timing.model_dump())
        self._protocols = [
            RoundProtocol(fleet.plan, node, shard, self._topics, self._timing, controls.observe)
            for node, shard in enumerate(fleet.shards)
        ]
        self._node_done = asyncio.Event()

    async def run(self) -> Outcome:
        await mqtt.probe(self._address, f"edgeopt-{self._run_id}", self._topics.topic(0, "probe"))
        log.info("run started", nodes=len(self._protocols), topics=f"edgeopt/{FLEET_NAME}/+/{self._run_id}/#")
        restart = Restart(
            on=(TransportError,), longest_delay_s=2, give_up_after_s=self._timing.forget_after_s
        )
        try:
            async with Supervisor(restart) as supervisor:
                for name, protocol, shard in zip(
                    self._fleet.plan.names, self._protocols, self._fleet.shards, strict=True
                ):
                    supervisor.start(
                        NodeActor(name, protocol, self._connect, _heavy(shard), self._node_done.set)
                    )
                await self._watch()
        except ActorFailed as failure:
            if not isinstance(failure.__cause__, TransportError):
                raise
            cut_off = [self._fleet.plan.names.index(failure.name)]
            return replace(self._outcome(Status.PARTITIONED), missing=cut_off, trouble=str(failure.__cause__))
        if gave_up := next((protocol for protocol in self._protocols if protocol.gave_up_on), None):
            return replace(self._outcome(Status.PARTITIONED), missing=sorted(gave_up.gave_up_on))
        return self._outcome(Status.STOPPED)

    def _connect(self, name: str) -> AbstractAsyncContextManager[Connection]:
        return mqtt.connect(self._address, f"edgeopt-{self._run_id}-{self._fleet.plan.names.index(name)}")

    async def _watch(self) -> None:
        """The nodes end the run by themselves, and every wait of theirs has a deadline."""
        while not self._controls.stop.is_set() and not all(protocol.done for protocol in self._protocols):
            with suppress(TimeoutError):
                async with asyncio.timeout(WATCH_EVERY_S):
                    await self._node_done.wait()
            self._node_done.clear()
            self._controls.watch(self._outcome(None))

    def _outcome(self, otherwise: Status | None) -> Outcome:
        solvers = [protocol.solver for protocol in self._protocols]
        status = next((solver.status for solver in solvers if solver.status), otherwise)
        return gather(solvers, [protocol.traffic for protocol in self._protocols], status)


def _heavy(shard: Shard) -> bool:
    rows, features = shard.rows.shape
    return (rows + features) * (features + 10) ** 2 > HEAVY_WORK
