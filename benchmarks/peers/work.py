"""The work that a peer is given, and the loop in which its driver takes orders. It needs numpy alone."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

MAX_NEWTON_STEPS = 30


@dataclass
class Logistic:
    """f(x) = share Σ ln(1 + exp(−aᵀx)) + ½ Σ l2 x², where each row a has been multiplied by its label."""

    rows: np.ndarray
    share: float
    l2: np.ndarray

    def __post_init__(self) -> None:
        self.columns = np.ascontiguousarray(self.share * self.rows.T)
        self.last, self.inverse = np.zeros(len(self.l2)), None

    def value(self, x: np.ndarray) -> float:
        return self.share * np.logaddexp(0, -self.rows @ x).sum() + self.l2 @ x**2 / 2

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.l2 * x - (self.share / (1 + np.exp(self.rows @ x))) @ self.rows

    def hessian(self, x: np.ndarray) -> np.ndarray:
        probabilities = 1 / (1 + np.exp(self.rows @ x))
        return self.columns * (probabilities * (1 - probabilities)) @ self.rows + np.diag(self.l2)

    def proximal(self, anchor: np.ndarray, reach: float) -> np.ndarray:
        """argmin f(x) + ‖x − anchor‖² / (2 reach), only as exactly as ADMM needs.

        Newton's method starts from the last answer, and keeps its inverse while that makes good progress.
        """
        x, first, before = self.last, None, np.inf
        for _ in range(MAX_NEWTON_STEPS):
            slope = self.gradient(x) + (x - anchor) / reach
            size = np.sqrt(slope @ slope)
            if self.inverse is None or size > before / 2:
                self.inverse = np.linalg.inv(self.hessian(x) + np.eye(len(x)) / reach)
            x, first, before = x - self.inverse @ slope, first or size, size
            if size <= max(first / 4, 1e-13):
                break
        self.last = x
        return x


@dataclass(frozen=True)
class Work:
    rows: list[np.ndarray]  # by node, each times its label
    l2: np.ndarray
    linked: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """Metropolis's."""
        degrees = self.linked.sum(axis=1)
        weights = self.linked / (1 + np.maximum(degrees, degrees[:, None]))
        return weights + np.diag(1 - weights.sum(axis=1))

    def costs(self) -> list[Logistic]:
        share = len(self.rows) / sum(map(len, self.rows))
        return [Logistic(rows, share, self.l2) for rows in self.rows]

    def save(self, path: Path) -> None:
        parts = [rows.tolist() for rows in self.rows], self.l2.tolist(), self.linked.tolist()
        path.write_text(json.dumps(parts))

    @classmethod
    def load(cls, path: Path) -> "Work":
        rows, l2, linked = json.loads(path.read_text())
        return cls([np.array(own) for own in rows], np.array(l2), np.array(linked, float))


def plain_dgd(work: Work, step: float, rounds: int, mix_first: bool = False) -> np.ndarray:
    """DGD on all nodes at once. With `mix_first`, gradients are taken after the mixing."""
    rows, weights = np.array(work.rows), work.weights
    x, share = np.zeros((len(rows), len(work.l2))), 1 / rows.shape[1]
    for _ in range(rounds):
        mixed = weights @ x
        at = mixed if mix_first else x
        slopes = share / (1 + np.exp(at[:, None] @ rows.transpose(0, 2, 1)))
        x = mixed - step * (work.l2 * at - (slopes @ rows)[:, 0])
    return x


def timed(run: Callable[[], Any]) -> dict[str, Any]:
    """`run` returns the nodes' estimates."""
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        with np.errstate(all="ignore"):
            x = run()
    except np.linalg.LinAlgError:  # a search tries steps that blow up
        x = np.nan
    return {
        "cpu_s": time.process_time() - cpu,
        "wall_s": time.perf_counter() - wall,
        "x": np.array(x).tolist(),
    }


def serve(set_up: Callable[..., Callable[[], Any]]) -> None:
    """Answer each line of JSON with one. Only the run that `set_up` returns is timed."""
    work, replies, sys.stdout = Work.load(Path(sys.argv[1])), sys.stdout, sys.stderr
    for line in sys.stdin:
        print(json.dumps(timed(set_up(work, **json.loads(line)))), file=replies, flush=True)
