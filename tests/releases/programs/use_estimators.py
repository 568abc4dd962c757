"""The scikit-learn estimators of docs/python.md."""

import warnings

import numpy as np
from common import made_up, show
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from edgeopt.estimators import FleetClassifier, FleetRegressor

X, TARGETS = made_up()
ADMM = {"method": {"name": "admm"}}


def show_fit(label, estimator, targets, groups=None):
    estimator.fit(X, targets, groups=groups)
    show(label, estimator.coef_, estimator.intercept_, estimator.n_iter_, estimator.status_)
    methods = [name for name in ("predict", "predict_proba", "decision_function") if hasattr(estimator, name)]
    show(f"{label} predicts", {name: getattr(estimator, name)(X[:5]) for name in methods})


def regressors():
    y = TARGETS["squared"]
    show("regressor's defaults", FleetRegressor().get_params(), FleetRegressor().fit(X, y).coef_.round(4))
    show_fit("squared", FleetRegressor(l2=0.1, fit_intercept=False, nodes=3, engine="sim", job=ADMM), y)
    show_fit("huber", FleetRegressor(loss="huber", delta=0.5, l1=0.05, job=ADMM), y)
    show_fit("fair", FleetRegressor(loss="fair", job=ADMM | {"data": {"split": "sorted", "holdout": 0.1}}), y)
    pipeline = make_pipeline(PolynomialFeatures(include_bias=False), FleetRegressor(l1=0.01, job=ADMM))
    show("pipeline", cross_val_score(pipeline, X, y, cv=2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        show_fit("short", FleetRegressor(job=ADMM | {"stop": {"rounds": 3}}), y)
    show("warned", any(warning.category is ConvergenceWarning for warning in caught))


def classifiers():
    two, sites = TARGETS["logistic"], np.resize(["north", "south", "east"], len(X))
    show(
        "classifier's defaults", FleetClassifier().get_params(), FleetClassifier().fit(X, two).coef_.round(4)
    )
    show_fit("logistic", FleetClassifier(job=ADMM | {"faults": {"message_loss": 0.2}}), two, sites)
    show_fit("hinge", FleetClassifier(loss="hinge", l2=0.1, nodes=3, job=ADMM), two)
    softmax = FleetClassifier(class_weight="balanced", job=ADMM)
    show_fit("softmax", softmax, TARGETS["softmax"])
    show("classes", softmax.classes_)


if __name__ == "__main__":
    regressors()
    classifiers()
