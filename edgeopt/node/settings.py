"""NODE.toml: who a node is, and where its broker and its data are."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from edgeopt.job.files import naming, read_toml
from edgeopt.job.paths import placed
from edgeopt.job.schema import Name, Section
from edgeopt.job.validation import validate
from edgeopt.transport.address import Address, Credentials, parse_addresses


class NodeFile(Section):
    format: Literal[1] = Field(1, description="1, or upgrade edgeopt")
    name: Name = Field(description="this node's name, of 1 to 200 characters")
    fleet: Name = Field(description="its fleet's name, of 1 to 200 characters")
    broker: str | Annotated[list[str], Field(min_length=1)] = Field(
        description="a URL, or a list of them", repr=False
    )
    data: str = Field(min_length=1, description="the path of this node's data file")
    state_dir: str = "state"
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


@dataclass(frozen=True)
class Settings:
    name: str
    fleet: str
    brokers: list[Address]
    data: Path
    state_dir: Path


def load_settings(path: Path) -> Settings:
    folder, table = path.parent.absolute(), read_toml(path)
    with naming(path):
        file = validate(NodeFile, table)
        files = {key: placed(folder, text) for key, text in file if key.endswith("_file") and text}
        urls = [file.broker] if isinstance(file.broker, str) else file.broker
        brokers = parse_addresses(urls, Credentials(file.username, **files), default_user=file.name)
    return Settings(file.name, file.fleet, brokers, placed(folder, file.data), placed(folder, file.state_dir))
