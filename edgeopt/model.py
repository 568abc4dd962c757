"""model.json: weights in the data's own units, and predicting with them."""

import json
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from edgeopt.core.arrays import Array
from edgeopt.core.losses import LOSSES
from edgeopt.data import read_text
from edgeopt.errors import InputError

FORMAT = 1
MODEL, UNFINISHED_MODEL = "model.json", "model.unfinished.json"
Label = int | float | str


class FittedModel(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    format: int
    loss: Literal["squared", "huber", "fair", "logistic", "hinge"]
    features: list[str]
    classes: list[Label] | None = None  # the last is the one whose probability is given
    weights: list[float]
    intercept: float
    target: str | None = None
    status: str | None = None  # of the run that made it
    # How the training files were read, and so how to read those to predict.
    missing: list[float | str] = []
    decimal: Literal[".", ","] | None = None
    decimal_seen: Literal[".", ","] | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if len(self.weights) != len(self.features):
            raise ValueError("it needs one weight for each feature")
        if len(self.classes or ()) != (2 if LOSSES[self.loss].classifies else 0):
            raise ValueError("its classes do not suit its loss")
        return self

    def as_json(self) -> str:
        return self.model_dump_json(indent=2) + "\n"

    def predict(self, rows: Array) -> dict[str, list[Label | None]]:
        """Return the output's columns. A row with a missing value gets None."""
        with np.errstate(all="ignore"):
            scores = rows @ np.array(self.weights) + self.intercept
            chances = 1 / (1 + np.exp(-scores))
        columns = {"prediction": scores.tolist()}
        if self.classes:
            columns["prediction"] = [self.classes[positive] for positive in (scores > 0).tolist()]
        if self.loss == "logistic":
            columns["probability"] = chances.tolist()
        known = np.isfinite(scores).tolist()
        return {
            name: [value if ok else None for value, ok in zip(values, known, strict=True)]
            for name, values in columns.items()
        }


def load_model(path: Path) -> FittedModel:
    way_out = "Give the model.json that a run wrote."
    try:
        table = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not JSON ({error.msg}). {way_out}") from None
    if isinstance(table, dict) and isinstance(version := table.get("format"), int) and version > FORMAT:
        raise InputError(f"{path} has format {version}, and this edgeopt reads {FORMAT}. Upgrade edgeopt.")
    try:
        return FittedModel.model_validate(table)
    except ValidationError as failure:
        first = failure.errors()[0]
        where = f'"{first["loc"][0]}": ' if first["loc"] else ""
        raise InputError(f"{path} is not a model ({where}{first['msg']}). {way_out}") from None
