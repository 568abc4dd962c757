"""Find the method and the keys with which the peers get to the pooled fit soonest."""

import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from peers.venvs import Ask

TOLERANCE = 1e-6
HEAT_S, FINALISTS, MAX_ROUNDS = 0.25, 2, 200_000
STEP = {"step_size": 0.5}
LOCAL = {"num_local_steps": 4, "step_size": 0.25}
# Every exact method that works from whole gradients, and where the search over its keys starts.
METHODS: dict[str, dict[str, dict[str, float]]] = {
    "tvopt": {name: {"step": 0.5} for name in ("aug_dgm", "nids", "pg_extra", "prox_ed")}
    | {"admm": {"penalty": 0.03, "rel": 0.9}},
    "decent-bench": dict.fromkeys(
        ("ATC_Tracking", "AugDGM", "ED", "EXTRA", "NIDS", "SimpleGT", "WangElia"), STEP
    )
    | {
        "ATG": {"penalty": 0.5, "gamma": 0.5, "delta": 0.5},
        "DLM": STEP | {"penalty": 0.1},
        "DiNNO": LOCAL | {"penalty": 0.03},
        "KGT": LOCAL | {"aux_step_size": 0.5},
        "LED": LOCAL | {"aux_step_size": 0.25},
        "LT_ADMM": LOCAL | {"aux_step_size": 0.25, "penalty": 0.1},
    },
}
PROXIMAL = {
    "tvopt": {"admm": {"penalty": 0.03, "rel": 0.9}},
    "decent-bench": {"ADMM": {"penalty": 0.03, "relaxation": 0.9}},
}


@dataclass(frozen=True)
class Entry:
    peer: str
    method: str
    keys: dict[str, float]
    proximal: bool  # whether it is given a hand-written proximal step too
    rounds: int = 3


@dataclass(frozen=True)
class Track:
    peers: Mapping[str, Ask]
    pooled: np.ndarray

    def run(self, entry: Entry) -> tuple[float, float]:
        """Return the relative error of the nodes' mean, and the CPU seconds."""
        order: dict[str, Any] = dict(vars(entry))
        reply = self.peers[order.pop("peer")](**order)
        with np.errstate(all="ignore"):
            miss = np.linalg.norm(np.atleast_2d(reply["x"]).mean(axis=0) - self.pooled)
        return miss / np.linalg.norm(self.pooled) if np.isfinite(miss) else math.inf, reply["cpu_s"]

    def best(self, proximal: bool) -> Entry:
        """All methods are tuned for the same short time, and the best of them again over the whole way."""
        entries = [
            Entry(peer, method, keys, proximal)
            for peer, methods in (PROXIMAL if proximal else METHODS).items()
            for method, keys in methods.items()
        ]
        heats = sorted(
            (self.tuned(self.lasting(entry, HEAT_S), [2.0]) for entry in entries), key=lambda own: own[0]
        )
        finalists = [
            self.finished(self.tuned(self.finished(own), [2**0.5, 2**0.125])[1])
            for _, own in heats[:FINALISTS]
        ]
        return min(finalists, key=lambda entry: min(self.run(entry)[1] for _ in range(3)))

    def lasting(self, entry: Entry, cpu_s: float) -> Entry:
        for share in (0.2, 1):  # the first rounds are dearer
            entry = replace(entry, rounds=math.ceil(entry.rounds * share * cpu_s / self.run(entry)[1]))
        return entry

    def tuned(self, entry: Entry, factors: list[float]) -> tuple[float, Entry]:
        """Move one key at a time while that lowers the error. Steps that blow up are halved first."""
        errors: dict[str, float] = {}

        def error(own: Entry) -> float:
            if str(own) not in errors:
                errors[str(own)] = self.run(own)[0]
            return errors[str(own)]

        for _ in range(8):
            if error(entry) > 1:
                entry = next(_nearby(entry, 2.0))
        for factor in factors:
            while better := next(
                (own for own in _nearby(entry, factor) if error(own) < 0.9 * error(entry)), None
            ):
                entry = better
        print(f"{error(entry):.1e} {entry}", file=sys.stderr)
        return error(entry), entry

    def finished(self, entry: Entry) -> Entry:
        """Give it the fewest rounds that reach the tolerance, to within 2%. The error's log is nearly linear."""
        short, short_error, enough, enough_error = 0, 1.0, MAX_ROUNDS, None
        while enough - short > max(1, 0.02 * enough):
            error = max(self.run(entry)[0], 1e-16)
            if error <= TOLERANCE:
                enough, enough_error = entry.rounds, error
            elif error >= 1:
                return replace(entry, rounds=MAX_ROUNDS)
            else:
                short, short_error = entry.rounds, error
            if enough_error is None:
                guess = short * min(4, 1.1 * math.log(TOLERANCE) / math.log(short_error))
            else:
                share = math.log(short_error / TOLERANCE) / math.log(short_error / enough_error)
                guess = short + (enough - short) * min(max(share, 0.1), 0.9)
            entry = replace(entry, rounds=min(max(round(guess), short + 1), enough - 1))
        return replace(entry, rounds=enough)


def _nearby(entry: Entry, factor: float) -> Iterator[Entry]:
    for key, value in sorted(entry.keys.items(), key=lambda own: own[0] not in ("step_size", "delta")):
        if key == "num_local_steps":
            others = [max(1, value // 2), 2 * value]
        elif key in ("rel", "relaxation"):  # below 1
            others = [1 - (1 - value) / factor**2, max(0.5, 1 - (1 - value) * factor**2)]
        else:
            others = [value / factor, value * factor]
        for other in others:
            yield replace(
                entry, keys=entry.keys | {key: other if isinstance(other, int) else float(f"{other:.4g}")}
            )
