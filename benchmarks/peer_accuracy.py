"""CPU time to within 1e-6 of the pooled fit: our default method, untuned, beside the peers' best, tuned.

    python benchmarks/peer_accuracy.py DATA_FOLDER [--search] [--repeats 9]

The work is logistic regression on a ring of 8, and the pooled fit is scikit-learn's. Our time includes
standardising, the set-up and the stopping rule. A peer gets standardised rows, and is told how many rounds
it needs. `--search` finds the peers' best anew, and saves it in peers/tuned.json. scikit-learn, which is
not distributed, shows what the fit itself costs.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from oracles import logistic_regression
from peers.search import METHODS, TOLERANCE, Entry, Track
from peers.venvs import started
from peers.work import Work, timed
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import StandardScaler
from support import spread

from edgeopt.engines import array
from edgeopt.engines.engine import Controls
from edgeopt.job.files import JobFile, build_job
from edgeopt.job.prepare import prepare

NODES, DATA, L2 = 8, ["a1a", "mushrooms"], [0.01, 0.001]
SOLVERS = ["newton-cholesky", "newton-cg", "lbfgs"]
TUNED = Path(__file__).parent / "peers/tuned.json"


def work_on(path: Path, l2: float) -> tuple[Work, np.ndarray]:
    """Return it, and its pooled fit."""
    sparse, labels = load_svmlight_file(str(path))
    rows, signs = StandardScaler().fit_transform(sparse.toarray()), np.where(labels == labels.max(), 1, -1)
    fit = logistic_regression(l2, len(rows), solver="newton-cholesky", tol=1e-13).fit(rows, signs)
    signed = np.column_stack([rows, np.ones(len(rows))]) * signs[:, None]
    ring = sum(np.roll(np.eye(NODES), side, axis=0) for side in (-1, 1))
    work = Work(np.array_split(signed, NODES), np.append(np.full(rows.shape[1], l2), 0), ring)
    return work, np.append(fit.coef_, fit.intercept_)


def ours(path: Path, l2: float, pooled: np.ndarray, method: str = "admm") -> tuple[int, float]:
    """Return the rounds and the CPU seconds."""
    job = {
        "data": {"path": path.name},
        "model": {"loss": "logistic", "l2": l2},
        "method": {"name": method},
        "stop": {"tolerance": TOLERANCE},
    }
    fleet, began = prepare(JobFile(build_job(job), path.parent)), time.process_time()
    verdict = array.run(fleet, Controls()).verdict
    cpu_s = time.process_time() - began
    if not np.linalg.norm(verdict.fit.x - pooled) <= TOLERANCE * np.linalg.norm(pooled):
        sys.exit(f"edgeopt did not reach the pooled fit of {path.name}.")
    return verdict.rounds, cpu_s


def in_one_place(work: Work, pooled: np.ndarray) -> Callable[[], float]:
    """Return a timer of scikit-learn's quickest way to the same accuracy, with all rows at hand."""
    signed = np.vstack(work.rows)
    rows, signs = signed[:, :-1] * signed[:, -1:], signed[:, -1]

    def fit(solver: str, tol: float) -> float:
        model = logistic_regression(work.l2[0], len(rows), solver=solver, tol=tol, max_iter=1000)
        reply = timed(lambda: np.append(model.fit(rows, signs).coef_, model.intercept_))
        near = np.linalg.norm(reply["x"] - pooled) <= TOLERANCE * np.linalg.norm(pooled)
        return reply["cpu_s"] if near else np.inf

    ways = [partial(fit, solver, 10.0**-digits) for solver in SOLVERS for digits in range(4, 11)]
    return min(ways, key=lambda way: way())


def theirs(track: Track, entry: Entry) -> float:
    error, cpu_s = track.run(entry)
    if not error <= TOLERANCE:
        sys.exit(f"{entry} ends {error:.1e} from the pooled fit. Run this with --search.")
    return cpu_s


def compare(path: Path, l2: float, search: bool, repeats: int) -> None:
    (work, pooled), case = work_on(path, l2), f"{path.name}, l2 = {l2}"
    with ExitStack() as stack:
        track = Track({peer: stack.enter_context(started(peer, work)) for peer in METHODS}, pooled)
        if search:
            found = {case: [vars(track.best(proximal)) for proximal in (False, True)]}
            TUNED.write_text(json.dumps(json.loads(TUNED.read_text()) | found, indent=2) + "\n")
        entries = [Entry(**own) for own in json.loads(TUNED.read_text())[case]]
        (rounds, _), central = ours(path, l2, pooled), in_one_place(work, pooled)
        own, floor, *others = np.transpose(
            [
                [ours(path, l2, pooled)[1], central(), *(theirs(track, entry) for entry in entries)]
                for _ in range(repeats)
            ]
        )
    print(f"| {case} | edgeopt `admm` | {rounds:,} | {spread(own, '.3f')} | |")
    for entry, other in zip(entries, others, strict=True):
        who = f"{entry.peer} `{entry.method}`" + ", given a proximal step" * entry.proximal
        print(
            f"| | {who} | {entry.rounds:,} | {spread(other, '.2f')} | {spread(other / own, '.1f')} |",
            flush=True,
        )
    print(
        f"| | scikit-learn, all rows in one place | | {spread(floor, '.3f')} | {spread(floor / own, '.1f')} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--search", action="store_true")
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--data", nargs="+", default=DATA, choices=DATA)
    parser.add_argument("--l2", nargs="+", type=float, default=L2, choices=L2)
    options = parser.parse_args()
    if absent := [name for name in options.data if not (options.folder / name).is_file()]:
        sys.exit(f"{options.folder} lacks {' and '.join(absent)}, of the LIBSVM collection.")
    print("| data | who | rounds | CPU s | times ours |\n|---|---|---:|---:|---:|")
    for l2, name in product(options.l2, options.data):
        compare(options.folder / name, l2, options.search, options.repeats)


if __name__ == "__main__":
    main()
