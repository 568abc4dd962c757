"""How a run ended, in words, with what to try next."""

from edgeopt.core.stopping import Check, Status
from edgeopt.engines.engine import Outcome
from edgeopt.errors import listed
from edgeopt.job.prepare import Fleet


def verdict(fleet: Fleet, outcome: Outcome) -> str:
    rounds = f"{outcome.rounds.min():,} rounds"
    match outcome.status:
        case Status.CONVERGED:
            return f"Converged in {rounds}. {_distance(outcome.history[-1])}"
        case Status.COMPLETED:
            return f"Completed {rounds}, as asked. {_distance(outcome.history[-1])}"
        case Status.ROUND_LIMIT:
            last = outcome.history[-1]
            return f"Not converged at the limit of {rounds}. {_distance(last)} {_advice(fleet, last)}"
        case Status.DIVERGED:
            return f"Diverged after {rounds}: the estimates blew up, so there is no model. {_calmer(fleet)}"
        case Status.PARTITIONED:
            missing = listed(fleet.plan.names[node] for node in outcome.missing)
            cause = outcome.trouble or "Check the network, or raise timing.forget_after_s."
            silence = f"{fleet.job.timing.forget_after_s:g} s"
            return f"Cut off after {rounds}: nothing came from {missing} for {silence}. {cause}"
    return f"Stopped after {rounds}, before it converged. Run it again to get the model."


def _distance(last: Check) -> str:
    apart = f"the nodes differ from it by {last.disagreement:.1e}"
    if last.error is None:
        return f"The model's distance from the pooled fit could not be measured; {apart}."
    return f"The model is {last.error:.1e} from the pooled fit (relative), and {apart}."


def _advice(fleet: Fleet, last: Check) -> str:
    job = fleet.job
    if not fleet.plan.problem.loss.smooth:
        return (
            f"The {job.model.loss} loss has no curvature to measure it by, so no run on it is called converged. "
            "Set stop.tolerance = 0 to ask for a fixed number of rounds."
        )
    if not fleet.plan.method.exact:
        exact = "" if fleet.plan.problem.constraint else 'method.name = "admm" to reach it, or '
        return (
            f"{job.method.name} stops short of the optimum by design. "
            f"Use {exact}a smaller method.step and more stop.rounds to get nearer."
        )
    if fleet.plan.method.remedy == "resend" != job.method.on_loss:
        return 'Under lost messages this method needs method.on_loss = "resend".'
    if last.error is None:
        standardize = "" if job.model.standardize else ", or set model.standardize = true"
        return f"The rows may not settle one best model. Raise model.l2{standardize}."
    if last.error + last.disagreement < 1e-11:
        return "Rounding allows little better. Raise stop.tolerance."
    faults = ", fewer faults" if job.faults.model_dump(exclude_defaults=True) else ""
    return f"Raise stop.rounds; a better-connected network.topology{faults} or a larger model.l2 needs fewer."


def _calmer(fleet: Fleet) -> str:
    if hasattr(fleet.plan.method, "step"):
        return 'Lower method.step, or use method.name = "admm".'
    return "Raise model.l2, and keep model.standardize = true."
