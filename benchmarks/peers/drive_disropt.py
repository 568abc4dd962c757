"""disropt's DGD with a hand-written gradient, as one of a process for each node. It takes one order."""

import json
import resource
import sys
from pathlib import Path

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import SubgradientMethod
from disropt.functions import AbstractFunction
from disropt.problems import Problem
from mpi4py import MPI

from peers.work import Logistic, Work, timed

WARM_UP = 20


class HandWritten(AbstractFunction):
    def __init__(self, own: Logistic) -> None:
        self.own, self.input_shape, self.output_shape, self.differentiable = (
            own,
            (len(own.l2), 1),
            (1, 1),
            True,
        )
        super().__init__()

    def subgradient(self, x, **_):
        return self.own.gradient(x[:, 0])[:, None]


def main(work: Work) -> None:
    world, node = MPI.COMM_WORLD, MPI.COMM_WORLD.rank
    order = world.bcast(None if node else json.loads(input()))
    neighbours = np.flatnonzero(work.linked[node]).tolist()
    agent = Agent(neighbours, neighbours, in_weights=work.weights[node].tolist())
    agent.set_problem(Problem(HandWritten(work.costs()[node])))

    def run(rounds: int) -> np.ndarray:
        method = SubgradientMethod(agent, np.zeros((len(work.l2), 1)))
        method.run(iterations=rounds, stepsize=order["step"])
        return method.get_result()[:, 0]

    run(WARM_UP)
    world.Barrier()
    own = timed(lambda: run(order["rounds"]))
    own["peak_mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    if everyone := world.gather(own):
        print(json.dumps({key: [each[key] for each in everyone] for key in own}), flush=True)


if __name__ == "__main__":
    main(Work.load(Path(sys.argv[1])))
