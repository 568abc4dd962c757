"""The report's Data section: which columns and rows went into the model, and which did not."""

from edgeopt.errors import listed
from edgeopt.fleet.outcome import Outcome
from edgeopt.job.schema import Job
from edgeopt.output import page
from edgeopt.output.result import Result

MAX_NAMES = 60


def data_section(job: Job, outcome: Outcome, result: Result) -> str:
    return page.section(
        "Data", page.text(_rows(result)), page.text(_used(job, outcome)), _left_out(outcome, result)
    )


def _rows(result: Result) -> str:
    used = f"{page.counted(result.rows_used, 'row')} used"
    if result.holdout:
        used += f", {result.holdout.rows:,} kept out to test on"
    if not result.rows_skipped:
        return f"{used}, and none skipped."
    share = result.rows_skipped / (
        result.rows_used + result.rows_skipped + (result.holdout.rows if result.holdout else 0)
    )
    worst = sorted(result.rows_skipped_by_node.items(), key=lambda entry: -entry[1])
    where = listed((f"{count:,} on {name}" for name, count in worst if count), most=5)
    return (
        f"{used}, and {result.rows_skipped:,} skipped ({share:.1%}) for a missing value or a line cut short"
        + (f": {where}." if where else ".")
    )


def _used(job: Job, outcome: Outcome) -> str:
    fit = outcome.verdict.fit
    if not (features := fit.columns.features if fit else job.data.features):
        return ""
    target = (fit.columns.target if fit else None) or job.data.target
    count = page.counted(len(features), "column" if fit and fit.parameters else "feature")
    return f"Target: {target}. " * bool(target) + f"{count} used: {listed(features, MAX_NAMES)}."


def _left_out(outcome: Outcome, result: Result) -> str:
    if not outcome.readings:
        return page.note("No node said which columns it left out.")
    if not (columns := list(result.columns_left_out.items())):
        return page.text("No column was left out, apart from any that data.features does not name.")
    unnamed = max(reading.more_left_out for reading in outcome.readings.values())
    more = max(len(columns) - page.MAX_ROWS, 0) + unnamed
    return page.table(["column left out", "why"], columns[: page.MAX_ROWS], words=2) + page.note(
        f"At least {more:,} more were left out." * bool(more)
    )
