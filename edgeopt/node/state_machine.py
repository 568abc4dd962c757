"""A finite state machine that is driven by a table of transitions."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Generic, TypeVar

# A StrEnum hashes as fast as a string, and the round protocol makes a few transitions for each message.
State = TypeVar("State", bound=StrEnum)
Event = TypeVar("Event", bound=StrEnum)
Transitions = Mapping[State, Mapping[Event, State]]  # by state, then by event: the next state


class IllegalTransition(RuntimeError):
    """A bug in edgeopt: an event occurred in a state whose row of the table lacks it."""


class StateMachine(Generic[State, Event]):
    """Anyone may read `state`. Only `_fire` changes it."""

    def __init__(self, transitions: Transitions[State, Event], start: State) -> None:
        self._transitions = transitions
        self.state = start

    def _fire(self, event: Event) -> None:
        try:
            self.state = self._transitions[self.state][event]
        except KeyError:
            raise IllegalTransition(
                f"{type(self).__name__} has no transition for {event.name} in the state {self.state.name}"
            ) from None
