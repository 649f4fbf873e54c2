import dataclasses

import jax
import pytest

from ccrn_jax import cli
from ccrn_jax.cli import check


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(check, "_BATCHES", {3: 256})


def test_a_sound_machine_passes(capsys, monkeypatch):
    monkeypatch.setattr(check, "_places", lambda: [jax.devices("cpu")[0]] * 2)
    assert cli.run(["check"]) == 0
    report = capsys.readouterr().out
    assert report.count("| ok: ") == 2 * len(check._CHECKS)
    assert "All checks passed" in report
    assert "/" not in report


def test_wrong_numbers_and_errors_are_reported(capsys, monkeypatch):
    true = check.service_rates

    def drifting(net, policy, rho):
        rates = true(net, policy, rho)
        return dataclasses.replace(rates, mu_s=rates.mu_s + 1e-10 * policy.a.size)

    def broken(*_):
        raise RuntimeError("no driver")

    monkeypatch.setattr(check, "_places", lambda: [jax.devices("cpu")[0]] * 2)
    monkeypatch.setattr(check, "_CHECKS", [check._CHECKS[0], check._CHECKS[-1]])
    monkeypatch.setattr(check, "service_rates", drifting)
    monkeypatch.setattr(check, "optimize", broken)
    assert cli.run(["check"]) == 1
    report, errors = capsys.readouterr()
    assert "| rates, small lattice | FAILED: 1e-09 |" in report
    assert "| grid | FAILED: RuntimeError: no driver |" in report
    assert "from the CPU's answers" in report
    assert errors == "error: 5 of 8 checks failed\n"
