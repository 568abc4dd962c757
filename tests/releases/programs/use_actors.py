"""The names of docs/actors.md."""

import asyncio

from common import raised, show

from edgeopt.actors import Actor, ActorFailed, Mailbox, MailboxClosed, Restart, Supervisor


class Divider(Actor[int]):
    def __init__(self, name, log):
        super().__init__(name, capacity=2)
        self.log = log

    async def receive(self, message):
        self.log.append([self.name, 12 // message])


class Holder(Divider):
    """Never ends by itself, so it is cancelled after the grace period."""

    async def run(self):
        try:
            async for message in self.mailbox:
                await self.receive(message)
            await asyncio.Event().wait()
        finally:
            self.log.append([self.name, "stopped"])


async def failure_of(awaitable, kind):
    try:
        await awaitable
    except kind:
        return True
    return False


async def mailboxes():
    mailbox = Mailbox(capacity=2)
    await mailbox.put(message="a")
    show("offer", mailbox.offer("b"), mailbox.offer("c"), len(mailbox), mailbox.closed)
    show("put waits", await failure_of(asyncio.wait_for(mailbox.put("c"), 0.01), TimeoutError))
    mailbox.close()
    await mailbox.wait_closed()
    show("closed", mailbox.closed, raised(MailboxClosed, mailbox.offer, "d"))
    show("put when closed", await failure_of(mailbox.put("d"), MailboxClosed))
    show("the rest", await mailbox.get(), [message async for message in mailbox])
    show("get when empty", await failure_of(mailbox.get(), MailboxClosed))
    roomy = Actor("plain").mailbox
    show("default capacity", sum(roomy.offer(number) for number in range(200)))


async def restarts():
    usual = Restart()
    show("delays", usual.first_delay_s, usual.longest_delay_s, usual.recovered_after_s, usual.give_up_after_s)
    show("other defaults", usual.on == (Exception,), usual.quiet)
    log, restart = [], Restart(on=(ZeroDivisionError,), first_delay_s=0.001, quiet=True)
    async with Supervisor(restart=restart, seed=1) as supervisor:
        divider = supervisor.start(actor=Divider("divider", log))
        for number in (1, 0, 2, 3, 4, 6):
            await divider.mailbox.put(number)
    show("only the message in hand is lost", log)


async def stopping():
    log = []
    async with Supervisor(grace_s=0.05) as supervisor:
        for name in ("first", "second"):
            await supervisor.start(Holder(name, log)).mailbox.put(4)
    show("the last started stops first", log)


async def giving_up():
    for label, restart in {
        "another error": Restart(on=(KeyError,), quiet=True),
        "out of time": Restart(give_up_after_s=0, quiet=True),
    }.items():
        try:
            async with Supervisor(restart) as supervisor:
                await supervisor.start(Divider("doomed", [])).mailbox.put(0)
                await asyncio.Event().wait()
        except ActorFailed as error:
            show(label, error.name, type(error.__cause__).__name__)


if __name__ == "__main__":
    for part in (mailboxes, restarts, stopping, giving_up):
        asyncio.run(asyncio.wait_for(part(), 60))
