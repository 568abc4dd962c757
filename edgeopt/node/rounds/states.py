"""The states of the round protocol, and its table of transitions.

The protocol is a loop: compute a step of the solver, send what that step requests, wait for the answer.
"""

from enum import StrEnum, auto

from edgeopt.node.state_machine import Transitions


class RoundState(StrEnum):
    STARTING = auto()  # the solver has taken no step yet
    BETWEEN_ROUNDS = auto()  # the next poll works out when the next round is due
    COMPUTING = auto()  # a step of the solver is with the driver, as `Work`
    COMPUTING_AHEAD = auto()  # likewise, but its round is not due yet
    RESTING = auto()  # a request is held back until its round is due
    SENDING = auto()  # a request's messages are being made; this never outlasts a call
    AWAITING_NEIGHBOURS = auto()  # their values, in an exchange
    AWAITING_ROWS = auto()  # other nodes' rows, for a gradient code
    AWAITING_PARTS = auto()  # its children's parts of a sum
    ADDING = auto()  # the sum of its branch is with the driver, as `Work`
    AWAITING_TOTAL = auto()  # the root's total
    DONE = auto()


class RoundEvent(StrEnum):
    STEP_BEGUN = auto()
    STEP_BEGUN_EARLY = auto()
    REQUEST_MADE = auto()  # the step ended with an exchange, a handover or a sum
    ROUND_ENDED = auto()  # the step ended with `NextRound`
    SOLVER_ENDED = auto()
    ROUND_DUE = auto()
    VALUE_SENT = auto()
    ROWS_SENT = auto()
    SUM_OPENED = auto()  # on the root, or on a node with children
    ADDITION_BEGUN = auto()
    PART_SENT = auto()


_S, _E = RoundState, RoundEvent
ROUND_TRANSITIONS: Transitions[RoundState, RoundEvent] = {
    _S.STARTING: {_E.STEP_BEGUN: _S.COMPUTING},
    _S.BETWEEN_ROUNDS: {_E.STEP_BEGUN: _S.COMPUTING, _E.STEP_BEGUN_EARLY: _S.COMPUTING_AHEAD},
    _S.COMPUTING: {
        _E.REQUEST_MADE: _S.SENDING,
        _E.ROUND_ENDED: _S.BETWEEN_ROUNDS,
        _E.SOLVER_ENDED: _S.DONE,
    },
    _S.COMPUTING_AHEAD: {
        _E.REQUEST_MADE: _S.RESTING,
        _E.ROUND_ENDED: _S.BETWEEN_ROUNDS,
        _E.SOLVER_ENDED: _S.DONE,
    },
    _S.RESTING: {_E.ROUND_DUE: _S.SENDING},
    _S.SENDING: {
        _E.VALUE_SENT: _S.AWAITING_NEIGHBOURS,
        _E.ROWS_SENT: _S.AWAITING_ROWS,
        _E.SUM_OPENED: _S.AWAITING_PARTS,
        _E.PART_SENT: _S.AWAITING_TOTAL,
    },
    _S.AWAITING_NEIGHBOURS: {_E.STEP_BEGUN: _S.COMPUTING},
    _S.AWAITING_ROWS: {_E.STEP_BEGUN: _S.COMPUTING},
    # The root adds within its step. Any other node adds first, and then waits for the total.
    _S.AWAITING_PARTS: {_E.STEP_BEGUN: _S.COMPUTING, _E.ADDITION_BEGUN: _S.ADDING},
    _S.ADDING: {_E.PART_SENT: _S.AWAITING_TOTAL},
    _S.AWAITING_TOTAL: {_E.STEP_BEGUN: _S.COMPUTING},
    _S.DONE: {},
}
WORKING = frozenset({_S.COMPUTING, _S.COMPUTING_AHEAD, _S.ADDING})
AWAITING = frozenset({_S.AWAITING_NEIGHBOURS, _S.AWAITING_ROWS, _S.AWAITING_PARTS, _S.AWAITING_TOTAL})
