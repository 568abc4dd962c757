"""Debian's ARM Pythons under qemu: the device's own code installs the wheelhouse, and the node joins x86 nodes."""

import json
import os
from pathlib import Path

import pytest
from support import rendered
from support.devices import NODE
from support.fleets import assert_fit_of
from support.machines import IMAGES, call
from support.processes import edgeopt, program, read_json, wait_for

import edgeopt_deploy
from edgeopt_deploy.release import build_release
from edgeopt_deploy.wheelhouse import Platform, Wheelhouse

pytestmark = [
    pytest.mark.images,
    pytest.mark.timeout(600),
    pytest.mark.skipif(not IMAGES, reason="see make test-devices"),
]
AGENT = f"import sys; sys.path.append({str(Path(edgeopt_deploy.__file__).parent)!r})\n"
LOOK = AGENT + "import json; from agent import facts; print(json.dumps(facts.machine()))"
INSTALL = (
    AGENT
    + """
from pathlib import Path
from agent import home, installing

own = home.Home("arm", Path(sys.argv[1]))
packages = [path.name for path in own.inbox.iterdir()]
for package in packages:
    installing.unpack(own, package)
installing.build(own, "release", packages, system_numpy=sys.argv[2] == "True")
"""
)


@pytest.mark.parametrize(
    ("image", "qemu", "arch"), [("arm64", "aarch64", "aarch64"), ("armhf", "arm", "armv7l")]
)
def test_an_arm_node_joins_x86_nodes_and_reaches_the_same_model(site, monkeypatch, image, qemu, arch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(site.folder / "cache"))
    root = Path(IMAGES, image)
    # No package's script has run there, so BLAS is not yet linked where the loader looks.
    libraries = os.pathsep.join(
        str(path) for name in ("blas", "lapack") for path in root.glob(f"usr/lib/*/{name}")
    )
    emulated = [program(f"qemu-{qemu}-static"), "-L", root, "-E", f"LD_LIBRARY_PATH={libraries}"]
    facts = json.loads(call(*emulated, root / "usr/bin/python3", "-IBc", LOOK))
    platform = Platform(facts["python"], facts["arch"], facts["glibc"])
    assert platform.arch == arch
    home = site.folder / "opt/arm"
    (home / "inbox").mkdir(parents=True)
    for name, wheel in Wheelhouse(build_release()).wheels(platform, print).items():
        (home / "inbox" / name).write_bytes(wheel)
    call(*emulated, root / "usr/bin/python3", "-IBc", INSTALL, site.folder, platform.numpy_from_apt)

    rendered.render(site)
    rendered.start_broker(site)
    programs = home / "releases/release/bin"
    rendered.start_node(site, "n0", [*emulated, programs / "python", "-I", programs / "edgeopt-node"])
    for name in site.names[1:]:
        rendered.start_node(site, name, NODE)
    wait_for(lambda: site.log("n0"), "the ARM node", 240)
    site.wait_until_up(site.names)
    done = edgeopt("submit", site.job(), "fleet.toml", cwd=site.folder)
    assert done.returncode == 0, done.stdout + done.stderr + site.log("n0")
    site.assert_right()
    own = wait_for(
        lambda: (site.folder / "n0/model.json").exists() and read_json(site.folder / "n0/model.json"),
        "its model",
    )
    assert_fit_of(
        [site.folder / f"{name}.csv" for name in site.names], "squared", own["weights"], own["intercept"]
    )
