"""What `edgeopt-node` puts off loading must still work when it is needed."""

import subprocess
import sys

SCRIPT = """
import sys
from edgeopt.node.imports import defer
defer("urllib.request")
defer("importlib.metadata", "entry_points")
import urllib.request, edgeopt.node.service
from edgeopt.job.plugins import plugged_names
from importlib.util import find_spec
assert find_spec("urllib.request").origin.endswith("request.py")
print(sorted({"http.client", "zipfile"} & sys.modules.keys()))
print(urllib.request.Request("http://127.0.0.1/a").host, "deploy" in plugged_names("edgeopt.commands"))
import importlib.metadata
print(importlib.metadata.version("edgeopt") == edgeopt.__version__)
"""


def test_a_deferred_module_loads_at_its_first_use():
    environment = {"PYDANTIC_DISABLE_PLUGINS": "1"}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["[]", "127.0.0.1 True", "True"], done.stderr
