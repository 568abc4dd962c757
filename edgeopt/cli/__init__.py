"""The `edgeopt` command."""

import os


def main() -> None:
    # Before numpy loads: with many small matrices, BLAS threads only fight over the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from edgeopt.cli.app import app

    app(prog_name="edgeopt")
