"""Ctrl-C and SIGTERM in the middle of a long search, as a user at a terminal sees them."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import ccrn_jax as ccrn

HIDE, SHOW = "\x1b[?25l", "\x1b[?25h"
# Each would take minutes at least.
SEARCHES = {
    "exact": "-M 70 -N 70 --points 3000",
    "grid": "-M 4 -N 4 --points 3 --model coupled --time-limit 900",
    "gradient": "-M 25 -N 25 --points 20 --model coupled",
    "branch": "-M 12 -N 12 --points 4 --model coupled",
    "lp": "-M 5 -N 5 --points 3000",
}
# After its first report, this search is in one call that does not return to Python.
STUCK = """
import ctypes, signal, ccrn_jax.cli as cli, ccrn_jax.search.grid.task as task
def once(*arguments, search=task.Task.__call__):
    task.Task.__call__ = stuck
    return search(*arguments)
def stuck(*_):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
    print("0% stuck", file=__import__("sys").stderr, flush=True)
    ctypes.CDLL(None).sleep(900)
task.Task.__call__ = once
cli.main()
"""


def interrupted(program, arguments, number, folder, when=r"\d%"):
    """What it prints, and what its terminal shows, if the signal comes when that shows `when`."""
    reader, writer = pty.openpty()
    process = subprocess.Popen(
        [sys.executable, *program, "region", *arguments.split()],
        cwd=folder,
        env=os.environ | {"TERM": "xterm"},
        stdout=(folder / "printed").open("w"),
        stderr=writer,
    )
    os.close(writer)
    (patience := threading.Timer(120, process.kill)).start()
    shown, sent = "", False
    with os.fdopen(reader, "rb", buffering=0) as terminal:
        try:
            while more := terminal.read(1 << 16):
                shown += more.decode(errors="replace")
                if not sent and (sent := bool(re.search(when, shown))):
                    process.send_signal(number)
        except OSError:  # the other end has closed
            pass
    patience.cancel()
    assert process.wait() == 128 + number, shown
    assert shown.rfind(SHOW) > shown.rfind(HIDE) >= 0
    assert "Traceback" not in shown
    assert "best policies so far" in shown
    return (folder / "printed").read_text(), shown


@pytest.mark.parametrize(
    ("method", "number"), list(zip(SEARCHES, [signal.SIGINT, signal.SIGTERM] * 3, strict=False))
)
def test_each_method_gives_its_best_so_far(tmp_path, method, number):
    arguments = f"{SEARCHES[method]} --method {method} -o so-far.csv"
    printed, _ = interrupted(["-m", "ccrn_jax"], arguments, number, tmp_path)
    assert "complete = no" in printed
    assert re.search(r"\n *0\.000000 +yes .* 0\.400000", printed)  # with no load, μs = f_sd·δ
    assert (tmp_path / "so-far.csv").exists()


def test_a_call_that_does_not_return_is_left_behind(tmp_path):
    (earlier := tmp_path / "earlier.csv").write_text("a whole result")
    arguments = "-M 2 -N 2 --lambda-p 0.2 --method grid --json -o earlier.csv"
    printed, shown = interrupted(["-c", STUCK], arguments, signal.SIGTERM, tmp_path, "stuck")
    (found,) = json.loads(printed)["curves"]
    assert not found["complete"]
    assert found["mu_s"] == pytest.approx(
        ccrn.evaluate(ccrn.Network(2, 2), ccrn.Policy(**found["policy"]), 0.2).mu_s
    )
    assert "earlier.csv is left as it was" in shown
    assert earlier.read_text() == "a whole result"


def test_in_python_ctrl_c_still_raises():
    def press(*_):
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        ccrn.optimize(ccrn.Network(2, 2), 0.2, progress=press)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert ccrn.optimize(ccrn.Network(2, 2), 0.2).complete


def test_gradient_keeps_to_a_time_limit(run):
    found = run(
        "optimize -M 2 -N 2 --lambda-p 0.2 --method gradient --time-limit 1e-9 --json"
    ).json()
    assert not found["complete"]
    assert len(found["history"]) == 1
    policy = ccrn.Policy(**found["policy"])
    assert found["mu_s"] == pytest.approx(ccrn.evaluate(ccrn.Network(2, 2), policy, 0.2).mu_s)
    assert np.isfinite(found["gap"])
