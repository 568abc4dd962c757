"""A release: the installed edgeopt, packed as a wheel that asks only for what a node needs."""

import base64
import hashlib
import io
import re
import zipfile
from dataclasses import dataclass, field
from importlib.metadata import requires
from pathlib import Path

import edgeopt

NODE_PACKAGES = ("numpy", "aiomqtt", "paho-mqtt", "pydantic", "structlog")


@dataclass(frozen=True)
class Release:
    id: str  # the version and a digest of the code, since two installs of one version may differ
    requirements: dict[str, str]
    file_name: str
    wheel: bytes = field(repr=False)


def build_release() -> Release:
    root, version = Path(edgeopt.__file__).parent, edgeopt.__version__
    declared = {re.split(r"[^\w-]", line)[0]: line for line in requires("edgeopt") or ()}
    requirements = {name: declared[name] for name in NODE_PACKAGES}
    info = f"edgeopt-{version}.dist-info"
    metadata = ["Metadata-Version: 2.1", "Name: edgeopt", f"Version: {version}", "Requires-Python: >=3.11"]
    metadata += [f"Requires-Dist: {line}" for line in requirements.values()]
    files = {
        # A checkout on Windows may have other line ends, and is still the same release.
        path.relative_to(root.parent).as_posix(): path.read_bytes().replace(b"\r\n", b"\n")
        for path in root.rglob("*.py")
    } | {
        f"{info}/METADATA": "\n".join([*metadata, ""]).encode(),
        f"{info}/WHEEL": b"Wheel-Version: 1.0\nGenerator: edgeopt\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": b"[console_scripts]\nedgeopt-node = edgeopt.node.command:main\n",
    }
    record = "".join(f"{name},sha256={_digest(data)},{len(data)}\n" for name, data in sorted(files.items()))
    files[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()
    digest = hashlib.sha256(record.encode()).hexdigest()[:10]
    return Release(f"{version}+{digest}", requirements, f"edgeopt-{version}-py3-none-any.whl", zipped(files))


def zipped(files: dict[str, bytes]) -> bytes:
    """With no dates, so that the same files give the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in sorted(files.items()):
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
