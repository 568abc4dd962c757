"""Find a transmitter from how strongly sensors at known places hear it."""

import numpy as np

from edgeopt.plugin import Array, Objective

FADE = 10 / np.log(10)  # in free space, the signal falls by 10 log₁₀(distance²) dB


class Locate(Objective):
    columns = ("east", "north", "dbm")
    start = {"source_east": 50.0, "source_north": 50.0, "dbm_at_1_m": -30.0}  # noqa: RUF012

    def value(self, x: Array, rows: Array) -> float:
        misses, _ = self._misses(x, rows)
        return misses @ misses / 2

    def gradient(self, x: Array, rows: Array) -> Array:
        misses, slopes = self._misses(x, rows)
        return misses @ slopes

    def _misses(self, x: Array, rows: Array) -> tuple[Array, Array]:
        """Return how much louder each reading should be than it was, and the gradient of that."""
        offsets = x[:2] - rows[:, :2]
        squares = (offsets**2).sum(axis=1)
        slopes = np.column_stack([-2 * FADE * offsets / squares[:, None], np.ones(len(rows))])
        return x[2] - FADE * np.log(squares) - rows[:, 2], slopes
