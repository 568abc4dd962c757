"""Install a release from the repository's history, and run its commands or today's."""

import os
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

import pytest
from filelock import FileLock
from support.processes import program

ROOT = Path(__file__).resolve().parents[2]


def call(*command, cwd, **environment):
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=isolated_environment() | environment,
        capture_output=True,
        text=True,
        timeout=150,
    )
    assert done.returncode == 0, f"{command} exited with {done.returncode}:\n{done.stdout}{done.stderr}"
    return done.stdout


def isolated_environment():
    """A PYTHONPATH could put today's source ahead of the release."""
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


@dataclass(frozen=True)
class Install:
    """Commands run as their installed scripts, since `python -m` would import from the working directory."""

    scripts: Path
    source: Path

    @property
    def node(self):
        return self.scripts / "edgeopt-node"

    def edgeopt(self, *arguments, cwd):
        return call(self.scripts / "edgeopt", *arguments, cwd=cwd)

    def python(self, *arguments, cwd, **environment):
        return call(self.scripts / "python", *arguments, cwd=cwd, **environment)


TODAY = Install(Path(sysconfig.get_path("scripts")), ROOT)


def installed(commit, folder):
    """Of the test workers that share `folder`, the first installs and the others wait."""
    git = program("git")
    if subprocess.run(
        [git, "cat-file", "-e", f"{commit}^{{commit}}"], cwd=ROOT, capture_output=True
    ).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"the release {commit} is not in this checkout's history: use a full clone"
        )
    release, finished = Install(folder / "venv/bin", folder / "source"), folder / "finished"
    with FileLock(folder.with_suffix(".lock")):
        if not finished.exists():
            shutil.rmtree(folder, ignore_errors=True)
            release.source.mkdir(parents=True)
            call(git, "archive", "--output", folder / "source.tar", commit, cwd=ROOT)
            call("tar", "-xf", folder / "source.tar", cwd=release.source)
            call(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=folder)
            # Borrowing today's dependencies is quick, and gives both sides one numpy. It does not bring the
            # editable install along. pip fetches only what the release needs and today's venv lacks.
            (packages,) = folder.glob("venv/lib/*/site-packages")
            (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
            release.python("-m", "pip", "install", "--no-build-isolation", release.source, cwd=folder)
            finished.touch()
    return release
