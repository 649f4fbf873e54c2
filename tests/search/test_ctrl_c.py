"""Ctrl-C ends a call of several searches, even with a method that would survive it alone."""

import signal

import pytest

import ccrn_jax as ccrn
from ccrn_jax.search.branch.tree import Tree

NET = ccrn.Network(2, 2)
SEVERAL = {
    "sweep": lambda: ccrn.sweep(NET, 0.1, method="branch", model="coupled", M=[2, 3, 4]),
    "sweep of regions": lambda: ccrn.sweep(NET, method="branch", points=2, M=[2, 3]),
    "sweep of one": lambda: ccrn.sweep(NET, 0.1, method="branch"),
    "compare": lambda: ccrn.compare(NET, [0.1], {"two": ccrn.Branch(2), "three": ccrn.Branch(3)}),
}


def raise_interrupt(*_):
    raise KeyboardInterrupt


@pytest.fixture(params=[signal.default_int_handler, raise_interrupt], ids=["python's", "own"])
def handler(request):
    """A program may have its own handler, which a search leaves alone."""
    before = signal.signal(signal.SIGINT, request.param)
    yield request.param
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def presses(monkeypatch):
    """Presses Ctrl-C in each branch and bound once it has an answer, and lists those networks."""
    networks = []

    def press(tree):
        networks.append(tree.incumbent.system)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Tree, "grow", press)
    return networks


@pytest.mark.parametrize("call", SEVERAL)
def test_it_stops_the_whole_call(call, handler, presses):
    with pytest.raises(KeyboardInterrupt):
        SEVERAL[call]()
    assert presses == [NET]
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize("search", [ccrn.optimize, ccrn.region])
def test_a_search_alone_gives_its_best_so_far(search, handler, presses):
    best = search(NET, [0.1], "branch", "coupled")
    assert presses == [NET]
    assert 0 < best.mu_s[0] < best.bound[0]
    assert not best.complete


@pytest.mark.parametrize(
    "command",
    [
        "optimize -M 2,3,4 -N 2 --lambda-p 0.1 --method branch --model coupled",
        "region -M 2,3 -N 2 --points 2 --method branch --model coupled",
    ],
)
def test_a_command_stops_too(command, presses, run):
    outcome = run(command)
    assert outcome.status == 130
    assert presses == [NET]
    assert "best policies so far" in outcome.err
