"""The `edgeopt` command."""

import os
import sys


def main() -> None:
    # Before numpy loads: with many small matrices, BLAS threads only fight over the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from edgeopt.cli.app import app
    except ModuleNotFoundError as error:
        sys.exit(
            f"error: {error.name} is not installed, so only edgeopt-node runs here. Install edgeopt without --no-deps."
        )

    app(prog_name="edgeopt")
