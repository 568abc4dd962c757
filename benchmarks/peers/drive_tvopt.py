"""tvopt's solvers and network, on hand-written costs."""

import numpy as np
from tvopt import costs, distributed_solvers, networks, sets

from peers.work import Logistic, Work, serve


class WithDerivatives(costs.Cost):
    def __init__(self, own: Logistic) -> None:
        super().__init__(sets.R(len(own.l2), 1), prox_solver="newton")
        self.own, self.smooth = own, 2

    def function(self, x):
        return self.own.value(x[:, 0])

    def gradient(self, x):
        return self.own.gradient(x[:, 0])[:, None]

    def hessian(self, x):
        return self.own.hessian(x[:, 0])


class WithProximal(WithDerivatives):
    def proximal(self, x, penalty=1):
        return self.own.proximal(x[:, 0], penalty)[:, None]


def set_up(work: Work, method: str, keys: dict[str, float], rounds: int, proximal: bool = False):
    local = map(WithProximal if proximal else WithDerivatives, work.costs())
    problem = {"f": costs.SeparableCost(list(local)), "network": networks.Network(work.linked, work.weights)}

    def run() -> np.ndarray:
        ending = getattr(distributed_solvers, method)(problem, **keys, num_iter=rounds)
        return (ending[0] if isinstance(ending, tuple) else ending)[:, 0].T

    return run


if __name__ == "__main__":
    serve(set_up)
