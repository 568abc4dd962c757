"""Made-up data, jobs over it, and pooled fits that share no code with edgeopt."""

import numpy as np
import tomli_w

from edgeopt.engines import find_engine
from edgeopt.engines.engine import Controls
from edgeopt.job.files import load_job
from edgeopt.job.prepare import prepare
from support.oracles import logistic_regression


def made_up(loss="squared", count=160, features=4, seed=0):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(count, features)) + random.normal(size=(count, 1))
    targets = rows @ random.normal(size=features) + 0.5 + random.normal(size=count)
    return rows, np.where(targets > 0, 1.0, -1.0) if loss in ("logistic", "hinge") else targets


def write_csv(path, rows, targets):
    header = ",".join([*(f"c{column}" for column in range(rows.shape[1])), "y"])
    np.savetxt(path, np.column_stack([rows, targets]), "%.17g", ",", header=header, comments="")


def write_job(folder, rows, targets, loss="squared", cuts=None, **sections):
    """Write the data as one file to be sorted by target, or as a file for each node between `cuts`."""
    folder.mkdir(exist_ok=True)
    if cuts is None:
        write_csv(folder / "rows.csv", rows, targets)
        data = {"path": "rows.csv", "split": "sorted"}
    else:
        for node, part in enumerate(np.split(np.argsort(targets, kind="stable"), cuts)):
            write_csv(folder / f"n{node}.csv", rows[part], targets[part])
        data = {"path": "n*.csv"}
    table = sections | {
        "data": data | {"target": "y"} | sections.get("data", {}),
        "model": {"loss": loss} | sections.get("model", {}),
    }
    (folder / "fit.toml").write_text(tomli_w.dumps(table))
    return folder / "fit.toml"


def fleet_of(*arguments, **sections):
    return prepare(load_job(write_job(*arguments, **sections)))


def run(fleet, engine="array", broker=None):
    return find_engine(engine)(fleet, Controls([broker] if broker else []))


def standardised(rows, centre=True):
    varies = np.ptp(rows, axis=0) > 0
    return (rows - centre * rows.mean(axis=0)) * varies / np.where(varies, rows.std(axis=0), 1)


def design(rows):
    return np.column_stack([standardised(rows), np.ones(len(rows))])


def pooled_fit(rows, targets, loss="squared", l2=0.001, intercept=True, standardize=True):
    """Return the solver's weights, then the intercept if there is one."""
    rows = standardised(rows, intercept) if standardize else rows
    if loss == "logistic":
        fit = logistic_regression(l2, len(rows), fit_intercept=intercept, solver="newton-cholesky", tol=1e-13)
        fit.fit(rows, targets)
        return np.append(fit.coef_, fit.intercept_ if intercept else [])
    centre, mean = intercept * rows.mean(axis=0), intercept * targets.mean()
    stacked = np.vstack([rows - centre, np.sqrt(l2 * len(rows)) * np.eye(rows.shape[1])])
    weights = np.linalg.lstsq(stacked, np.append(targets - mean, np.zeros(rows.shape[1])), rcond=None)[0]
    return np.append(weights, [mean - centre @ weights] if intercept else [])


def distance(x, pooled):
    """The worst row's relative distance."""
    return np.linalg.norm(np.atleast_2d(x) - pooled, axis=1).max() / np.linalg.norm(pooled)


def assert_right(outcome, pooled, features):
    assert outcome.status == "converged"
    everyone = np.vstack([outcome.x, outcome.verdict.fit.x])
    assert distance(everyone[:, :features], pooled[:features]) < 1e-5
    assert distance(everyone, pooled) < 1e-5


def assert_fit_of(files, loss, weights, intercept):
    """Hold a model in the data's own units against the pooled fit of these files."""
    table = np.vstack([np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2) for path in files])
    rows, pooled = table[:, :-1], pooled_fit(table[:, :-1], table[:, -1], loss)
    x = np.append(weights * rows.std(axis=0), intercept + weights @ rows.mean(axis=0))
    assert max(distance(x, pooled), distance(x[:-1], pooled[:-1])) < 1e-5
