"""The names that a user's own method or objective needs. See docs/own-method.md and docs/own-objective.md."""

from edgeopt.core.arrays import Array
from edgeopt.core.method import Broadcast, Heard, Method, PerLink, State
from edgeopt.core.nodes import Nodes
from edgeopt.core.own import Objective
from edgeopt.core.requests import Steps, Sum
from edgeopt.core.stepped import Stepped, key

__all__ = [
    "Array",
    "Broadcast",
    "Heard",
    "Method",
    "Nodes",
    "Objective",
    "PerLink",
    "State",
    "Stepped",
    "Steps",
    "Sum",
    "key",
]
