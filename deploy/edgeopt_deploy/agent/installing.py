"""Releases and data files. None of this touches the service that is running."""

import os
import shutil
import sys
import venv
import zipfile
from pathlib import Path

from .home import Home, write_record
from .system import SERVICE_USER, Refusal, account, apt_install, delete, digest, flush, must, run, write

LAUNCHER = "#!{python} -I\nfrom edgeopt.node.command import main\n\nmain()\n"
# The solve loads BLAS, which is what a wheel for the wrong processor fails on.
PROOF = "import numpy, edgeopt.node.command, edgeopt.node.service; numpy.linalg.solve(numpy.eye(2), [1, 2])"


def receive(home: Home, name: str, offset: int, content: bytes) -> None:
    home.folder.mkdir(parents=True, exist_ok=True)
    home.inbox.mkdir(0o700, exist_ok=True)
    with (home.inbox / name).open("ab" if offset else "wb") as file:
        file.write(content)


def unpack(home: Home, package: str) -> None:
    """Unzipping is all that these wheels need, and Raspberry Pi OS Lite may have no pip."""
    draft = home.packages / ".draft"
    delete(draft)
    with zipfile.ZipFile(home.inbox / package) as wheel:
        wanted = [name for name in wheel.namelist() if not (name.startswith("numpy/") and "/tests/" in name)]
        wheel.extractall(draft, wanted)
    (home.inbox / package).unlink()
    flush(draft)
    draft.rename(home.packages / package)


def build(home: Home, release: str, packages: list[str], system_numpy: bool) -> None:
    draft, folder = home.releases / ".draft", home.releases / release
    delete(draft)
    venv.create(draft, system_site_packages=system_numpy, symlinks=True)
    site = draft / f"lib/python{sys.version_info.major}.{sys.version_info.minor}/site-packages"
    for package in packages:  # linked, so that two releases cost little more than one
        shutil.copytree(home.packages / package, site, copy_function=os.link, dirs_exist_ok=True)
    write(draft / "bin/edgeopt-node", LAUNCHER.format(python=folder / "bin/python"), 0o755)
    write_record(draft / "release.json", {"packages": packages})
    flush(draft)
    draft.rename(folder)


def prove(home: Home, release: str) -> None:
    """This also compiles what a node imports, which its own user may not write."""
    python = home.releases / release / "bin/python"
    must("The release fails to import", python, "-I", "-c", PROOF, timeout_s=240)


def install_package(home: Home, package: str) -> None:
    had_user, added = account(package), apt_install(package)
    # Mosquitto's package makes a user of its name, which Debian 12's leaves behind when it is purged.
    home.take_on(installed=added, users=[package] if account(package) and not had_user else [])
    if "mosquitto" in added:  # Debian starts a broker of its own, which nobody asked for
        run("systemctl", "disable", "--now", "mosquitto.service")


def place_data(home: Home, path: str, sha256: str, user: str) -> None:
    source, target = home.inbox / "data", Path(path)
    if digest(source) != sha256:
        raise Refusal("The data file changed while it was sent. Run apply again.")
    # Minutes may have passed since the survey. A link that leads nowhere may lead to a disk that is not mounted.
    there = digest(target)
    if there not in (None, sha256, *home.notes().get("pushed", [])) or (target.is_symlink() and not there):
        raise Refusal(
            f"{path} holds something that deploy did not put there. Move it away, or remove `push`."
        )
    owner = "root" if user == SERVICE_USER else user  # the file is to outlast the service's user
    for folder in reversed(target.parents):
        if not folder.exists():
            folder.mkdir()
            shutil.chown(folder, owner)
    # Noted first and with the last one, so that the file is known as ours wherever this is cut off.
    home.note(pushed=[there, sha256])
    write(target, source, owner=owner)
    source.unlink()
