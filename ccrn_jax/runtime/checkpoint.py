"""A search's progress on disk: strict JSON that says which search it is, with a checksum.

The file is one object. It holds, in order, the header of `files.py`, the fields that identify the
search, the fields of `_Progress`, and `sha256`, the checksum of all the rest.
"""

import dataclasses
import hashlib
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NotRequired, TypedDict, cast

from ccrn_jax import checks, files
from ccrn_jax.runtime.spans import Best, State

_MAX_BYTES = 4 << 20  # 4 MiB


class _Progress(TypedDict):
    """A `State`, under the names that it has in the file."""

    evaluated: int
    scores: list[int]
    positions: list[int]
    solved: NotRequired[int | None]  # the first release's files lack it


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """The file in which one search keeps its state.

    Attributes:
        path: the file, which need not exist yet.
        search: all that decides the answer, as JSON holds it. The file must agree with it.
    """

    path: Path
    search: Mapping[str, object]

    def open(self, start: State) -> State:
        """The saved state. With no file yet, `start`, which is saved to prove that it can be.

        Raises:
            BadValue: if the file is damaged, is no checkpoint, or belongs to another search.
        """
        if not self.path.exists():
            self._write(start)
            return start
        document = self._read()
        for name, ours in self.search.items():
            if document[name] != ours:
                difference = _first_difference(name, document[name], ours)
                raise self._refusal(f"belongs to another search: {difference}")
        progress = cast(_Progress, document)  # its checksum shows that `_write` made it
        best = Best(progress["scores"], progress["positions"], progress.get("solved"))
        return State(progress["evaluated"], best)

    def save(self, state: State) -> None:
        """Writes the state. A failure only warns, since a full disk must not end hours of work."""
        try:
            self._write(state)
        except OSError as error:
            message = f"{self.path} could not be updated ({error.strerror}); its last state stands"
            warnings.warn(message, stacklevel=1)

    def _write(self, state: State) -> None:
        progress = _Progress(
            evaluated=state.done,
            scores=state.best.scores,
            positions=state.best.positions,
            solved=state.best.solved,
        )
        document = {**files.header("checkpoint"), **self.search, **progress}
        document["sha256"] = _checksum(document)
        text = json.dumps(document, allow_nan=False)
        files.replace(self.path, f"{text}\n".encode())

    def _read(self) -> dict[str, object]:
        """The file's fields without the checksum, if it is a whole checkpoint of this format."""
        if self.path.stat().st_size > _MAX_BYTES:
            raise self._refusal("is too large to be a checkpoint")
        try:
            document = json.loads(self.path.read_bytes())
        except (ValueError, RecursionError):
            raise self._refusal("is damaged, or no checkpoint: it is not whole JSON") from None
        if not isinstance(document, dict) or document.get("kind") != "checkpoint":
            raise self._refusal("is not a checkpoint")
        its_format = document.get("format")
        if its_format != files.FORMAT:
            reason = f"has format {its_format}; this version reads format {files.FORMAT}"
            raise self._refusal(reason)
        its_checksum = document.pop("sha256", None)
        if its_checksum != _checksum(document):
            raise self._refusal("is damaged: its checksum does not match")
        return document

    def _refusal(self, reason: str) -> checks.BadValue:
        """The error to raise. `reason` continues a sentence that opens with the file's name."""
        return checks.BadValue("checkpoint", f"{self.path} {reason}. It was left as it is.")


def _checksum(document: Mapping[str, object]) -> str:
    """The SHA-256 of these fields, whatever their order."""
    canonical = json.dumps(document, sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _first_difference(name: str, saved: object, ours: object) -> str:
    """Words such as "it has M = 3, not 4", for two values of the field `name` that differ."""
    if isinstance(saved, dict) and isinstance(ours, dict):
        key = next(key for key in ours | saved if saved.get(key) != ours.get(key))
        return _first_difference(key, saved.get(key, "its default"), ours.get(key, "its default"))
    if isinstance(saved, list) and isinstance(ours, list):
        if len(saved) != len(ours):
            return f"it has {len(saved)} values of {name}, not {len(ours)}"
        index = next(index for index in range(len(ours)) if saved[index] != ours[index])
        return f"it has {name} = {saved[index]}, not {ours[index]}"
    if name == "rules":  # a digest, which would mean nothing to the user
        return "the rules of the system have changed"
    return f"it has {name} = {saved}, not {ours}"
