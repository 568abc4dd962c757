"""The states of a node's run, and their table of transitions."""

from enum import StrEnum, auto

from edgeopt.node.state_machine import Transitions


class NodeRunState(StrEnum):
    NEW = auto()  # the first poll starts to read the data
    READING = auto()  # also again, under the fleet's terms
    WAITING = auto()  # it has its data, and no view that it is in
    RUNNING = auto()  # it has a round protocol, for the current view
    FAULT = auto()  # it cannot take part, but still beats, may lead, and learns the verdict
    DONE = auto()


class NodeRunEvent(StrEnum):
    READ_BEGUN = auto()
    DATA_READ = auto()
    VIEW_ENTERED = auto()
    VIEW_LEFT = auto()
    FAILED = auto()
    ENDED = auto()


_S, _E = NodeRunState, NodeRunEvent
NODE_RUN_TRANSITIONS: Transitions[NodeRunState, NodeRunEvent] = {
    _S.NEW: {_E.READ_BEGUN: _S.READING, _E.ENDED: _S.DONE},
    _S.READING: {_E.DATA_READ: _S.WAITING, _E.FAILED: _S.FAULT, _E.ENDED: _S.DONE},
    _S.WAITING: {
        _E.VIEW_ENTERED: _S.RUNNING,
        _E.READ_BEGUN: _S.READING,
        _E.FAILED: _S.FAULT,
        _E.ENDED: _S.DONE,
    },
    _S.RUNNING: {_E.VIEW_LEFT: _S.WAITING, _E.FAILED: _S.FAULT, _E.ENDED: _S.DONE},
    _S.FAULT: {_E.ENDED: _S.DONE},
    _S.DONE: {_E.ENDED: _S.DONE},  # the operator may bring a verdict that lacks fewer nodes
}
BEFORE_DATA = frozenset({_S.NEW, _S.READING})
