"""A node's state_dir: its checkpoint, the one before, and its last model."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from edgeopt.core.stopping import Status
from edgeopt.errors import InputError
from edgeopt.model import MODEL, UNFINISHED_MODEL, FittedModel
from edgeopt.node.progress import Progress
from edgeopt.node.records import Finite, Id, Order, Record, Verdict

FORMAT = 1
CURRENT, PREVIOUS = "checkpoint", "checkpoint.previous"


class Checkpoint(Record):
    fleet: str
    name: str
    past_runs: list[Id]  # so that an old order is not taken for a new one
    order: Order
    progress: Progress
    seconds: Finite
    warnings: list[str]
    verdict: Verdict | None


class Store:
    """Keeps nothing: the nodes of `edgeopt run` end with their process."""

    keeps = False

    def load(self) -> tuple[Checkpoint | None, list[str]]:
        """Return the newest checkpoint that is whole, and warnings of those that are not."""
        return None, []

    def save(self, checkpoint: Checkpoint) -> None:
        """May raise OSError."""

    def save_model(self, model: FittedModel) -> None:
        """May raise OSError."""


class FolderStore(Store):
    keeps = True

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._current_is_whole = False

    def load(self) -> tuple[Checkpoint | None, list[str]]:
        current, previous = self._folder / CURRENT, self._folder / PREVIOUS
        if checkpoint := _read(current):
            self._current_is_whole = True
            return checkpoint, []
        if not os.path.lexists(current) and not os.path.lexists(previous):
            return None, []
        checkpoint, what = _read(previous), "is damaged" if os.path.lexists(current) else "is gone"
        return checkpoint, [
            f"Its checkpoint {what}, so it started {'from the one before' if checkpoint else 'afresh'}."
        ]

    def save(self, checkpoint: Checkpoint) -> None:
        body = checkpoint.model_dump_json().encode()
        header = json.dumps({"format": FORMAT, "sha256": hashlib.sha256(body).hexdigest()}).encode()
        self._write(CURRENT, header + b"\n" + body, keep_as=PREVIOUS if self._current_is_whole else None)
        self._current_is_whole = True

    def save_model(self, model: FittedModel) -> None:
        usable = model.status in (Status.CONVERGED, Status.COMPLETED, Status.PARTIAL)
        self._write(
            MODEL if usable or not (self._folder / MODEL).exists() else UNFINISHED_MODEL,
            model.as_json().encode(),
        )
        if usable:
            (self._folder / UNFINISHED_MODEL).unlink(missing_ok=True)

    def _write(self, name: str, content: bytes, keep_as: str | None = None) -> None:
        """A power cut at any point leaves the old file or the new one."""
        draft = self._folder / f".{name}.draft"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if keep_as:
                with suppress(FileNotFoundError):
                    (self._folder / name).replace(self._folder / keep_as)
            draft.replace(self._folder / name)
        finally:
            with suppress(OSError):
                draft.unlink()
        with suppress(OSError):  # not every file system can sync a folder
            folder = os.open(self._folder, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def _read(path: Path) -> Checkpoint | None:
    try:
        first_line, _, body = path.read_bytes().partition(b"\n")
        header = json.loads(first_line)
        if header["sha256"] != hashlib.sha256(body).hexdigest():
            return None
        if header["format"] > FORMAT:
            raise InputError(
                f"{path} has format {header['format']}, from a newer edgeopt. Upgrade, or move it away."
            )
        return Checkpoint.model_validate_json(body)
    except (OSError, ValueError, KeyError, TypeError, ValidationError):
        return None
