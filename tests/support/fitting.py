"""Run `edgeopt fit` in this process."""

from typer.testing import CliRunner

from edgeopt.cli.app import app
from edgeopt.model import load_model


def fitted(path, folder, *flags):
    done = CliRunner().invoke(app, ["fit", str(path), "--engine", "array", "--out", str(folder), *flags])
    assert done.exit_code == 0, done.stderr
    return load_model(folder / "model.json")
