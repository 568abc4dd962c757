"""The entry point of `edgeopt-soak`."""

import argparse
import os
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="edgeopt-soak",
        description="Simulate random fleets, jobs and faults, and check what must always hold.",
    )
    parser.add_argument("seeds", metavar="SEEDS", type=_seeds, help="one seed, or a range such as 0-1999")
    parser.add_argument(
        "--sabotage", choices=["remedy", "checkpoints"], help="break this, to see the soak fail"
    )
    parser.add_argument(
        "--workers", metavar="N", type=int, default=0, help="runs at once; by default one on each core"
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="keep each seed's job and data in DIR/SEED")
    arguments = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        sys.exit(bool(soak(arguments.seeds, arguments.sabotage, arguments.workers or -1, arguments.out)))
    except KeyboardInterrupt:
        sys.exit("Stopped.")


def soak(seeds: range, sabotage: str | None, workers: int, out: Path | None) -> int:
    """Return how many seeds failed."""
    from joblib import Parallel, delayed

    endings, failed = Counter[str](), 0
    trials = Parallel(workers if len(seeds) > 1 else 1, return_as="generator")(
        delayed(_trial)(seed, sabotage, out) for seed in seeds
    )
    for seed, (ending, faults) in zip(seeds, trials, strict=True):
        endings[ending] += 1
        failed += bool(faults)
        if faults:
            replay = f"edgeopt-soak {seed}{f' --sabotage {sabotage}' if sabotage else ''} --out soak"
            print(f"seed {seed}: {'; '.join(dict.fromkeys(faults))}\n  replay: {replay}", flush=True)
        if endings.total() % 100 == 0:
            print(f"{endings.total():,} of {len(seeds):,}", file=sys.stderr)
    summary = ", ".join(f"{count:,} {ending}" for ending, count in endings.most_common())
    print(f"{failed:,} of {len(seeds):,} seeds broke an invariant. They ended as: {summary}.")
    return failed


def _trial(seed: int, sabotage: str | None, out: Path | None) -> tuple[str, list[str]]:
    from firmware_sim.soak.trial import trial

    with tempfile.TemporaryDirectory() as scratch:
        return trial(seed, out / str(seed) if out else Path(scratch), sabotage)


def _seeds(text: str) -> range:
    match = re.fullmatch(r"(\d{1,15})(?:-(\d{1,15}))?", text)
    if not match or not (seeds := range(int(match[1]), int(match[2] or match[1]) + 1)):
        raise argparse.ArgumentTypeError("give a seed such as 7, or a range such as 0-1999")
    return seeds
