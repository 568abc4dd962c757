"""Write a run's files, without destroying what the user would miss."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from edgeopt.core.stopping import Check
from edgeopt.errors import EdgeoptError, InputError
from edgeopt.job.files import WRITTEN_BY_US, job_as_toml
from edgeopt.job.prepare import Fleet
from edgeopt.output.model import FittedModel
from edgeopt.output.report import report
from edgeopt.output.result import Result
from edgeopt.output.spreadsheet import as_csv

MODEL, UNFINISHED_MODEL = "model.json", "model.unfinished.json"
TABLES = ("history.csv", "compare.csv", "curves.csv")
HISTORY_COLUMNS = ("round", "objective", "gradient_norm", "disagreement")


def check_folder(out: Path, inputs: list[Path]) -> None:
    """Find out before the run, not after it, that its files cannot be written."""
    for path in inputs:
        if path.name in TABLES and path.resolve().parent == out.resolve():
            raise InputError(
                f"--out {out}: the run would overwrite its own data, {path}. Choose another folder."
            )
    nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    try:
        with tempfile.TemporaryFile(dir=nearest):
            pass
    except OSError as error:
        raise InputError(
            f"--out {out}: cannot write in {nearest} ({error.strerror}). Choose another folder."
        ) from None


def write_run(
    out: Path, fleet: Fleet, history: list[Check], result: Result, model: FittedModel | None
) -> Result:
    """Return the result as written, which names the model's file."""
    files = {}
    if model:
        name = MODEL if result.status.succeeded or not (out / MODEL).exists() else UNFINISHED_MODEL
        files[name] = model.model_dump_json(indent=2) + "\n"
        result = result.model_copy(update={"model_file": name})
    files[_job_name(out)] = job_as_toml(fleet.job)
    files["history.csv"] = as_csv(
        {name: [getattr(check, name) for check in history] for name in HISTORY_COLUMNS}
    )
    files["report.html"] = report(fleet.job, history, result, model)
    files["result.json"] = result.model_dump_json(indent=2) + "\n"
    write_files(out, files)
    if result.status.succeeded:
        (out / UNFINISHED_MODEL).unlink(missing_ok=True)
    return result


def write_files(out: Path, files: Mapping[str, str | bytes]) -> None:
    """Write all under other names first, so that a full disk leaves the earlier files as they were."""
    drafts = {name: out / f".{name}.{os.getpid()}" for name in files}
    try:
        out.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            drafts[name].write_bytes(
                content.encode(errors="replace") if isinstance(content, str) else content
            )
        for name, draft in drafts.items():
            draft.replace(out / name)
    except OSError as error:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
        raise EdgeoptError(f"Cannot write in {out} ({error.strerror}). Choose another --out.") from None


def _job_name(out: Path) -> str:
    path = out / "job.toml"
    users_own = path.exists() and not path.read_bytes().startswith(WRITTEN_BY_US.strip().encode())
    return "job.filled.toml" if users_own else path.name
