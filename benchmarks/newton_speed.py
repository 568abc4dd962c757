"""CPU time of `newton` on a fleet of 8, against scikit-learn's quickest solver on the pooled rows.

python benchmarks/newton_speed.py DATA_FOLDER
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from peer_accuracy import DATA, L2, in_one_place, ours, work_on
from support import spread

REPEATS = 15


def main(folder: Path) -> None:
    print("| data | `l2` | steps | CPU s | scikit-learn | ratio |\n|---|---:|---:|---:|---:|---:|")
    for l2, name in product(L2, DATA):
        work, pooled = work_on(folder / name, l2)
        central, (steps, _) = in_one_place(work, pooled), ours(folder / name, l2, pooled, "newton")
        own, theirs = np.transpose(
            [[ours(folder / name, l2, pooled, "newton")[1], central()] for _ in range(REPEATS)]
        )
        times = f"{np.median(own):.3f} | {np.median(theirs):.3f} | {spread(own / theirs, '.2f')}"
        print(f"| `{name}` | {l2} | {steps} | {times} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
