"""Programs, files, users and packages of the device."""

import hashlib
import os
import pwd
import shutil
import subprocess
import tempfile
from pathlib import Path

SERVICE_USER = "edgeopt"
OUR_USER = "made by edgeopt deploy"
APT_S = 420


class Refusal(Exception):
    """Its text is for the user."""


def run(*command: str | Path, timeout_s: float = 60) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=timeout_s
        )
    except FileNotFoundError:
        return subprocess.CompletedProcess(command, 127, "", f"{command[0]} is not installed")
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 124, "", f"{command[0]} did not end in {timeout_s} s")


def must(failure: str, *command: str | Path, timeout_s: float = 60) -> None:
    if (done := run(*command, timeout_s=timeout_s)).returncode:
        cause = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
        raise Refusal(f"{failure} ({cause}).")


def digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write(path: Path, content: str | Path, mode: int = 0o644, owner: str | None = None) -> None:
    """Write a text, or a copy of a file: whole or not at all, even through a power cut."""
    handle, draft = tempfile.mkstemp(prefix=".edgeopt-", dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            if isinstance(content, Path):
                with content.open("rb") as source:
                    shutil.copyfileobj(source, file)
            else:
                file.write(content.encode())
            file.flush()
            if owner:
                account = pwd.getpwnam(owner)
                os.fchown(handle, account.pw_uid, account.pw_gid)
            os.fchmod(handle, mode)
            os.fsync(handle)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)


def flush(folder: Path) -> None:
    must("The disk does not take what was written", "sync", "--file-system", folder, timeout_s=240)


def delete(path: Path) -> None:
    """Renamed first, so that a folder is never found half deleted under its own name."""
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
        return
    doomed = path.with_name(f".deleted-{path.name}")
    shutil.rmtree(doomed, ignore_errors=True)
    try:
        path = path.rename(doomed)
    finally:  # on a full disk, even a rename may fail
        shutil.rmtree(path)


def account(user: str) -> pwd.struct_passwd | None:
    try:
        return pwd.getpwnam(user)
    except KeyError:
        return None


def add_service_user() -> None:
    if not account(SERVICE_USER):
        options = ["--system", "--user-group", "--home-dir=/nonexistent", "--shell=/usr/sbin/nologin"]
        must("The service's user cannot be made", "useradd", *options, "--comment", OUR_USER, SERVICE_USER)


def drop_service_user() -> None:
    own, units = account(SERVICE_USER), Path("/etc/systemd/system").glob("edgeopt-*.service")
    needed = any(f"\nUser={SERVICE_USER}\n" in unit.read_text() for unit in units if unit.is_file())
    if own and own.pw_gecos == OUR_USER and not needed:
        drop_user(SERVICE_USER)


def drop_user(user: str) -> None:
    if account(user):
        must(f'The user "{user}" cannot be deleted', "userdel", user)
    run("groupdel", user)  # userdel takes the group along only where login.defs says so


def apt_install(package: str) -> list[str]:
    """Return all that came with it."""
    before = _installed()
    command = [
        "apt-get",
        "-o",
        "DPkg::Lock::Timeout=120",
        "install",
        "-qy",
        "--no-install-recommends",
        package,
    ]
    if run(*command, timeout_s=APT_S).returncode:  # a fresh image has no package lists, or stale ones
        run("apt-get", "update", "-q", timeout_s=APT_S)
        failure = f"apt cannot install {package}. Give the device a network, or install it there yourself"
        must(failure, *command, timeout_s=APT_S)
    return sorted(_installed() - before)


def _installed() -> set[str]:
    lines = run("dpkg-query", "--show", "--showformat=${db:Status-Status} ${Package}\n").stdout.splitlines()
    return {line.split()[1] for line in lines if line.startswith("installed ")}
