"""Runs a loopback broker until standard input closes, as it does even when the parent is killed."""

import asyncio
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path


def run_mosquitto(program: str, port: int) -> int:
    # Without set_tcp_nodelay, a ring makes 25 rounds a second rather than hundreds.
    settings = f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\nlog_type error\n"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mosquitto.conf")
        path.write_text(settings)
        with subprocess.Popen([program, "-c", path], stdin=subprocess.DEVNULL) as broker:
            _when_parent_ends(broker.kill)
    return broker.returncode


async def run_amqtt(port: int) -> None:
    from amqtt.broker import Broker

    _when_parent_ends(lambda: os._exit(0))
    settings = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await Broker(settings).start()
    await asyncio.Event().wait()


def _when_parent_ends(action: Callable[[], None]) -> None:
    def watch() -> None:
        os.read(0, 1)
        action()

    threading.Thread(target=watch, daemon=True).start()


if __name__ == "__main__":
    port, mosquitto = int(sys.argv[1]), sys.argv[2]
    sys.exit(run_mosquitto(mosquitto, port) if mosquitto else asyncio.run(run_amqtt(port)))
