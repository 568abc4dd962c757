"""Two actors count words. One of them crashes on a bad line, is restarted, and carries on."""

import asyncio
from collections import Counter

from edgeopt.actors import Actor, Supervisor


class Tally(Actor[str]):
    def __init__(self) -> None:
        super().__init__("tally")
        self.counts: Counter[str] = Counter()

    async def receive(self, word: str) -> None:
        self.counts[word] += 1


class Splitter(Actor[bytes]):
    def __init__(self, tally: Tally) -> None:
        super().__init__("splitter", capacity=2)
        self.tally = tally

    async def receive(self, line: bytes) -> None:
        for word in line.decode().split():
            await self.tally.mailbox.put(word)


async def main() -> None:
    # Actors stop in reverse order, so the tally is still there for the splitter's last words.
    async with Supervisor() as supervisor:
        tally = supervisor.start(Tally())
        splitter = supervisor.start(Splitter(tally))
        for line in [b"to be or", b"\xff is no text", b"not to be"]:
            await splitter.mailbox.put(line)
    print(dict(tally.counts))


if __name__ == "__main__":
    asyncio.run(main())
