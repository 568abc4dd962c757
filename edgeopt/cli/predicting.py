"""The predict command."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from edgeopt.cli.terminal import say
from edgeopt.core.arrays import Array
from edgeopt.core.stopping import Status
from edgeopt.model import FittedModel, load_model
from edgeopt.output.spreadsheet import as_csv


def predict(model_path: Path, data_path: Path) -> None:
    model = load_model(model_path)
    columns = _columns(model, model.scores(data_path))
    if model.status not in (None, Status.CONVERGED, Status.COMPLETED):
        say(f"warning: {model_path} is from a run that ended as {model.status}, not converged.", sys.stderr)
    if empty := columns["prediction"].count(None):
        unseen = ", or have a level that it never saw" if model.categories else ""
        say(
            f"warning: {empty:,} rows lack a value that the model needs{unseen}, and get no prediction.",
            sys.stderr,
        )
    say(as_csv(columns).removesuffix("\n"))


def _columns(model: FittedModel, scores: Array) -> dict[str, list[Any]]:
    columns, chances = {"prediction": model.decide(scores)}, model.chances(scores)
    if chances is not None and model.loss == "softmax":
        columns["probability"] = chances.max(axis=1)
        columns |= {
            f"probability_{label}": own for label, own in zip(model.classes or (), chances.T, strict=True)
        }
    elif chances is not None:
        columns["probability"] = chances[:, -1]
    known = ~np.isnan(scores.reshape(len(scores), -1)).any(axis=1)
    return {
        name: np.where(known, values.astype(object), np.array(None)).tolist()
        for name, values in columns.items()
    }
