"""One round of any method: who is awake, which links count, and what stands in for a lost message."""

from itertools import count

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask
from edgeopt.core.chance import Purpose, uniform
from edgeopt.core.method import Broadcast, Heard, PerLink, State
from edgeopt.core.nodes import Nodes
from edgeopt.core.requests import Arrivals, Exchange, Steps


class Rounds:
    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.plan = nodes.plan
        self.links = nodes.links
        # For each step of a round: the last value heard at each link end, and whether there is one.
        self.held: dict[int, tuple[Array, Mask]] = {}

    def run(self, state: State, k: int) -> Steps[State]:
        nodes, method = self.nodes, self.plan.method
        nodes.awake_chance = self.plan.idling.chance(k, method.idling_ratio(state))
        both = self._awake(np.concatenate([nodes.ids, self.links.peer]), k)
        awake, peers_awake = both[: len(nodes.ids)], both[len(nodes.ids) :]
        if awake.any():
            nodes.counts.activations += awake
            nodes.working = awake & self.plan.faults.gradients_work(nodes.ids, k)
            changes = yield from self._advance(state, awake[self.links.row] & peers_awake, k)
            state = state | (changes if awake.all() else self._of_the_awake(changes, state, awake))
        return state | (yield from method.renew(state, nodes, k))

    def _awake(self, ids: Index, k: int) -> Mask:
        plan, awake = self.plan, np.ones(len(ids), bool)
        if self.nodes.awake_chance < 1:
            awake &= uniform(plan.seed, Purpose.IDLING, ids, k) < self.nodes.awake_chance
        if plan.method.exact:
            awake &= plan.faults.gradients_work(ids, k)
        called = plan.method.called_on(plan, ids, k)
        return awake if called is None else awake & called

    def _advance(self, state: State, both_awake: Mask, k: int) -> Steps[State]:
        up = both_awake & self.plan.faults.links_up(self.links, k)
        self.nodes.sending = up & self.links.outward
        advance, heard = self.plan.method.advance(state, self.nodes, k), None
        for step in count():
            try:
                message = advance.send(heard)
            except StopIteration as done:
                return done.value
            if step and self.plan.method.long_rounds:
                up = both_awake & self.plan.faults.links_up(self.links, k, step)
            self.nodes.counts.down += both_awake & ~up & self.links.inward
            heard = yield from self._exchange(message, up, k, step)
        raise AssertionError("unreachable")

    def _exchange(self, message: Broadcast | PerLink, up: Mask, k: int, step: int) -> Steps[Heard]:
        links, faults, insist = self.links, self.plan.faults, self.plan.on_loss == "resend"
        sending, due = up & links.outward, up & links.inward
        losses = due * faults.losses(links.peer, links.owner, k, step)
        arrivals: Arrivals = yield Exchange(
            step=step,
            values=message.values,
            per_link=isinstance(message, PerLink),
            sending=sending,
            repeats=sending * (faults.losses(links.owner, links.peer, k, step) if insist else 0),
            expected=due if insist else due & (losses == 0),
            insist=insist,
        )
        values, known = arrivals.values, arrivals.arrived
        self.nodes.counts.lost += losses if insist else due & ~known
        self.nodes.counts.heard += due & known
        if self.plan.on_loss == "hold":
            if step in self.held and not known.all():
                last, ever = self.held[step]
                values, known = np.where(known[:, None], values, last), known | ever
            self.held[step] = values, known
        return Heard(links, values, due & known)

    def _of_the_awake(self, changes: State, state: State, awake: Mask) -> State:
        """A block computes for all its nodes, so what it computed for the sleeping ones is thrown away."""

        def kept(name: str, new: Array) -> Array:
            rows = awake[self.links.row] if name in self.plan.method.per_link else awake
            return np.where(rows.reshape(-1, *[1] * (new.ndim - 1)), new, state[name])

        return {name: kept(name, new) for name, new in changes.items()}
