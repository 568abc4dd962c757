"""The port over aiomqtt: MQTT 3.1.1 at QoS 0, since the round protocol repairs losses itself."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

import aiomqtt

from edgeopt.transport.address import PASSWORD_VARIABLE, Address
from edgeopt.transport.port import Connection, Message, TransportError

ANSWER_S = 4.0
KEEPALIVE_S = 20
QUEUE_LENGTH = 10_000

# paho logs every packet, and its failures reach us as exceptions anyway.
_quiet = logging.Logger("mqtt", logging.CRITICAL)


class MqttConnection:
    def __init__(self, client: aiomqtt.Client, address: Address) -> None:
        self._client = client
        self._address = address

    async def subscribe(self, filters: Sequence[str]) -> None:
        await self._client.subscribe([(topic, 0) for topic in filters])

    async def publish(self, message: Message) -> None:
        await self._client.publish(message.topic, message.payload)

    async def messages(self) -> AsyncIterator[Message]:
        try:
            async for message in self._client.messages:
                assert isinstance(message.payload, bytes)
                yield Message(message.topic.value, message.payload)
        except aiomqtt.MqttError as error:
            raise _lost(self._address) from error


@asynccontextmanager
async def connect(address: Address, client_id: str) -> AsyncIterator[Connection]:
    # A new client each time: a reused one believes it is connected to a broker that refused it.
    client = aiomqtt.Client(
        address.host,
        address.port,
        username=address.username,
        password=address.password,
        identifier=client_id,
        logger=_quiet,
        timeout=ANSWER_S,
        keepalive=KEEPALIVE_S,
        max_queued_incoming_messages=QUEUE_LENGTH,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    try:
        try:
            await client.__aenter__()
        except aiomqtt.MqttError as error:
            raise _unreachable(address, error) from error
        yield MqttConnection(client, address)
    except aiomqtt.MqttError as error:
        raise _lost(address) from error
    finally:
        # Also after a failed or cancelled connect, whose socket aiomqtt would leave open.
        await _close(client)


async def probe(address: Address, client_id: str, topic: str) -> None:
    """Send a message to ourselves: a broker acknowledges what its ACL denies, so nothing less will do."""
    async with connect(address, client_id) as connection:
        await connection.subscribe([topic])
        with suppress(TimeoutError):
            async with asyncio.timeout(ANSWER_S):
                for _ in range(20):  # one may be lost
                    await connection.publish(Message(topic, b"probe"))
                async for message in connection.messages():
                    if message.topic == topic:
                        return
    raise TransportError(
        f"The broker at {address} passed on nothing sent to {topic}. Check that its ACL allows it."
    )


async def _close(client: aiomqtt.Client) -> None:
    if client._connected.done() and not client._connected.cancelled() and not client._connected.exception():
        with suppress(aiomqtt.MqttError):
            await client.__aexit__(None, None, None)
    await asyncio.sleep(0)  # lets callbacks that still name the socket run first
    client._client._sock_close()
    if client._disconnected.done() and not client._disconnected.cancelled():
        client._disconnected.exception()  # or asyncio prints it as never retrieved


def _lost(address: Address) -> TransportError:
    return TransportError(f"The connection to the broker at {address} was lost.")


def _unreachable(address: Address, error: aiomqtt.MqttError) -> TransportError:
    if isinstance(error, aiomqtt.MqttCodeError):
        return TransportError(
            f"The broker at {address} refused the connection ({error}). "
            f"Give the user as mqtt://USER@HOST, and the password in {PASSWORD_VARIABLE}."
        )
    return TransportError(
        f"The broker at {address} does not answer ({error}). Check its address, and that it is running."
    )
