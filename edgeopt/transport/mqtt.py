"""A Connection over aiomqtt: MQTT 3.1.1 at QoS 0, since the protocols above repair losses themselves."""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress

import aiomqtt

from edgeopt.transport.address import PASSWORD_VARIABLE, Address
from edgeopt.transport.packets import Packets
from edgeopt.transport.port import Connection, Message, TransportError

ANSWER_S = 4.0
KEEPALIVE_S = 8  # also paho's limit on a TLS handshake
RETURN_EVERY_S = 2.0
SHARING_WITHOUT_DELAY = 50

# paho logs every packet, and its failures reach us as exceptions anyway.
_quiet = logging.Logger("mqtt", logging.CRITICAL)


class MqttConnection:
    def __init__(self, client: aiomqtt.Client, address: Address) -> None:
        self._client = client
        self._address = address
        self._packets = Packets(client)
        self._keepalive_s = client._client.keepalive

    async def subscribe(self, filters: Sequence[str]) -> None:
        if filters:
            with self._in_use():
                await self._client.subscribe([(topic, 0) for topic in filters])

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        if filters:
            with self._in_use():
                await self._client.unsubscribe(list(filters))

    async def publish(self, message: Message) -> None:
        # On a slow link a write may take long. One that is dead fails the keep-alive.
        if not await self._packets.send(message, within_s=self._keepalive_s):
            raise self._lost()

    async def messages(self) -> AsyncIterator[Message]:
        while message := await self._packets.receive():
            yield message
        raise self._lost()

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        try:
            yield
        except aiomqtt.MqttError as error:
            raise self._lost() from error

    def _lost(self) -> TransportError:
        return TransportError(f"The connection to the broker at {self._address} was lost.")


@asynccontextmanager
async def connect(
    addresses: Sequence[Address], will: Message | None = None, sharing: int = 1
) -> AsyncIterator[Connection]:
    """Connect to the first broker that answers, and hang up as soon as an earlier one does.

    Otherwise nodes that started at different times could stay on different brokers for good. `sharing` is the
    number of connections on this event loop: the more there are, the longer each may wait for its turn.
    """
    failures = []
    for place, address in enumerate(addresses):
        try:
            client = await _open(address, will, max(1, sharing // SHARING_WITHOUT_DELAY))
        except TransportError as error:
            failures.append(str(error))
            continue
        scout = asyncio.create_task(_hang_up_for(addresses[:place], client))
        try:
            yield MqttConnection(client, address)
            return
        finally:
            scout.cancel()
            await _close(client)
            await asyncio.wait([scout])
    raise TransportError(" ".join(failures))


async def _hang_up_for(better: Sequence[Address], client: aiomqtt.Client) -> None:
    # A cancellation may be swallowed in a connect, so the loop does not rely on one.
    while better and not client._disconnected.done():
        await asyncio.sleep(RETURN_EVERY_S)
        for address in better:
            with suppress(TransportError):
                await _close(await _open(address, None))
                await _close(client)
                return


async def _open(address: Address, will: Message | None, slowness: int = 1) -> aiomqtt.Client:
    # A new client each time: a reused one believes it is connected to a broker that refused it.
    client = aiomqtt.Client(
        address.host,
        address.port,
        username=address.username,
        password=address.password,
        tls_context=address.tls,
        identifier=f"edgeopt-{os.urandom(7).hex()}",  # two clients with one id evict each other for ever
        will=will and aiomqtt.Will(will.topic, will.payload, retain=will.retain),
        logger=_quiet,
        timeout=ANSWER_S * slowness,
        keepalive=min(KEEPALIVE_S * slowness, 0xFFFF),
        max_queued_incoming_messages=1,  # of those that come unasked, before `Packets` takes over
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    try:
        return await client.__aenter__()
    except BaseException as error:
        await _close(client)
        if isinstance(error, aiomqtt.MqttError):
            raise TransportError(f"The broker at {address} {_why(address, error)}") from error
        raise


async def _close(client: aiomqtt.Client) -> None:
    """Disconnect, and close the socket.

    aiomqtt leaves that of a failed or cancelled connect open, and has no public way to close it.
    """
    connected = client._connected
    if connected.done() and not connected.cancelled() and not connected.exception():
        with suppress(aiomqtt.MqttError):
            await client.__aexit__(None, None, None)
    await asyncio.sleep(0)  # lets callbacks that still name the socket run first
    client._client._sock_close()
    if client._disconnected.done() and not client._disconnected.cancelled():
        client._disconnected.exception()  # or asyncio prints it as never retrieved


def _why(address: Address, error: aiomqtt.MqttError) -> str:
    cause = str(error).split(" (_ssl")[0]
    if isinstance(error, aiomqtt.MqttCodeError):
        who = (
            f'the user "{address.username}" or its password'
            if address.username
            else "a client with no password"
        )
        return f"refused {who} ({cause}). A password comes from a password file, or from {PASSWORD_VARIABLE}."
    if "CERTIFICATE_VERIFY_FAILED" in cause:
        cause = cause.partition("verify failed: ")[2].rstrip(".")
        if "mismatch" in cause:
            return f"has a certificate for another host name ({cause}). Use the name that it was made for."
        if "expired" in cause or "not yet valid" in cause:
            return (
                f"has a certificate that is out of date by this machine's clock ({cause}). Check the clock."
            )
        return f"has an untrusted certificate ({cause}). Give the file of the CA that signed it."
    if "refused" in cause or "not known" in cause or "unreachable" in cause:
        return f"does not answer ({cause}). Check its address, and that it is running."
    other = (
        "has TLS on this port, and whether it wants a client certificate"
        if address.tls
        else "does not want TLS"
    )
    return f"does not answer ({cause}). Check its address, that it is running, and that it {other}."
