import os
import shutil
import subprocess
import sys
from pathlib import Path

# Many small solves: BLAS threads only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from support.devices import Site
from support.processes import started_broker

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("EDGEOPT_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set EDGEOPT_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def mosquitto():
    with started_broker("mosquitto") as address:
        yield address


@pytest.fixture(scope="session")
def amqtt():
    with started_broker("amqtt") as address:
        yield address


@pytest.fixture(params=["mosquitto", "amqtt"])
def broker(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


@pytest.fixture(scope="session")
def plugin_folder(tmp_path_factory):
    """The example method and objective, installed as a user would, into a folder of their own."""
    folder = tmp_path_factory.mktemp("plugin")
    sources = [shutil.copytree(ROOT / "examples" / name, folder / name) for name in ("heavy_ball", "locate")]
    options = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--target", folder / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, *sources], check=True)
    return folder / "site"


@pytest.fixture
def plugged_in(plugin_folder, monkeypatch):
    monkeypatch.syspath_prepend(plugin_folder)
