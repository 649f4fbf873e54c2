"""The examples in the README, the docs and the docstrings run, and print what they say."""

import doctest
import importlib
import re
import shlex

import pytest

from ccrn_jax import cli
from samples import TESTS

PAGES = [TESTS.parent / "README.md", *sorted((TESTS.parent / "docs").glob("*.md"))]
TESTED_ELSEWHERE = ("ccrn figures", "ccrn region -M 3 -N 3 --method grid")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for code in blocks(page, "python"):
        exec(code, {})
        assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*  # (.*)", code, re.M)
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("ccrn ") and not line.startswith(TESTED_ELSEWHERE):
            assert cli.run(shlex.split(line, comments=True)[1:]) == 0, line
    for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "module",
    [
        "ccrn_jax",
        "ccrn_jax.analysis.api",
        "ccrn_jax.search.api",
        "ccrn_jax.search.sweeps",
        "ccrn_kernels.api",
    ],
)
def test_docstrings(module):
    outcome = doctest.testmod(importlib.import_module(module))
    assert outcome.attempted > outcome.failed == 0
