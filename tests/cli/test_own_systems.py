"""--system and --set."""

from pathlib import Path

import pytest

import ccrn_jax as ccrn
from ccrn_jax.systems import Secondaries
from samples import assert_close

MINE = """
from __future__ import annotations
import dataclasses
import ccrn_jax as ccrn

print("loading")

@dataclasses.dataclass(frozen=True)
class Mine(ccrn.System):
    rate: float = 0.5
    sends: bool = True
    links: tuple = (1.0,)
    note: str = ""

    def start(self):
        return {}

    def held(self, s):
        return 0

    def slot(self, s, now):
        if now.busy and now.chance(self.rate):
            now.serve()
        if self.sends and not now.busy and now.chance(self.links[-1]):
            now.deliver()

if __name__ == "__main__":
    raise SystemExit("this is for running the file itself")
"""
GREEDY = "--lambda-p 0.1 -a 1 -b 0"


def test_a_ready_system_is_swept_and_drawn(run):
    outcome = run(
        "region --system secondaries --set K=1,2 --set M=1 -N 1 --points 3 "
        "--model coupled --plot users.pdf -o users.json"
    )
    assert outcome.status == 0, outcome.err
    assert "system = Secondaries, M = 1, N = 1" in outcome.out
    assert Path("users.pdf").stat().st_size
    two = ccrn.load("users.json")[1]
    expected = ccrn.evaluate(Secondaries(M=1, N=1), two.policy, two.lambda_p, "coupled")
    assert_close(two.mu_s, expected.mu_s, 1e-14)

    again = run("evaluate --system Secondaries -M 1 -N 1 --policy users.json --lambda-p 0 --json")
    assert_close(again.json()["mu_s"], two.mu_s[0], 1e-14)
    larger = run("evaluate --system Secondaries --policy users.json --lambda-p 0")
    assert "was saved for M = 1, not 3; N = 1, not 3, and is no policy" in larger.err
    assert "--system must be given" in run("evaluate --policy users.json --lambda-p 0").err


def test_a_users_file(run):
    Path("mine.py").write_text(MINE)
    settings = "--set rate=0.2,0.4 --set sends=yes --set links=0.1,0.5 --set note=new"
    curves = run(f"evaluate --system mine.py:Mine {settings} {GREEDY} --json").json()["curves"]
    assert_close([curve["mu_s"] for curve in curves], [0.5 * 0.5, 0.75 * 0.5], 1e-14)
    assert curves[0]["network"]["parameters"]["note"] == "new"
    for command in ("optimize --lambda-p 0.1 --plot a.png", f"queues {GREEDY} -o a.csv"):
        assert run(f"{command} --system mine.py").status == 0


def test_the_means_are_printed_and_drawn(run):
    outcome = run(
        f"queues --system age --set oldest=2,3 -M 1 -N 1 {GREEDY} --y mean_age --plot a.svg"
    )
    assert "mean_age" in outcome.out
    assert Path("a.svg").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--system nope", "--system must be age, markov-harvest, multipacket, secondaries or FILE"),
        ("--system gone.py:Mine", "does not exist: gone.py"),
        ("--system mine.py:Yours", "and that file has Mine"),
        ("--system broken.py:Mine", "broken.py, line 2: ZeroDivisionError"),
        ("--system mine.py --set speed=1", "Mine has no field speed; it has rate, sends"),
        ("--system mine.py -M 2", "Mine has no field M"),
        ("--system mine.py --set rate", "--set takes NAME=VALUE"),
        ("--system mine.py --set rate=fast", "--set rate must be a number"),
        ("--system mine.py --set sends=maybe", "--set sends takes a value like True"),
        ("--system mine.py --set rate=0.1 --set rate=0.2", "gives rate twice"),
        ("--system mine.py --set rate=1.5", "mine.py, line 22: if now.busy and now.chance"),
        ("--system age -N 0.5", "N must be a whole number"),
        ("-M 1 -N 1 --set K=2", "--set needs --system"),
    ],
)
def test_bad_input(run, flags, words):
    Path("mine.py").write_text(MINE)
    Path("broken.py").write_text("\n1 / 0\n")
    outcome = run(f"evaluate {flags} {GREEDY}")
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err.splitlines()[-1]
