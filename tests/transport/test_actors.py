import asyncio
import subprocess
import sys
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import pytest

from edgeopt.actors import Actor, ActorFailed, Mailbox, MailboxClosed, Restart, Supervisor


class Recorder(Actor):
    def __init__(self, name, record):
        super().__init__(name)
        self.record = record

    async def run(self):
        await super().run()
        self.record.append(f"{self.name} stopped")

    async def receive(self, message):
        if isinstance(message, Exception):
            raise message
        self.record.append(message)


async def test_a_full_mailbox_makes_senders_wait_and_keeps_order():
    mailbox = Mailbox(2)
    assert [mailbox.offer(n) for n in range(3)] == [True, True, False]
    sender = asyncio.create_task(mailbox.put(3))
    await asyncio.sleep(0)
    assert not sender.done()
    assert await mailbox.get() == 0
    await sender
    mailbox.close()
    assert [message async for message in mailbox] == [1, 3]


async def test_closing_wakes_those_who_wait():
    empty, full = Mailbox(1), Mailbox(1)
    full.offer(0)
    waiting = asyncio.gather(empty.get(), full.put(1), return_exceptions=True)
    await asyncio.sleep(0)
    empty.close()
    full.close()
    assert [type(error) for error in await waiting] == [MailboxClosed, MailboxClosed]


async def test_many_senders_and_receivers_lose_nothing():
    mailbox = Mailbox(1)
    taken = await asyncio.gather(*(mailbox.get() for _ in range(50)), *(mailbox.put(n) for n in range(50)))
    assert sorted(taken[:50]) == list(range(50))


async def test_actors_finish_their_mail_and_stop_in_reverse_order():
    record = []
    async with Supervisor() as supervisor:
        first, _ = supervisor.start(Recorder("a", record)), supervisor.start(Recorder("b", record))
        for message in [1, ValueError(), 2, ValueError(), ValueError(), 3]:
            await first.mailbox.put(message)
    assert [entry for entry in record if isinstance(entry, int)] == [1, 2, 3]
    assert [entry for entry in record if isinstance(entry, str)] == ["b stopped", "a stopped"]


async def test_restarts_back_off_and_end():
    births = []

    class Doomed(Actor):
        async def run(self):
            births.append(asyncio.get_running_loop().time())
            raise OSError("no luck")

    with pytest.raises(ActorFailed, match="doomed") as failure:
        async with Supervisor(Restart(first_delay_s=0.02, give_up_after_s=0.5)) as supervisor:
            supervisor.start(Doomed("doomed"))
            await asyncio.Event().wait()
    assert isinstance(failure.value.__cause__, OSError)
    assert len(births) > 1
    assert all(later - earlier >= 0.0099 * 2**n for n, (earlier, later) in enumerate(pairwise(births)))


async def test_an_error_that_earns_no_restart_stops_everyone():
    record = []
    with pytest.raises(ActorFailed, match="KeyError"):
        async with Supervisor(Restart(on=(OSError,))) as supervisor:
            supervisor.start(Recorder("a", record))
            await supervisor.start(Recorder("b", record)).mailbox.put(KeyError())
            await asyncio.Event().wait()
    assert record == ["a stopped"]


async def test_stopping_does_not_depend_on_one_cancellation():
    class Stubborn(Actor):
        async def run(self):
            for _ in range(3):
                with suppress(asyncio.CancelledError):
                    await asyncio.Event().wait()

    async with Supervisor(grace_s=0.01) as supervisor:
        supervisor.start(Stubborn("stubborn"))
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_cancelling_the_owner_stops_its_actors():
    record = []
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0.01), Supervisor() as supervisor:
            supervisor.start(Recorder("a", record))
            await asyncio.Event().wait()
    assert record == ["a stopped"]


def test_the_example():
    example = Path(__file__).parents[2] / "examples" / "word_count.py"
    output = subprocess.run([sys.executable, example], capture_output=True, text=True, check=True).stdout
    assert "{'to': 2, 'be': 2, 'or': 1, 'not': 1}" in output
