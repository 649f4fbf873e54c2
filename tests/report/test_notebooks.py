"""Each plot shows its picture once in a real Jupyter kernel, and leaves nothing in a script."""

import subprocess
import sys

import nbclient
import nbformat
import pytest

START = """
import ccrn_jax as ccrn
net = ccrn.Network(1, 1)
region = ccrn.region(net, points=3)
"""
# A cell, and how many pictures it must show.
CELLS = [
    (START, 0),
    ("ccrn.plot_regions(region)", 1),
    ("ax = ccrn.plot_sweep(region); ccrn.plot_sweep(region, y='rho', ax=ax); ax.figure", 1),
    ("ccrn.plot_regions(region, ax=ax);", 1),
    ("ccrn.plot_comparison(ccrn.compare(net, [0.1, 0.2], ['exact', 'branch']))", 1),
    ("with ccrn.plot_style('ieee'):\n    ccrn.plot_policy(ccrn.optimize(net, [0.2]))", 1),
    ("region", 0),
    ("import matplotlib.pyplot as plt; ccrn.plot_regions(region, ax=plt.gca());", 1),
    ("ccrn.plot_policy(ccrn.optimize(net, 0.2))", 1),
]


@pytest.mark.slow
def test_in_a_kernel():
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(x) for x, _ in CELLS])
    nbclient.NotebookClient(notebook, timeout=300).execute()
    for cell, (code, expected) in zip(notebook.cells, CELLS, strict=True):
        assert sum("image/png" in each.get("data", ()) for each in cell.outputs) == expected, code


@pytest.mark.slow
def test_in_a_script():
    check = """
import sys, matplotlib.figure
assert type(ccrn.plot_regions(region).figure) is matplotlib.figure.Figure
assert not {"matplotlib.pyplot", "IPython"} & {*sys.modules}
"""
    subprocess.run([sys.executable, "-c", START + check], check=True)
