"""The predict command."""

import sys
from pathlib import Path

from edgeopt.cli.terminal import say
from edgeopt.core.stopping import Status
from edgeopt.data import read_features
from edgeopt.model import load_model
from edgeopt.output.spreadsheet import as_csv


def predict(model_path: Path, data_path: Path) -> None:
    model = load_model(model_path)
    columns = model.predict(
        read_features(data_path, model.features, model.missing, model.decimal, model.decimal_seen)
    )
    if model.status not in (None, Status.CONVERGED, Status.COMPLETED):
        say(f"warning: {model_path} is from a run that ended as {model.status}, not converged.", sys.stderr)
    if empty := columns["prediction"].count(None):
        say(f"warning: {empty:,} rows lack a value that the model needs, and get no prediction.", sys.stderr)
    say(as_csv(columns).removesuffix("\n"))
