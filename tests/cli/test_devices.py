import os
import subprocess
import sys

import jax
import pytest

import stand_in
from ccrn_jax.cli import check, commands
from stand_in import StandIn

EVALUATE = "evaluate -M 1 -N 2 --lambda-p 0.1,0.2 -a 0.5 -b 0.5"


@pytest.mark.parametrize("command", commands.COMMANDS, ids=lambda command: command.__name__)
def test_every_command_that_computes_refuses_a_missing_card(run, command):
    outcome = run(f"{command.__name__.lower()} {command.example} --device gpu")
    assert (outcome.status, outcome.out) == (2, "")
    (line,) = outcome.err.splitlines()
    assert line.startswith("error: --device gpu needs a GPU")
    assert "pip install" in line


def test_an_unknown_device_is_refused(run):
    outcome = run(f"{EVALUATE} --device tpu")
    assert outcome.err == "error: --device must be one of auto, cpu, gpu; got 'tpu'\n"


def test_the_shares_are_told_only_if_there_is_a_card(run):
    alone = run(f"{EVALUATE} --device cpu")
    assert "share" not in alone.err
    with stand_in.installed(StandIn(expected_seconds=None)):
        for device, shares in (("auto", (100, 0)), ("cpu", (100, 0)), ("gpu", (0, 100))):
            outcome = run(f"{EVALUATE} --device {device}")
            assert outcome.out == alone.out
            assert outcome.err.endswith("share of the work: cpu {}%, gpu:0 {}%\n".format(*shares))


def test_a_platform_of_only_gpus_chooses_the_card_and_keeps_the_cpu(run, monkeypatch):
    updates = []
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    monkeypatch.setattr(jax.config, "update", lambda *setting: updates.append(setting))
    with stand_in.installed(StandIn()):
        assert run(EVALUATE).err.endswith("cpu 0%, gpu:0 100%\n")
    assert ("jax_platforms", "cuda,cpu") in updates
    assert os.environ["JAX_PLATFORMS"] == "cuda,cpu"


@pytest.mark.parametrize(
    ("platforms", "command"),
    [
        ("cuda", EVALUATE),
        ("cuda", "info"),
        ("gpu", "check"),
        ("x", "info"),
    ],
)
def test_a_platform_that_is_not_there_gets_one_line(platforms, command):
    done = subprocess.run(
        [sys.executable, "-m", "ccrn_jax", *command.split()],
        env=os.environ | {"JAX_PLATFORMS": platforms},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout) == (2, "")
    (line,) = done.stderr.splitlines()
    assert line.startswith(f"error: JAX_PLATFORMS is {platforms}, but JAX finds no such device")


def test_the_check_fails_if_the_cpu_had_to_cover_for_the_card():
    cpu = jax.devices("cpu")[0]
    first_row = check._CHECKS[0]
    for card, passes in ((StandIn(), True), (StandIn(fault="fails"), False)):
        with stand_in.installed(card):
            (cell,) = check._run_row("", lambda: check._against_reference(first_row), [cpu])
        assert cell.passed == passes
