"""The names that a user's own method needs. docs/own-method.md describes them."""

from edgeopt.core.arrays import Array
from edgeopt.core.method import Broadcast, Heard, Method, PerLink, State
from edgeopt.core.nodes import Nodes
from edgeopt.core.requests import Steps, Sum
from edgeopt.core.stepped import Stepped, key

__all__ = [
    "Array",
    "Broadcast",
    "Heard",
    "Method",
    "Nodes",
    "PerLink",
    "State",
    "Stepped",
    "Steps",
    "Sum",
    "key",
]
