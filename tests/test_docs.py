"""The examples in the README, the docs and the docstrings run, and print what they say."""

import doctest
import importlib
import re
import shlex
import typing

import pytest

import ccrn_jax
from ccrn_jax import cli
from samples import TESTS

PAGES = [TESTS.parent / "README.md", *sorted((TESTS.parent / "docs").glob("*.md"))]
SLOW_PAGES = {"systems.md", "compare.md", "protocol.md", "methods.md"}
# Too slow to run here. The first is run by the tests of the command, and the second by hand.
MADE_ELSEWHERE = {r"fig\d+\.png": "ccrn figures figures/", r"scaling\.png": "bench scaling"}
# The README shows this picture too, with the same command.
MADE_ELSEWHERE[r"compare\.png"] = "ccrn compare -M 2 -N 2 --model coupled --plot compare.png"


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_examples_pictures_and_links(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            capsys.readouterr()
            exec(code, {})
            printed = capsys.readouterr().out.splitlines()
            assert printed == re.findall(r"^print\(.*  # (.*)", code, re.M)
        for line in code.replace("\\\n", "").splitlines():
            if line.startswith("ccrn ") and line not in MADE_ELSEWHERE.values():
                assert cli.run(shlex.split(line, comments=True)[1:]) == 0, line

    for name in re.findall(r"figures/([\w-]+\.png)", text):
        shown = (how in text for each, how in MADE_ELSEWHERE.items() if re.fullmatch(each, name))
        assert (tmp_path / name).exists() or any(shown), name
    for target, heading in re.findall(r'(?:\]\(|src=")([\w./-]*)(?:#([\w-]+))?[)"]', text):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not heading or heading in anchors(path), f"{target}#{heading}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


@pytest.mark.parametrize(
    "module",
    [
        "ccrn_jax",
        "ccrn_jax.analysis.api",
        "ccrn_jax.search.api",
        "ccrn_jax.search.sweeps",
        *(
            f"ccrn_jax.systems.{name}"
            for name in ("age", "markov_harvest", "multipacket", "secondaries")
        ),
        "ccrn_kernels.chains.band_chain",
    ],
)
def test_docstrings(module):
    outcome = doctest.testmod(importlib.import_module(module))
    assert outcome.attempted > outcome.failed == 0


@pytest.mark.parametrize("name", ccrn_jax.__all__)
def test_every_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(ccrn_jax, name)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > outcome.failed == 0
    if not isinstance(public, type):
        assert "Args:" in public.__doc__
        assert re.search("Returns:|Yields:", public.__doc__) or name == "save"
    assert not {typing.Any, "Any"} & {*getattr(public, "__annotations__", {}).values()}
