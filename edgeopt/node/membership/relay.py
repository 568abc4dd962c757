"""Relays heartbeats up the tree: a member hears its children's, and vouches for them in its own."""

from edgeopt.protocol.messages import Beat, View
from edgeopt.protocol.tree import Tree

TRUSTED_TICKS = 2  # two nodes' ticks are not in step, so one may pass without a beat


class Relay:
    def __init__(self, view: View, name: str) -> None:
        names, tree = list(view.members), Tree(len(view.members), view.fan_in)
        place = names.index(name)
        self.parent = None if (parent := tree.parent(place)) is None else names[parent]
        self._view = view
        self._silence = {names[child]: TRUSTED_TICKS + 1 for child in tree.children(place)}
        self._quiet_below: dict[str, list[str]] = {}
        self._was_whole = False

    def hear(self, name: str, beat: Beat) -> None:
        if name in self._silence and beat.is_routine_in(self._view, name) and beat.quiet is not None:
            self._silence[name], self._quiet_below[name] = 0, beat.quiet

    def tick(self) -> None:
        self._silence = {name: ticks + 1 for name, ticks in self._silence.items()}

    def quiet(self) -> list[str]:
        """Return the top node of each branch that it cannot vouch for."""
        return [
            name
            for child, ticks in self._silence.items()
            for name in ([child] if ticks > TRUSTED_TICKS else self._quiet_below[child])
        ]

    def became_whole(self) -> bool:
        """True once, when all below it have the view. The leader repeats the view until it knows that."""
        if self._was_whole or self.quiet():
            return False
        self._was_whole = True
        return True
