"""The names of docs/own-method.md and docs/own-objective.md."""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import iterates, made_up, raised, show

import edgeopt
from edgeopt import Objective as TopLevelObjective
from edgeopt.plugin import (
    Array,
    Broadcast,
    Heard,
    Method,
    Nodes,
    Objective,
    PerLink,
    State,
    Stepped,
    Steps,
    Sum,
    key,
)

X, TARGETS = made_up()
TROUBLE = {
    "faults": {"message_loss": 0.2, "link_failure": 0.1, "gradient_failure": 0.1},
    "idling": {"schedule": "constant", "awake": 0.8},
}
ENTRY_POINTS = """
[edgeopt.methods]
heavy-ball = use_plugin:HeavyBall
resending = use_plugin:Resending
primal-dual = use_plugin:PrimalDual
plain = use_plugin:Plain

[edgeopt.objectives]
log-cosh = use_plugin:LogCosh
"""


@dataclass(frozen=True)
class HeavyBall(Stepped):
    momentum: float = key(0.5, ge=0, lt=1)

    subgradients = True
    projects = True

    def memory(self, x: Array, nodes: Nodes) -> State:
        return {"v": nodes.zeros()}

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        x = state["x"]
        heard: Heard = yield Broadcast(values=x)
        v = self.momentum * state["v"] + (1 - self.momentum) * nodes.gradient(x) / nodes.awake_chance
        return {"x": nodes.project(x + heard.pull(own=x) - self.alpha(state, k) * v), "v": v}


@dataclass(frozen=True)
class Resending(HeavyBall):
    remedy = "resend"
    exact = True


@dataclass(frozen=True)
class PrimalDual(Method):
    """Keeps a multiplier for each link end, and sets its step from sums."""

    gain: float = key(default=0.2, gt=0, le=1)

    remedy = None
    per_link = ("z",)

    def start(self, nodes):
        x = nodes.first_estimates()
        total = yield Sum(parts=nodes.gradient(x) ** 2)
        step = self.gain / (1 + total.sum() / nodes.fleet_size)
        return {"x": x, "z": nodes.zeros()[nodes.links.row], "step": nodes.zeros() + step}

    def advance(self, state, nodes, k):
        x, z = state["x"], state["z"]
        sent = x[nodes.links.row] + z
        heard = yield PerLink(values=sent)
        z = np.where(heard.counts[:, None], z + 0.25 * (sent - heard.values - 2 * z), z)
        return {"x": x - state["step"] * (nodes.gradient(x) + nodes.links.total(values=z)), "z": z}

    def renew(self, state, nodes, k):
        if k % 7:
            return {}
        total = yield Sum(state["x"])
        return {"x": (state["x"] + total / nodes.fleet_size) / 2}


@dataclass(frozen=True)
class Plain(Method):
    """Leaves every hook and attribute at its default, and takes each sum that `Heard` offers."""

    def advance(self, state, nodes, k):
        x = state["x"]
        heard = yield Broadcast(x)
        sums = heard.total() - heard.total(weight=0.2) + heard.pull(x / 2) + heard.pull(x, weight=0.3)
        by_hand = nodes.links.total(np.where(heard.counts[:, None], heard.values, 0))
        return {"x": x + 0.1 * sums - 0.02 * by_hand - 0.1 * nodes.gradient(x)}


class LogCosh(Objective):
    columns = ("b", "a")
    start = {"per_b": 0.5, "per_a": 0.0}  # noqa: RUF012 - as documented

    def value(self, x, rows):
        return np.log(np.cosh(self.residuals(x, rows))).sum()

    def gradient(self, x, rows):
        return np.tanh(self.residuals(x, rows)) @ rows[:, :2]

    def residuals(self, x, rows):
        return rows[:, :2] @ x - rows[:, -1]


class WithHessian(LogCosh):
    def hessian(self, x, rows):
        return rows[:, :2].T / np.cosh(self.residuals(x, rows)) ** 2 @ rows[:, :2]


class WrongGradient(LogCosh):
    def gradient(self, x, rows):
        return 2 * super().gradient(x, rows)


def register():
    """Write what pip would for a package with these entry points."""
    info = Path("packages/own-1.dist-info")
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: own\nVersion: 1\n")
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    sys.path.append(str(info.parent.absolute()))


def methods():
    base = edgeopt.Job(
        seed=2,
        model={"loss": "logistic"},
        network={"nodes": 5, "topology": "grid"},
        method={"start": [0.1, -0.2, 0.3, 0.0]},
        stop={"rounds": 25, "tolerance": 0},
    )
    labels = TARGETS["logistic"]
    for name in ("heavy-ball", "resending", "primal-dual", "plain"):
        job = base.but(method={"name": name})
        show(name, iterates(edgeopt.run(job, X, labels)))
        for engine in ("array", "sim"):
            show(
                f"{name}, faults, {engine}",
                iterates(edgeopt.run(job.but(**TROUBLE), X, labels, engine=engine)),
            )
    keys = {"name": "heavy-ball", "momentum": 0.8, "step": 0.3, "decay": 0.5, "offset": 2}
    for label, model in {"hinge": {"loss": "hinge"}, "ball": {"ball": 0.2}, "box": {"box": [0, 0.1]}}.items():
        show(label, iterates(edgeopt.run(base.but(method=keys, model=model), X, labels)))
        show(f"{label} refused", raised(edgeopt.InputError, base.but, method={"name": "plain"}, model=model))
    for name, field in [("heavy-ball", "momentum"), ("primal-dual", "gain")]:
        tried = [{"name": name, field: value} for value in (-0.1, 0, 1, 1.1, "much")]
        show(f"bounds of {field}", [raised(edgeopt.InputError, base.but, method=method) for method in tried])


def objectives():
    table = dict(zip("abc", X.T, strict=True)) | {"y": TARGETS["squared"]}
    keys = {"data": {"target": "y"}, "network": {"nodes": 3}, "method": {"name": "admm"}}
    show("one class", TopLevelObjective is Objective)
    for label, job in {
        "differences": edgeopt.Job(objective=LogCosh(), **keys),
        "hessian": edgeopt.Job(objective=WithHessian(), model={"l2": 0.01, "l1": 0.02}, **keys),
        "entry point": edgeopt.Job(model={"loss": "log-cosh", "box": [-0.1, 0.1]}, **keys),
    }.items():
        result = edgeopt.run(job, table)
        show(
            label,
            result.model.features,
            iterates(result),
            raised(edgeopt.EdgeoptError, result.model.predict, X),
        )
    wrong = edgeopt.Job(objective=WrongGradient(), **keys)
    show("a wrong gradient", raised(edgeopt.EdgeoptError, edgeopt.run, wrong, table))


if __name__ == "__main__":
    register()
    methods()
    objectives()
