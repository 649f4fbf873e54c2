"""A search's progress on disk: strict JSON that says which search it is, with a checksum."""

import dataclasses
import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

from ccrn_jax import checks, files
from ccrn_jax.runtime.spans import Best, State

_MAX_BYTES = 4 << 20


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    path: Path
    search: dict[str, Any]  # all that decides the answer

    def open(self, start: State) -> State:
        """The saved state. With no file yet, `start`, which is saved to prove that it can be."""
        if not self.path.exists():
            self._write(start)
            return start
        saved = self._read()
        for name, ours in self.search.items():
            if saved[name] != ours:
                difference = _difference(name, saved[name], ours)
                raise self._refusal(f"belongs to another search: {difference}")
        best = Best(saved["scores"], saved["positions"], saved.get("solved"))  # absent in old files
        return State(saved["evaluated"], best)

    def save(self, state: State) -> None:
        """Hours of work should not end for a full disk, so a failure here only warns."""
        try:
            self._write(state)
        except OSError as error:
            message = f"{self.path} could not be updated ({error.strerror}); its last state stands"
            warnings.warn(message, stacklevel=1)

    def _write(self, state: State) -> None:
        progress = {"evaluated": state.done} | state.best._asdict()
        document = files.header("checkpoint") | self.search | progress
        text = json.dumps(document | {"sha256": _checksum(document)}, allow_nan=False)
        files.replace(self.path, f"{text}\n".encode())

    def _read(self) -> dict[str, Any]:
        if self.path.stat().st_size > _MAX_BYTES:
            raise self._refusal("is too large to be a checkpoint")
        try:
            document = json.loads(self.path.read_bytes())
        except (ValueError, RecursionError):
            raise self._refusal("is damaged, or no checkpoint: it is not whole JSON") from None
        if not isinstance(document, dict) or document.get("kind") != "checkpoint":
            raise self._refusal("is not a checkpoint")
        if (found := document.get("format")) != files.FORMAT:
            raise self._refusal(f"has format {found}; this version reads format {files.FORMAT}")
        if document.pop("sha256", None) != _checksum(document):
            raise self._refusal("is damaged: its checksum does not match")
        return document

    def _refusal(self, reason: str) -> checks.BadValue:
        return checks.BadValue("checkpoint", f"{self.path} {reason}. It was left as it is.")


def _checksum(document: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


def _difference(name: str, saved: Any, ours: Any) -> str:
    if isinstance(ours, dict):
        name = next(key for key in ours | saved if saved.get(key) != ours.get(key))
        return _difference(name, *(each.get(name, "its default") for each in (saved, ours)))
    if isinstance(ours, list):
        if len(saved) != len(ours):
            return f"it has {len(saved)} values of {name}, not {len(ours)}"
        saved, ours = next(pair for pair in zip(saved, ours, strict=True) if pair[0] != pair[1])
    return f"it has {name} = {saved}, not {ours}"
