"""The sum of the damped Newton iteration: what each node gives, and what the root answers. See docs/wire.md."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from edgeopt.core.arrays import Array

NOTHING: Array = np.zeros(0)
LENGTHS = np.array([1, 2, 1 / 2, 1 / 8, 1 / 64])  # as multiples of the length that is being tried


class Outcome(IntEnum):
    GO_ON = 0
    WHITEN = 1  # sum the bound again, in the basis given
    REJECTED = 2  # try another length of the last step
    CONVERGED = 3
    NO_CURVATURE = 4  # the objective has no minimum, or none that doubles can find
    ROUNDING = 5  # no step gains any more


class Matrix(IntEnum):
    """What a sum carries beside the gradient."""

    BOUND = 0
    HESSIAN = 1
    NONE = 2  # the last Hessian still holds


class Derivatives(NamedTuple):
    objective: float
    epsilon: float  # of the arithmetic that gave the gradient
    gradient: Array
    changes: Array  # of the objective, at `LENGTHS` of the last step
    matrix: Array  # its upper triangle


class Step(NamedTuple):
    step: Array  # to be subtracted
    outcome: int = Outcome.GO_ON
    objective: float = np.nan
    gradient_norm: float = np.nan
    error: float = np.nan  # the distance to the optimum, if the step is a measure of it
    estimate: float = np.nan  # the step's relative length
    # What the next sum is to carry:
    length: float = 1.0  # the derivatives at this multiple of the step
    searches: bool = False  # `changes`
    matrix: int = Matrix.BOUND
    secant_share: float = 0.0  # in the Hessian of a robust loss
    precise: bool = False  # the gradient in the basis, from extended precision
    basis: Array = NOTHING  # for matrices from now on, if there is a new one
