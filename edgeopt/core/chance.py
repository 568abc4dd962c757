"""Random choices as pure functions of (seed, purpose, subject, round).

Both ends of a link draw the same number without a message, a restarted node continues the same
stream, and every engine sees the same faults. The hash is part of the wire format: nodes that
differ in it wait for messages that were never sent.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from edgeopt.core.arrays import Array, Index


class Purpose(IntEnum):
    LINK_FAILURE = 1
    MESSAGE_LOSS = 2
    TOPOLOGY = 3
    SPLIT = 4


def uniform(seed: int, purpose: Purpose, subjects: Index, *when: int) -> Array:
    """Return one number in [0, 1) for each subject: a node, a link or a row."""
    stream = np.zeros(1, np.uint64)
    for part in (seed, int(purpose), *when):
        stream = _scramble(stream ^ np.uint64(part))
    bits = _scramble(stream ^ _scramble(subjects.astype(np.uint64)))
    return (bits >> np.uint64(11)) * 2.0**-53


def shuffled(seed: int, purpose: Purpose, count: int, *when: int) -> Index:
    """Return a permutation that, unlike numpy's, is the same in every numpy release."""
    return np.argsort(uniform(seed, purpose, np.arange(count), *when), kind="stable")


def pair(first: Index, second: Index) -> Index:
    """Name ordered pairs of nodes as subjects, whatever else is in the graph."""
    return (first.astype(np.int64) << 32) + second


def _scramble(z: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """One step of SplitMix64 (Steele, Lea and Flood)."""
    z = z + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
