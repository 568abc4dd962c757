import numpy as np
import pytest
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support.oracles import logistic_regression

from edgeopt.estimators import FleetClassifier, FleetRegressor


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [FleetRegressor(), FleetClassifier()], ids=repr)
def test_check_estimator(estimator):
    assert sum(check["status"] == "passed" for check in check_estimator(estimator)) > 40


def test_the_classifier_in_a_pipeline():
    rows, places = load_iris(return_X_y=True)
    labels = np.array(["c", "a", "b"])[places]
    ours = make_pipeline(PolynomialFeatures(include_bias=False), FleetClassifier(l2=0.01))
    theirs = make_pipeline(
        PolynomialFeatures(include_bias=False),
        StandardScaler(),
        logistic_regression(0.01, len(rows), solver="newton-cg", tol=1e-12),
    )
    ours.fit(rows, labels, fleetclassifier__groups=places)  # each node sees one class
    assert ours.predict_proba(rows) == pytest.approx(theirs.fit(rows, labels).predict_proba(rows), abs=1e-5)
    assert (ours.predict(rows) == theirs.predict(rows)).all()


def test_the_regressor_in_a_search():
    rows, targets = load_diabetes(return_X_y=True)
    search = GridSearchCV(FleetRegressor(), {"l2": [0.01, 100]}, cv=2).fit(rows, targets)
    theirs = make_pipeline(StandardScaler(), Ridge(0.01 * len(rows))).fit(rows, targets)
    assert search.predict(rows) == pytest.approx(theirs.predict(rows), rel=1e-5)


def test_faults_come_as_scikit_learn_users_expect():
    rows, targets = load_diabetes(return_X_y=True)
    with pytest.warns(ConvergenceWarning, match="Not converged"):
        FleetRegressor(job={"stop": {"rounds": 1}}).fit(rows, targets)
    for wrong, words in ({"l2": -1}, "l2"), ({"loss": "hinge"}, "does not suit"), ({"nodes": 0}, "nodes"):
        with pytest.raises(ValueError, match=words):
            FleetRegressor(**wrong).fit(rows, targets)


@pytest.mark.parametrize("job", [{"data": {"missing": [-200]}}, {"model": {"class_weight": {"1": 20}}}])
def test_keys_that_cannot_apply_are_refused(job):
    with pytest.raises(ValueError, match="does not apply to an estimator"):
        FleetClassifier(job=job).fit(*load_iris(return_X_y=True))
