"""The disk that a node takes after an install and after an upgrade: python benchmarks/install_size.py

The device's own code installs each wheelhouse into a scratch folder. Nothing foreign is run, so every module is
compiled, which is more than a device does.
"""

import compileall
import sys
import tempfile
from pathlib import Path

from edgeopt_deploy.agent import installing
from edgeopt_deploy.agent.home import Home
from edgeopt_deploy.release import build_release
from edgeopt_deploy.wheelhouse import Platform, Wheelhouse

LIMIT_MB = 100
BOOKWORM_GLIBC = 36


def disk_mb(folder: Path) -> float:
    """As du counts: whole blocks, and a file with several links once."""
    stats = [path.lstat() for path in folder.rglob("*")]
    return sum({stat.st_ino: stat.st_blocks for stat in stats}.values()) * 512 / 1e6


def install(home: Home, release: str, wheels: dict[str, bytes]) -> float:
    for name, wheel in wheels.items():
        if not (home.packages / name).exists():
            installing.receive(home, name, 0, wheel)
            installing.unpack(home, name)
    installing.build(home, release, list(wheels), system_numpy=False)
    compileall.compile_dir(home.releases / release, quiet=2)
    return disk_mb(home.folder)


def main() -> None:
    release, largest = build_release(), 0.0
    print("| processor | sent, MB | installed, MB | with the release before, MB |\n|---|---|---|---|")
    for arch in ("aarch64", "x86_64", "armv7l"):
        platform = Platform(f"3.{sys.version_info.minor}", arch, BOOKWORM_GLIBC)
        wheels = Wheelhouse(release).wheels(platform, lambda text: print(text, file=sys.stderr))
        upgrade = {name.replace("edgeopt-", "next-"): wheel for name, wheel in wheels.items()}
        with tempfile.TemporaryDirectory() as root:
            home = Home("node", Path(root))
            one, two = install(home, "first", wheels), install(home, "second", upgrade)
        print(f"| {arch} | {sum(map(len, wheels.values())) / 1e6:.0f} | {one:.0f} | {two:.0f} |")
        largest = max(largest, two)
    sys.exit(largest >= LIMIT_MB)


if __name__ == "__main__":
    main()
