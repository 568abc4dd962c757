"""The predict command."""

import io
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from edgeopt.cli.terminal import say
from edgeopt.core.arrays import Array
from edgeopt.core.status import Status
from edgeopt.errors import InputError
from edgeopt.model import FittedModel, load_model
from edgeopt.output.spreadsheet import as_csv

_KEYS = (
    "data.decimal",
    "data.encoding",
    "data.missing",
    "data.rename",
    "data.row_names",
    "data.sheet",
    "data.valid",
    "data.bad_rows",
)


def predict(model_path: Path, data_path: Path, settings: Sequence[str] = ()) -> None:
    model, reading = load_model(model_path), _reading(settings)
    model = _with_rules(model, reading)
    columns = _columns(model, model.scores(data_path, warn=_warn, strays_missing=True, **reading))
    if model.status not in (None, Status.CONVERGED, Status.COMPLETED):
        _warn(f"{model_path} is from a run that ended as {model.status}, not converged.")
    if empty := columns["prediction"].count(None):
        unseen = ", or have a level that it never saw" if model.categories else ""
        _warn(f"{empty:,} rows lack a value that the model needs{unseen}, and get no prediction.")
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # a file must hold each label as it is, in any locale
    say(as_csv(columns).removesuffix("\n"))


def _with_rules(model: FittedModel, reading: dict[str, Any]) -> FittedModel:
    """Move the settings that the model has too out of `reading`. Marks add to its own; other keys come first."""
    marks = reading.pop("missing", [])
    marks = dict(marks) if isinstance(marks, dict) else {"default": marks}
    for_all, own = marks.pop("default", []), model.missing_by_column
    rename = reading.pop("rename", None) or {}
    return replace(
        model,
        missing=[*model.missing, *for_all],
        missing_by_column={
            name: [*own.get(name, model.missing), *for_all, *marks.get(name, ())] for name in own | marks
        },
        valid=model.valid | (reading.pop("valid", None) or {}),
        rename=rename | {old: new for old, new in model.rename.items() if old not in rename},
        decimal=reading.pop("decimal", model.decimal),
    )


def _warn(warning: str) -> None:
    say(f"warning: {warning}", sys.stderr)


def _reading(settings: Sequence[str]) -> dict[str, Any]:
    if not settings:
        return {}
    from edgeopt.job.files import build_job  # pydantic would slow every other prediction

    keys = [".".join(setting.partition("=")[0].strip().split(".")[:2]) for setting in settings]
    for key in keys:
        if key not in _KEYS:
            raise InputError(f"--set {key}: the model fixes that. predict takes {', '.join(_KEYS)}.")
    data = build_job({"model": {"loss": "squared"}}, settings).data
    return {name: getattr(data, name) for name in (key.removeprefix("data.") for key in keys)}


def _columns(model: FittedModel, scores: Array) -> dict[str, list[Any]]:
    columns, probabilities = {"prediction": model.decide(scores)}, model.probabilities(scores)
    if probabilities is not None and model.loss == "softmax":
        columns["probability"] = probabilities.max(axis=1)
        columns |= {
            f"probability_{label}": own
            for label, own in zip(model.classes or (), probabilities.T, strict=True)
        }
    elif probabilities is not None:
        columns["probability"] = probabilities[:, -1]
    known = ~np.isnan(scores.reshape(len(scores), -1)).any(axis=1)
    return {
        name: np.where(known, values.astype(object), np.array(None)).tolist()
        for name, values in columns.items()
    }
