"""The array engine at 10,000 and at 100,000 nodes of degree 4, with 10 features and 8 rows a node.

python benchmarks/many_nodes.py [REPEATS]
"""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from support import memory_mb, spread

import edgeopt

SIZES = (10_000, 100_000)
FEATURES, ROWS_EACH = 10, 8


def measure(nodes: int) -> dict[str, float]:
    """Run the default method to its end, and return processor seconds and the peak of memory."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((nodes * ROWS_EACH, FEATURES))
    targets = rows @ rng.standard_normal(FEATURES) + rng.standard_normal(len(rows))
    job = edgeopt.Job(
        model={"loss": "squared", "l2": 0.01, "standardize": False},
        network={"nodes": nodes, "topology": "regular", "degree": 4},
    )
    began, checks = time.process_time(), []
    result = edgeopt.run(
        job, rows, targets, on_progress=lambda at: checks.append((at.round, time.process_time()))
    )
    ended, peak = time.process_time(), memory_mb(os.getpid(), "VmHWM")

    centred = rows - rows.mean(axis=0)
    pooled = np.linalg.solve(centred.T @ centred + 0.01 * len(rows) * np.eye(FEATURES), centred.T @ targets)
    assert result.converged and np.allclose(result.model.weights, pooled, atol=1e-5)
    (first, started), (last, finished) = checks[0], checks[-2]  # the last is told with the results
    return {
        "set-up, s": started - began,
        "a round, ms": 1e3 * (finished - started) / (last - first),
        "the whole run, s": ended - began,
        "rounds": result.rounds,
        "peak, MB": peak,
    }


def main(repeats: int = 3) -> None:
    # A process for each run, so that the peak is its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        runs = list(pool.map(measure, SIZES * repeats))
    print("| | 10,000 nodes | 100,000 nodes | ratio |\n|---|---:|---:|---:|")
    for what in runs[0]:
        small, large = (np.array([run[what] for run in runs[at::2]]) for at in (0, 1))
        print(
            f"| {what} | {np.median(small):,.4g} | {np.median(large):,.4g} | {spread(large / small, '.1f')} |"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
