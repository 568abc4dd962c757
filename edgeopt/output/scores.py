"""The scores of `time.test`, for result.json and in words."""

import math

from pydantic import BaseModel, SerializerFunctionWrapHandler, model_serializer

from edgeopt.core.objective.losses import LOSSES
from edgeopt.job.schema import Job
from edgeopt.protocol.messages import Number, TestErrors, Verdict

NAMES = {"rmse": "RMSE", "mae": "MAE", "r2": "R²", "accuracy": "accuracy", "log_loss": "log loss"}


class Metrics(BaseModel):
    """Either the first three or the last two. One that is not defined, as R² of a constant, is null."""

    rmse: Number = None
    mae: Number = None
    r2: Number = None
    accuracy: Number = None
    log_loss: Number = None

    @model_serializer(mode="wrap")
    def _without_the_other_kind(self, dump: SerializerFunctionWrapHandler) -> dict[str, object]:
        return {key: value for key, value in dump(self).items() if key in self.model_fields_set}

    @property
    def names(self) -> list[str]:
        return [name for name in NAMES if name in self.model_fields_set]

    def shown(self, name: str) -> str:
        value = getattr(self, name)
        return "unknown" if value is None else f"{value:.2%}" if name == "accuracy" else f"{value:.4g}"


class Baseline(Metrics):
    name: str  # "last value", "mean" or "commonest label"


class TestScores(Metrics):
    rows: int
    baseline: Baseline
    # Of the fit without the test rows. Only the fleet's scores have these.
    rounds: int | None = None
    converged: bool | None = None

    @property
    def gain(self) -> float:
        """The share of the baseline's error that the model removes: negative, if it loses."""
        own, other = (_error(metrics) for metrics in (self, self.baseline))
        return 0.0 if own == other else 1 - own / other if other else -math.inf

    def in_words(self, job: Job) -> str:
        name, baseline = self.names[0], self.baseline
        rival = (
            "repeating the last value"
            if baseline.name == "last value"
            else f"always giving the {baseline.name}"
        )
        stretch = f"the last {job.time.test}" if job.time.test else "the test"
        facts = (
            f"On {stretch} ({self.rows:,} row{'s' * (self.rows != 1)}), a fit without those rows has an {NAMES[name]} "
            f"of {self.shown(name)}, against {baseline.shown(name)} for {rival}."
        )
        if self.gain > 0:
            verdict = f"The model's error is {self.gain:.{0 if self.gain >= 0.01 else 2}%} lower."
        elif self.gain < 0:
            verdict = f"The model loses to this baseline: {rival} predicts better."
        else:
            verdict = "The model is no better than this baseline."
        unsure = " That fit did not converge, so a converged one may score otherwise." * (
            self.converged is False
        )
        return f"{facts} {verdict}{unsure}"

    def table(self) -> list[list[str]]:
        rows = {"model": self, self.baseline.name: self.baseline}
        return [
            ["", *(NAMES[name] for name in self.names)],
            *([label, *map(metrics.shown, self.names)] for label, metrics in rows.items()),
        ]


class Scores(BaseModel):
    test: TestScores


def fleet_scores(job: Job, verdict: Verdict) -> Scores | None:
    if not (test := verdict.test):
        return None
    return build_scores(job, test.errors, rounds=test.rounds, converged=test.converged)


def build_scores(job: Job, errors: TestErrors | None, **facts: int) -> Scores | None:
    if not (errors and errors.rows):
        return None
    classifies = LOSSES[job.model.loss].classifies
    name = "last value" if errors.from_last_value else "commonest label" if classifies else "mean"
    own, baseline = (_metrics(job, errors, place) for place in (0, 1))
    scores = own | facts | {"rows": errors.rows, "baseline": baseline | {"name": name}}
    return Scores(test=TestScores.model_validate(scores))


def _metrics(job: Job, sums: TestErrors, place: int) -> dict[str, float]:
    errors, losses, offsets, squares = (
        math.nan if total is None else total / sums.rows
        for total in (sums.errors[place], sums.losses[place], sums.offsets, sums.squares)
    )
    if LOSSES[job.model.loss].classifies:
        # A score of the hinge loss is no probability.
        return {"accuracy": 1 - errors, "log_loss": math.nan if job.model.loss == "hinge" else losses}
    variance = squares - offsets * offsets
    r2 = 1 - errors / variance if variance > 1e-12 * squares else math.nan
    return {"rmse": math.sqrt(errors), "mae": losses, "r2": r2}


def _error(metrics: Metrics) -> float:
    if metrics.accuracy is not None:
        return 1 - metrics.accuracy
    return math.inf if metrics.rmse is None else metrics.rmse
