"""Seeded runs of the methods that the arguments name."""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
from common import iterates, made_up, show

import edgeopt

X, TARGETS = made_up()
BASE = edgeopt.Job(
    seed=7,
    data={"split": "sorted"},
    model={"loss": "logistic", "l2": 0.05},
    network={"nodes": 5},
    stop={"rounds": 30, "tolerance": 0},  # past the second renewal of admm
)
CONVERGING = {"rounds": 400, "tolerance": 1e-7}
CASES = {
    **{loss: {"model": {"loss": loss}} for loss in TARGETS},
    "l1": {"model": {"l1": 0.05}},
    "box": {"model": {"loss": "squared", "box": [0, 0.3]}},
    "ball": {"model": {"ball": 0.3}},
    "class weights": {"model": {"loss": "softmax", "class_weight": "balanced"}},
    "raw columns": {"model": {"intercept": False, "standardize": False}, "data": {"split": "random"}},
    "lost messages": {"faults": {"message_loss": 0.2, "stragglers": 1}},
    "dropped messages": {
        "faults": {"message_loss": {"n0": 0.5, "default": 0.1}},
        "method": {"on_loss": "drop"},
    },
    "failing links and gradients": {"faults": {"link_failure": 0.2, "gradient_failure": 0.1}},
    "constant idling": {"idling": {"schedule": "constant", "awake": 0.7}, "faults": {"message_loss": 0.1}},
    "geometric idling": {"idling": {"schedule": "geometric"}},
    "sublinear idling": {"idling": {"schedule": "sublinear"}},
    "random graph": {"network": {"nodes": 8, "topology": "geometric", "weights": "metropolis"}},
    "directed": {"network": {"directed": True}},
    "wide": {"data": {"path": "wide.svm"}, "model": {"standardize": False}},
    "wide, l1": {"data": {"path": "wide.svm"}, "model": {"loss": "squared", "l2": 5, "l1": 0.05}},
}
# Each method's own keys, away from their defaults.
KEYS = {
    "dgd": [{"average": True, "step": 0.1, "decay": 0.5, "offset": 3}],
    "dqn": [{"epsilon": 0.8, "theta": 0.5, "rho": 0.3}],
    "codgrad": [{"stragglers": 1}, {"code": "paper-5"}],
    "md-ng": [{"constants": False}],
    "md-nc": [{"constants": False}],
    "dsgd": [{"batch": 4, "stream": True, "beta": 0.2, "nu": 0.3}],
    "gossip": [{"balanced": False}],
    "network-newton": [{"order": 2, "epsilon": 0.8}],
}


def cases_of(method):
    yield from CASES.items()
    for keys in KEYS.get(method, ()):
        yield str(keys), {"method": keys, "network": {"topology": "ring" if "code" in keys else "grid"}}
    if method == "admm":
        for label, sections in CASES.items():
            if label != "directed":
                yield f"{label}, to the end", sections | {"stop": CONVERGING}
    elif method in ("codgrad", "gradient-tracking", "extra", "nids"):
        yield "to the end", {"data": {"split": "random"}, "model": {"l2": 0.5}, "stop": CONVERGING}


def write_wide():
    """Sparse rows with more than 2,000 features."""
    random = np.random.default_rng(1)
    lines = []
    for label in np.resize([1, -1], 30):
        columns = np.union1d(random.integers(1, 2050, 20), [2050])
        lines.append(f"{label} " + " ".join(f"{column}:{random.normal():.3f}" for column in columns))
    Path("wide.svm").write_text("\n".join(lines) + "\n")


def main(methods):
    write_wide()
    offered, taken = set(), set()
    for method in methods:
        # A round of these is many exchanges.
        base = BASE.but(stop={"rounds": 3}) if method in ("md-nc", "d-nc") else BASE
        for label, sections in cases_of(method):
            offered.add(label)
            with suppress(edgeopt.InputError):  # not every method takes every job
                job = base.but(method={"name": method}).but(**sections)
                keys = job.to_dict()
                rows = () if "path" in keys["data"] else (X, TARGETS[keys["model"]["loss"]])
                show(f"{method}: {label}", iterates(edgeopt.run(job, *rows)))
                taken.add(label)
    assert offered == taken, f"no method took {offered - taken}"


if __name__ == "__main__":
    main(sys.argv[1:])
