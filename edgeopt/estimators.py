"""A classifier and a regressor for scikit-learn, each fitted by a fleet inside this process."""

import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from edgeopt.api.following import Follower
from edgeopt.api.jobs import Job
from edgeopt.api.running import execute
from edgeopt.core.arrays import Array
from edgeopt.data import Dataset, Table
from edgeopt.errors import InputError, suggest
from edgeopt.job.prepare import prepare_rows
from edgeopt.model import by_class, probabilities_of

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "edgeopt.estimators needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["FleetClassifier", "FleetRegressor"]


class _FleetEstimator(BaseEstimator):  # type: ignore[misc]
    def _fit(self, rows: Array, targets: Array, groups: Any, classes: int, **model: Any) -> None:
        own = self.get_params()
        _check_sections(own["job"] or {})
        if groups is not None and np.shape(groups) != targets.shape:
            raise ValueError(f"groups has the shape {np.shape(groups)}. Give a node's name for each row.")
        table = Table(Path("X"), rows, targets, None if groups is None else list(map(str, groups)), 0)
        names = [str(number + 1) for number in range(rows.shape[1])]
        dataset = Dataset(names, "y", list(range(classes)) or None, [table], {}, [])
        try:
            job = Job(
                format=2 if model["loss"] == "poisson" else None,
                data={} if groups is None else {"split_by": "groups"},
                model=model | {"l2": own["l2"], "l1": own["l1"], "intercept": own["fit_intercept"]},
                network={"nodes": min(own["nodes"], len(rows))} if groups is None else {},
            ).but(**own["job"] or {})
            result = execute(
                job,
                lambda file: prepare_rows(file, dataset, True, ["X"], []),
                own["engine"],
                None,
                Follower(),
            )
        except InputError as error:
            raise ValueError(str(error)) from None
        if result.status not in ("converged", "completed"):
            warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
        self.coef_, self.intercept_ = np.array(result.model.weights), np.array(result.model.intercept)[()]
        self.status_, self.n_iter_ = result.status, result.rounds

    def _scores(self, rows: Any) -> Array:
        check_is_fitted(self)
        return validate_data(self, rows, reset=False, dtype=np.float64) @ self.coef_.T + self.intercept_


class FleetRegressor(RegressorMixin, _FleetEstimator):  # type: ignore[misc]
    """A linear regressor fitted by a fleet of nodes in this process.

    The loss is "squared", "huber", "fair" or, for counts, "poisson". `job` holds any further sections of a job.
    """

    def __init__(
        self,
        loss: str = "squared",
        *,
        l2: float = 0.001,
        l1: float = 0.0,
        delta: float | str | None = None,
        fit_intercept: bool = True,
        nodes: int = 8,
        engine: str = "array",
        job: dict[str, Any] | None = None,
    ) -> None:
        self.loss, self.l2, self.l1, self.delta, self.fit_intercept = loss, l2, l1, delta, fit_intercept
        self.nodes, self.engine, self.job = nodes, engine, job

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """`groups` names each row's node. Without it, the rows are cut into `nodes` blocks."""
        _check_loss(self.loss, ("squared", "huber", "fair", "poisson"))
        rows, targets = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        self._fit(rows, targets.astype(float), groups, 0, loss=self.loss, delta=self.delta)
        return self

    def predict(self, X: Any) -> Array:
        return np.exp(self._scores(X)) if self.loss == "poisson" else self._scores(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags


class FleetClassifier(ClassifierMixin, _FleetEstimator):  # type: ignore[misc]
    """A linear classifier fitted by a fleet of nodes in this process.

    The loss is "logistic", which becomes softmax for more than two classes, or "hinge".
    """

    def __init__(
        self,
        loss: str = "logistic",
        *,
        l2: float = 0.001,
        l1: float = 0.0,
        class_weight: str | dict[Any, float] | None = None,
        fit_intercept: bool = True,
        nodes: int = 8,
        engine: str = "array",
        job: dict[str, Any] | None = None,
    ) -> None:
        self.loss, self.l2, self.l1, self.class_weight = loss, l2, l1, class_weight
        self.fit_intercept, self.nodes, self.engine, self.job = fit_intercept, nodes, engine, job

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """`groups` names each row's node. Without it, the rows are cut into `nodes` blocks."""
        _check_loss(self.loss, ("logistic", "hinge"))
        rows, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        self.classes_, places = np.unique(labels, return_inverse=True)
        count, weights = len(self.classes_), None
        if count == 1:
            raise ValueError("y has only one class. A classifier needs rows of two.")
        if count > 2 and self.loss == "hinge":
            raise ValueError('Only binary classification is supported with loss="hinge". Use "logistic".')
        if self.class_weight is not None:
            weights = dict(
                enumerate(compute_class_weight(self.class_weight, classes=self.classes_, y=labels))
            )
        loss = "softmax" if count > 2 else self.loss
        self._fit(rows, places.astype(float), groups, count, loss=loss, class_weight=weights)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        return self

    def decision_function(self, X: Any) -> Array:
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        best = by_class(self.decision_function(X)).argmax(axis=1)
        return self.classes_[best]

    @available_if(lambda self: self.loss != "hinge")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Array:
        return probabilities_of(self.decision_function(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.loss != "hinge"
        return tags


def _check_sections(job: dict[str, Any]) -> None:
    """Refuse job keys that would be ignored or misapplied, since X is already checked and y encoded."""
    for section, keys in job.items():
        for key in keys if isinstance(keys, dict) else ():
            if section == "data" and key not in ("split", "holdout"):
                raise ValueError(f"job: data.{key} does not apply to an estimator. Prepare X in a Pipeline.")
            if section == "model" and key in ("loss", "class_weight"):
                raise ValueError(f"job: model.{key} does not apply to an estimator. Give it as {key}=.")


def _check_loss(loss: str, choices: tuple[str, ...]) -> None:
    if loss not in choices:
        raise ValueError(f'loss="{loss}" does not suit this estimator. {suggest(str(loss), choices)}')
