"""The message that explains how a run ended, with what to try next."""

from functools import partial

from edgeopt.core.objective.losses import LOSSES
from edgeopt.core.status import Status
from edgeopt.fleet.outcome import why_missing
from edgeopt.job.methods import find_method, method_keys
from edgeopt.job.schema import Job
from edgeopt.protocol.messages import CheckRecord, Verdict


def explain(job: Job, verdict: Verdict) -> str:
    return " ".join(filter(None, [_ending(job, verdict), why_missing(verdict)]))


def _ending(job: Job, verdict: Verdict) -> str:
    rounds, history = f"{verdict.rounds:,} round{'s' * (verdict.rounds != 1)}", verdict.history
    distance = partial(_distance, job)
    match verdict.status:
        case Status.CONVERGED:
            return f"Converged in {rounds}. {distance(history[-1])}"
        case Status.COMPLETED:
            worse = (history[-1].objective or 0) > (history[0].objective or 0)
            return (
                f"Completed {rounds}, as asked. {distance(history[-1])}"
                + " It fits worse than its start." * worse
            )
        case Status.ROUND_LIMIT:
            return f"Not converged at the limit of {rounds}. {distance(history[-1])} {verdict.trouble or _advice(job, history)}"
        case Status.DIVERGED:
            return f"Diverged after {rounds}: the estimates blew up, so there is no model. {_calmer(job)}"
        case Status.PARTIAL:
            return (
                f"Partial after {rounds}: the model leaves some nodes' rows out. Submit again when they are back. "
                + distance(history[-1], "the pooled fit of the others")
            )
        case Status.PARTITIONED:
            return f"Cut off after {rounds}. {verdict.trouble}"
    return (
        f"Stopped after {rounds}, before it converged. {verdict.trouble or 'Run it again to get the model.'}"
    )


def _distance(job: Job, last: CheckRecord, goal: str = "the pooled fit") -> str:
    if job.model.loss not in LOSSES:  # which need not be convex
        goal = goal.replace("the pooled fit", "a local minimum of the pooled objective")
    apart = f"the nodes differ from it by {last.disagreement or 0:.1e}"
    if last.error is None:
        return f"The model's distance from {goal} could not be measured; {apart}."
    if job.model.loss == "hinge":
        return f"The model's objective is within {last.error:.1e} of that of {goal} (relative), and {apart}."
    return f"The model is {last.error:.1e} from {goal} (relative), and {apart}."


def _advice(job: Job, history: list[CheckRecord]) -> str:
    method, last = find_method(job.method.name), history[-1]
    if job.model.loss == "hinge" and job.method.name != "admm":
        return (
            f'On the hinge loss, no run of {job.method.name} is called converged. Use method.name = "admm", '
            "or set stop.tolerance = 0 to ask for a fixed number of rounds."
        )
    if not method.exact:
        return (
            f"{job.method.name} stops short of the optimum by design. "
            'Use method.name = "admm" to reach it, or a smaller method.step and more stop.rounds to get nearer.'
        )
    if method.remedy == "resend" and job.method.on_loss not in (None, "resend"):
        return 'Under lost messages this method needs method.on_loss = "resend".'
    if last.error is None and job.model.loss not in LOSSES:
        return "The objective has no clear minimum here. Try another method.start, or raise stop.rounds."
    if last.error is None:
        standardize = "" if job.model.standardize else ", or set model.standardize = true"
        return f"The rows may not settle one best model. Raise model.l2{standardize}."
    gradients = [check.gradient_norm or 0 for check in history]
    if gradients[-1] <= 1e-14 * gradients[0]:
        return (
            "Rounding allows no better. Raise stop.tolerance, or subtract any large offset from the target."
        )
    faults = "fewer faults, " if job.faults.model_dump(exclude_defaults=True) else ""
    return f"Raise stop.rounds. With {faults}more links or a larger model.l2, it converges sooner."


def _calmer(job: Job) -> str:
    if "step" in method_keys(find_method(job.method.name)).model_fields:
        return 'Lower method.step, or use method.name = "admm".'
    return "Raise model.l2, and keep model.standardize = true."
