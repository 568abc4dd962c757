"""A random job and its data, from a seed."""

import random
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

BOARDS = ["pi-zero-w", "pi-zero-2w", "pi-3b", "pi-4b", "pi-5"]
RADIOS = ["ideal", "ethernet", "wifi", "wifi-powersave", "lte-m"]
METHODS = ["admm"] * 5 + ["nids", "extra", "codgrad", "dgd"]
EVENTS = (
    ["power_cut"] * 3 + ["torn_write"] * 2 + ["radio_outage", "broker_restart", "cut_links", "clock_drift"]
)


def write_case(seed: int, folder: Path) -> Path:
    """Write a data file for each node, and the job. Return the job's path."""
    chance = random.Random(seed)
    names = [f"n{node}" for node in range(chance.randint(1, 6))]
    loss, method = chance.choice(["squared", "logistic"]), chance.choice(METHODS)
    # Harsh fleets may lose nodes. Mild ones must not, and some of those are on timers.
    mild, on_timers = chance.random() < 0.4, False
    period_s, forget_after_s = (
        chance.choice([0.2, 0.5, 1.0, 4.0]),
        900 if mild else chance.choice([30, 60, 300]),
    )
    if mild and method == "admm" and (on_timers := chance.random() < 0.25):
        period_s, forget_after_s = 120, 6000
    network = _network(chance, names)
    links = network.get("edges") or [
        [names[0] if network.get("topology") == "star" else before, name] for before, name in pairwise(names)
    ]
    job = {
        "seed": seed,
        "data": {"path": [f"{name}.csv" for name in names], "target": "y"},
        "model": {"loss": loss, "l2": chance.choice([0.03, 0.1, 0.3])},
        "network": network,
        "method": {"name": method},
        "faults": _faults(chance, names),
        "timing": {"period_s": period_s, "forget_after_s": forget_after_s},
        "stop": {"tolerance": 1e-6, "rounds": 150 if method == "dgd" else 3000},
        "devices": {
            "limit_s": 3 * 86_400,
            "power": "timer" if on_timers else "on",
            "nodes": {name: _device(chance, mild) for name in names},
        },
        "scenario": [
            _incident(chance, names, links, 40 * period_s, mild) for _ in range(chance.randint(0, 5))
        ],
    }
    if method == "admm" and chance.random() < 0.2:
        job["idling"] = {"schedule": "constant", "awake": 0.7}
    if len(names) > 2 and chance.random() < 0.6:  # so that even these few nodes form a tree
        network["fan_in"] = chance.randint(1, min(2, len(names) - 2))
    folder.mkdir(parents=True, exist_ok=True)
    _write_data(np.random.default_rng(seed), folder, names, loss)
    (folder / "soak.toml").write_text(tomli_w.dumps(job), encoding="utf-8")
    return folder / "soak.toml"


def _write_data(generator: np.random.Generator, folder: Path, names: list[str], loss: str) -> None:
    truth = generator.normal(size=generator.integers(1, 4))
    for name in names:  # each node's rows are unlike the others', so a wrong weighting shows
        rows = generator.normal(
            generator.normal(size=len(truth)) / 2, size=(generator.integers(6, 30), len(truth))
        )
        targets = rows @ truth + generator.normal(generator.normal(), size=len(rows))
        if loss == "logistic":
            targets = np.append([-1, 1], np.sign(targets[2:]))
        header = ",".join([*"abc"[: len(truth)], "y"])
        np.savetxt(
            folder / f"{name}.csv", np.column_stack([rows, targets]), "%.6f", ",", header=header, comments=""
        )


def _network(chance: random.Random, names: list[str]) -> dict[str, Any]:
    if chance.random() < 0.7:
        return {"topology": chance.choice(["ring", "line", "star", "complete"])}
    tree = [[chance.choice(names[:place]), name] for place, name in enumerate(names) if place]
    return {"edges": tree + [chance.sample(names, 2) for _ in range(len(names) // 2)]}


def _faults(chance: random.Random, names: list[str]) -> dict[str, Any]:
    uneven = {chance.choice(names): 0.7, "default": 0.05}
    return {"message_loss": chance.choice([0, 0.2, uneven]), "link_failure": chance.choice([0, 0, 0.2])}


def _device(chance: random.Random, mild: bool) -> dict[str, Any]:
    device: dict[str, Any] = {"board": chance.choice(BOARDS), "radio": chance.choice(RADIOS)}
    if not mild and chance.random() < 0.08:
        device |= {"battery_wh": chance.uniform(0.005, 0.05), "solar_w": chance.choice([0, 6])}
    return device


def _incident(
    chance: random.Random, names: list[str], links: list[list[str]], span_s: float, mild: bool
) -> dict[str, Any]:
    event = chance.choice([event for event in EVENTS if links or event != "cut_links"])
    incident: dict[str, Any] = {"at_s": round(chance.uniform(0, span_s), 3), "event": event}
    if event == "cut_links":
        incident["links"] = [chance.choice(links)]
    elif event != "broker_restart":
        incident["nodes"] = chance.sample(names, chance.choice([1, 1, 1, chance.randint(1, len(names))]))
    if event == "clock_drift":
        incident["ppm"] = chance.choice([-1, 1]) * round(10 ** chance.uniform(1, 3 if mild else 5))
    elif mild or chance.random() < 0.85:
        incident["for_s"] = round(10 ** chance.uniform(-1, 1.5 if mild else 2.2), 3)
    return incident
