import json
import shlex
from typing import NamedTuple

import pytest

from ccrn_jax import cli


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda command: Outcome(cli.run(shlex.split(command)), *capsys.readouterr())
