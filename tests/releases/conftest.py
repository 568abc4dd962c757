import os

import pytest

from . import RELEASES
from .installing import installed


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:  # each worker has a folder inside the run's
        folder = folder.parent
    return installed(request.param, folder / f"release-{request.param}")
