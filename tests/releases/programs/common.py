"""Printing, and made-up rows."""

import json

import numpy as np


def show(label, *values):
    print(json.dumps([label, values], default=lambda array: array.tolist()))


def raised(kind, function, *arguments, **keywords):
    try:
        function(*arguments, **keywords)
    except kind:
        return True
    return False


def made_up(count=120, features=3):
    """Return rows, and a target for each loss."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(count, features)) + 0.5 * random.normal(size=(count, 1))
    quantity = rows @ random.normal(size=features) / np.sqrt(features) + 0.5 + random.normal(size=count)
    two = np.where(quantity > 0.5, "yes", "no")
    three = np.array(["low", "middle", "high"])[np.digitize(quantity, [0, 1])]
    return rows, dict.fromkeys(["squared", "huber", "fair"], quantity) | {
        "logistic": two,
        "hinge": two,
        "softmax": three,
    }


def iterates(result):
    """Leaves out the traffic and `error`, which depend on how many sums the stopping rule takes."""
    counts = (
        "x",
        "rows",
        "activations",
        "gradients",
        "messages_lost",
        "heard_from",
        "lost_from",
        "down_from",
    )
    return {
        "status": result.status,
        "rounds": result.rounds,
        "weights": result.model.weights,
        "intercept": result.model.intercept,
        "history": [[at.round, at.objective, at.gradient_norm, at.disagreement] for at in result.history],
        "nodes": {name: {key: node[key] for key in counts} for name, node in result.details["nodes"].items()},
    }
