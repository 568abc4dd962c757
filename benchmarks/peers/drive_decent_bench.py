"""decent-bench's algorithms and network, on hand-written costs, with no metrics and no snapshots on the way."""

import logging

import networkx
import numpy as np
from decent_array.interoperability import from_numpy, to_numpy
from decent_array.types import Devices, Frameworks
from decent_bench.agents import Agent
from decent_bench.algorithms import p2p
from decent_bench.benchmark import configure
from decent_bench.costs import Cost
from decent_bench.networks import P2PNetwork

from peers.work import Logistic, Work, serve


class HandWritten(Cost):
    def __init__(self, own: Logistic) -> None:
        self.own = own

    @property
    def shape(self):
        return self.own.l2.shape

    @property
    def m_cvx(self):
        return self.own.l2.min()

    @property
    def m_smooth(self):
        return np.linalg.norm(self.own.hessian(0 * self.own.l2), 2)

    def function(self, x, **_):
        return self.own.value(to_numpy(x))

    def gradient(self, x, **_):
        return from_numpy(self.own.gradient(to_numpy(x)))

    def hessian(self, x, **_):
        return from_numpy(self.own.hessian(to_numpy(x)))

    def proximal(self, x, penalty, **_):
        return from_numpy(self.own.proximal(to_numpy(x), penalty))


def set_up(work: Work, method: str, keys: dict[str, float], rounds: int, proximal: bool = False):
    assert proximal or method != "ADMM", "its ADMM calls the hand-written proximal step"
    agents = [Agent(HandWritten(own), state_snapshot_period=rounds) for own in work.costs()]
    network, algorithm = (
        P2PNetwork(networkx.from_numpy_array(work.linked), agents),
        getattr(p2p, method)(**keys),
    )

    def run() -> list[np.ndarray]:
        algorithm.run(network, rounds)
        return [to_numpy(agent.x) for agent in agents]

    return run


if __name__ == "__main__":
    configure(Frameworks.NUMPY, Devices.CPU, seed=0, log_level=logging.ERROR)
    serve(set_up)
