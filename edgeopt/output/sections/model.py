"""The model, in the data's own units."""

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask
from edgeopt.errors import listed
from edgeopt.job.schema import Job
from edgeopt.model import FittedModel
from edgeopt.node.records import Fit
from edgeopt.output import page

MOST_FEATURES = 200


def model_section(job: Job, model: FittedModel, fit: Fit) -> str:
    weights = np.array(model.weights)
    # The solver's weights are those of standardised columns, so they can be compared with each other.
    effects = np.array(fit.x[: len(weights)]) if job.model.standardize and fit.x else None
    shown, cut = _shown(weights != 0, np.abs(weights if effects is None else effects))
    return page.section(
        "Model",
        page.text(_meaning(model)),
        _weights(model, effects, shown),
        page.note(cut),
        page.note(
            "An effect is the change for one standard deviation of the feature." * (effects is not None)
        ),
        page.text(_zeros(model.features, weights != 0)),
    )


def _meaning(model: FittedModel) -> str:
    total = "the intercept plus each feature times its weight, in the data's own units"
    target = model.target or "the target"
    if not model.classes:
        return f"The prediction of {target} is {total}."
    other, label = model.classes
    odds = f" It is the log of the odds of {label}." * (model.loss == "logistic")
    return f"The score is {total}. Above 0 it predicts that {target} is {label}, and otherwise {other}.{odds}"


def _shown(used: Mask, sizes: Array) -> tuple[Index, str]:
    """Keep the features' order while all fit, and otherwise put the largest first."""
    if len(kept := np.flatnonzero(used)) <= MOST_FEATURES:
        return kept, ""
    largest = kept[np.argsort(-sizes[kept], kind="stable")[:MOST_FEATURES]]
    return largest, f"These are the {MOST_FEATURES} largest. model.json has all {len(used):,} features."


def _weights(model: FittedModel, effects: Array | None, shown: Index) -> str:
    rows: list[list[str | page.Bar]] = [[model.features[n], f"{model.weights[n]:.6g}"] for n in shown]
    header, intercept = ["feature", "weight"], ["(intercept)", f"{model.intercept:.6g}"]
    if effects is None:
        return page.table(header, [intercept, *rows])
    largest = np.abs(effects).max() or 1.0
    for row, effect in zip(rows, effects[shown], strict=True):
        row += [f"{effect:+.3g}", page.Bar(effect / largest)]
    return page.table([*header, "effect", ""], [[*intercept, "", ""], *rows])


def _zeros(features: list[str], used: Mask) -> str:
    if not (unused := [features[n] for n in np.flatnonzero(~used)]):
        return ""
    return f"The weight is exactly 0 for {len(unused):,} of the {len(features):,} features: {listed(unused, 30)}."
