"""A Dask cluster as joblib's back end."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version

from joblib import parallel_config

from edgeopt.errors import EdgeoptError, InputError

PATIENCE_S = 10


@contextmanager
def on_dask(address: str) -> Iterator[None]:
    """Send the runs that start in here to the cluster of this scheduler."""
    try:
        distributed = import_module("distributed")
    except ModuleNotFoundError:
        raise InputError(
            "--dask: Dask is not installed. Install edgeopt with its extra, edgeopt[dask]."
        ) from None
    try:
        client = distributed.Client(address, timeout=PATIENCE_S)
    except ValueError as error:
        raise InputError(f"--dask {address}: {error}. Write it as tcp://HOST:PORT.") from None
    except OSError:
        raise EdgeoptError(
            f"--dask {address}: no scheduler answers there. Start one: dask scheduler."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=PATIENCE_S)
            releases = client.run(version, "edgeopt", on_error="return")
        except TimeoutError:
            raise EdgeoptError(
                f"--dask {address}: it has no worker. Start one: dask worker {address}."
            ) from None
        for worker, release in releases.items():
            if release != (own := version("edgeopt")):  # it might give other numbers
                raise EdgeoptError(f"--dask: the worker {worker} lacks edgeopt {own}. Install that there.")
        with parallel_config(backend="dask"):
            yield
