"""The states of a member and of the leader, and their tables of transitions."""

from enum import StrEnum, auto

from edgeopt.node.state_machine import Transitions


class MemberState(StrEnum):
    FOLLOWER = auto()  # it follows its leader, or any that comes earlier in the job's order
    CANDIDATE = auto()  # it has no leader: it follows any before itself, or leads when its turn comes
    LEADER = auto()
    FINISHED = auto()  # it knows the verdict, and tells any node that still beats or leads
    OUTNUMBERED = auto()  # it has finished, but more nodes than it was with are still at work


class MemberEvent(StrEnum):
    LEADER_HEARD = auto()
    LEADER_LOST = auto()  # by the election timeout, or by a rest in which the node may have been off
    TURN_CAME = auto()
    VERDICT_KNOWN = auto()  # from another node, from the operator, or from this node's own solver
    LARGER_VIEW_HEARD = auto()


_M, _ME = MemberState, MemberEvent
MEMBER_TRANSITIONS: Transitions[MemberState, MemberEvent] = {
    _M.FOLLOWER: {
        _ME.LEADER_HEARD: _M.FOLLOWER,
        _ME.LEADER_LOST: _M.CANDIDATE,
        _ME.VERDICT_KNOWN: _M.FINISHED,
    },
    _M.CANDIDATE: {
        _ME.LEADER_HEARD: _M.FOLLOWER,
        _ME.TURN_CAME: _M.LEADER,
        _ME.VERDICT_KNOWN: _M.FINISHED,
    },
    _M.LEADER: {_ME.LEADER_HEARD: _M.FOLLOWER, _ME.VERDICT_KNOWN: _M.FINISHED},
    _M.FINISHED: {_ME.VERDICT_KNOWN: _M.FINISHED, _ME.LARGER_VIEW_HEARD: _M.OUTNUMBERED},
    # The device starts the run again, with a new `Membership`, unless the operator has ended it.
    _M.OUTNUMBERED: {_ME.VERDICT_KNOWN: _M.OUTNUMBERED, _ME.LARGER_VIEW_HEARD: _M.OUTNUMBERED},
}
KNOWS_VERDICT = frozenset({_M.FINISHED, _M.OUTNUMBERED})


class LeaderState(StrEnum):
    DECIDING = auto()  # the next poll decides whether the fleet needs a new view
    LISTENING = auto()  # there is nothing to decide before the next tick, or news
    FAILED = auto()  # no view can be formed, so the run ends


class LeaderEvent(StrEnum):
    TICK = auto()
    NEWS = auto()  # a node came, came back or restarted, made its offer, or has another fault
    OFFERS_LACKING = auto()
    VIEW_KEPT = auto()
    VIEW_FORMED = auto()
    VIEW_IMPOSSIBLE = auto()


_L, _LE = LeaderState, LeaderEvent
LEADER_TRANSITIONS: Transitions[LeaderState, LeaderEvent] = {
    _L.DECIDING: {
        _LE.TICK: _L.DECIDING,
        _LE.NEWS: _L.DECIDING,
        _LE.OFFERS_LACKING: _L.LISTENING,
        _LE.VIEW_KEPT: _L.LISTENING,
        _LE.VIEW_FORMED: _L.LISTENING,
        _LE.VIEW_IMPOSSIBLE: _L.FAILED,
    },
    _L.LISTENING: {_LE.TICK: _L.DECIDING, _LE.NEWS: _L.DECIDING},
    _L.FAILED: {},
}
