"""The names of docs/python.md, but for the estimators."""

import asyncio
import warnings
from pathlib import Path

import numpy as np
from common import iterates, made_up, raised, show

from edgeopt import (
    EdgeoptError,
    EdgeoptWarning,
    FittedModel,
    InputError,
    Job,
    Progress,
    Result,
    load_job,
    load_model,
    run,
    run_async,
)

X, TARGETS = made_up()
Y = TARGETS["squared"]
COLUMNS = dict(zip("abc", X.T, strict=True))
JOB = Job(model={"loss": "squared"}, network={"nodes": 3}, method={"name": "admm"})
NAMED = JOB.but(data={"target": "y"})


def write_files():
    Path("in").mkdir()
    np.savetxt("in/rows.csv", np.column_stack([X, Y]), delimiter=",", header="a,b,c,y", comments="")
    Path("in/job.toml").write_text('[data]\npath = "rows.csv"\ntarget = "y"\n[model]\nloss = "huber"\n')


def jobs():
    changed = JOB.but(faults={"message_loss": 0.3}, network={"nodes": None}, seed=4)
    show("to_dict", JOB.to_dict(), changed.to_dict(), "nodes" in changed.to_dict().get("network", {}))
    loaded = load_job("in/job.toml")
    show("a job file that names no method", loaded.to_dict(), iterates(run(loaded)))
    show("folder", iterates(run(Job(folder="in", **NAMED.but(data={"path": "rows.csv"}).to_dict()))))
    # Whatever the default method is, it reaches the same fit.
    show("default method", np.round(run(Job(model={"loss": "squared"}), X, Y).model.weights, 4))


def sources():
    halves, two = [(X[:50], Y[:50]), (X[50:], Y[50:])], JOB.but(network={"nodes": None})
    show("file", iterates(run(NAMED, "in/rows.csv")))
    show("arrays", iterates(run(JOB, data=X, y=Y)))
    show("table", iterates(run(NAMED, COLUMNS | {"y": Y})))
    show("table and y", iterates(run(JOB, COLUMNS, Y)))
    show("named shards", iterates(run(two, shards={"hall": halves[0], "attic": halves[1]})))
    show("listed shards", iterates(run(two, shards=halves)))
    show("a NaN", run(JOB, X, np.append(Y[:-1], np.nan)).details["rows_skipped"])


def engines():
    patient = JOB.but(timing={"deadline_s": 20})  # on a busy machine, a late message would count as lost
    show("sim", iterates(run(JOB, X, Y, engine="sim")))
    show("mqtt", iterates(asyncio.run(run_async(patient, X, Y, engine="mqtt", broker=None))))


def results():
    seen = []
    result = run(JOB.but(data={"holdout": 0.2}), X, Y, on_progress=seen.append)
    show("types", isinstance(result, Result), isinstance(result.model, FittedModel))
    show("progress", [isinstance(at, Progress) and at.round for at in seen], seen[-1].error < 1e-7)
    show("verdict", result.status, result.converged, isinstance(result.message, str), result.warnings)
    show("details", dict.fromkeys(result.details), result.details["holdout"])
    result.save("out")
    show("saved", dict.fromkeys(path.name for path in Path("out").iterdir()))
    early = run(JOB, X, Y, on_progress=lambda progress: progress.round >= 10)
    show("stopped", early.converged, iterates(early))


def failures():
    show("parents", issubclass(InputError, EdgeoptError), issubclass(EdgeoptWarning, Warning))
    show("bad key", raised(InputError, Job, model={"loss": "squared", "l3": 1}))
    show("no file", raised(InputError, load_job, "gone.toml"), raised(InputError, load_model, "gone.json"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        short = run(JOB.but(stop={"rounds": 3}), X, Y)
        show("falls short", iterates(short), any(warning.category is EdgeoptWarning for warning in caught))
        wild = run(JOB.but(method={"name": "dgd", "step": 50}), X, Y)
    show("diverges", wild.status, bool(wild.warnings), raised(EdgeoptError, lambda: wild.model))


def models():
    gap = {"a": [1, np.nan], "b": [2, 2], "c": [0, 1]}
    for loss in ("squared", "logistic", "hinge", "softmax"):
        run(NAMED.but(model={"loss": loss}), COLUMNS | {"y": TARGETS[loss]}).model.save("model.json")
        model = load_model("model.json")
        show(f"{loss} model", model.loss, model.features, model.target, model.classes, model.status)
        show(f"{loss} weights", model.weights, model.intercept, model.scores(X[:5]))
        show(f"{loss} predicts", model.predict("in/rows.csv"), model.predict(X[:5]), model.predict(gap))
        if loss in ("logistic", "softmax"):
            show(f"{loss} probabilities", model.predict_proba(gap))


if __name__ == "__main__":
    for part in (write_files, jobs, sources, engines, results, failures, models):
        part()
