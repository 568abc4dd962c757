"""The same rounds of DGD in our engines, in plain numpy and in the peers. All must end on the same numbers.

python benchmarks/peer_dgd.py array [REPEATS]    50 nodes, beside numpy, tvopt and decent-bench
python benchmarks/peer_dgd.py mqtt [REPEATS]     a ring of 8, beside disropt. Needs mosquitto on PATH.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import structlog
from peers.venvs import started
from peers.work import Work, plain_dgd, timed
from support import FEATURES, cpu_s, made_up_fleet, mosquitto, spread

from edgeopt.core.solver import Solver
from edgeopt.engines import array, mqtt
from edgeopt.engines.engine import Controls
from edgeopt.fleet.outcome import Outcome
from edgeopt.job.prepare import PreparedJob

ROWS, STEP, ROUNDS, AGREEMENT = 32, 0.1, 300, 1e-10
GEOMETRIC, RING = {"nodes": 50, "topology": "geometric", "radius": 0.3}, {"nodes": 8}


def fleet_on(network: dict[str, Any]) -> PreparedJob:
    return made_up_fleet(
        network["nodes"],
        ROWS,
        FEATURES,
        model={"intercept": False, "standardize": False},
        network=network | {"weights": "metropolis"},
        method={"name": "dgd", "step": STEP},
        stop={"rounds": ROUNDS, "tolerance": 0},
    )


def work_of(fleet: PreparedJob) -> Work:
    graph = fleet.plan.graph
    linked = np.zeros((graph.size, graph.size))
    linked[graph.owner, graph.peer] = 1
    rows = [shard.rows * shard.targets[:, None] for shard in fleet.shards]
    return Work(rows, np.full(FEATURES, fleet.job.model.l2), linked)


def estimates(outcome: Outcome) -> list[list[float | None]]:
    return [own.x for own in outcome.nodes.values()]


def agreeing(who: str, reply: dict[str, Any], expected: np.ndarray) -> dict[str, Any]:
    if not (gap := np.abs(reply["x"] - expected).max()) <= AGREEMENT:
        sys.exit(f"{who} ends {gap:.1e} from plain numpy.")
    return reply


def stopwatch(clocks: Callable[[], Any]) -> tuple[Callable[[Solver], None], list[Any]]:
    """Return an observer, and the list in which it notes the clocks around the first node's rounds."""
    marks = []

    def observe(solver: Solver) -> None:
        if solver.block.start == 0 and solver.round in (0, ROUNDS):
            marks.append(np.array(clocks()))

    return observe, marks


def in_array(expected: np.ndarray) -> list[float]:
    """Return the CPU seconds of a whole run, and of its rounds and the checks between them."""
    fleet, (observe, marks) = fleet_on(GEOMETRIC), stopwatch(time.process_time)
    reply = timed(lambda: estimates(array.run(fleet, Controls(observe=observe))))
    return [agreeing("edgeopt", reply, expected)["cpu_s"], marks[1] - marks[0]]


def warmed(run: Callable[[], Any]) -> Any:
    """Run it twice and keep the second, since whichever side follows a peer's process is slowed at first."""
    run()
    return run()


def one_process(repeats: int = 21) -> None:
    work = work_of(fleet_on(GEOMETRIC))
    expected = plain_dgd(work, STEP, ROUNDS)
    with started("tvopt", work) as tvopt, started("decent-bench", work) as decent_bench:
        others = {
            "plain numpy": lambda: timed(lambda: plain_dgd(work, STEP, ROUNDS)),
            "tvopt": lambda: tvopt(method="dpgm", keys={"step": STEP}, rounds=ROUNDS),
            "decent-bench": lambda: decent_bench(method="DGD", keys={"step_size": STEP}, rounds=ROUNDS),
        }
        seconds = [
            [
                *warmed(lambda: in_array(expected)),
                *(agreeing(who, warmed(run), expected)["cpu_s"] for who, run in others.items()),
            ]
            for _ in range(repeats)
        ]
    whole, rounds, *theirs = len(work.rows) * ROUNDS / np.transpose(seconds)
    print("| who | node updates a CPU second | our rounds, times that | our whole run, times that |")
    print(f"|---|---:|---:|---:|\n| edgeopt, its rounds | {spread(rounds, ',.0f')} | | |")
    print(f"| edgeopt, its whole run | {spread(whole, ',.0f')} | | |")
    for who, own in zip(others, theirs, strict=True):
        print(
            f"| {who} | {spread(own, ',.0f')} | {spread(rounds / own, '.2f')} | {spread(whole / own, '.2f')} |"
        )


def over_mqtt(work: Work) -> np.ndarray:
    """Return the rounds' seconds of wall time, and of CPU time with the broker's."""
    with mosquitto() as (broker, pid):
        observe, marks = stopwatch(lambda: [time.perf_counter(), time.process_time() + cpu_s(pid)])
        outcome = mqtt.run(fleet_on(RING), Controls([broker], observe=observe))
    agreeing("edgeopt", {"x": estimates(outcome)}, plain_dgd(work, STEP, ROUNDS))
    return marks[1] - marks[0]


def over_mpi(work: Work) -> list[float]:
    """Return the same, and a process's peak memory in MB."""
    with started("disropt", work) as disropt:
        reply = disropt(step=STEP, rounds=ROUNDS)
    agreeing("disropt", reply, plain_dgd(work, STEP, ROUNDS, mix_first=True))
    return [max(reply["wall_s"]), sum(reply["cpu_s"]), max(reply["peak_mb"])]


def ring(repeats: int = 3) -> None:
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    work = work_of(fleet_on(RING))
    *seconds, peak_mb = np.transpose([[*over_mqtt(work), *over_mpi(work)] for _ in range(repeats)])
    ours, theirs = np.split(ROUNDS / np.array(seconds), 2)
    print("| rounds a second | disropt | edgeopt | ratio |\n|---|---:|---:|---:|")
    for clock, a, b in zip(("of wall time", "of CPU time, with the broker's"), theirs, ours, strict=True):
        print(f"| {clock} | {spread(a, '.0f')} | {spread(b, '.0f')} | {spread(b / a, '.2f')} |")
    print(f"\nA process of disropt peaks at {spread(peak_mb, '.0f')} MB.")


if __name__ == "__main__":
    if not (measure := {"array": one_process, "mqtt": ring}.get("".join(sys.argv[1:2]))):
        sys.exit(__doc__)
    measure(*map(int, sys.argv[2:]))
