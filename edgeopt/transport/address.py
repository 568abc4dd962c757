"""Where a broker is, and who we are to it."""

import os
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from edgeopt.errors import InputError

PASSWORD_VARIABLE = "EDGEOPT_PASSWORD"


@dataclass(frozen=True)
class Address:
    host: str
    port: int = 1883
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"mqtt://{host}:{self.port}"


def parse_address(url: str) -> Address:
    # No error repeats the URL, which may hold a password.
    form = "Write it as mqtt://HOST:PORT or mqtt://USER@HOST:PORT."
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise InputError(f"--broker: the host or the port is not valid. {form}") from None
    if parts.password is not None:
        raise InputError(
            f"--broker: other users can read a password in a URL. Put it in {PASSWORD_VARIABLE}."
        )
    if parts.scheme != "mqtt":
        raise InputError(f'--broker: the scheme "{parts.scheme}" is not supported. {form}')
    if not parts.hostname or port == 0 or parts.path.strip("/") or parts.query or parts.fragment:
        raise InputError(f"--broker: this is not a broker's address. {form}")
    username = unquote(parts.username) if parts.username else None
    return Address(parts.hostname, port or 1883, username, os.environ.get(PASSWORD_VARIABLE))
