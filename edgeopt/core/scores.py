"""A model's errors on test rows, and a baseline's, as sums that nodes can add up."""

from typing import NamedTuple

import numpy as np

from edgeopt.core.arrays import EPSILON, Array, Index
from edgeopt.core.objective.losses import Loss, Poisson
from edgeopt.core.objective.problem import Shard


class ErrorSums(NamedTuple):
    """Sums over test rows. Each pair is the model's, then the baseline's."""

    rows: float
    # The targets' offsets from the training rows' mean, and their squares, for R². Zero for labels.
    offsets: float
    squares: float
    errors: Array  # squared residuals, or wrong labels
    losses: Array  # absolute residuals, or −log of the true label's probability
    from_last_value: bool  # the baseline is


class Training(NamedTuple):
    """What a baseline may know: sums over the rows that are not tested."""

    rows: float
    unchanged: float  # rows whose target is its last value
    targets: Array  # their sum, or the rows of each label


def training_sums(loss: Loss, shard: Shard) -> Training:
    earlier = np.ones(len(shard.targets), bool) if shard.tested is None else ~shard.tested
    targets = shard.targets[earlier]
    unchanged = 0 if shard.last_values is None else int(np.sum(shard.last_values[earlier] == targets))
    if not loss.classifies:
        return Training(len(targets), unchanged, targets.sum(keepdims=True))
    return Training(
        len(targets),
        unchanged,
        np.bincount(loss.class_of(targets), minlength=max(2, loss.outputs)).astype(float),
    )


def error_sums(loss: Loss, test: Shard, weights: Array, intercepts: Array, training: Training) -> ErrorSums:
    """The baseline is the last value, where the rows have one. Otherwise it is the mean, or the commonest label."""
    scores = test.rows @ weights.T + intercepts
    if loss.classifies:
        return _of_labels(loss, test, scores, training)
    mean = training.targets[0] / training.rows
    predicted = np.exp(scores[:, 0]) if isinstance(loss, Poisson) else scores[:, 0]
    offsets = test.targets - mean
    residuals = np.array(
        [test.targets - predicted, offsets if test.last_values is None else test.targets - test.last_values]
    )
    return ErrorSums(
        len(offsets),
        offsets.sum(),
        offsets @ offsets,
        (residuals**2).sum(axis=1),
        np.abs(residuals).sum(axis=1),
        test.last_values is not None,
    )


def _of_labels(loss: Loss, test: Shard, scores: Array, training: Training) -> ErrorSums:
    labels = loss.class_of(test.targets)
    if loss.outputs == 1:
        scores = np.hstack([np.zeros_like(scores), scores])
    log_loss = np.logaddexp.reduce(scores, axis=1) - scores[np.arange(len(labels)), labels]
    guesses, probabilities = _baseline_labels(loss, test, labels, training)
    return ErrorSums(
        len(labels),
        0.0,
        0.0,
        np.array([np.sum(scores.argmax(axis=1) != labels), np.sum(guesses != labels)], float),
        np.array([log_loss.sum(), -np.log(np.maximum(probabilities, EPSILON)).sum()]),
        test.last_values is not None,
    )


def _baseline_labels(loss: Loss, test: Shard, labels: Index, training: Training) -> tuple[Index, Array]:
    """Return the baseline's answers, and the probability that it gives to each true label."""
    if test.last_values is None:
        return np.full(len(labels), training.targets.argmax()), training.targets[labels] / training.rows
    guesses, stays = loss.class_of(test.last_values), training.unchanged / training.rows
    return guesses, np.where(guesses == labels, stays, (1 - stays) / (len(training.targets) - 1))
